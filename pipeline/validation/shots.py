"""What one slice adds to a region's mean, and to its error.

A shot is one slice of one volume. Pulsation and motion scale a whole shot, so its voxels do not
average that out, as they do thermal noise. Signals are in units of the thermal noise level.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, special

from ..core.geometry import Array
from ..correction.noise import MOST_VOXELS, magnitude_variance, tensor_residuals
from ..fitting.fit import fit_scheme, predict_signals
from ..fitting.log_linear import fit_logs
from ..fitting.reported import fit_reported, report
from ..gradients.scheme import Scheme, log_design
from ..simulation.tissue import draw_noise
from .repeats import RepeatSet

_SMOOTHING = 0.9  # voxels
_TYPICAL_SHOT = 0.05  # only weighs the volumes against each other
_LAGS, _FAR_LAGS = (1, 2), (3, 4)


@dataclass(frozen=True, eq=False)
class Thermal:
    """σ in image units, and its correlation along each in-plane axis at lags -2 to 2."""

    sigma: float
    correlations: Array


@dataclass(frozen=True, eq=False)
class SliceSums:
    """For each of K regions. Q is the four quantities, R the repeats, and V the volumes of a pass.

    ``gains`` are each shot's relative deviation. Their variance is ``from_thermal`` plus
    ``from_shots`` times that of the shots themselves.
    """

    weight: Array  # (K,)
    total: Array  # (K, Q): the weighted sum of the fitted values
    thermal: Array  # (K, Q): its variance from thermal noise
    slopes: Array  # (K, Q, V): its change with each shot's gain
    gains: Array  # (K, R, V)
    from_thermal: Array  # (K, V)
    from_shots: Array  # (K, V)


def _mean(values: Array, axis: int) -> Array:
    """NaN where all are missing."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts, counts, np.nan))


def _voxel_noise(values: Array, table: Scheme) -> tuple[Array, Array, Array]:
    """Expected signals, what is left of each measurement beside its shot, and its share of σ²."""
    if values.shape[1] == 1:
        expected, residuals, leverage = (x[:, None] for x in tensor_residuals(values[:, 0], table))
        shares = 1 - leverage
    else:
        expected = _mean(values, 1)[:, None]
        residuals = values - expected
        shares = 1 - 1 / np.maximum(np.isfinite(values).sum(axis=1, keepdims=True), 1)
    sound = np.isfinite(residuals) & np.isfinite(shares)
    expected, residuals = np.where(sound, expected, 0), np.where(sound, residuals, 0)
    energy = (expected**2).sum(axis=0) + 1e-30
    residuals -= expected * (expected * residuals).sum(axis=0) / energy
    return expected, residuals, np.where(sound, shares, 0) * (1 - expected**2 / energy)


def _correlations(planes: list[tuple[Array, Array]]) -> Array:
    """Zero filling and filters make neighbours share noise. Chance correlations count as none."""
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
    near *= np.abs(near) > 0.03 + 3.5 / np.sqrt(np.maximum(counts[:, 1:3], 1))
    near[:, 1] *= near[:, 0] > 0
    return np.hstack([near[:, ::-1], np.ones((2, 1)), near])


