"""A run after its one resampling, with what was learnt on the way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import Array, transform_points
from ..core.notices import Notice
from ..core.records import Record, Vector
from ..core.wording import listed, percent, sentence
from ..gradients.scheme import Scheme, name_volumes
from ..scans.acquisition import Acquisition
from ..scans.scan import Scan
from .confounds import Confounds, confounds_of
from .motion import Motion, nearest_signals, resample
from .noise import (
    RAISED_FLOOR,
    Noise,
    estimate_noise,
    given_noise,
    interior,
    noise_faults,
    with_faults,
)
from .outliers import find_outliers

_MANY_OUTLIERS = 0.05
_VOID_SNR, _VOID_SHARE = 3.5, 0.5  # at b=0: a void lies below both; the share is of the usual slice


class Correction(Record, frozen=True, kw_only=True):
    """What the correction of one run found. Displacements are in mm."""

    run: str
    method: str
    mean_displacement: float
    largest_displacement: float
    rejected_transforms: int
    outlier_slices: int
    outlier_volumes: int
    shells_used: Vector
    noise: Noise


@dataclass(frozen=True, eq=False)
class Corrected:
    """``scan`` has NaN in its ``outliers`` (slices, volumes), and directions that have turned.

    ``rotations`` are the tissue's in each volume, and ``source_affine`` is the run's own grid.
    ``with_high_shells`` is the same run with its shells above the tensor's too, if it has any.
    """

    scan: Scan
    method: str
    rotations: Array
    noise: Noise
    outliers: Array
    confounds: tuple[Confounds, ...]
    source_affine: Array
    with_high_shells: "Corrected | None" = None
    fingerprint: str = ""  # of the run as it was acquired
    mask_offset: float | None = None  # mm between a given mask and the cord, in the first run

    @property
    def all_shells(self) -> "Corrected":
        return self.with_high_shells or self

    @property
    def acquired(self) -> Scheme:
        """The table as the scanner acquired it, before its directions were rotated."""
        return self.scan.scheme.rotated(self.rotations)

    @property
    def acquisition(self) -> Acquisition:
        return Acquisition.of(self.scan.name, self.acquired, self.scan.sidecar, self.source_affine)

    @property
    def warnings(self) -> list[Notice]:
        return list(self._warnings())

    def _warnings(self) -> Iterator[Notice]:
        name, noise = self.scan.name, self.noise
        yield from (Notice(fault.code, sentence(fault)) for fault in noise_faults(noise, name))
        yield from self.scan.notes
        if noise.real_valued:
            yield Notice(
                "real-valued",
                f"{name} is real-valued, so its noise is taken as Gaussian. Log-linear fits fail "
                "on values below zero; --fit-with ml does not.",
            )
        if rejected := self.record().rejected_transforms:
            yield Notice(
                "implausible-transform",
                f"{name}: the {self.method} transforms of {rejected} of {len(self.confounds)} "
                "volumes were implausible or untrusted; those volumes were left uncorrected.",
            )
        if (corrupt := np.asarray(self.outliers.all(axis=0))).any():
            yield Notice("corrupt-volumes", f"{name}: left out {name_volumes(corrupt)} as corrupt.")
        if self.outliers.mean() > _MANY_OUTLIERS:
            yield Notice(
                "lost-slices",
                f"{name}: {percent(self.outliers.mean())} of the slices lost signal, and are left "
                f"out{'; cardiac gating may help' if noise.is_sound else ''}.",
            )
        if noise.coils > RAISED_FLOOR and not noise.denoised:
            yield Notice(
                "raised-floor",
                f"{name}: the noise floor is raised, as by {noise.coils:.1f} coils, so the axial "
                "diffusivity may come out low.",
            )

    def record(self) -> Correction:
        displacements = [row.displacement for row in self.confounds] or [0.0]
        return Correction(
            run=self.scan.name,
            method=self.method,
            mean_displacement=float(np.mean(displacements)),
            largest_displacement=max(displacements),
            rejected_transforms=sum(row.transform_rejected for row in self.confounds),
            outlier_slices=int(self.outliers.sum()),
            outlier_volumes=int(self.outliers.all(axis=0).sum()),
            shells_used=tuple(self.scan.scheme.shell_values()),
            noise=self.noise,
        )


def _resampled(
    scan: Scan, motion: Motion, reference: Scan, region: Array, reject: bool, threads: int | None
) -> tuple[Scan, Array]:
    """The scan on the reference's grid, and its outliers (slices, volumes), which become NaN."""
    moved = resample(scan, motion, reference, threads)
    outliers = (
        find_outliers(moved, region) if reject else np.zeros(moved.data.shape[2:], dtype=bool)
    )
    moved.data[:, :, outliers] = np.nan
    return moved, outliers


