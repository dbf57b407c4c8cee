"""From a preliminary scan to its plan. The workflows run the same steps, with files between."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from ..anatomy.atlas import atlas_cord
from ..anatomy.bvec_check import with_bvec_check
from ..anatomy.fat import without_fat
from ..anatomy.label_check import distance_from_cord, misplacement
from ..anatomy.labels import tract_masks
from ..anatomy.lesions import with_lesions_in_outline
from ..anatomy.measure import MeasuredPrior, measure_prior, measure_tracts
from ..anatomy.plausible import implausible
from ..anatomy.region import Region, locate_region, retraced
from ..anatomy.tract import Counts, fit_maps, threshold_structure
from ..core.defaults import given_names, is_given, only
from ..core.design_settings import DesignSettings
from ..core.errors import naming
from ..core.geometry import Array
from ..core.parallel import Progress, one_blas_thread, side_by_side
from ..core.settings import Settings
from ..correction.corrected import Corrected
from ..correction.levels import at_one_level
from ..correction.steps import correct_runs
from ..gradients.scheme import Scheme
from ..models.prior import Prior
from ..plans.plan import Plan
from ..scans.reader import read_scan
from ..scans.runs import RunFiles, run_files
from ..scans.scan import Scan
from .design import design_table, design_unasked, turn_table

_TRIALS = 1000  # simulated fits of each tissue, with the bound's own model


def read_run(files: RunFiles, settings: Settings) -> Scan:
    sidecar = files.sidecar.with_phase_axis(settings.correction.phase_axis)
    return at_one_level(read_scan(files.replace(sidecar=sidecar), settings.read))


def find_region(scan: Scan, mask: Path | None, settings: Settings) -> Region:
    if mask is not None and mask.is_dir():
        return Region(atlas_cord(mask, scan), f"the cord of the atlas in {mask.name}")
    return locate_region(scan, mask, settings.region)


def _corrected(
    reference: Scan,
    others: Iterable[Scan],
    region: Region,
    mask: Path | None,
    settings: Settings,
    threads: int | None,
    progress: Progress | None = None,
) -> tuple[Iterator[Corrected], Region]:
    """The corrected runs and their region. The first run outlines a cord, or checks a mask."""
    drawn = mask is not None or region.source == "box"
    reference = reference.noted(*region.notes)
    runs, placed = correct_runs(reference, others, region.mask, settings, threads, progress, drawn)
    first = next(runs)
    region = retraced(replace(region, mask=placed), first.scan, first.noise.added_power)
    if mask:
        distance = distance_from_cord(first.scan, placed, settings.region.anatomy)
        notes = filter(None, [misplacement(first.scan, distance, mask.name), *first.scan.notes])
        first = replace(first, scan=replace(first.scan, notes=tuple(notes)), mask_offset=distance)
    runs = chain(iter([first]), runs)  # each run is freed once it has been used
    if settings.region.anatomy == "cord" and settings.correction.reject_outliers:
        runs = (without_fat(run, region.mask) for run in runs)
    return runs, region


def correct_scan(
    files: RunFiles,
    mask: Path | None,
    settings: Settings,
    threads: int | None = None,
    progress: Progress | None = None,
) -> tuple[Corrected, Region]:
    """Read a preliminary scan, check its bvec, find the structure, and correct."""
    raw = read_run(files, settings)
    scan, region = side_by_side(
        lambda: with_bvec_check(raw, settings.read),
        lambda: find_region(raw, mask, settings),
        threads,
    )
    runs, region = _corrected(scan, [], region, mask, settings, threads, progress)
    return next(runs), region


def register_scans(
    runs: Sequence[RunFiles],
    mask: Path | None,
    settings: Settings,
    threads: int | None = None,
    lesions: Path | None = None,
) -> tuple[Iterator[Corrected], Region]:
    """Each run on the grid of the first, one at a time. ``lesions`` join an automatic outline."""
    reference = read_run(runs[0], settings)
    region = find_region(reference, mask, settings)
    others = (read_run(files, settings) for files in runs[1:])
    corrected, region = _corrected(reference, others, region, mask, settings, threads)
    return corrected, with_lesions_in_outline(region, lesions, reference)


def threshold_scans(
    runs: Sequence[Corrected], region: Array, settings: Settings, threads: int | None = None
) -> tuple[Array, Counts]:
    """The voxels of the region that pass the FA and MD thresholds, and how many each left."""
    with naming(runs[0].scan.name):
        return threshold_structure(fit_maps(runs, region, threads), settings.tract_thresholds)


def measure_scan(
    run: Corrected,
    structure: Region,
    counts: Counts | None,
    labels: Path | None,
    settings: Settings,
    threads: int | None = None,
) -> MeasuredPrior:
    """The prior of these voxels; with ``each_label``, also that of each tract in ``labels``."""
    thresholds, seed = settings.tract_thresholds, settings.design.seed
    maps = fit_maps([run], structure.mask, threads)
    measured = measure_prior(run, maps, thresholds, seed, counts, structure.source)
    prior = measured.record.prior()
    values = {"axial": prior.axial, "md": float(prior.eigenvalues.mean())}
    if warning := implausible(values, settings.region.anatomy, run.scan.name):
        warnings = (warning, *measured.record.warnings)
        measured = replace(measured, record=measured.record.replace(warnings=warnings))
    if not settings.region.each_label:
        return measured
    masks = tract_masks(labels, run.scan, settings.region.labels)
    return measure_tracts(run, maps, masks, thresholds, measured, seed)


def asks_for_no_design(settings: DesignSettings) -> bool:
    """Whether nothing was given but what also serves to read the scan, or to repeat a run."""
    return not given_names(settings) - {"seed", "max_b", "b0_averages"}


def plan_for(
    prior: Prior,
    settings: Settings,
    present: Scheme | None = None,
    study: Plan | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Plan:
    prior = prior if present is None else replace(prior, protocol=present)
    if prior.anatomy is None or is_given(settings.region, "anatomy"):
        prior = replace(prior, anatomy=settings.region.anatomy)
    if study is not None:
        detect = settings.design.detect if is_given(settings.design, "detect") else None
        return turn_table(study, prior, scanner=settings.scanner, threads=threads, detect=detect)
    trials = 0 if settings.design.model_name == "quaq" else _TRIALS
    if asks_for_no_design(settings.design):
        return design_unasked(prior, settings.design, settings.scanner, trials, threads, progress)
    return design_table(
        prior,
        settings.design,
        scanner=settings.scanner,
        simulate=trials,
        threads=threads,
        progress=progress,
    )


def whole_settings(settings: Settings | DesignSettings | None) -> Settings:
    """The settings of a public function, once the programs that they name have been found."""
    if not isinstance(settings, Settings):
        settings = Settings(design=settings or DesignSettings())
    only(settings.correction, "eddy_correction").require_programs()
    return settings


def plan_scan(
    image: str | Path,
    settings: Settings | DesignSettings | None = None,
    *,
    mask: str | Path | None = None,
    present: Scheme | None = None,
    study: Plan | None = None,
    threads: int | None = None,
) -> Plan:
    """Correct a preliminary scan, measure its fibres, and design their table. Nothing is written.

    Parameters
    ----------
    image
        A NIfTI file, with its bval, bvec and sidecar beside it or inherited. Its affine must be
        the scanner's: the plan's axis and directions are in that world RAS.
    settings
        Default: those of the ``dwiplan`` command.
    mask
        The structure, on any grid. Without one, a cord is found automatically.
    present
        The protocol to beat. Default: the scan's own.
    study
        A study's plan to turn onto this subject, in place of a design.
    threads
        Default: the cores that this process may use.

    Examples
    --------
    >>> plan = plan_scan("sub-01_dwi.nii.gz", DesignSettings(target="fa"))
    >>> plan.scheme.describe(), bool(plan.prior.axis[2] > 0.9)
    ('30 directions at b = 1000 + 5 b=0', True)
    """
    settings = whole_settings(settings)
    files = run_files(Path(image).absolute())
    mask = Path(mask) if mask else None
    with one_blas_thread():
        run, region = correct_scan(files, mask, settings, threads)
        structure, counts = threshold_scans([run], region.mask, settings, threads)
        region = replace(region, mask=structure)
        measured = measure_scan(run, region, counts, mask, settings, threads)
    plan = plan_for(measured.record.prior(), settings, present, study, threads)
    return replace(plan, figures=plan.figures.warned(*measured.record.warnings))
