"""The gain that the scans show in the study's own fit, beside the one that was predicted.

Scans show each table's variance. They cannot show its response to a change in tissue, so the judge
simulates that, and turns both into a scan time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from ..anatomy.tract import slabs
from ..core.by_quantity import ByQuantity
from ..core.geometry import Array, angle_between, mean_axis
from ..core.quantities import ANGLE
from ..core.wording import label_of, listed, percent
from ..design.goal import LAST_CHECK, Goal
from ..design.judge import Judgement, Outcome, judge_table
from ..design.plan import Plan
from ..fitting.analysis import Analysis
from ..models.prior import Cone
from ..simulation.scan_time import Sampling, Tract
from ..simulation.tissue import TensorTissue
from ..simulation.voxels import NoisyTable
from .records import Comparison, MeasuredGain
from .repeats import RepeatSet
from .statistics import mean_interval
from .voxels import AlignedScans

_FITS = 120_000  # of each scheme, over all voxels
_BATCHES = 20
_SLACK = 0.07  # of the log ratio: the simulation's own error, and voxels unlike its tissue


class Scatter(NamedTuple):
    """One quantity in each voxel: its mean, and its variance (for an error, its mean square)."""

    means: Array
    variances: Array


class MeasuredGains(NamedTuple):
    """``disagreement`` is a warning with the likely cause, if the prediction was missed."""

    gains: ByQuantity[MeasuredGain]
    disagreement: str | None


def _resampled_scans(repeat_set: RepeatSet, mask: Array, seed: int) -> Iterator[Array]:
    """New scans (voxels, repeats, volumes), in units of the noise level.

    Shuffling each volume among the repeats gives scans that are as real, and as independent of
    each other, as the acquired ones. Their variance needs no correction, whatever the fit.
    """
    rng, values = np.random.default_rng(seed), repeat_set.values(mask)
    wild = values.shape[1] == 1
    if wild:  # the fitted signal plus or minus its residual, kept off zero for the logarithm
        pool = repeat_set.pool(mask)
        values = np.maximum(pool.candidates, 0.25 * pool.centre[..., None]).mT
    values = (values / repeat_set.sigma).astype(np.float32)
    for _ in range(int(np.clip(_FITS // values[..., 0].size, 8, 100))):
        if wild:
            yield np.take_along_axis(values, rng.integers(2, size=values.shape), axis=1)
        else:
            yield rng.permuted(values, axis=1)


def _scatter(
    repeat_set: RepeatSet, mask: Array, fibres: Array, analysis: Analysis, seed: int
) -> dict[str, Scatter]:
    """How each quantity scatters between repeats, when they are fitted as the study fits them."""
    table, fits = repeat_set.one_pass, []
    for scans in _resampled_scans(repeat_set, mask, seed):
        signals, axes = scans.reshape(-1, len(table)).T, np.repeat(fibres, scans.shape[1], axis=0).T
        present = np.isfinite(signals)
        fits.append(analysis.fit(np.where(present, signals, 1), table, axes, present))
    found = {}
    for quantity in analysis.quantities:
        values = np.reshape([fit[quantity.name] for fit in fits], (len(fits), len(fibres), -1))
        means = values.mean(axis=2)
        variances = means if quantity.is_error else values.var(axis=2, ddof=1)
        counts = np.maximum(np.isfinite(means).sum(axis=0), 1)
        found[quantity.name] = Scatter(*(np.nansum(x, axis=0) / counts for x in (means, variances)))
    return found


def _with_hidden_angle(
    scatters: list[Scatter], repeats: list[int], sigmas: list[float]
) -> list[Scatter]:
    """Add the part of the angle's error that its reference hides.

    The reference is the axis of all scans together, so it follows each scan's noise. Its variance
    is the inverse of their summed precision. It weighs all scans alike, so its covariance with one
    is that variance times the scan's share of σ²; and |x - r|² = |x|² - 2 x·r + |r|².
    """
    ours, theirs = (scatter.variances.mean() for scatter in scatters)
    reference = 1 / (repeats[0] / ours + (repeats[1] - 1) / theirs)
    shares = np.square(sigmas) / np.average(np.square(sigmas), weights=repeats)
    return [
        scatter._replace(variances=scatter.variances + reference * (2 * share - 1) * (count > 1))
        for scatter, count, share in zip(scatters, repeats, shares, strict=True)
    ]


def _judged_as_scanned(
    scans: AlignedScans, names: Sequence[str], analysis: Analysis, seed: int
) -> Judgement:
    """The judge's figures for the tissue and the noise that the scans showed."""
    fitted = scans.maps.within(scans.scored).axisymmetric
    tissue = TensorTissue(
        float(np.median(fitted.axial)), max(float(np.median(fitted.radial)), 5e-5)
    )
    axis, s0 = mean_axis(fitted.axis), float(np.median(fitted.s0))
    cones = (Cone(axis, float(np.percentile(angle_between(fitted.axis, axis), 90))),)
    ours, theirs = (NoisyTable(scans.repeat_sets[n].one_pass, scans.sigma(n) / s0) for n in names)
    sampling = Sampling(_BATCHES, (seed, LAST_CHECK))
    return judge_table(ours, theirs, Tract(tissue, cones), analysis, sampling)


