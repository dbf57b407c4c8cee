"""The mean squared signal of each voxel's neighbours, which gives its anisotropy's shape."""

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.missing import finite_mean
from ..models.magnitude import NoiseDistribution

# The neighbourhood is a Gaussian. Its standard deviation is this many of the shortest voxel sides,
# and across thick slices this many slices, as far as they lie within so many mm.
_WIDTH, _ACROSS_SLICES, _FURTHEST = 1.3, 0.8, 4.0
# Noise in a shape lowers FA. So a noisy scan's neighbourhood is widened within the slices, until
# its mean log signal has this variance. A cord at an SNR of 7 needs no widening.
_WANTED_VARIANCE, _MOST_WIDENING = 5e-5, 2.0
_OUTSIDE = (
    0.01  # the weight of a voxel beyond the structure, for those that have no other neighbour
)


def _own_weight(widths: Array) -> float:
    return float(ndimage.gaussian_filter(np.ones((1, 1, 1)), widths, mode="constant").item())


def neighbourhood(weighted: Array, noise: NoiseDistribution, sizes: Array) -> Array:
    """The widths in voxels, for a structure with these ``weighted`` signals (voxels, volumes)."""
    widths = np.maximum(_WIDTH * sizes.min() / sizes, np.minimum(_ACROSS_SLICES, _FURTHEST / sizes))
    power = max(float(np.nanmedian(finite_mean(weighted**2))) - noise.added_power, 1)
    of_one_voxel = (power + noise.added_power / 2) / power**2 / weighted.shape[1]
    variance = of_one_voxel * _own_weight(np.sqrt(2) * widths)  # that is the sum of squared weights
    widening = np.clip(np.sqrt(variance / _WANTED_VARIANCE), 1, _MOST_WIDENING)
    return np.asarray(widths * [widening, widening, 1])


def neighbours_powers(signals: Array, mask: Array, structure: Array, widths: Array) -> Array:
    """Each voxel's neighbours' mean of the squared ``signals`` (voxels, volumes) in a ``mask``.

    The voxel itself is left out, or its own noise would become its anisotropy. The result is
    (volumes, voxels), with NaN where no neighbour has a value.
    """
    box = ndimage.find_objects(mask.astype(np.int8))[0]
    inside = mask[box]
    own_weight = _own_weight(widths)
    weights = np.where(structure[mask], 1, _OUTSIDE)

    def over_others(values: Array) -> Array:
        grid = np.zeros(inside.shape)
        grid[inside] = values
        smooth = ndimage.gaussian_filter(grid, widths, mode="constant")
        return np.asarray(smooth[inside] - own_weight * values)

    complete = over_others(weights)
    powers = np.full(signals.shape[::-1], np.nan)
    for power, values in zip(powers, signals.T, strict=True):
        is_measured = np.isfinite(values)
        total = complete if is_measured.all() else over_others(weights * is_measured)
        squares = over_others(weights * np.where(is_measured, values, 0) ** 2)
        np.divide(squares, total, out=power, where=total > 1e-9)
    return powers
