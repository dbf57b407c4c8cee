"""What a table costs besides its volumes: echo time, repetition time and a preliminary scan."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ..core.by_quantity import ByQuantity
from ..core.wording import percent
from ..gradients.scheme import Scheme
from ..models.echo import CONSOLE, MODEL, EchoModel, echo_model
from ..simulation.scan_time import simulate_fits
from .figures import Costs, Figures, Gain
from .goal import LAST_CHECK, Case, Goal
from .judge import Outcome

_NOTICEABLE = 0.3  # ms of echo time
_BATCHES = 4


def with_other_echo_times(
    gains: dict[str, Gain], scheme: Scheme, goal: Goal, case: Case
) -> dict[str, Gain]:
    """Add each gain on the other scanners that this one may be, and at today's echo time."""
    model, b_values = echo_model(case.prior, goal.settings), (scheme.top_b, goal.protocol.top_b)
    extra = model.echo_time(b_values[0]) - model.echo_time(b_values[1])
    if not goal.settings.te_cost or abs(extra) < _NOTICEABLE:
        return gains
    ours, theirs = goal.with_noise(scheme, case), goal.present_table(case)

    def costs(own: EchoModel) -> tuple[float, float]:
        noise, pace = ([cost(b) for b in b_values] for cost in (own.noise_factor, own.pace))
        return theirs.sigma * noise[0] / noise[1], theirs.pace * pace[0] / pace[1]

    variants = [costs(own) for own in model.alternatives()]
    scanners = len(variants)
    if extra < 0:
        variants.append((theirs.sigma, theirs.pace))
    if not variants:
        return gains
    tables = [ours, *(replace(ours, sigma=sigma, pace=pace) for sigma, pace in variants)]
    sampling = goal.sampling(_BATCHES, LAST_CHECK)
    stated, *others = simulate_fits(tables, case.tract, goal.analysis, sampling)
    completed = dict(gains)
    for quantity in goal.analysis.measures:
        name, gain = quantity.name, gains.get(quantity.name)
        if gain and gain.change and gain.change in stated[name].responses:
            # All met the same noise, so few voxels show how the ratio changes.
            factors = (
                Outcome(quantity, own[name], stated[name]).ratio(gain.change) for own in others
            )
            ratios = [round(gain.scan_time_ratio * factor, 4) for factor in factors]
            ends = sorted([gain.scan_time_ratio, *ratios[:scanners]])
            completed[name] = gain.replace(
                scan_time_ratio_over_scanners=(ends[0], ends[-1]) if scanners else None,
                same_echo_time_scan_time_ratio=ratios[-1] if extra < 0 else None,
            )
    return completed


def _preliminary_volumes(goal: Goal) -> int | None:
    return goal.prior.scan.volumes if goal.prior.scan else None


def with_preliminary_scan(gains: Mapping[str, Gain], scheme: Scheme, goal: Goal) -> dict[str, Gain]:
    """A share r of the time is r (1 + M / (P N)), for P passes of N volumes after M others."""
    if not (volumes := _preliminary_volumes(goal)):
        return dict(gains)
    factor = 1 + volumes / (goal.settings.averages * len(scheme))
    return {
        name: gain.replace(net_scan_time_ratio=round(gain.scan_time_ratio * factor, 4))
        for name, gain in gains.items()
    }


def costs_of(scheme: Scheme, goal: Goal, ratio: float) -> Costs:
    """The record for a table that needs this share of the scan time."""
    model, present_b = echo_model(goal.prior, goal.settings), goal.protocol.top_b
    extras = [
        m.echo_time(scheme.top_b) - m.echo_time(present_b) for m in (model, *model.alternatives())
    ]
    volumes, passes = _preliminary_volumes(goal), None
    if volumes and ratio < 1:
        passes = math.floor(ratio * volumes / ((1 - ratio) * len(scheme))) + 1
    pace = model.pace(scheme.top_b) / model.pace(present_b)
    return Costs(
        present_b=present_b,
        echo_time_source=model.source,
        present_echo_time=round(model.echo_time(present_b), 2),
        echo_time=round(model.echo_time(scheme.top_b), 2),
        extra_echo_time_range=(round(min(extras), 2), round(max(extras), 2)),
        bipolar=model.facts.bipolar,
        gated=model.gated,
        gating_assumed=model.gating_assumed,
        pace=round(pace, 4) if goal.settings.te_cost else 1.0,
        preliminary_volumes=volumes,
        passes=goal.settings.averages,
        passes_to_pay=passes,
    )