def void_slices(scan: Scan, region: Array, noise: Noise) -> Array:
    """Mark the slices whose region holds little but noise, as beside metal, while others do not."""
    reference = scan.mean(~scan.scheme.weighted)
    counts = region.sum(axis=(0, 1))
    seen = (region & (reference > 0)).sum(axis=(0, 1))
    powers = (reference**2 * region).sum(axis=(0, 1)) / np.maximum(seen, 1)
    if not (shown := (seen > 0) & (seen >= counts / 2)).any():
        return np.asarray(shown)
    floor = 0 if noise.real_valued else 1.6  # what noise adds to a squared mean magnitude
    snr = np.sqrt(np.maximum(powers / noise.sigma**2 - floor, 0))
    return np.asarray(shown & (snr < min(_VOID_SNR, _VOID_SHARE * np.percentile(snr[shown], 75))))


def _without_voids(scan: Scan, voids: Array) -> Scan:
    if not voids.any():
        return scan
    scan.data[:, :, voids] = np.nan
    stored = np.sort(scan.storage.slice_numbers[voids])
    note = Notice(
        "void-slices",
        f"{scan.name}: slice{'s' if len(stored) > 1 else ''} {listed(list(map(str, stored)))} "
        "(from 0) hold little but noise in the region, as beside metal, and are left out.",
    )
    return scan.noted(note)


def correct(
    scan: Scan,
    motion: Motion,
    reference: Scan,
    region: Array,
    sigma: float | None = None,
    reject_outliers: bool = True,
    threads: int | None = None,
) -> Corrected:
    """Undo the motion of ``scan.all_shells``. ``region`` is on the reference's grid."""
    own = motion[scan.tensor_part]
    moved, outliers = _resampled(scan, own, reference, region, reject_outliers, threads)
    if sigma is None:
        inner = interior(region)
        signals = nearest_signals(scan, own, reference.affine, inner)
        signals[outliers[np.argwhere(inner)[:, 2]]] = np.nan
        noise = estimate_noise(scan, _in_scan(region, reference, scan), signals, moved.scheme)
    else:
        noise = given_noise(scan, sigma)
    noise = with_faults(noise, scan, _in_scan(region, reference, scan))

    voids = void_slices(moved, region, noise)

    def run_of(moved: Scan, outliers: Array, motion: Motion) -> Corrected:
        moved = _without_voids(moved, voids)
        outliers = outliers & ~voids[:, None]
        confounds = confounds_of(moved, motion, region, outliers)
        return Corrected(
            moved, motion.method, motion.rotations, noise, outliers, confounds, scan.storage.affine
        )

    run = replace(run_of(moved, outliers, own), fingerprint=scan.fingerprint)
    if scan.with_high_shells is None:
        return run
    whole = _resampled(scan.with_high_shells, motion, reference, region, reject_outliers, threads)
    return replace(run, with_high_shells=run_of(*whole, motion))


def _in_scan(region: Array, reference: Scan, scan: Scan) -> Array:
    """Roughly, by the headers alone."""
    voxels = np.rint(
        transform_points(np.linalg.inv(scan.affine) @ reference.affine, np.argwhere(region))
    )
    mask = np.zeros(scan.shape, dtype=bool)
    mask[tuple(np.clip(voxels.astype(int), 0, np.array(scan.shape) - 1).T)] = True
    return mask
