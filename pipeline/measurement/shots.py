"""What one slice adds to a region's mean, and to its error.

A shot is one slice of one volume. Pulsation and motion scale a whole shot, so its voxels do not
average that out, as they do thermal noise. Signals are in units of the thermal noise level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.missing import finite_mean
from ..fitting.analysis import BuiltInAnalysis
from ..gradients.scheme import Scheme
from ..models.magnitude import NoiseDistribution
from .thermal import Thermal

_SMOOTHING = 0.9  # voxels
_SMALL_GAIN = 0.01
_TYPICAL_SHOT = 0.05  # only weighs the volumes against each other


def _typical_signals(
    values: Array, inside: Array, table: Scheme, analysis: BuiltInAnalysis, noise: NoiseDistribution
) -> Array:
    """Noise-free signals like each voxel's, to simulate its noise from.

    A voxel's own fit would be as noisy as its data, so the squared signal is smoothed first.
    """
    power = finite_mean(values**2, 1)
    present = np.isfinite(power)
    planes = np.zeros((2, *inside.shape, len(table)))
    planes[0][inside] = np.nan_to_num(power)
    planes[1][inside] = present
    sums, counts = ndimage.gaussian_filter(planes, (0, _SMOOTHING, _SMOOTHING, 0), mode="constant")
    smooth = np.where(counts[inside] > 0.05, sums[inside] / (counts[inside] + 1e-30), np.nan)
    clean = np.sqrt(np.maximum(smooth - noise.added_power, 0.05))
    predict = analysis.fit_signal(clean, table)
    return np.nan_to_num(predict(table), nan=0.2)


@dataclass(frozen=True, eq=False)
class SliceSums:
    """What one slice contributes to each region.

    The axes are K regions, Q quantities, R repeats and V volumes of a pass. A shot's gain is its
    relative deviation from the expected signal. The variance of a measured gain is
    ``from_thermal``, plus ``from_shots`` times the variance of the shots themselves.
    """

    weight: Array  # (K,): the sum of the voxels' weights
    by_pass: Array  # (K, Q, R): the weighted sum of the values that each pass gives alone
    thermal: Array  # (K, Q): its variance from thermal noise
    slopes: Array  # (K, Q, V): that sum's change with each shot's gain
    by_position: Array  # (K, Q, 4): its change with each of the ``position_errors``
    gains: Array  # (K, R, V)
    from_thermal: Array  # (K, V)
    from_shots: Array  # (K, V)


class _Sensitivity(NamedTuple):
    """How each voxel's fitted values react to noise."""

    variances: Array  # (Q, voxels): from thermal noise
    slopes: Array  # (Q, V, voxels): by each shot's gain


class _ShotGains(NamedTuple):
    """The fields of ``SliceSums`` with these names."""

    gains: Array
    from_thermal: Array
    from_shots: Array


def _sensitivity(
    clean: Array,
    present: Array,
    table: Scheme,
    fibres: Array,
    analysis: BuiltInAnalysis,
    draws: int,
    rng: np.random.Generator,
    noise: NoiseDistribution,
) -> _Sensitivity:
    """Fit each voxel's clean signals under ``draws`` draws of noise, with its own gaps."""
    voxels, volumes = clean.shape
    signals = np.tile(clean.T.astype(np.float32), draws)
    used = np.concatenate([present[:, k % present.shape[1]] for k in range(draws)]).T
    noisy, real = noise.draw(signals, rng)
    squares = np.where(noisy > 0, noisy * noisy + np.float32(1e-12), np.inf)
    fitted = analysis.linearise(noisy, table, np.tile(fibres, draws), used)
    # d log(magnitude) / d log(signal), which has no bound near the noise floor.
    through_noise = np.clip(signals * real / squares, -10, 10)
    variances = []
    slopes = []
    for quantity in analysis.measures:
        chosen = {
            name: np.full(voxels * draws, 1.0 * (name == quantity.name)) for name in fitted.values
        }
        by_gain = fitted.pull_back(chosen) * through_noise
        slopes.append(by_gain.reshape(volumes, draws, voxels).mean(axis=1))
        values = fitted.values[quantity.name].reshape(draws, voxels)
        freedom = np.maximum(np.isfinite(values).sum(axis=0) - 1, 1)
        variances.append(np.nansum((values - finite_mean(values, 0)) ** 2, axis=0) / freedom)
    return _Sensitivity(np.array(variances), np.nan_to_num(slopes))


def _gains_between_repeats(gains: Array, thermal: Array, counts: Array) -> _ShotGains:
    """Remove each pass's overall level, which changes no diffusivity.

    Deviations from the mean of n repeats keep (n - 1) / n of the variance.
    """
    share = np.maximum(counts - 1, 0) / gains.shape[1]
    trust = (counts > 1) / (thermal + _TYPICAL_SHOT**2)
    level = (gains * trust[:, None]).sum(axis=2) / (trust.sum(axis=1, keepdims=True) + 1e-30)
    levelled = (gains - level[..., None]) * (counts > 1)
    return _ShotGains(levelled, thermal * share, np.tile(share, (len(gains), 1)))


