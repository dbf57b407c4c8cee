"""The phantom, scanned into a BIDS data set."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...pipeline.core.design_settings import Hardware
from ...pipeline.core.errors import BadData, require
from ...pipeline.core.files import write_atomic, write_json
from ...pipeline.core.parallel import thread_map
from ...pipeline.core.records import fields_of, read_record, write_record
from ...pipeline.gradients.formats import write_file
from ...pipeline.gradients.frame import ScannerFrame
from ...pipeline.gradients.ordering import arrange
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.gradients.uniform import minimum_energy
from ...pipeline.models.timing import best_timing
from ...pipeline.scans.images import write_image
from ...pipeline.scans.runs import DESCRIPTION
from ...pipeline.simulation.phantom import Phantom, Truth
from .publish import BIDS_VERSION, GENERATED_BY

_TRUTH = Path("derivatives/truth/truth.json")
_LABELS = ("prelim", "uniform", "opt")
_README = """A simulated cervical spinal cord, written by dwiplan-phantom. No person was scanned.
acq-prelim is the preliminary scan; acq-uniform and acq-opt are repeats with two tables.
derivatives/truth holds the true axis, cone and diffusivities, and the cord's mask.
"""


class _StudyRecord(Truth, frozen=True, kw_only=True):
    study: Phantom


def stored_study(folder: Path) -> Phantom:
    """The settings of the study in this folder. Any other data set is never written to."""
    if not (folder / _TRUTH).exists():
        is_taken = any(folder.glob("sub-*")) or (folder / DESCRIPTION).exists()
        require(
            not is_taken,
            f"{folder}: it holds a data set that is not a phantom study; choose a new folder",
        )
        return Phantom()
    return read_record(folder / _TRUTH, _StudyRecord).study


def _write_run(
    folder: Path, study: Phantom, subject: int, label: str, run: int, table: Scheme
) -> None:
    """A higher b costs echo time and signal, as the design assumes by default."""
    timing, usual = (best_timing(b_value, Hardware()) for b_value in (table.b_max, study.b_value))
    scanner = replace(study, snr=max(study.snr * timing.signal / usual.signal, 1))
    rng = np.random.default_rng([study.seed, subject, _LABELS.index(label), run])
    data, _ = scanner.scan(table, rng, between_runs=run > 0)
    name = f"sub-{subject:02d}"
    stem = folder / name / "dwi" / f"{name}_acq-{label}{f'_run-{run}' if run else ''}_dwi"
    write_file(table, stem.with_suffix(".bvec"), ScannerFrame.of(study.affine))
    sidecar = {
        "Manufacturer": "Siemens",
        "ManufacturersModelName": "simulation",
        "PatientPosition": "HFS",
        "PhaseEncodingDirection": "j",
        "EchoTime": round(timing.echo_time / 1000, 4),
    }
    write_json(stem.with_suffix(".json"), sidecar)
    write_image(stem.with_suffix(".nii.gz"), data, study.affine)


def write_study(folder: Path, study: Phantom, table: Scheme | None) -> int:
    """Returns the number of runs. Earlier runs go, so that all belong to one phantom."""
    if table and not table.weighted.any():
        raise BadData("the table has no weighted volume; check its b-values")
    write_record(
        folder / _TRUTH, _StudyRecord(**fields_of(study.truth(study.b_value)), study=study)
    )
    for pattern in (
        *(f"sub-*/dwi/sub-*_acq-{label}_*" for label in _LABELS),
        "derivatives/truth/sub-*/dwi/*",
    ):
        for old in folder.glob(pattern):
            old.unlink()
    about = {"Name": "dwiplan phantom", "BIDSVersion": BIDS_VERSION, "GeneratedBy": GENERATED_BY}
    write_json(folder / DESCRIPTION, {**about, "DatasetType": "raw"})
    write_json((folder / _TRUTH).with_name(DESCRIPTION), {**about, "DatasetType": "derivative"})
    write_atomic((folder / _TRUTH).with_name(".bidsignore"), "/truth.json\n")
    write_atomic(folder / "README", _README)
    uniform = arrange(minimum_energy(30), study.b_value, 5)
    tables = {"uniform": uniform, **({"opt": table} if table else {})}
    runs = [("prelim", 0, uniform)] + [
        (label, run + 1, t) for label, t in tables.items() for run in range(study.repeats)
    ]
    jobs = [(subject + 1, *run) for subject in range(study.subjects) for run in runs]
    thread_map(lambda job: _write_run(folder, study, *job), jobs, None)
    for name in (f"sub-{subject + 1:02d}" for subject in range(study.subjects)):
        write_image(
            (folder / _TRUTH).parent / name / "dwi" / f"{name}_label-SC_mask.nii.gz",
            study.cord_mask(),
            study.affine,
        )
    return len(jobs)
