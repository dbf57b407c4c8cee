"""A run after its one resampling, with what was learnt on the way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from ..core.geometry import Array, transform_points
from ..core.notices import Notice
from ..core.records import Record, Vector
from ..core.wording import percent, sentence, slices_text
from ..gradients.scheme import Scheme, name_volumes
from ..scans.acquisition import Acquisition
from ..scans.scan import Scan
from .confounds import Confounds, confounds_of
from .motion import Motion, nearest_signals, resample
from .noise import (
    Noise,
    estimate_noise,
    given_noise,
    interior,
    noise_faults,
    with_faults,
)
from .outliers import find_outliers

MOST_OUTLIERS = 0.25  # the share with which the search for them has been tested
_TIMES_USUAL = 3.0
_MANY_OUTLIERS = 0.1  # sound real scans lose up to 0.06, to pulsation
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

    def noted(self, note: Notice) -> "Corrected":
        whole = self.with_high_shells and self.with_high_shells.noted(note)
        return replace(self, scan=self.scan.noted(note), with_high_shells=whole)

    def without(self, slices: Array, note: Notice) -> "Corrected":
        """The run without these slices, which become NaN in place, and count as no outliers."""
        self.scan.data[:, :, slices] = np.nan
        outliers = self.outliers & (~slices[:, None] | self.outliers.all(axis=0))
        confounds = tuple(
            msgspec.structs.replace(row, outlier_slices=count)
            for row, count in zip(self.confounds, outliers.sum(axis=0).tolist(), strict=False)
        )
        whole = self.with_high_shells and self.with_high_shells.without(slices, note)
        scan = self.scan.noted(note)
        return replace(
            self, scan=scan, outliers=outliers, confounds=confounds, with_high_shells=whole
        )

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
                "on values below zero; the default fit and --fit-with ml do not.",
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


def _measured_noise(
    scan: Scan, motion: Motion, reference: Scan, region: Array, sigma: float | None
) -> Noise:
    """A run's one noise model. ``region`` is on the reference's grid."""
    own_region = _in_scan(region, reference, scan)
    if sigma is None:
        inner = interior(region)
        signals = nearest_signals(scan, motion, reference.affine, inner)
        scheme, depths = motion.rotate(scan.scheme), np.argwhere(inner)[:, 2]
        noise = estimate_noise(scan, own_region, signals, scheme, depths)
    else:
        noise = given_noise(scan, own_region, sigma)
    return with_faults(noise, scan, own_region)


def void_slices(scan: Scan, region: Array, noise: Noise) -> Array:
    """Mark the slices whose region holds little but noise, as beside metal, while others do not."""
    reference = scan.mean(~scan.scheme.weighted)
    counts = region.sum(axis=(0, 1))
    seen = (region & (reference > 0)).sum(axis=(0, 1))
    powers = (reference**2 * region).sum(axis=(0, 1)) / np.maximum(seen, 1)
    if not (shown := (seen > 0) & (seen >= counts / 2)).any():
        return np.asarray(shown)
    snr = noise.distribution.signal(np.sqrt(powers) / noise.sigma)
    return np.asarray(shown & (snr < min(_VOID_SNR, _VOID_SHARE * np.percentile(snr[shown], 75))))


def spoilt_slices(outliers: Array, region: Array) -> Array:
    """Mark the slices with so many outliers, unlike the others, that the rest may be no better."""
    shares = outliers.mean(axis=1)
    usual = np.median(shares[region.any(axis=(0, 1))])
    return np.asarray(shares > max(MOST_OUTLIERS, _TIMES_USUAL * usual))


def _without_bad_slices(run: Corrected, region: Array) -> Corrected:
    scan = run.scan
    if (voids := void_slices(scan, region, run.noise)).any():
        text = (
            f"{scan.name}: {slices_text(scan.storage.slice_numbers[voids])} hold little but noise "
            "in the region, as beside metal, and are left out."
        )
        run = run.without(voids, Notice("void-slices", text))
    if (spoilt := spoilt_slices(run.outliers, region) & ~voids).any():
        text = (
            f"{scan.name}: over a quarter of the volumes are faulty in "
            f"{slices_text(scan.storage.slice_numbers[spoilt])}, which the values leave out."
        )
        run = run.without(spoilt, Notice("missing-slices", text))
    return run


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
    noise = _measured_noise(scan, own, reference, region, sigma)

    def corrected(scan: Scan, motion: Motion) -> Corrected:
        moved = resample(scan, motion, reference, threads)
        outliers = np.zeros(moved.data.shape[2:], dtype=bool)
        if reject_outliers:
            outliers = find_outliers(moved, region, noise)
        moved.data[:, :, outliers] = np.nan
        confounds = confounds_of(moved, motion, region, outliers)
        return Corrected(
            moved, motion.method, motion.rotations, noise, outliers, confounds, scan.storage.affine
        )

    whole = corrected(scan.with_high_shells, motion) if scan.with_high_shells else None
    run = replace(corrected(scan, own), with_high_shells=whole, fingerprint=scan.fingerprint)
    return _without_bad_slices(run, region)


def _in_scan(region: Array, reference: Scan, scan: Scan) -> Array:
    """Roughly, by the headers alone."""
    voxels = np.rint(
        transform_points(np.linalg.inv(scan.affine) @ reference.affine, np.argwhere(region))
    )
    mask = np.zeros(scan.shape, dtype=bool)
    mask[tuple(np.clip(voxels.astype(int), 0, np.array(scan.shape) - 1).T)] = True
    return mask