def thermal_noise(repeat_set: RepeatSet, whole: Array) -> Thermal:
    """From inside the structure, once each shot's own gain is taken out."""
    core = ndimage.binary_erosion(whole, np.ones((3, 3, 1)))
    core = core if core.sum() >= max(60, 0.3 * whole.sum()) else whole
    slices = np.flatnonzero(core.sum(axis=(0, 1)) >= 3)
    slices = slices[:: 1 + int(core.sum()) // MOST_VOXELS]
    if not len(slices):
        return Thermal(repeat_set.sigma, np.eye(5)[[2, 2]])
    core = core & np.isin(np.arange(core.shape[2]), slices)
    values, depths = repeat_set.values(core), np.argwhere(core)[:, 2]
    parts = [_voxel_noise(values[depths == depth], repeat_set.one_pass) for depth in slices]
    window = ndimage.find_objects(core.astype(np.int8))[0][:2]
    planes = [(core[(*window, depth)], part[1]) for depth, part in zip(slices, parts, strict=True)]
    expected, residuals, shares = (np.concatenate(each) for each in zip(*parts, strict=True))
    squares, degrees = (residuals**2).sum(axis=(1, 2)), shares.sum(axis=(1, 2))
    usable, sigma = (degrees >= 2) & (squares > 0), repeat_set.sigma
    typical = special.chdtri(degrees[usable], 0.5) / degrees[usable]
    for _ in range(4 if usable.any() else 0):
        shown = (shares * magnitude_variance(expected / sigma)).sum(axis=(1, 2))[usable]
        sigma = float(np.sqrt(np.median(squares[usable] / shown / typical)))
    correlations = _correlations(planes)
    # A shot's gain takes with it as many voxels' noise as are correlated.
    lost = (correlations.sum(axis=1).prod() - 1) * len(slices) / core.sum()
    return Thermal(sigma / np.sqrt(1 - np.clip(lost, 0, 0.5)), correlations)


@cache
def _rician_means() -> tuple[Array, Array, Array]:
    snr = np.append(np.linspace(0, 30, 600), 1e6)
    quarter = snr**2 / 4
    means = np.sqrt(np.pi / 2) * (
        (1 + 2 * quarter) * special.i0e(quarter) + 2 * quarter * special.i1e(quarter)
    )
    return (
        snr,
        means,
        np.sqrt(np.pi / 2) * 2 * quarter * (special.i0e(quarter) + special.i1e(quarter)),
    )


def _typical_signals(values: Array, inside: Array, table: Scheme) -> Array:
    """Noise-free signals like the tissue's. A voxel's own fit would be as noisy as its data."""
    power = _mean(values**2, 1)
    present, planes = np.isfinite(power), np.zeros((2, *inside.shape, len(table)))
    planes[0][inside], planes[1][inside] = np.nan_to_num(power), present
    sums, counts = ndimage.gaussian_filter(planes, (0, _SMOOTHING, _SMOOTHING, 0), mode="constant")
    smooth = np.where(counts[inside] > 0.05, sums[inside] / (counts[inside] + 1e-30), np.nan)
    fit = fit_scheme(np.sqrt(np.maximum(smooth - 2, 0.05)), table, "dti", "nls", threads=1)
    return np.asarray(np.nan_to_num(predict_signals(fit, table), nan=0.2))


def _simulated(
    clean: Array, present: Array, table: Scheme, fit: str, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each voxel's thermal variance (Q, voxels), and its slope by each shot (Q, V, voxels)."""
    voxels, volumes = clean.shape
    signals = np.tile(clean.T.astype(np.float32), draws)
    used = np.concatenate([present[:, k % present.shape[1]] for k in range(draws)]).T
    real, imaginary = draw_noise(volumes, voxels * draws, rng)
    real += signals
    squares = real * real + imaginary * imaginary + np.float32(1e-12)
    parameters, through_fit = fit_logs(log_design(table), 0.5 * np.log(squares), fit, used)
    values, through_report = report(parameters, np.zeros((3, voxels * draws)), fit)
    # A voxel near the noise floor can pull without bound.
    through_noise, slopes = np.clip(signals * real / squares, -10, 10), []
    for pick in np.eye(5)[:4]:
        by_logs = through_fit(through_report(pick[:, None] * np.ones(voxels * draws)))[0]
        slopes.append((by_logs * through_noise).reshape(volumes, draws, voxels).mean(axis=1))
    values = values[:4].reshape(4, draws, voxels)
    deviations = values - _mean(values, 1)[:, None]
    variances = np.nansum(deviations**2, axis=1) / np.maximum(
        np.isfinite(values).sum(axis=1) - 1, 1
    )
    return variances, np.nan_to_num(slopes)


def _shot_gains(
    values: Array, clean: Array, weights: Array, shared: Array, table: Scheme
) -> tuple[Array, Array, Array]:
    """The last three fields of ``SliceSums``. ``shared`` is the weights' own correlated square."""
    snr, means, slopes = _rician_means()
    present, repeats = np.isfinite(values), values.shape[1]
    if repeats == 1:
        fitted = predict_signals(
            fit_scheme(values[:, 0], table, "dti", "ml", 1.0, threads=1), table
        )
        expected = np.interp(np.nan_to_num(fitted), snr, means)
    else:
        expected = np.nan_to_num(_mean(values, 1))
    residuals = np.where(present, values - expected[:, None], 0)
    seen = present.any(axis=1)
    response = weights @ (np.interp(clean, snr, slopes) * seen) + 1e-30
    gains = np.einsum("kn,nrv->krv", weights, residuals) / response[:, None]
    thermal = shared @ (magnitude_variance(np.interp(clean, snr, means)) * seen) / response**2
    counts = (present.mean(axis=0) > 0.5).sum(axis=0)
    if repeats > 1:
        share = np.maximum(counts - 1, 0) / repeats
        trust = (counts > 1) / (thermal + _TYPICAL_SHOT**2)
        # A gain that a whole pass shares changes no diffusivity.
        level = (gains * trust[:, None]).sum(axis=2) / (trust.sum(axis=1, keepdims=True) + 1e-30)
        return (
            (gains - level[..., None]) * (counts > 1),
            thermal * share,
            np.tile(share, (len(gains), 1)),
        )
    # The fit has absorbed part of every shot; the same projection of the gains says how much.
    design, trust = log_design(table), (counts > 0) / (thermal + _TYPICAL_SHOT**2)
    weighted = (trust[..., None] * design).mT
    rest = np.eye(len(table)) - design @ np.linalg.pinv(weighted @ design) @ weighted
    rest *= (counts > 0)[:, None]
    return gains @ rest.mT, (rest**2 @ thermal[..., None])[..., 0], (rest**2).sum(axis=2)


def slice_sums(
    values: Array,
    inside: Array,
    weights: Array,
    table: Scheme,
    thermal: Thermal,
    fit: str,
    draws: int,
    rng: np.random.Generator,
) -> SliceSums:
    """``values`` (voxels, R, V) and ``weights`` (K, voxels) lie at the slice's ``inside``."""
    values = values / thermal.sigma
    (voxels, repeats, _), present = values.shape, np.isfinite(values)
    signals, used = values.reshape(voxels * repeats, -1).T, present.reshape(voxels * repeats, -1).T
    fitted = fit_reported(
        np.where(used, signals, 1), table, np.zeros((3, used.shape[1])), fit, used
    )
    fittable = (used[table.weighted].sum(axis=0) >= 6) & used[~table.weighted].any(axis=0)
    fittable &= (np.nan_to_num(signals) > 0).any(axis=0)
    maps = _mean(np.where(fittable, fitted[:4], np.nan).reshape(4, voxels, repeats), 2)
    weights = weights * np.isfinite(maps).all(axis=0)
    # A pass that cannot be fitted is not among those whose precision is asked for.
    simulated = np.where(fittable.reshape(voxels, repeats, 1), present, True)

    planes = np.zeros((len(weights), *inside.shape), dtype=np.float32)
    planes[:, inside] = weights
    for axis, correlations in enumerate(thermal.correlations, start=1):
        planes = ndimage.correlate1d(planes, correlations, axis, mode="constant")
    shared, clean = weights * planes[:, inside], _typical_signals(values, inside, table)
    variances, slopes = _simulated(clean, simulated, table, fit, draws, rng)
    return SliceSums(
        weights.sum(axis=1),
        weights @ np.nan_to_num(maps).T,
        shared @ variances.T,
        np.moveaxis(slopes @ weights.T, 2, 0),
        *_shot_gains(values, clean, weights, shared, table),
    )
