"""Correct one run, or several onto the first, by the methods that the settings name."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..core.geometry import Array
from ..core.notices import Notice
from ..core.parallel import Progress
from ..core.settings import THIN_ANATOMIES, Settings
from ..scans.scan import Scan
from .benefit import worsens_fit
from .corrected import Corrected, correct
from .flirt import flirt_between_runs, flirt_within_run
from .motion import Motion, compose, displacements
from .position import carried, from_start, to_middle
from .registration import align_run, aligned_mean, build_warp, carry_region, estimate_motion

_WORTH_SAYING = 0.7  # voxels


def _within_run(
    scan: Scan, region: Array, settings: Settings, threads: int | None, progress: Progress | None
) -> tuple[Scan, Motion]:
    """A run's own motion. The run comes back with a note, if it is better left as it is."""
    anatomy = settings.region.anatomy
    method = settings.correction.within_run(anatomy)
    still = Motion.still(len(scan.all_shells.scheme), scan.shape[2])
    if method == "none":
        return scan, still
    if method == "fsl":
        motion = flirt_within_run(scan.all_shells, region, anatomy, threads, progress)
    else:
        motion = estimate_motion(scan, region, anatomy, method == "slicewise", threads)
    if not worsens_fit(scan, motion, region):
        return scan, motion
    note = Notice(
        "correction-withheld",
        f"{scan.name}: correcting its motion made the fit worse, so it is left as it was acquired. "
        "Check that --anatomy names the structure.",
    )
    return scan.noted(note), still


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
    warp = build_warp(reference, region, anatomy, slicewise=anatomy in THIN_ANATOMIES)
    return align_run(template, scan.affine, target, warp, region, anatomy)


def _template(scan: Scan, motion: Motion) -> Array:
    """The mean weighted image, once the run's own motion is undone."""
    volumes = scan.scheme.main_shell
    return aligned_mean(scan, volumes, motion[scan.tensor_part].matrices[volumes])


def _later_run(
    scan: Scan,
    target: Array,
    reference: Scan,
    region: Array,
    settings: Settings,
    threads: int | None,
) -> tuple[Scan, Motion]:
    """A later run's motion from the middle of the reference, whose mean image is ``target``."""
    anatomy, mask = settings.region.anatomy, region
    if settings.correction.within_run(anatomy) != "none":
        image = scan.mean(scan.scheme.main_shell)
        rough = _between_runs(image, scan, target, reference, region, anatomy, "builtin")
        mask = carry_region(region, reference, scan, rough)
    scan, within = _within_run(scan, mask, settings, threads, None)
    method = settings.correction.registration
    between = _between_runs(
        _template(scan, within), scan, target, reference, region, anatomy, method
    )
    if between.rejected.any():
        note = Notice(
            "implausible-transform",
            f"{scan.name}: its alignment to {reference.name} was implausible, and is not applied.",
        )
        scan = scan.noted(note)
    return scan, compose(within, between, scan, reference)


def correct_runs(
    reference: Scan,
    others: Iterable[Scan],
    region: Array,
    settings: Settings,
    threads: int | None = None,
    progress: Progress | None = None,
    drawn: bool = True,
) -> tuple[Iterator[Corrected], Array]:
    """Each run on the reference's grid, the reference first; and the region where they lie.

    The ``region`` was ``drawn`` by the user, or else found in the reference's mean image. Movement
    within and between runs is composed, so that data are resampled once.
    """
    reference, own = _within_run(reference, region, settings, threads, progress)
    maps = np.tile(np.eye(4), (reference.shape[2], 1, 1))
    middle = region
    if settings.correction.mask_position == "start":
        maps = to_middle(own, reference, region)
        if drawn:
            middle = carried(region, np.linalg.inv(maps), reference.affine)
        else:
            region = carried(region, maps, reference.affine)
    moved = np.linalg.norm(displacements(maps[None], reference.affine, region), axis=2).mean()
    if drawn and moved > _WORTH_SAYING * reference.sizes[:2].min():
        note = Notice(
            "moved-from-start",
            f"{reference.name}: the middle of the run lies {moved:.1f} mm from its start. Masks "
            "and labels are taken to be drawn on the first volumes; if not, give --mask-position "
            "middle.",
        )
        reference = reference.noted(note)

    def corrected(scan: Scan, motion: Motion) -> Corrected:
        reject = settings.correction.reject_outliers
        return correct(
            scan, from_start(motion, maps), reference, region, settings.sigma, reject, threads
        )

    def each_run() -> Iterator[Corrected]:
        yield corrected(reference, own)
        target = None
        for scan in others:
            target = _template(reference, own) if target is None else target
            yield corrected(*_later_run(scan, target, reference, middle, settings, threads))

    return each_run(), region
