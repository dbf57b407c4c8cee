"""From repeated scans to measured precision."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..pipeline.anatomy.region import Region
from ..pipeline.core.errors import BadData, naming, require
from ..pipeline.core.files import read_record
from ..pipeline.core.settings import ReadSettings, Settings, Thresholds, ValidationSettings
from ..pipeline.correction.corrected import Corrected
from ..pipeline.gradients.repeats import group_runs
from ..pipeline.scans.scan import Scan
from ..pipeline.validation.comparison import Validation, measure_study, summarise
from ..pipeline.validation.retrospective import retrospective
from ..pipeline.validation.statistics import Measured
from ..pipeline.validation.study import Study, build_group, build_study
from ..pipeline.validation.tracking import Tracts, track_study, tracking_record
from .export import export_validation
from .preprocess import align_volumes, correct_onto_reference, find_region, read_run
from .stage import Nodes, only, same_names

_RUN = ["dwi_file", "bval_file", "bvec_file"]
_OUTPUTS = ["validation_file", "voxel_mask", "tractograms"]
_BOOTSTRAP = ("n_boot", "model", "estimator", "target", "known_s0", "seed")


def read_listed_run(
    dwi_file: str,
    bval_file: str,
    bvec_file: str,
    settings: ReadSettings,
    metadata: dict[str, Any] | None = None,
) -> Scan:
    return read_run(
        dwi_file, bval_file, bvec_file, settings, (metadata or {}).get(Path(dwi_file).name)
    )


def first(values: list[str]) -> str:
    return values[0]


def pool_runs(
    runs: list[Corrected],
    region: Region,
    thresholds: Thresholds,
    settings: ValidationSettings,
    threads: int,
    labels: list[str | None] | None = None,
) -> Study:
    if labels is None:
        found = (re.search(r"(?:^|_)acq-([a-zA-Z0-9+]+)", run.scan.name) for run in runs)
        labels = [match[1] if match else None for match in found]
    require(len(labels) == len(runs), f"{len(runs)} runs need as many labels, not {len(labels)}")
    groups = {
        name: build_group([runs[index] for index in members], region.mask)
        for name, members in group_runs([run.acquired for run in runs], labels).items()
    }
    with naming(runs[0].scan.name):
        return build_study(groups, region.mask, thresholds, settings, threads)


def try_subsets(
    study: Study, settings: ValidationSettings, percentile: float, threads: int
) -> dict[str, Any] | None:
    """When asked, and where a lone pass through one table allows no other comparison."""
    asked = settings.retrospective is not None
    if not asked and sum(len(group.index) for group in study.groups.values()) > 1:
        return None
    try:
        return retrospective(study, settings, percentile, threads)
    except BadData:
        if asked:
            raise
        return None


def compare_schemes(
    study: Study,
    measured: list[Measured],
    tracts: dict[str, list[Tracts]],
    subsets: dict[str, Any] | None,
    region: Region,
    settings: ValidationSettings,
    percentile: float,
    plan_file: str | None = None,
) -> Validation:
    plan = read_record(Path(plan_file)) if plan_file else None
    validation = summarise(study, measured, settings, plan, percentile)
    record = {
        **validation.record,
        "Region": region.source,
        "Tracking": tracking_record(tracts, validation.record.get("Comparison")),
        **({"Retrospective": subsets} if subsets else {}),
        "Warnings": [*validation.record["Warnings"], *region.notes],
    }
    return replace(validation, record=record)


def init_validate_wf(
    *,
    settings: Settings | None = None,
    omp_nthreads: int = 1,
    image_gb: float = 0.1,
    run_count: int = 12,
    name: str = "validate_wf",
) -> Workflow:
    """Align repeated scans, bootstrap each scheme's precision, and compare the schemes.

    Parameters
    ----------
    settings, omp_nthreads, image_gb
        As for ``init_plan_wf``.
    run_count
        About how many runs there are; for the memory estimates only.

    Inputs
    ------
    dwi_files, bval_files, bvec_files
        Lists with one entry per run. The first run is the reference.
    metadata
        Sidecars, as a dict from each image's file name to a dict (optional).
    labels
        A name for each run's scheme (optional; default: the file name's ``acq-`` label).
    mask_file
        The structure, where it lies in the first run (optional).
    plan_file
        From ``init_plan_wf`` (optional): the table and the cone are checked against it.

    Outputs
    -------
    validation_file, voxel_mask
        Precision and comparison, and the voxels that were scored.
    tractograms
        One ``.tck`` file for each pass through each table.
    """
    settings = settings or Settings()
    settings.correction.require_programs()
    node, anatomy = Nodes(omp_nthreads, image_gb), settings.region.anatomy
    wanted, thresholds = settings.validation, settings.tract_thresholds
    sampling, percentile, all_runs = (
        only(wanted, *_BOOTSTRAP),
        thresholds.cone_percentile,
        1.2 * run_count,
    )

    fields = [*(f"{field}s" for field in _RUN), "metadata", "labels", "mask_file", "plan_file"]
    inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface(_OUTPUTS), "outputnode")
    read = node(read_listed_run, "read", 4, each=_RUN, settings=settings.read)
    region = node(find_region, "region", 3, settings=settings.region)
    motion = node(
        align_volumes,
        "motion",
        7,
        each=["scan"],
        anatomy=anatomy,
        settings=only(settings.correction, "eddy_correction", "phase_axis"),
    )
    correct = node(
        correct_onto_reference,
        "correct",
        6,
        each=["scan", "aligned"],
        anatomy=anatomy,
        settings=only(settings.correction, "registration", "reject_outliers"),
        sigma=settings.sigma,
    )
    study = node(
        pool_runs,
        "study",
        3 * all_runs + 2,
        thresholds=thresholds,
        settings=only(wanted, "voxel_selection", "score_rim", "max_voxels"),
    )
    bootstrap = node(measure_study, "bootstrap", all_runs + 2, settings=sampling)
    tracking = node(
        track_study,
        "tracking",
        2 * all_runs + 2,
        anatomy=anatomy,
        settings=only(wanted, "estimator", "tracking_fa", "tracking_angle"),
    )
    subsets = node(
        try_subsets,
        "subsets",
        all_runs + 2,
        settings=only(wanted, *_BOOTSTRAP, "retrospective"),
        percentile=percentile,
    )
    compare = node(
        compare_schemes,
        "compare",
        all_runs + 2,
        settings=only(wanted, *_BOOTSTRAP, "voxel_selection"),
        percentile=percentile,
    )
    files = node(export_validation, "files", all_runs + 2, outputs=[*_OUTPUTS, "files"])

    workflow = Workflow(name)
    workflow.connect(
        [
            (
                inputnode,
                read,
                [*((f"{field}s", field) for field in _RUN), ("metadata", "metadata")],
            ),
            (inputnode, region, [("mask_file", "mask_file")]),
            (inputnode, study, [("labels", "labels")]),
            (inputnode, compare, [("plan_file", "plan_file")]),
            (read, region, [(("value", first), "scan")]),
            *(
                (read, n, [("value", "scan"), (("value", first), "reference")])
                for n in (motion, correct)
            ),
            *((region, n, [("value", "region")]) for n in (motion, correct, study, compare)),
            (motion, correct, [("value", "aligned"), (("value", first), "target")]),
            (correct, study, [("value", "runs")]),
            *(
                (study, n, [("value", "study")])
                for n in (bootstrap, tracking, subsets, compare, files)
            ),
            (bootstrap, compare, [("value", "measured")]),
            (subsets, compare, [("value", "subsets")]),
            *((tracking, n, [("value", "tracts")]) for n in (compare, files)),
            (compare, files, [("value", "validation")]),
            (files, outputnode, same_names(_OUTPUTS)),
        ]
    )
    return workflow
