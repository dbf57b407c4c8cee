"""Scans that another program has corrected: QSIPrep's, or Spinal Cord Toolbox's."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...pipeline.core.errors import MissingInput
from ...pipeline.core.geometry import angle_between, nearest_rotation
from ...pipeline.gradients.matching import B_TOLERANCE
from ...pipeline.gradients.repeats import SAME_TABLE_WORST
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan
from ...pipeline.scans.runs import RunFiles, beside, entities_of, is_nifti, run_files, stem_of

# Each step of the toolbox adds a word, as in sub-01_dwi_concat_crop_moco.
_MOTION_CORRECTED = re.compile(r"(?P<raw>sub-.+_dwi)(?P<joined>_concat)?(_crop)?_moco(DL)?(_crop)?")


def is_toolbox_scan(image: Path) -> bool:
    """Whether this is the 4D result of ``sct_dmri_moco``."""
    return is_nifti(image) and bool(_MOTION_CORRECTED.fullmatch(stem_of(image)))


def is_preprocessed(image: Path) -> bool:
    return entities_of(image).get("desc") == "preproc" or is_toolbox_scan(image)


def run_prefix(image: Path) -> str:
    """The start of the names of a run's results."""
    return re.sub(r"_dwi(_\w+)?$", "", stem_of(image)).replace("_desc-preproc", "")


def files_of(image: Path, root: Path, raw_root: Path) -> RunFiles:
    """A run's files. The toolbox writes no table or sidecar, so its scans take the raw run's."""
    name = _MOTION_CORRECTED.fullmatch(stem_of(image))
    if name is None:
        return run_files(image, root)
    raw = (raw_root / image.relative_to(root)).with_name(f"{name['raw']}.nii.gz")
    raw = raw if raw.exists() else beside(raw, ".nii")
    if not raw.exists():
        raise MissingInput(f"{image}: its raw run {name['raw']} is not in {raw_root}")
    files = run_files(raw, raw_root).replace(image=image)
    if name["joined"]:  # b=0 volumes that were stored apart were put in front
        table = image.with_name(f"{name['raw']}_concat.bval")
        return files.replace(bval=table, bvec=beside(table, ".bvec"))
    return files


def as_realigned(plan: Plan, table: Scheme) -> Plan | None:
    """The plan as it appears in a corrected run, or None if that run did not acquire it.

    Correction keeps the volumes' order, turns all directions together, and each a little more.
    """
    planned, found = plan.scheme[plan.scheme.weighted], table[table.weighted]
    passes, extra = divmod(len(found), len(planned))
    if extra or not passes or 2 * table.b0_count < plan.scheme.b0_count:
        return None
    planned = planned[np.tile(np.arange(len(planned)), passes)]
    turn = nearest_rotation(found.directions.T @ planned.directions)
    turn = turn * np.sign(np.linalg.det(turn))  # the sign of all directions means nothing
    errors = angle_between(planned.directions @ turn.T, found.directions)
    same_b = np.allclose(found.bvals, planned.bvals, rtol=B_TOLERANCE, atol=25)
    if errors.max() > SAME_TABLE_WORST or not same_b:
        return None
    return replace(
        plan,
        scheme=replace(table, notes=(), frame=plan.frame.replace(normal_axis=None)),
        prior=plan.prior.rotated(turn),
        figures=plan.figures.replace(study_plan_id=plan.shape_id),
    )
