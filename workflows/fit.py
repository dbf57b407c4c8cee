"""From a session's scans to their maps, regional values and quality."""

from dataclasses import replace

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..pipeline.core.defaults import is_given, only
from ..pipeline.core.settings import Settings
from .base import Nodes, same_names
from .correction import CORRECTED, RUN_INPUTS, register_node
from .measurement import FitScans

FIT_RESULTS = (
    "quality_files", "regions_files", "slices_files", "map_files", "lesion_mask", "tract_labels",
)  # fmt: skip


def _fit_settings(settings: Settings) -> Settings:
    """Only what the fit depends on, so that its cache ignores the rest."""
    wanted = only(
        settings.validation, "seed", "levels", "combine", "keep_rim", "analysis", "fit_with"
    )
    for name in ("analysis", "fit_with"):
        if is_given(settings.design, name) and not is_given(wanted, name):
            wanted = replace(wanted, **{name: getattr(settings.design, name)})
    return Settings(region=settings.region, validation=wanted)


def init_fit_wf(
    *,
    settings: Settings | None = None,
    omp_nthreads: int = 1,
    image_gb: float = 0.1,
    run_count: int = 1,
    corrected: bool = False,
    name: str = "fit_wf",
) -> Workflow:
    """Correct a session's runs, find or read the structure, and fit each scan once.

    It needs no repeats and no prior. A scan is all runs that repeat one gradient table.

    Parameters
    ----------
    settings, omp_nthreads, image_gb, run_count
        As for ``init_validate_wf``.
    corrected
        Start from the outputs ``corrected_files``, ``correction_files`` and ``region_mask`` of
        ``init_validate_wf``, as inputs of the same names, so that the runs are corrected once.

    Inputs
    ------
    dwi_files, bval_files, bvec_files, metadata, part_files, labels, mask_file, regions
        As for ``init_validate_wf``. Only ``dwi_files`` is needed.
    plan_file
        A kit's plan, or a list of plans (optional). The one that was acquired gives the analysis.
    lesion_file
        A mask of lesions, which splits every region (optional).

    Outputs
    -------
    quality_files, regions_files, slices_files
        For each scan: its quality, its regions' means, and the structure's mean in each slice.
    map_files
        The maps that those means are taken from.
    region_mask, lesion_mask, tract_labels
        The structure, its lesions and its labels, on the first run's grid.
    corrected_files, correction_files
        The runs on that grid, and the records of their correction.

    Examples
    --------
    >>> sorted(init_fit_wf().list_node_names())
    ['fit', 'inputnode', 'outputnode', 'register']
    """
    settings = settings or Settings()
    node = Nodes(omp_nthreads, image_gb)
    scans = CORRECTED.values() if corrected else RUN_INPUTS
    fields = list(dict.fromkeys([*scans, "labels", "plan_file", "regions", "lesion_file"]))
    inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), "inputnode")
    outputs = [*FIT_RESULTS, *CORRECTED.values()]
    outputnode = Node(IdentityInterface(outputs, mandatory_inputs=False), "outputnode")
    fit = node(FitScans(settings=_fit_settings(settings)), "fit", 2 * run_count + 2)

    workflow = Workflow(name)
    workflow.connect([
        (inputnode, fit, same_names("labels", "regions", "lesion_file")),
        (inputnode, fit, [("plan_file", "plan_files")]),
        (fit, outputnode, same_names(*FIT_RESULTS)),
    ])  # fmt: skip
    if corrected:
        workflow.connect([
            (inputnode, fit, [(ours, theirs) for theirs, ours in CORRECTED.items()]),
            (inputnode, outputnode, same_names(*CORRECTED.values())),
        ])  # fmt: skip
    else:
        register = register_node(settings, node)
        workflow.connect([
            (inputnode, register, same_names(*RUN_INPUTS)),
            (register, fit, same_names(*CORRECTED)),
            (register, outputnode, list(CORRECTED.items())),
        ])  # fmt: skip
    return workflow
