"""Fit, threshold and measure the cone (Majumdar 2011, Appendix A, step 4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.errors import BadData
from ..core.geometry import Array, angle_between, mean_axis, transform_points, voxel_sizes
from ..core.records import Stored
from ..core.settings import Thresholds
from ..correction.corrected import Corrected
from ..correction.noise import pooled_noise
from ..fitting.fit import Fit, fit_scheme
from ..gradients.scheme import Scheme, concatenate
from ..models.magnitude import NoiseDistribution

MIN_SNR = 3.0  # at b=0; below it, noise fits to an FA near 1
FEWEST_VOXELS = 5
_SLABS = 8
_THICK_SLICE = 3.0  # mm


@dataclass(frozen=True, eq=False)
class Maps:
    """Both models' fits at the voxels of ``mask``, and the noise level that they assume."""

    mask: Array
    tensor: Fit
    axisymmetric: Fit
    sigma: float

    def within(self, region: Array) -> "Maps":
        chosen = region[self.mask]
        return Maps(self.mask & region, self.tensor[chosen], self.axisymmetric[chosen], self.sigma)

    def volume(self, values: Array) -> Array:
        """Per-voxel values on the grid, with 0 elsewhere."""
        grid = np.zeros(self.mask.shape + values.shape[1:], dtype=values.dtype)
        grid[self.mask] = np.nan_to_num(values)
        return grid


def b0_levels(runs: Sequence[Corrected], mask: Array) -> Array:
    """A scanner may rescale each run, and an echo time dims it."""
    means = (run.scan.mean(~run.scan.scheme.weighted)[mask] for run in runs)
    levels = np.array([mean[mean > 0].mean() if (mean > 0).any() else 0 for mean in means], float)
    if not (levels > 0).all():
        name = runs[int(levels.argmin())].scan.name
        raise BadData(f"{name}: no signal in the region; check the region, or leave this run out")
    return levels


class Joined(NamedTuple):
    """Several runs as one: signals (voxels, volumes), their table, and their noise."""

    signals: Array
    scheme: Scheme
    sigma: float
    noise: NoiseDistribution


def joined(runs: Sequence[Corrected], mask: Array, structure: Array | None = None) -> Joined:
    """The runs' signals in a mask, at one signal level. That is measured in the ``structure``."""
    levels = b0_levels(runs, mask if structure is None else structure)
    gains = levels.mean() / levels
    return Joined(
        np.hstack(
            [float(gain) * run.scan.data[mask] for run, gain in zip(runs, gains, strict=True)]
        ),
        concatenate([run.scan.scheme for run in runs]),
        *pooled_noise([run.noise for run in runs], gains),
    )


def fit_maps(runs: Sequence[Corrected], mask: Array, threads: int | None = None) -> Maps:
    """By the noise's own estimator. Several runs are brought to one level, and fitted together."""
    signals, scheme, sigma, noise = joined(runs, mask)
    tensor, axisymmetric = (
        fit_scheme(signals, scheme, model, noise.estimator, sigma, threads=threads, noise=noise)
        for model in ("dti", "adti")
    )
    return Maps(mask, tensor, axisymmetric, sigma)


class Counts(Stored, frozen=True, kw_only=True):
    """The voxels that were left after each threshold."""

    voxel_counts: dict[str, int]
    failed_fits: int


def _narrowed(counts: dict[str, int], kept: Array, label: str, remedy: str) -> Array:
    """Refuses, with the count left after each threshold, when too few voxels pass."""
    counts[label] = int(kept.sum())
    if counts[label] < FEWEST_VOXELS:
        trail = ", ".join(f"{count} {name}" for name, count in counts.items())
        raise BadData(f"too few voxels pass the thresholds ({trail}); {remedy}")
    return kept


def threshold_structure(maps: Maps, thresholds: Thresholds) -> tuple[Array, Counts]:
    """The mask of the voxels that give the axis and the cone."""
    fit = maps.tensor
    counts = {"in the region": int(maps.mask.sum())}
    failed = fit.failed | maps.axisymmetric.failed
    kept = ~failed & (fit.s0 > MIN_SNR * maps.sigma)
    _narrowed(counts, kept, "with signal and a sound fit", "check the region")
    kept &= fit.fa > thresholds.fa
    _narrowed(counts, kept, f"with FA > {thresholds.fa:g}", "lower --fa-threshold")
    kept &= (fit.md < thresholds.md) & (fit.md > 0)
    _narrowed(counts, kept, f"with MD < {thresholds.md:g}", "raise --md-threshold")
    return maps.volume(kept), Counts(voxel_counts=counts, failed_fits=int(failed.sum()))


@dataclass(frozen=True, eq=False)
class Selection:
    """Per voxel of the structure. ``tract`` voxels give the diffusivities."""

    axis: Array
    cone: float
    angles: Array
    tract: Array
    counts: dict[str, int]


def select_tract(
    structure: Maps, thresholds: Thresholds, earlier: Counts | None = None
) -> Selection:
    fit = structure.tensor
    counts = dict(earlier.voxel_counts) if earlier else {}
    if not earlier:
        _narrowed(counts, ~fit.failed, "in the structure", "check its mask")
    axis = mean_axis(fit.axis)
    angles = angle_between(fit.axis, axis)
    cone = float(np.percentile(angles, thresholds.cone_percentile))
    inside = _narrowed(counts, angles <= cone, "in the cone", "raise --cone-percentile")
    tract = inside & (fit.fa > thresholds.tract_fa)
    label = f"with tract FA > {thresholds.tract_fa:g}"
    _narrowed(counts, tract, label, "lower --tract-fa-threshold")
    return Selection(axis, cone, angles, tract, counts)


def sound_fits(maps: Maps) -> Maps:
    return maps.within(maps.volume(~(maps.tensor.failed | maps.axisymmetric.failed)))


def slabs(mask: Array, affine: Array) -> Array:
    """A label for each voxel: a few slabs, each far thicker than the reach of correlated noise."""
    voxels = np.argwhere(mask)
    slices, position = np.unique(voxels[:, 2], return_inverse=True)
    if len(slices) >= 4 and voxel_sizes(affine)[2] >= _THICK_SLICE:  # a slice shares its artefacts
        return position * min(_SLABS, len(slices)) // len(slices)
    points = transform_points(affine, voxels)
    along = points @ mean_axis(points - points.mean(axis=0))
    return np.argsort(np.argsort(along, kind="stable")) * _SLABS // len(along)
