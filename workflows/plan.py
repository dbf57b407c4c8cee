"""From a preliminary scan to an optimised table (Majumdar 2011, Figures A.1 and A.2)."""

from dataclasses import replace

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..pipeline.core.defaults import only
from ..pipeline.core.settings import Settings
from .anatomy import MeasureCone, ThresholdRegion
from .base import Nodes, same_names
from .correction import EddyCorrect
from .design import OptimizeGradients

_RUN = ("dwi_file", "bval_file", "bvec_file", "metadata", "part_files", "frame_doubts", "mask_file")
_RIVALS = ("present_file", "study_file")
_PRIOR = ("prior_file", "tract_mask")
_TABLE = ("scheme_file", "bval_file", "bvec_file", "plan_file", "scanner_files")
_SCAN = ("confounds_file", "correction_file", "corrected_file", "region_mask", "structure_mask")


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
    part_files, frame_doubts
        As for ``EddyCorrect`` (optional).
    mask_file
        The structure, on any grid (optional).
    present_file, study_file
        As for ``OptimizeGradients`` (optional).

    Outputs
    -------
    prior_file, tract_mask
        The measured prior, and the voxels that it came from.
    scheme_file, bval_file, bvec_file, scanner_files
        The table: MRtrix, FSL on the scan's grid, and a list of vendor files.
    plan_file
        The plan with its gain; ``init_validate_wf`` takes it.
    confounds_file
        Motion and outliers of each volume.
    corrected_file, correction_file, region_mask, structure_mask
        The corrected scan with its record, and the region before and after the thresholds.

    Examples
    --------
    >>> sorted(init_plan_wf().list_node_names())
    ['eddy_correct', 'inputnode', 'measure_cone', 'optimize', 'outputnode', 'threshold']
    """
    settings = settings or Settings()
    correction = only(
        settings.correction, "eddy_correction", "phase_axis", "reject_outliers", "mask_position"
    )
    correction.require_programs()
    # Each node gets only the settings that it uses, so that its cache ignores the rest.
    for_scan = Settings(
        read=settings.read, region=settings.region, correction=correction, sigma=settings.sigma
    )
    for_tract = Settings(thresholds=settings.tract_thresholds, design=only(settings.design, "seed"))
    node = Nodes(omp_nthreads, image_gb)

    inputnode = Node(IdentityInterface([*_RUN, *_RIVALS], mandatory_inputs=False), "inputnode")
    outputnode = Node(IdentityInterface([*_PRIOR, *_TABLE, *_SCAN]), "outputnode")
    eddy_correct = node(EddyCorrect(settings=for_scan), "eddy_correct", 9)
    threshold = node(ThresholdRegion(settings=for_tract), "threshold", 5)
    for_cone = (
        replace(for_tract, region=settings.region) if settings.region.each_label else for_tract
    )
    measure_cone = node(MeasureCone(settings=for_cone), "measure_cone", 5)
    for_table = only(settings, "read", "region", "design", "scanner")
    optimize = node(OptimizeGradients(settings=for_table), "optimize", 0)

    corrected = [("dwi_file", "dwi_files"), ("correction_file", "correction_files")]
    workflow = Workflow(name)
    workflow.connect([
        (inputnode, eddy_correct, same_names(*_RUN)),
        (eddy_correct, threshold, [*corrected, ("mask_file", "mask_file")]),
        (eddy_correct, measure_cone, corrected),
        (threshold, measure_cone, same_names("mask_file", "counts_file")),
        (measure_cone, optimize, same_names("prior_file")),
        (inputnode, optimize, same_names(*_RIVALS)),
        (eddy_correct, outputnode, [
            *same_names("confounds_file", "correction_file"),
            ("dwi_file", "corrected_file"),
            ("mask_file", "region_mask"),
        ]),
        (threshold, outputnode, [("mask_file", "structure_mask")]),
        (measure_cone, outputnode, same_names(*_PRIOR)),
        (optimize, outputnode, same_names(*_TABLE)),
    ])  # fmt: skip
    if settings.region.each_label:
        workflow.connect(inputnode, "mask_file", measure_cone, "labels_file")
    return workflow
