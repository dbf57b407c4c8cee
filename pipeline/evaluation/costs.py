"""What a table costs besides its volumes: echo time, repetition time and a preliminary scan."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ..core.scenarios import Scenario
from ..gradients.scheme import Scheme
from ..models.echo import EchoModel, echo_model
from ..simulation.scan_time import simulate_fits
from .monte_carlo import Outcome
from .problem import FINAL_STREAM, Case, DesignProblem
from .records import Costs, Gain

NOTICEABLE = 0.3  # ms of echo time
_BATCHES = 4


def with_other_echo_times(
    gains: dict[str, Gain], scheme: Scheme, problem: DesignProblem, case: Case
) -> dict[str, Gain]:
    """Add each gain on the other scanners that this one may be, and at today's echo time."""
    model = echo_model(case.prior, problem.settings)
    b_values = (scheme.top_b, problem.protocol.top_b)
    extra = model.echo_time(b_values[0]) - model.echo_time(b_values[1])
    if not problem.settings.te_cost or abs(extra) < NOTICEABLE:
        return gains
    ours = problem.with_noise(scheme, case)
    theirs = problem.reference_table(case)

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
    sampling = problem.sampling(_BATCHES, FINAL_STREAM)
    stated, *others = simulate_fits(tables, case.tract, problem.analysis, sampling)
    completed = dict(gains)
    for quantity in problem.analysis.measures:
        name, gain = quantity.name, gains.get(quantity.name)
        if gain and gain.change and gain.change in stated[name].responses:
            # Every table gets the same noise, so few voxels suffice to show how the ratio changes.
            factors = (
                Outcome(quantity, own[name], stated[name]).ratio(gain.change) for own in others
            )
            ratios = [round(gain.scan_time_ratio * factor, 4) for factor in factors]
            ends = sorted([gain.scan_time_ratio, *ratios[:scanners]])
            completed[name] = gain.replace(
                scan_time_ratio_over_scanners=(ends[0], ends[-1]) if scanners else None,
            ).with_scenario(Scenario.SAME_ECHO_TIME, ratios[-1] if extra < 0 else None)
    return completed


def _preliminary_volumes(problem: DesignProblem) -> int | None:
    return problem.prior.scan.volumes if problem.prior.scan else None


def with_preliminary_scan(
    gains: Mapping[str, Gain], scheme: Scheme, problem: DesignProblem
) -> dict[str, Gain]:
    """A share r of the time is r (1 + M / (P N)), for P passes of N volumes after M others."""
    if not (volumes := _preliminary_volumes(problem)):
        return dict(gains)
    factor = 1 + volumes / (problem.settings.averages * len(scheme))
    return {
        name: gain.with_scenario(Scenario.NET, gain.scan_time_ratio * factor)
        for name, gain in gains.items()
    }


def costs_of(scheme: Scheme, problem: DesignProblem, ratio: float) -> Costs:
    """The record for a table that needs this share of the scan time."""
    model = echo_model(problem.prior, problem.settings)
    present_b = problem.protocol.top_b
    extras = [
        m.echo_time(scheme.top_b) - m.echo_time(present_b) for m in (model, *model.alternatives())
    ]
    volumes, passes = _preliminary_volumes(problem), None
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
        pace=round(pace, 4) if problem.settings.te_cost else 1.0,
        preliminary_volumes=volumes,
        passes=problem.settings.averages,
        passes_to_pay=passes,
    )
