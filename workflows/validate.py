"""From repeated scans to measured precision (Majumdar 2011, Figure A.7)."""

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..pipeline.core.defaults import only
from ..pipeline.core.settings import Settings
from .anatomy import ThresholdRegion
from .base import Nodes, same_names
from .correction import CORRECTED, RUN_INPUTS, register_node
from .precision import BootstrapFit, MeasureRegions

_VOXELS = ("validation_file", "voxel_mask", "tractograms", "voxels_file", "map_files")
_REGIONS = ("precision_file", "notes_file")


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
        From ``init_plan_wf``, or a list of such (optional). The plan that was scanned gives the
        target and the fit, and its table and cone are checked.
    part_files, lesion_file, regions
        As for ``RegisterRuns`` and ``MeasureRegions`` (optional).

    Outputs
    -------
    validation_file, voxel_mask
        Precision and comparison, and the voxels that were scored.
    tractograms
        One ``.tck`` file for each pass through each table.
    precision_file, notes_file
        The precision of each region's mean, and how it was found.
    voxels_file, map_files, confounds_file
        Each voxel's precision as a table and as maps, and the motion of each volume.
    corrected_files, correction_files, region_mask
        The runs on the first one's grid, each with its bval and bvec beside it; the records of
        their correction; and the structure on that grid.

    Examples
    --------
    >>> sorted(init_validate_wf().list_node_names())
    ['bootstrap', 'inputnode', 'outputnode', 'regions', 'register', 'threshold']
    """
    settings = settings or Settings()
    node = Nodes(omp_nthreads, image_gb)
    all_runs = 3 * run_count + 2
    for_voxels = only(settings, "region", "thresholds", "validation")
    for_regions = Settings(
        region=settings.region,
        validation=only(settings.validation, "seed", "levels", "combine", "keep_rim"),
    )

    fields = [*RUN_INPUTS, "labels", "plan_file", "regions"]
    inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), "inputnode")
    outputs = [*_VOXELS, *_REGIONS, "confounds_file", *CORRECTED.values()]
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    register = register_node(settings, node)
    threshold = node(
        ThresholdRegion(settings=only(settings, "region", "thresholds")), "threshold", all_runs
    )
    bootstrap = node(BootstrapFit(settings=for_voxels), "bootstrap", all_runs)
    regions = node(MeasureRegions(settings=for_regions), "regions", all_runs)

    aligned = same_names(*CORRECTED)
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, register, same_names(*RUN_INPUTS)),
        (register, threshold, aligned),
        (register, bootstrap, aligned),
        (threshold, bootstrap, [("mask_file", "structure_file")]),
        (inputnode, bootstrap, [("labels", "labels"), ("plan_file", "plan_files")]),
        (register, regions, aligned),
        (inputnode, regions, same_names("labels", "regions")),
        (bootstrap, regions, same_names("validation_file")),
        (register, outputnode, [*same_names("confounds_file"), *CORRECTED.items()]),
        (bootstrap, outputnode, same_names(*_VOXELS)),
        (regions, outputnode, same_names(*_REGIONS)),
    ])  # fmt: skip
    return workflow
