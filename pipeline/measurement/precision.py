"""The precision of a region's mean, by resampling whole shots.

Each shot's gain is drawn once for all its voxels, and thermal noise for each voxel. The variance
over all such draws is a sum over the shots, so it is added up and not sampled.
"""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.notices import Notice
from ..core.parallel import thread_map
from ..core.wording import scan_name
from ..correction.noise import noise_faults
from ..fitting.analysis import BuiltInAnalysis
from ..gradients.scheme import Scheme
from .maps import ScanFit
from .misplacement import position_errors
from .repeats import RepeatSet
from .shots import SliceSums, slice_sums
from .thermal import thermal_noise

FEWEST_SPARE_VOLUMES = 5
_SIMULATED_VOXELS, _DRAWS = 24_000, (6, 64)
_OWN_SAY = 2.0  # with this many slices, a region's own shots count as much as the structure's


def fewest_volumes(table: Scheme, analysis: BuiltInAnalysis) -> int:
    """How many volumes one pass needs for its residuals to show its precision."""
    return int(analysis.design_matrix(table).shape[1]) + FEWEST_SPARE_VOLUMES


def precision_obstacle(
    name: str, repeat_set: RepeatSet, analysis: BuiltInAnalysis
) -> Notice | None:
    """Why the precision of these repeats cannot be measured, as a clause."""
    single = len(repeat_set.index) == 1
    fewest = fewest_volumes(repeat_set.one_pass, analysis)
    if single and len(repeat_set.one_pass) < fewest:
        return Notice(
            "too-few-volumes",
            f"{scan_name(name)} has too few volumes ({len(repeat_set.one_pass)}) to show its "
            f"precision; that needs {fewest}, or a repeat",
        )
    for run in repeat_set.runs:
        # Whole passes still show the scatter of denoised scans.
        noise = run.noise if single else run.noise.replace(denoised=None)
        if not noise.is_sound:
            return noise_faults(noise, run.scan.name)[0]
    return None


