"""The thermal noise of a set of repeats, apart from what pulsation adds to whole shots."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from ..core.geometry import Array
from ..core.missing import finite_mean
from ..correction.noise import MOST_VOXELS, fit_residuals, without_shot_gains
from ..models.magnitude import MOST_COILS, NoiseDistribution
from .repeats import RepeatSet

_LAGS, _FAR_LAGS = (1, 2), (3, 4)  # in voxels; a scanner's filters reach no further than the first
# The rest were set on the simulated tracts of benchmarks/regions.py.
_LEAST_CORRELATION, _SURE = 0.03, 3.5  # and the standard errors by which one must exceed it
_FEWEST_IN_CORE, _LEAST_CORE_SHARE = 60, 0.3  # otherwise the structure's rim is used too
_FEWEST_IN_SLICE = 3
_ROUNDS = 4  # σ and the variance of a magnitude depend on each other (Koay and Basser 2006)
_MOST_LOST = 0.5  # of the noise variance, with the gains of the shots


@dataclass(frozen=True, eq=False)
class Thermal:
    """The noise level in image units, and how neighbouring voxels share their noise.

    ``correlations`` has a row for each in-plane axis, with the lags -2 to 2.
    """

    sigma: float
    correlations: Array
    noise: NoiseDistribution


def _voxel_noise(values: Array, repeat_set: RepeatSet) -> tuple[Array, Array, Array]:
    """One slice's expected signals, their residuals, and the share of σ² that each residual keeps.

    Whatever scales a whole shot is projected out of the residuals.
    """
    if values.shape[1] == 1:
        parts = fit_residuals(values[:, 0], repeat_set.one_pass, repeat_set.analysis)
        expected, residuals, leverage = (x[:, None] for x in parts)
        shares = 1 - leverage
    else:
        expected = finite_mean(values, 1)[:, None]
        residuals = values - expected
        shares = 1 - 1 / np.maximum(np.isfinite(values).sum(axis=1, keepdims=True), 1)
    sound = np.isfinite(residuals) & np.isfinite(shares)
    expected, residuals = np.where(sound, expected, 0), np.where(sound, residuals, 0)
    return expected, *without_shot_gains(expected, residuals, np.where(sound, shares, 0))


def _correlations(planes: list[tuple[Array, Array]]) -> Array:
    """The correlation of neighbouring voxels' noise, which zero filling and filters cause.

    Correlations that chance could give count as none.
    """
    lags = (0, *_LAGS, *_FAR_LAGS)
    sums, counts = np.zeros((2, 2, len(lags)))
    for inside, residuals in planes:
        plane = np.zeros((*inside.shape, residuals[0].size), dtype=np.float32)
        plane[inside] = residuals.reshape(len(residuals), -1)
        for axis in (0, 1):
            lines = np.moveaxis(plane, axis, 0)
            for k, lag in enumerate(lags):
                products = lines[lag:] * lines[: max(len(lines) - lag, 0)]
                sums[axis, k] += products.sum()
                counts[axis, k] += np.count_nonzero(products)
    # Taking out each shot lowers all lags alike, by what the far ones show.
    floor = min(sums[:, 3:].sum() / max(counts[:, 3:].sum(), 1), 0)
    covariances = sums[:, :3] / np.maximum(counts[:, :3], 1) - floor
    near = covariances[:, 1:] / np.maximum(covariances[:, :1], 1e-30)
    near *= np.abs(near) > _LEAST_CORRELATION + _SURE / np.sqrt(np.maximum(counts[:, 1:3], 1))
    near[:, 1] *= near[:, 0] > 0
    return np.hstack([near[:, ::-1], np.ones((2, 1)), near])


def _at_level(repeat_set: RepeatSet, sigma: float) -> NoiseDistribution:
    """The runs' distribution in units of another σ. A raised floor stays where it was measured."""
    noise = repeat_set.noise
    if noise.coils == 1:
        return noise
    coils = noise.coils * (repeat_set.sigma / sigma) ** 2
    return NoiseDistribution(round(float(np.clip(coils, 1, MOST_COILS)), 2))


def thermal_noise(repeat_set: RepeatSet, whole: Array) -> Thermal:
    """Measure the thermal noise inside the structure, once the gain of each shot is taken out."""
    core = ndimage.binary_erosion(whole, np.ones((3, 3, 1)))
    core = core if core.sum() >= max(_FEWEST_IN_CORE, _LEAST_CORE_SHARE * whole.sum()) else whole
    slices = np.flatnonzero(core.sum(axis=(0, 1)) >= _FEWEST_IN_SLICE)
    slices = slices[:: 1 + int(core.sum()) // MOST_VOXELS]
    if not len(slices):
        return Thermal(repeat_set.sigma, np.eye(5)[[2, 2]], repeat_set.noise)
    core = core & np.isin(np.arange(core.shape[2]), slices)
    values = repeat_set.values(core)
    depths = np.argwhere(core)[:, 2]
    parts = [_voxel_noise(values[depths == depth], repeat_set) for depth in slices]
    window = ndimage.find_objects(core.astype(np.int8))[0][:2]
    planes = [(core[(*window, depth)], part[1]) for depth, part in zip(slices, parts, strict=True)]
    expected, residuals, shares = (np.concatenate(each) for each in zip(*parts, strict=True))
    squares = (residuals**2).sum(axis=(1, 2))
    degrees = shares.sum(axis=(1, 2))
    usable, sigma = (degrees >= 2) & (squares > 0), repeat_set.sigma
    typical = special.chdtri(degrees[usable], 0.5) / degrees[usable]
    for _ in range(_ROUNDS if usable.any() else 0):
        variances = _at_level(repeat_set, sigma).variance(expected / sigma)
        shown = (shares * variances).sum(axis=(1, 2))[usable]
        sigma = float(np.sqrt(np.median(squares[usable] / shown / typical)))
    correlations = _correlations(planes)
    # A shot's gain takes with it as many voxels' noise as are correlated.
    lost = (correlations.sum(axis=1).prod() - 1) * len(slices) / core.sum()
    sigma /= np.sqrt(1 - np.clip(lost, 0, _MOST_LOST))
    return Thermal(sigma, correlations, _at_level(repeat_set, sigma))
