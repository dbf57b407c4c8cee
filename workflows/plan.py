"""From a preliminary scan to an optimised table."""

from typing import Any

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..pipeline.anatomy.measure import MeasuredPrior, measure_prior
from ..pipeline.anatomy.region import Region
from ..pipeline.anatomy.tract import Maps, fit_maps
from ..pipeline.core.files import plain
from ..pipeline.core.settings import DesignSettings, Settings
from ..pipeline.correction.corrected import Corrected
from ..pipeline.design.engine import design_table
from ..pipeline.design.evaluate import Evaluation
from ..pipeline.design.fit_check import check_by_fits
from ..pipeline.design.gain import design_record
from .export import export_maps, export_prior, export_table
from .preprocess import align_volumes, correct_run, find_region, read_run
from .stage import Nodes, only, same_names

_TRIALS = 1000  # simulated fits of each tissue
_RUN = ["dwi_file", "bval_file", "bvec_file", "metadata"]
_MAPS = ["confounds_file"]
_PRIOR = ["prior_file", "tract_mask"]
_TABLE = ["scheme_file", "bval_file", "bvec_file", "plan_file", "scanner_files"]


def fit_run(run: Corrected, region: Region, threads: int) -> Maps:
    return fit_maps(run.scan, region.mask, run.noise.sigma, threads)


def design_for(measured: MeasuredPrior, settings: DesignSettings) -> dict[str, Any]:
    design = design_table(measured.prior.for_main_scan(settings), settings)
    record = design_record(design)
    if settings.model_name != "quaq":
        tables = {"Table": design.scheme, "Uniform": design.uniform}
        judged = {name: Evaluation(t, design.prior, settings) for name, t in tables.items()}
        record = check_by_fits(record, judged, _TRIALS)
    return dict(
        plain({**record, "ConeMargin": settings.cone_margin, "Averages": settings.averages})
    )


def init_plan_wf(
    *,
    settings: Settings | None = None,
    omp_nthreads: int = 1,
    image_gb: float = 0.1,
    name: str = "plan_wf",
) -> Workflow:
    """Correct a preliminary scan, measure its fibre cone, and design the table for that cone.

    Parameters
    ----------
    settings
        Default: those of the command line.
    omp_nthreads
        The most threads that one node uses.
    image_gb
        The run's size as 32-bit floats, from which the nodes' memory is estimated.

    Inputs
    ------
    dwi_file, bval_file, bvec_file
        The preliminary scan, as the scanner acquired it.
    metadata
        Its sidecar, as a dict (optional).
    mask_file
        The structure, on any grid (optional).

    Outputs
    -------
    prior_file, tract_mask
        The measured prior, and the voxels that it came from.
    scheme_file, bval_file, bvec_file, scanner_files
        The table: MRtrix, FSL on the scan's grid, and a list of vendor files.
    plan_file
        The table's gain and certificate; ``init_validate_wf`` takes it.
    confounds_file
        Motion and outliers of each volume.
    """
    settings = settings or Settings()
    only(settings.correction, "eddy_correction").require_programs()
    node, anatomy = Nodes(omp_nthreads, image_gb), settings.region.anatomy

    inputnode = Node(IdentityInterface([*_RUN, "mask_file"], mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface([*_MAPS, *_PRIOR, *_TABLE]), "outputnode")
    read = node(read_run, "read", 4, settings=settings.read)
    region = node(find_region, "region", 3, settings=settings.region)
    motion = node(
        align_volumes,
        "motion",
        6,
        anatomy=anatomy,
        settings=only(settings.correction, "eddy_correction", "phase_axis"),
    )
    correct = node(
        correct_run,
        "correct",
        5,
        settings=only(settings.correction, "reject_outliers"),
        sigma=settings.sigma,
    )
    fit = node(fit_run, "fit", 5)
    prior = node(
        measure_prior,
        "prior",
        5,
        thresholds=settings.tract_thresholds,
        anatomy=anatomy,
        seed=settings.design.seed,
    )
    design = node(design_for, "design", 0, settings=settings.design)
    maps_files = node(export_maps, "maps_files", 7, outputs=[*_MAPS, "files"])
    prior_files = node(export_prior, "prior_files", 2, outputs=[*_PRIOR, "files"])
    table_files = node(
        export_table, "table_files", 2, outputs=[*_TABLE, "files"], settings=settings.scanner
    )

    workflow = Workflow(name)
    workflow.connect(
        [
            (inputnode, read, same_names(_RUN)),
            (inputnode, region, [("mask_file", "mask_file")]),
            *(
                (read, n, [("value", "scan")])
                for n in (region, motion, correct, prior_files, table_files)
            ),
            *(
                (region, n, [("value", "region")])
                for n in (motion, correct, fit, prior, prior_files)
            ),
            (motion, correct, [("value", "aligned")]),
            *((correct, n, [("value", "run")]) for n in (fit, prior, maps_files)),
            *((fit, n, [("value", "maps")]) for n in (prior, maps_files)),
            *((prior, n, [("value", "measured")]) for n in (design, prior_files)),
            (design, table_files, [("value", "design")]),
            (maps_files, outputnode, same_names(_MAPS)),
            (prior_files, outputnode, same_names(_PRIOR)),
            (table_files, outputnode, same_names(_TABLE)),
        ]
    )
    return workflow