def deciding_gain(figures: Figures) -> Gain | None:
    """The gain that decides the verdict."""
    gains = figures.improvement or ByQuantity[Gain]({})
    return next((g for g in gains.values() if g.scan_time_ratio == figures.scan_time_ratio), None)


def gain_conditions(figures: Figures) -> str:
    """Sentences for a verdict: what the gain rests on, and whether its preliminary scan pays."""
    gain, costs, said = deciding_gain(figures), figures.costs, ""
    if not (gain and costs):
        return said
    if (mixed := gain.mixed_tissue_scan_time_ratio or 0) > gain.scan_time_ratio + 0.02:
        said += f" A real cord's mixed voxels need about {percent(mixed)}."
    if same := gain.same_echo_time_scan_time_ratio:
        said += f" That needs the shorter TE; with TE unchanged, it is {percent(same)}."
    if net := gain.net_scan_time_ratio:
        said += f" With the preliminary scan counted, it is {percent(net)}"
        if passes := costs.passes_to_pay:
            said += f"; that scan pays from {passes} pass{'es' if passes > 1 else ''}"
        kit = " For later subjects, a study's kit needs no such scan: dwiplan-scheme study."
        said += f".{kit}" if net >= 1 else "."
    return said


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{value:.0f}" for value in sorted([low, high])))


def is_against_usual(figures: Figures) -> bool:
    """Whether a usual protocol stands in for the user's, which the analysis cannot fit."""
    return any(getattr(warning, "code", "") == "usual-protocol" for warning in figures.warnings)


def echo_advice(figures: Figures) -> str:
    """What the operator must do with TE, and with TR."""
    costs = figures.costs
    present_b = costs.present_b if costs else figures.prior.b_value
    if is_against_usual(figures):
        return "Set TE to its shortest."
    if present_b and abs(figures.b_value / present_b - 1) < 0.015:
        return "Keep TE."
    if costs is None:
        return "Set TE to its shortest."
    low, high = costs.extra_echo_time_range
    times = f"{_span(abs(low), abs(high))} ms {'longer' if high > 0 else 'shorter'} than today"
    if costs.echo_time_source != MODEL:
        today = costs.present_echo_time
        times = f"{_span(today + low, today + high)} ms, from {today:.0f}"
    repetition = f" TR grows by {percent(costs.pace - 1)}." if costs.pace >= 1.005 else ""
    return f"Set TE to its shortest: about {times}.{repetition}"


def what_is_counted(figures: Figures) -> str:
    """What the gains include and leave out, in a few sentences."""
    costs, gain = figures.costs, deciding_gain(figures)
    scan = "The preliminary scan is not counted here."
    if figures.cohort or (costs and not costs.preliminary_volumes):
        scan = "No preliminary scan is counted."
    if not figures.echo_time_cost:
        return f"The echo time is not counted. {scan}"
    if costs is None:
        return f"The echo time is counted. {scan}"
    sequence = " of this bipolar sequence" if costs.bipolar else ""
    if abs(costs.extra_echo_time) < _NOTICEABLE:
        return f"TE and TR{sequence} are those of that protocol. {scan}"
    source = "as read from the console" if costs.echo_time_source == CONSOLE else "as modelled"
    if gain and (ends := gain.scan_time_ratio_over_scanners):
        low, high = (100 * (end or 0) for end in ends)
        source += f" (by scanner, {_span(low, high)} %; --echo-times settles it)"
    gating = f"{'assumed ' if costs.gating_assumed else ''}{'gated' if costs.gated else 'ungated'}"
    repetition = "TR is counted" if costs.pace > 1 else "TR stays"
    return f"TE{sequence} is counted {source}. {repetition} ({gating}). {scan}"