def _judged_as_planned(
    scans: AlignedScans, names: Sequence[str], plan: Plan, analysis: Analysis
) -> Judgement:
    """The judge's figures for the tables that were played, in the plan's own tissue and noise."""
    ours, theirs = (scans.repeat_sets[name].acquired for name in names)
    goal = Goal.of(plan.prior, plan.settings, analysis=analysis)
    (case,) = goal.cases
    tables = goal.with_noise(ours, case), goal.with_noise(theirs, case)
    return judge_table(*tables, case.tract, analysis, goal.sampling(_BATCHES, LAST_CHECK))


def _agrees(gain: MeasuredGain, expected: float) -> bool:
    """Whether a ratio lies within the measured interval, widened by the simulation's slack."""
    low, high = np.log(np.array(gain.scan_time_ratio_ci, dtype=float))
    reach = _SLACK + np.nan_to_num(high - low) / 2
    return bool(abs(np.log((gain.scan_time_ratio or np.nan) / expected)) <= reach)


def _measured(
    scatters: list[Scatter], scanned: Outcome, planned: Outcome, slab_labels: Array, noise: float
) -> MeasuredGain:
    """One quantity's gain. ``noise`` is the ratio of noise levels that no table explains."""
    ours, theirs = (scatter.variances for scatter in scatters)
    variance = float(ours.mean() / theirs.mean())
    change = max(scanned.changes, key=scanned.ratio)
    ratio = scanned.ratio(change, variance / noise**2)
    _, low, high = mean_interval(ours / ours.mean() - theirs / theirs.mean(), slab_labels)
    has_mean = not scanned.quantity.is_error
    gain = MeasuredGain(
        scan_time_ratio=ratio,
        scan_time_ratio_ci=(ratio * np.exp(low), ratio * np.exp(high)),
        predicted_scan_time_ratio=max(map(planned.ratio, planned.changes)),
        variance_ratio=variance,
        response_ratio=scanned.response_ratio(change),
        agrees=True,
        shift=scatters[0].means.mean() / scatters[1].means.mean() - 1 if has_mean else None,
        predicted_shift=planned.shift if has_mean else None,
    )
    return msgspec.structs.replace(gain, agrees=_agrees(gain, gain.predicted_scan_time_ratio or 1))


def _disagreement(gains: dict[str, MeasuredGain], scanned: Judgement, one_pass: bool) -> str | None:
    """A warning that names the quantities which missed their prediction, and the likely cause."""
    missed = {name: gain for name, gain in gains.items() if not gain.agrees}
    if not missed:
        return None
    if all(_agrees(g, max(map(scanned[n].ratio, scanned[n].changes))) for n, g in missed.items()):
        cause = "the tissue, its position or the noise level was not the planned one"
    elif one_pass:
        cause = "a single pass cannot tell noise from what the tensor does not fit"
    else:
        cause = "pulsation, motion or mixed tissue add scatter that the simulation lacks"
    figures = [
        f"{label_of(name)} ({percent(gain.scan_time_ratio)} against "
        f"{percent(gain.predicted_scan_time_ratio)})"
        for name, gain in missed.items()
    ]
    return f"Measured and predicted scan time disagree for {listed(figures)}. Most likely {cause}."


def measure_gain(
    scans: AlignedScans, comparison: Comparison, plan: Plan | None, analysis: Analysis, seed: int
) -> MeasuredGains:
    """The scan time that the optimised scans need for each quantity, over the reference's."""
    names = comparison.optimized, comparison.reference
    fibres = scans.maps.within(scans.scored).tensor.axis
    found = [_scatter(scans.repeat_sets[n], scans.scored, fibres, analysis, seed) for n in names]
    repeats = [len(scans.repeat_sets[name].index) for name in names]
    scanned = _judged_as_scanned(scans, names, analysis, seed)
    planned = _judged_as_planned(scans, names, plan, analysis) if plan else scanned
    slab_labels, gains = slabs(scans.scored, scans.runs[0].scan.affine), {}
    for name, outcome in scanned.items():
        scatters = [each[name] for each in found]
        if outcome.quantity is ANGLE:
            scatters = _with_hidden_angle(scatters, repeats, [scans.sigma(n) for n in names])
        gains[name] = _measured(
            scatters, outcome, planned[name], slab_labels, comparison.noise_ratio
        )
    warning = None if comparison.differences else _disagreement(gains, scanned, min(repeats) == 1)
    return MeasuredGains(ByQuantity(gains), warning)