def _gains_within_pass(gains: Array, thermal: Array, counts: Array, design: Array) -> _ShotGains:
    """Keep the part of the gains that the fit cannot absorb, with its share of each shot."""
    trust = (counts > 0) / (thermal + _TYPICAL_SHOT**2)
    weighted = (trust[..., None] * design).mT
    rest = np.eye(len(design)) - design @ np.linalg.pinv(weighted @ design) @ weighted
    rest *= (counts > 0)[:, None]
    return _ShotGains(
        gains @ rest.mT, (rest**2 @ thermal[..., None])[..., 0], (rest**2).sum(axis=2)
    )


def _shot_gains(
    values: Array,
    clean: Array,
    weights: Array,
    noise_weights: Array,
    table: Scheme,
    analysis: BuiltInAnalysis,
    noise: NoiseDistribution,
) -> _ShotGains:
    """Measure each shot's gain in each region, as its summed residual over its summed signal."""
    present, repeats = np.isfinite(values), values.shape[1]
    if repeats == 1:
        predict = analysis.fit_signal(values[:, 0], table, noise)
        expected = noise.mean(np.nan_to_num(predict(table)))
    else:
        expected = np.nan_to_num(finite_mean(values, 1))
    residuals = np.where(present, values - expected[:, None], 0)
    seen = present.any(axis=1)
    means = noise.mean(clean)
    by_gain = (noise.mean(clean * (1 + _SMALL_GAIN)) - means) / _SMALL_GAIN
    response = weights @ (by_gain * seen) + 1e-30
    gains = np.einsum("kn,nrv->krv", weights, residuals) / response[:, None]
    thermal = noise_weights @ (noise.variance(means) * seen) / response**2
    counts = (present.mean(axis=0) > 0.5).sum(axis=0)
    if repeats > 1:
        return _gains_between_repeats(gains, thermal, counts)
    return _gains_within_pass(gains, thermal, counts, analysis.design_matrix(table))


def _noise_weights(weights: Array, inside: Array, thermal: Thermal) -> Array:
    """What each voxel's noise variance counts in a region's sum.

    That is its weight squared, plus what it shares with its neighbours.
    """
    planes = np.zeros((len(weights), *inside.shape), dtype=np.float32)
    planes[:, inside] = weights
    for axis, correlations in enumerate(thermal.correlations, start=1):
        planes = ndimage.correlate1d(planes, correlations, axis, mode="constant")
    return weights * planes[:, inside]


def _filled(passes: Array, means: Array) -> Array:
    """Values (Q, voxels, R), with the voxel's mean in place of a failed fit."""
    return np.nan_to_num(np.where(np.isfinite(passes), passes, means[..., None]))


def slice_sums(
    values: Array,
    inside: Array,
    weights: Array,
    fibres: Array,
    table: Scheme,
    thermal: Thermal,
    analysis: BuiltInAnalysis,
    draws: int,
    rng: np.random.Generator,
    position_errors: Array,
) -> SliceSums:
    """Sum what one slice adds to the error of each region's mean.

    ``values`` (voxels, R, V), ``weights`` (K, voxels) and the fit's ``fibres`` are those at the
    plane's mask ``inside``.
    """
    values = values / thermal.sigma
    analysis = analysis.with_noise(thermal.noise)
    voxels, repeats, _ = values.shape
    present = np.isfinite(values)
    signals = values.reshape(voxels * repeats, -1).T
    used = analysis.usable_signals(signals)
    fitted = analysis.fit(np.where(used, signals, 1), table, fibres.repeat(repeats, axis=1), used)
    unknowns = analysis.design_matrix(table).shape[1] - 1
    fittable = (used[table.weighted].sum(axis=0) >= unknowns) & used[~table.weighted].any(axis=0)
    passes = np.where(fittable, [fitted[quantity.name] for quantity in analysis.measures], np.nan)
    maps = finite_mean(passes.reshape(-1, voxels, repeats))
    # A pass that cannot be fitted is not among those whose precision is asked for.
    simulated = np.where(fittable.reshape(voxels, repeats, 1), present, True)

    noise_weights = _noise_weights(weights, inside, thermal)
    clean = _typical_signals(values, inside, table, analysis, thermal.noise)
    sensitivity = _sensitivity(clean, simulated, table, fibres, analysis, draws, rng, thermal.noise)
    by_references = sensitivity.slopes[:, ~table.weighted].sum(axis=1)
    return SliceSums(
        by_position=np.einsum("kn,qn,en->kqe", weights, by_references, position_errors),
        weight=weights.sum(axis=1),
        by_pass=np.tensordot(weights, _filled(passes.reshape(-1, voxels, repeats), maps), (1, 1)),
        thermal=noise_weights @ sensitivity.variances.T,
        slopes=np.moveaxis(sensitivity.slopes @ weights.T, 2, 0),
        **_shot_gains(
            values, clean, weights, noise_weights, table, analysis, thermal.noise
        )._asdict(),
    )
