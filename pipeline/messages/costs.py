"""What a gain counts, and what the operator must do about the echo time, in words."""

from ..core.scenarios import Scenario
from ..core.wording import percent
from ..evaluation.costs import NOTICEABLE
from ..evaluation.records import Figures, Gain
from ..models.echo import CONSOLE, MODEL


def _deciding_gain(figures: Figures) -> Gain | None:
    """The gain that decides the verdict."""
    gains = figures.improvement.values() if figures.improvement else ()
    return next((g for g in gains if g.scan_time_ratio == figures.scan_time_ratio), None)


def gain_conditions(figures: Figures) -> str:
    """Sentences for a verdict: what the gain rests on, and whether its preliminary scan pays."""
    gain = _deciding_gain(figures)
    costs = figures.costs
    said = ""
    if not (gain and costs):
        return said
    if (mixed := gain.scenarios.get(Scenario.MIXED_TISSUE) or 0) > gain.scan_time_ratio + 0.02:
        said += f" In a real cord, whose voxels differ, expect about {percent(mixed)}."
    if same := gain.scenarios.get(Scenario.SAME_ECHO_TIME):
        said += (
            f" That gain needs the shorter TE. With TE unchanged, the table needs {percent(same)}."
        )
    if net := gain.scenarios.get(Scenario.NET):
        said += f" With the preliminary scan counted, it needs {percent(net)}"
        if passes := costs.passes_to_pay:
            said += f", and that scan pays off from {passes} pass{'es' if passes > 1 else ''}"
        kit = " For later subjects, a study's kit needs no such scan: dwiplan-scheme study."
        said += f".{kit}" if net >= 1 else "."
    return said


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{value:.0f}" for value in sorted([low, high])))


def is_against_usual(figures: Figures) -> bool:
    """Whether a usual protocol stands in for the user's, which the analysis cannot fit."""
    return any(warning.code == "usual-protocol" for warning in figures.warnings)


def protocol_name(figures: Figures) -> str:
    """The reference protocol, for a sentence. It is the user's only if the user gave it."""
    if figures.cohort and figures.cohort.has_preset_protocol:
        return "the spine-generic protocol"
    is_assumed = figures.last_check is not None and figures.last_check.present_assumed
    return "the usual protocol" if is_assumed or is_against_usual(figures) else "your protocol"


def echo_advice(figures: Figures) -> str:
    """What the operator must do with TE, and with TR."""
    fixed = " Use one fixed TE for every subject at a site." if figures.cohort else ""
    return _echo_time_change(figures) + fixed


def _echo_time_change(figures: Figures) -> str:
    costs = figures.costs
    present_b = costs.present_b if costs else figures.prior.b_value
    same_b = present_b and abs(figures.b_value / present_b - 1) < 0.015
    if same_b and not is_against_usual(figures):
        return "Keep TE."
    if costs is None or is_against_usual(figures):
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
    costs, gain = figures.costs, _deciding_gain(figures)
    scan = "The preliminary scan is not counted here."
    if figures.cohort or (costs and not costs.preliminary_volumes):
        scan = "No preliminary scan is counted."
    if not figures.echo_time_cost:
        return f"The echo time is not counted. {scan}"
    if costs is None:
        return f"The echo time is counted. {scan}"
    sequence = " of this bipolar sequence" if costs.bipolar else ""
    if abs(costs.extra_echo_time) < NOTICEABLE:
        return f"TE and TR{sequence} are those of that protocol. {scan}"
    source = "as read from the console" if costs.echo_time_source == CONSOLE else "as modelled"
    if gain and (ends := gain.scan_time_ratio_over_scanners):
        low, high = (100 * (end or 0) for end in ends)
        source += f" (by scanner, {_span(low, high)} %; --echo-times settles it)"
    gating = f"{'assumed ' if costs.gating_assumed else ''}{'gated' if costs.gated else 'ungated'}"
    repetition = "TR is counted" if costs.pace > 1 else "TR stays"
    return f"TE{sequence} is counted {source}. {repetition} ({gating}). {scan}"