def _all_slices(
    repeat_set: RepeatSet, fit: ScanFit, mask: Array, weights: Array, seed: int, threads: int | None
) -> tuple[Array, SliceSums]:
    """The slices that hold any region, and their sums stacked along a first axis."""
    whole = np.zeros_like(mask)
    whole[mask] = weights[0] > 0
    thermal = thermal_noise(repeat_set, whole)
    table = repeat_set.one_pass
    depths = np.argwhere(mask)[:, 2]
    draws = int(np.clip(_SIMULATED_VOXELS // mask.sum(), *_DRAWS))
    edges = position_errors(repeat_set, mask)
    fibres = fit.fibres(mask)
    has_value = fit.has_value[mask]

    def one(depth: int) -> SliceSums:
        plane = mask[..., depth]
        rng = np.random.default_rng([seed, depth])
        values = repeat_set.values(mask & (np.arange(mask.shape[2]) == depth))
        inside = plane[ndimage.find_objects(plane.astype(np.int8))[0]]
        own = depths == depth
        return slice_sums(
            values,
            inside,
            weights[:, own] * has_value[own],
            fibres[:, own],
            table,
            thermal,
            fit.analysis,
            draws,
            rng,
            edges[:, own],
        )

    slices = np.unique(depths)
    parts = thread_map(one, slices.tolist(), threads)
    return slices, SliceSums(
        *(np.array([getattr(p, f.name) for p in parts]) for f in fields(SliceSums))
    )


def _without_misfit(sums: SliceSums, weighted: Array) -> tuple[Array, Array]:
    """The squared gains (slices, K, V) without the model's misfit, and the share of variance left.

    In one pass, what all slices show alike is tissue that the model does not fit, and would not
    differ in another scan.
    """
    gains, kept = sums.gains, np.ones_like(sums.from_shots)
    if gains.shape[2] == 1:
        trust = (sums.from_shots > 0.05) / (sums.from_thermal + 0.05**2 * sums.from_shots + 1e-30)
        trust *= (sums.weight > 0)[..., None] & weighted
        trust *= (trust > 0).sum(axis=0) >= 3
        shares = trust / (trust.sum(axis=0) + 1e-30)
        gains = gains - (shares[:, :, None] * gains).sum(axis=0)
        kept = 1 - shares
    return (gains**2).mean(axis=2), kept


def _pooled(excess: Array, thermal: Array, shots: Array) -> float:
    """One variance for the gains of all shots, by weighted least squares."""
    variance = 0.05**2
    for _ in range(3):
        trust = shots / (thermal + max(variance, 0.01**2) * shots + 1e-30) ** 2 * (shots > 0.05)
        variance = float((trust * excess).sum() / ((trust * shots).sum() + 1e-30))
    return variance


def _between_slices(gains: Array, shots: Array) -> float:
    """The covariance of the gains of two slices in one volume, if the repeats show any."""
    informed = (shots > 0.05).sum(axis=0)
    pairs = informed * (informed - 1)
    products = (gains.sum(axis=0) ** 2 - (gains**2).sum(axis=0)).mean(axis=0)
    if gains.shape[1] == 1 or (pairs > 0).sum() < 6:
        return 0.0
    each = (products / np.maximum(pairs, 1) / np.maximum(shots.max(axis=0), 0.05))[pairs > 0]
    return float(each.mean()) if each.mean() > 2 * each.std() / np.sqrt(len(each)) else 0.0


def _between_passes(totals: Array) -> Array:
    """The deviation of sums (slices, Q, R) over the slices, from the passes alone.

    A denoiser may tie each slice to the next, so their covariance counts too.
    """
    deviations = (totals - totals.mean(axis=2, keepdims=True)) / np.sqrt(totals.shape[2] - 1)
    shared = 2 * (deviations[1:] * deviations[:-1]).sum(axis=(0, 2))
    return np.asarray(np.sqrt((deviations**2).sum(axis=(0, 2)) + np.maximum(shared, 0)))


def _shot_variances(sums: SliceSums, weighted: Array) -> tuple[Array, float, float]:
    """The variance of each shot's gain, its pooled value, and the covariance between slices."""
    squares, kept = _without_misfit(sums, weighted)
    thermal, shots = kept * sums.from_thermal, kept * sums.from_shots * (sums.weight > 0)[..., None]
    excess = squares - thermal
    common = _pooled(excess[:, 0], thermal[:, 0], shots[:, 0])
    coupling = _between_slices(sums.gains[:, 0] * (shots[:, :1] > 0), shots[:, 0])
    # A shot that the fit cannot do without, such as a lone b=0, shows nothing of itself.
    return np.where(shots > 0.2, excess / np.maximum(shots, 0.2), common), common, coupling


class Deviations(NamedTuple):
    """Each quantity's standard deviation in one pass, and its thermal part (NaN if unknown)."""

    total: Array
    thermal: Array


class Precision:
    """The errors of regional means in one scan.

    ``weights`` (regions, voxels) lie at the voxels of ``mask``. The first region is the whole
    structure.
    """

    def __init__(
        self,
        repeat_set: RepeatSet,
        fit: ScanFit,
        mask: Array,
        weights: Array,
        seed: int = 0,
        threads: int | None = None,
    ) -> None:
        self._slices, self._sums = _all_slices(repeat_set, fit, mask, weights, seed, threads)
        weighted = repeat_set.one_pass.weighted
        self._own, self._common, self._coupling = _shot_variances(self._sums, weighted)
        self._by_passes = repeat_set.denoised and len(repeat_set.index) > 1

    @property
    def shot_noise(self) -> float:
        """The relative standard deviation of a slice's signal in one volume, beyond the thermal."""
        return float(np.sqrt(max(self._common, 0)))

    def of(self, region: int, chosen_slices: Array) -> Deviations:
        """The deviations of a region's mean over the marked slices."""
        sums = self._sums
        used = chosen_slices[self._slices] & (sums.weight[:, region] > 0)
        weight = sums.weight[used, region].sum()
        if self._by_passes:
            total = _between_passes(sums.by_pass[used, region]) / weight
            return Deviations(total, np.full_like(total, np.nan))
        slopes = sums.slopes[used, region]
        samples = used.sum() * max(sums.gains.shape[2] - 1, 1)
        own_share = samples / (samples + _OWN_SAY)
        variances = self._common + own_share * (self._own[used, region] - self._common)
        from_shots = (slopes**2 * variances[:, None]).sum(axis=(0, 2))
        slice_pairs = (slopes.sum(axis=0) ** 2 - (slopes**2).sum(axis=0)).sum(axis=1)
        from_shots += self._coupling * slice_pairs
        from_thermal = sums.thermal[used, region].sum(axis=0)
        from_position = (sums.by_position[used, region].sum(axis=0) ** 2).sum(axis=1)
        total = np.sqrt(from_thermal + np.maximum(from_shots, 0) + from_position)
        return Deviations(total / weight, np.sqrt(from_thermal) / weight)
