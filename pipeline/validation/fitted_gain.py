"""The gain that the scans show in the study's own fit, beside the one that was predicted."""

from dataclasses import replace

import numpy as np

from ..anatomy.tract import slabs
from ..core.geometry import Array, angle_between, mean_axis
from ..core.records import ByQuantity
from ..core.settings import ValidationSettings
from ..core.wording import NAMES, listed, percent
from ..design.goal import LAST_CHECK, Goal
from ..design.plan import Plan
from ..fitting.reported import REPORTED, fit_reported
from ..gradients.scheme import concatenate
from ..models.prior import Cone
from ..simulation.scan_time import Performance, Scanned, own_fit, perform
from ..simulation.tissue import Tissue
from .records import Comparison, MeasuredGain
from .repeats import RepeatSet
from .statistics import mean_interval
from .voxels import AlignedScans

_FITS = 120_000  # of each scheme, over all voxels
_BATCHES = 20
_SLACK = 0.07  # of the log ratio: the simulation's own error, and voxels unlike its tissue


def _scatter(
    repeat_set: RepeatSet, mask: Array, fibres: Array, fit: str, seed: int
) -> tuple[Array, Array]:
    """Each voxel's mean and spread, as (5, voxels).

    Shuffling each volume among the repeats gives new scans that are as real, and as independent
    of each other, as the acquired ones. Their variance needs no correction, whatever the fit.
    """
    rng, table = np.random.default_rng(seed), repeat_set.one_pass
    values = (repeat_set.values(mask) / repeat_set.sigma).astype(np.float32)
    signs = None
    if values.shape[1] == 1:  # a wild bootstrap, kept off zero for the logarithm's sake
        pool = repeat_set.pool(mask)
        signs = np.maximum(pool.candidates, 0.25 * pool.centre[..., None]) / repeat_set.sigma
        values = signs.mT.astype(np.float32)
    voxels, repeats, _ = values.shape
    means, spreads = [], []
    for _ in range(int(np.clip(_FITS // (voxels * repeats), 8, 100))):
        if signs is None:
            drawn = rng.permuted(values, axis=1)
        else:
            drawn = np.take_along_axis(values, rng.integers(2, size=values.shape), axis=1)
        signals = drawn.reshape(voxels * repeats, -1).T
        present, axes = np.isfinite(signals), np.repeat(fibres, repeats, axis=0).T
        fitted = fit_reported(np.where(present, signals, 1), table, axes, fit, present)
        fitted = fitted.reshape(5, voxels, repeats)
        means.append(fitted.mean(axis=2))
        spreads.append(np.vstack([fitted[:4].var(axis=2, ddof=1), means[-1][4:]]))
    sound = np.isfinite(means)
    counts = np.maximum(sound.sum(axis=0), 1)
    return np.nansum(means, axis=0) / counts, np.nansum(spreads, axis=0) / counts


def _as_scanned(
    scans: AlignedScans, names: tuple[str, str], fit: str, seed: int
) -> list[Performance]:
    """Simulated fits of the tissue and the noise that the scans showed."""
    fitted = scans.maps.within(scans.scored).axisymmetric
    tissue = Tissue(float(np.median(fitted.axial)), max(float(np.median(fitted.radial)), 5e-5))
    axis, s0 = mean_axis(fitted.axis), float(np.median(fitted.s0))
    cones = (Cone(axis, float(np.percentile(angle_between(fitted.axis, axis), 90))),)
    tables = [Scanned(scans.repeat_sets[name].one_pass, scans.sigma(name) / s0) for name in names]
    return perform(tables, tissue, cones, own_fit(fit), _BATCHES, (seed, LAST_CHECK))


def _as_planned(
    scans: AlignedScans, names: tuple[str, str], plan: Plan, fit: str
) -> list[Performance]:
    goal = Goal.of(plan.prior, replace(plan.settings, fit_with=fit))
    repeat_sets = (scans.repeat_sets[name] for name in names)
    passes = [concatenate([run.acquired for run in g.runs])[g.index[0]] for g in repeat_sets]
    return goal.perform([goal.scanned(table) for table in passes], _BATCHES, LAST_CHECK)


def fitted_gain(
    scans: AlignedScans, comparison: Comparison, plan: Plan | None, settings: ValidationSettings
) -> tuple[ByQuantity[MeasuredGain], str | None]:
    """And, where measurement and prediction disagree, a warning with the likely cause."""
    names, fit = (comparison.optimized, comparison.reference), settings.fit_with
    fibres = scans.maps.within(scans.scored).tensor.axis
    (our_means, ours), (their_means, theirs) = (
        _scatter(scans.repeat_sets[name], scans.scored, fibres, fit, settings.seed)
        for name in names
    )
    # The pooled axis holds each scheme's own noise, which hides that much of its angle.
    repeats = [len(scans.repeat_sets[name].index) for name in names]
    hidden = 1 / (
        repeats[0] / ours[4].mean() + repeats[1] / theirs[4].mean() - 1 / theirs[4].mean()
    )
    ours[4], theirs[4] = ours[4] + hidden * (repeats[0] > 1), theirs[4] + hidden * (repeats[1] > 1)
    scanned = _as_scanned(scans, names, fit, settings.seed)
    planned = _as_planned(scans, names, plan, fit) if plan else scanned
    response = scanned[0].response / scanned[1].response
    scale = scanned[0].volumes / scanned[1].volumes / (response * comparison.noise_ratio) ** 2
    predicted, repeat_sets = (
        planned[0].time / planned[1].time,
        slabs(scans.scored, scans.runs[0].scan.affine),
    )
    explained = scanned[0].time / scanned[1].time / comparison.noise_ratio**2
    shifts = our_means.mean(axis=1) / their_means.mean(axis=1) - 1
    gains, by_tissue = {}, []
    for k, name in enumerate(REPORTED):
        variance = ours[k].mean() / theirs[k].mean()
        _, low, high = mean_interval(
            ours[k] / ours[k].mean() - theirs[k] / theirs[k].mean(), repeat_sets
        )
        measured, reach = variance * scale[k], _SLACK + np.nan_to_num(high - low) / 2
        gains[name] = MeasuredGain(
            scan_time_ratio=measured,
            scan_time_ratio_ci=(measured * np.exp(low), measured * np.exp(high)),
            predicted_scan_time_ratio=predicted[k],
            variance_ratio=variance,
            response_ratio=response[k],
            agrees=bool(abs(np.log(measured / predicted[k])) <= reach),
            shift=shifts[k] if k < 4 else None,
            predicted_shift=planned[0].mean[k] / planned[1].mean[k] - 1 if k < 4 else None,
        )
        if not gains[name].agrees:
            by_tissue.append(abs(np.log(measured / explained[k])) <= reach)
    off = [
        f"{NAMES[name]} ({percent(gain.scan_time_ratio)} against "
        f"{percent(gain.predicted_scan_time_ratio)})"
        for name, gain in gains.items()
        if not gain.agrees
    ]
    if not off or comparison.differences:
        return ByQuantity(**gains), None
    if all(by_tissue):
        cause = "the tissue, its position or the noise level was not the planned one"
    elif min(repeats) == 1:
        cause = "a single pass cannot tell noise from what the tensor does not fit"
    else:
        cause = "pulsation, motion or mixed tissue add scatter that the simulation lacks"
    warning = f"Measured and predicted scan time disagree for {listed(off)}. Most likely {cause}."
    return ByQuantity(**gains), warning
