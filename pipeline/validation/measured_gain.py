"""The gain that the scans show in the study's own fit, beside the one that was predicted.

Scans show each table's variance. They cannot show its response to a change in tissue, so that is
simulated. Together they give a scan time.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..anatomy.course import set_up
from ..anatomy.tract import slabs
from ..core.by_quantity import ByQuantity
from ..core.design_settings import DesignSettings
from ..core.geometry import Array, angle_between, mean_axis
from ..core.intervals import mean_interval
from ..core.missing import is_measured
from ..core.notices import Notice
from ..core.quantities import ANGLE, NO_CHANGE
from ..core.settings import ValidationSettings
from ..core.wording import label_of, listed, percent
from ..evaluation.monte_carlo import (
    Outcome,
    deciding_change,
    evaluate_by_fits,
    outcomes_by_change,
    ratios_by_change,
)
from ..evaluation.problem import FINAL_STREAM, Case, DesignProblem
from ..fitting.analysis import Analysis, reference_fit
from ..fitting.registry import analysis_for
from ..gradients.scheme import concatenate
from ..measurement.repeats import RepeatSet, fittable_sets
from ..models.echo import pace_at, sigma_at
from ..models.prior import Cone, Prior
from ..models.white_matter import USUAL_AXONAL_FRACTION
from ..plans.plan import Plan
from ..simulation.voxels import NoisyTable
from .records import Comparison, MeasuredGain
from .resampling import resampled_sessions
from .voxels import AlignedScans

_FITS = 120_000  # of each scheme, over all voxels
_BATCHES = 20  # of simulated voxels, for the response
_CONE_PERCENTILE = 90  # of the scanned fibres; the rest are mostly at the structure's rim
_LEAST_RADIAL = 5e-5  # mm²/s; noise can take a median fit below what any tissue has
_UNLIKE_FRACTIONS = 0.04  # a difference in intra-axonal fraction worth naming as a cause
_SLACK = 0.07  # of the log ratio: the simulation's own error, and voxels unlike its tissue
_NOT_MEASURABLE = MeasuredGain(
    scan_time_ratio=None,
    scan_time_ratio_ci=(None, None),
    predicted_scan_time_ratio=None,
    variance_ratio=None,
    response_ratio=None,
    agrees=True,
    measurable=False,
)


class Scatter(NamedTuple):
    """One quantity in each voxel: its mean, and its variance (for an error, its mean square)."""

    means: Array
    variances: Array


class MeasuredGains(NamedTuple):
    """``disagreement`` is a warning with the likely cause, if the prediction was missed."""

    gains: ByQuantity[MeasuredGain] | None
    disagreement: Notice | None


def _scatter(
    repeat_set: RepeatSet, mask: Array, fibres: Array, analysis: Analysis, seed: int
) -> dict[str, Scatter]:
    """How each quantity scatters between repeats, when they are fitted as the study fits them."""
    table, fits = repeat_set.one_pass, []
    for scans in resampled_sessions(repeat_set, mask, _FITS, seed):
        signals = scans.reshape(-1, len(table)).T
        axes = np.repeat(fibres, scans.shape[1], axis=0).T
        present = is_measured(signals)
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


def scanned_prior(scans: AlignedScans, reference: str, planned: Prior | None) -> Prior:
    """The tissue that the scans show, with the noise of the reference scheme."""
    fitted = scans.maps.within(scans.scored).axisymmetric
    repeat_set = scans.repeat_sets[reference]
    axis = mean_axis(fitted.axis)
    axial = float(np.median(fitted.axial))
    return Prior(
        cones=(
            Cone(axis, float(np.percentile(angle_between(fitted.axis, axis), _CONE_PERCENTILE))),
        ),
        axial=axial,
        radial=float(np.clip(np.median(fitted.radial), _LEAST_RADIAL, 0.99 * axial)),
        sigma=min(scans.sigma(reference) / float(np.median(fitted.s0)), 1),
        b_value=repeat_set.runs[0].scan.protocol.top_b,
        axon_share=scans.axon_share or (planned and planned.axon_share) or None,
        real_valued=repeat_set.real_valued,
        measured_with=concatenate([each.one_pass for each in scans.repeat_sets.values()]),
    )


def _evaluated(
    problem: DesignProblem, tables: Callable[[Case], tuple[NoisyTable, NoisyTable]]
) -> dict[str, list[Outcome]]:
    """Each quantity's outcome in each of the problem's tissues."""
    sampling = problem.sampling(_BATCHES, FINAL_STREAM)
    found = [
        evaluate_by_fits(*tables(case), case.tract, problem.analysis, sampling)
        for case in problem.cases
    ]
    return {name: [outcomes_by_name[name] for outcomes_by_name in found] for name in found[0]}


def _evaluated_as_scanned(
    scans: AlignedScans,
    names: Sequence[str],
    prior: Prior,
    design: DesignSettings,
    analysis: Analysis,
) -> dict[str, list[Outcome]]:
    """The simulated figures for the tissue and the noise that the scans showed."""
    scale = prior.sigma / scans.sigma(names[1])
    ours, theirs = (
        NoisyTable(scans.repeat_sets[n].one_pass, scale * scans.sigma(n), prior.real_valued)
        for n in names
    )
    own, other = (scans.repeat_sets[name].runs[0].scan.facts for name in names)
    if own.repetition_time and other.repetition_time and not (own.gated or other.gated):
        ours = replace(ours, pace=own.repetition_time / other.repetition_time)
    return _evaluated(DesignProblem.as_scanned(prior, design, analysis), lambda _: (ours, theirs))


def _evaluated_as_planned(
    scans: AlignedScans,
    names: Sequence[str],
    plan: Plan,
    design: DesignSettings,
    analysis: Analysis,
) -> dict[str, list[Outcome]]:
    """The simulated figures for the acquired tables, in the plan's own tissue and noise."""
    settings = replace(plan.settings.for_bound, detect=design.detect)
    problem = DesignProblem.of(plan.prior, settings, 1, analysis)

    def acquired(name: str, case: Case) -> NoisyTable:
        """Even a shell that is not fitted sets the echo time."""
        top_b = scans.repeat_sets[name].runs[0].scan.protocol.top_b
        return NoisyTable(
            scans.repeat_sets[name].acquired,
            sigma_at(top_b, case.prior, settings),
            case.prior.real_valued,
            pace=pace_at(top_b, case.prior, settings),
        )

    return _evaluated(problem, lambda case: (acquired(names[0], case), acquired(names[1], case)))


