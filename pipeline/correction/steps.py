"""Correct one run, or several onto the first, by the methods that the settings name."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ..core.geometry import Array
from ..core.parallel import Progress
from ..core.settings import Settings
from ..scans.scan import Scan
from .corrected import Corrected, correct
from .flirt import flirt_between_runs, flirt_within_run
from .motion import Motion, compose
from .registration import align_run, aligned_mean, build_warp, carry_region, estimate_motion


def _within_run(
    scan: Scan, region: Array, settings: Settings, threads: int | None, progress: Progress | None
) -> Motion:
    anatomy = settings.region.anatomy
    method = settings.correction.within_run(anatomy)
    if method == "none":
        return Motion.still(len(scan.all_shells.scheme), scan.shape[2])
    if method == "fsl":
        return flirt_within_run(scan.all_shells, region, anatomy, threads, progress)
    return estimate_motion(scan, region, anatomy, method == "slicewise", threads)


def _between_runs(
    template: Array,
    scan: Scan,
    target: Array,
    reference: Scan,
    region: Array,
    anatomy: str,
    method: str,
) -> Motion:
    if method == "none":
        return Motion.still(1, reference.shape[2])
    if method == "flirt":
        return flirt_between_runs(template, scan.affine, target, reference, region, anatomy)
    warp = build_warp(reference, region, anatomy, slicewise=anatomy == "cord")
    return align_run(template, scan.affine, target, warp, region, anatomy)


def _template(scan: Scan, motion: Motion) -> Array:
    """The mean weighted image, once the run's own motion is undone."""
    volumes = scan.scheme.main_shell
    return aligned_mean(scan, volumes, motion[scan.tensor_part].matrices[volumes])


def correct_runs(
    reference: Scan,
    others: Iterable[Scan],
    region: Array,
    settings: Settings,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Iterator[Corrected]:
    """Each on the reference's grid, where ``region`` lies; the reference comes first.

    Movement within and between runs is composed, so that data are resampled once.
    """
    anatomy, reject = settings.region.anatomy, settings.correction.reject_outliers
    own = _within_run(reference, region, settings, threads, progress)
    yield correct(reference, own, reference, region, settings.sigma, reject, threads)
    target = None
    for scan in others:
        target, mask = _template(reference, own) if target is None else target, region
        if settings.correction.within_run(anatomy) != "none":
            image = scan.mean(scan.scheme.main_shell)
            rough = _between_runs(image, scan, target, reference, region, anatomy, "builtin")
            mask = carry_region(region, reference, scan, rough)
        within, method = (
            _within_run(scan, mask, settings, threads, None),
            settings.correction.registration,
        )
        between = _between_runs(
            _template(scan, within), scan, target, reference, region, anatomy, method
        )
        if between.rejected.any():
            note = (
                f"{scan.name}: its alignment to {reference.name} was implausible, and is not "
                "applied."
            )
            scan = replace(scan, notes=(*scan.notes, note))
        motion = compose(within, between, scan, reference)
        yield correct(scan, motion, reference, region, settings.sigma, reject, threads)