def _agrees(gain: MeasuredGain, expected: float) -> bool:
    """Whether a ratio lies within the measured interval, widened by the simulation's slack."""
    low, high = np.log(np.array(gain.scan_time_ratio_ci, dtype=float))
    reach = _SLACK + np.nan_to_num(high - low) / 2
    return bool(abs(np.log((gain.scan_time_ratio or np.nan) / expected)) <= reach)


def _measured(
    scatters: list[Scatter],
    scanned: list[Outcome],
    planned: list[Outcome],
    detect: Collection[str],
    slab_labels: Array,
    noise: float,
) -> MeasuredGain:
    """One quantity's gain. ``noise`` is the ratio of noise levels that no table explains."""
    ours, theirs = (scatter.variances for scatter in scatters)
    if not scanned[0].is_measurable:
        return _NOT_MEASURABLE
    variance = float(ours.mean() / theirs.mean())
    change = deciding_change(planned, detect)
    ratios = ratios_by_change(scanned, variance / noise**2)
    _, low, high = mean_interval(ours / ours.mean() - theirs / theirs.mean(), slab_labels)
    gain = MeasuredGain(
        scan_time_ratio=ratios[change],
        scan_time_ratio_ci=(ratios[change] * np.exp(low), ratios[change] * np.exp(high)),
        predicted_scan_time_ratio=ratios_by_change(planned)[change],
        variance_ratio=variance,
        response_ratio=outcomes_by_change(scanned)[change].response_ratio(change),
        agrees=True,
    )
    gain = gain.replace(agrees=_agrees(gain, gain.predicted_scan_time_ratio or 1))
    if change == NO_CHANGE:
        return gain
    return gain.replace(
        shift=scatters[0].means.mean() / scatters[1].means.mean() - 1,
        predicted_shift=planned[0].shift,
        change=change,
        by_change=ByQuantity(ratios),
    )


def _tissue_cause(scanned: Prior, plan: Plan | None) -> str | None:
    """How the scanned tissue differs from the planned one, in words.

    A kit predicts a cohort's mean, so one person's own tissue is no cause for a warning.
    """
    if plan and plan.is_kit:
        return None
    planned = (plan and plan.prior.axon_share) or USUAL_AXONAL_FRACTION
    if plan and scanned.axon_share and abs(scanned.axon_share - planned) > _UNLIKE_FRACTIONS:
        return (
            f"that is because the scans show an intra-axonal fraction of {scanned.axon_share:g}, "
            f"and the plan took {planned:g}"
        )
    return "the tissue, its position or the noise level was not the planned one"


def _disagreement(
    gains: dict[str, MeasuredGain],
    scanned: dict[str, list[Outcome]],
    one_pass: bool,
    tissue_cause: str | None,
) -> Notice | None:
    """A warning that names the quantities which missed their prediction, and the likely cause."""
    missed = {name: gain for name, gain in gains.items() if not gain.agrees}
    if not missed:
        return None
    changes = {name: gain.change or NO_CHANGE for name, gain in missed.items()}
    explained = {n: ratios_by_change(scanned[n])[c] for n, c in changes.items()}
    if all(_agrees(gain, explained[name]) for name, gain in missed.items()):
        if tissue_cause is None:
            return None
        cause = tissue_cause
    elif one_pass:
        cause = "a single pass cannot tell noise from what the tensor does not fit"
    else:
        cause = "pulsation, motion or mixed tissue add scatter that the simulation lacks"
    figures = [
        f"{label_of(name)} ({percent(gain.scan_time_ratio)} against "
        f"{percent(gain.predicted_scan_time_ratio)})"
        for name, gain in missed.items()
    ]
    return Notice(
        "missed-prediction",
        f"Measured and predicted scan time disagree for {listed(figures)}. Most likely {cause}.",
    )


def measure_gain(
    scans: AlignedScans, comparison: Comparison, plan: Plan | None, settings: ValidationSettings
) -> MeasuredGains:
    """The scan time that the optimised scans need for each quantity, over the reference's."""
    names, seed = (comparison.optimized, comparison.reference), settings.seed
    analysis = analysis_for(settings, scans.runs[0].noise.real_valued)
    design = DesignSettings(seed=seed, detect=settings.detect)
    prior = scanned_prior(scans, names[1], plan.prior if plan else None)
    scans = replace(scans, repeat_sets=fittable_sets(scans.repeat_sets, analysis)[0])
    if not set(names) <= set(scans.repeat_sets):
        return MeasuredGains(None, None)
    fibres = scans.maps.within(scans.scored).tensor.axis
    ours, theirs = (scans.repeat_sets[name] for name in names)
    own_fit, course = set_up(ours.runs, scans.maps.mask, analysis)
    if course and not course.holds_in(scans.scored):
        return MeasuredGains(None, None)
    found = [
        _scatter(
            ours, scans.scored, course.at(scans.scored).T if course else fibres, own_fit, seed
        ),
        _scatter(theirs, scans.scored, fibres, reference_fit(analysis), seed),
    ]
    repeats = [len(scans.repeat_sets[name].index) for name in names]
    scanned = _evaluated_as_scanned(scans, names, prior, design, analysis)
    planned = _evaluated_as_planned(scans, names, plan, design, analysis) if plan else scanned
    slab_labels = slabs(scans.scored, scans.runs[0].scan.affine)
    gains = {}
    for name, outcomes in scanned.items():
        if not any(outcome.changes for outcome in outcomes):
            continue
        scatters = [each[name] for each in found]
        if name == ANGLE.name:
            scatters = _with_hidden_angle(scatters, repeats, [scans.sigma(n) for n in names])
        gains[name] = _measured(
            scatters, outcomes, planned[name], design.detect, slab_labels, comparison.noise_ratio
        )
    warning = _disagreement(gains, scanned, min(repeats) == 1, _tissue_cause(prior, plan))
    return MeasuredGains(ByQuantity(gains), None if comparison.differences else warning)
