"""The answer in plain words: load this file, keep your protocol, or do not use this plan."""

from collections.abc import Iterable, Sequence

from ..core.quantities import CHANGES, stated_changes
from ..core.records import Record
from ..core.scenarios import Scenario
from ..core.wording import (
    change_name,
    label_of,
    larger_or_smaller,
    listed,
    percent,
    purpose,
    ratio_for,
    sentence,
)
from ..evaluation.decision import DO_NOT_USE, KEEP, LOAD, Decision, Ground
from ..evaluation.problem import WORTHWHILE_GAIN
from ..evaluation.records import Figures, Gain
from ..gradients.frame import ScannerFrame
from .costs import gain_conditions, protocol_name

_HEADLINES = {
    LOAD: "Load this file",
    KEEP: "Keep your protocol",
    DO_NOT_USE: "Do not use this plan",
}


class Verdict(Record, frozen=True, kw_only=True):
    kind: str
    reason: str
    first_step: str | None = None  # what must be done before there is a file to load

    @property
    def headline(self) -> str:
        if self.first_step:
            return f"First {self.first_step}, then load the file"
        return _HEADLINES[self.kind]

    def __str__(self) -> str:
        return f"{self.headline}: {self.reason}"


def worst_by_change(gains: Iterable[Gain]) -> dict[str, float]:
    """For each kind of change, the worst ratio among the quantities that are watched for it."""
    worst: dict[str, float] = {}
    for gain in gains:
        for change, ratio in (gain.by_change or {}).items():
            worst[change] = max(ratio, worst.get(change, 0))
    return {change: worst[change] for change in (*CHANGES, *worst) if change in worst}


def _sure_gain_in_words(figures: Figures, names: Sequence[str]) -> str:
    """What a table does for these quantities: the changes that it finds sooner, and the others."""
    assert figures.improvement and figures.last_check
    gains = [figures.improvement[name] for name in names]
    detect = figures.last_check.detect
    labels = listed([label_of(name) for name in names])
    ratios = worst_by_change(gains)
    share = "of the scan time or less" if len(names) > 1 else "of the scan time"
    if not set(ratios) & set(detect):  # as for an error, which has no change
        worst = percent(max(gain.scan_time_ratio for gain in gains))
        return f"it measures {labels} as well as {protocol_name(figures)} in {worst} {share}."
    sooner, same, later = [], [], []
    for change in (change for change in ratios if change in stated_changes(detect)):
        if ratios[change] <= 1 - WORTHWHILE_GAIN:
            sooner.append(f"{change_name(change)} in {percent(ratios[change])}")
        elif ratios[change] <= 1 + WORTHWHILE_GAIN:
            same.append(change_name(change))
        else:
            later.append(ratio_for(ratios[change], change))
    clauses = {
        f"it detects {{}} {share}": sooner,
        "for {} it is no better": same,
        "it needs {}": later,
    }
    said = (clause.format(listed(changes)) for clause, changes in clauses.items() if changes)
    return f"by {labels} {'; '.join(said)}."


def gain_in_words(figures: Figures, names: Sequence[str]) -> str:
    """What a table does for these quantities. One whose gain is unsure is stated apart."""
    assert figures.improvement
    cautious = {name: figures.improvement[name].scenarios.get(Scenario.CAUTIOUS) for name in names}
    sure = [name for name in names if not cautious[name]]
    unsure = listed([f"{label_of(n)} may need {percent(r)}" for n, r in cautious.items() if r])
    caveat = f" In real white matter, {unsure}." if unsure else ""
    return _sure_gain_in_words(figures, sure or names) + caveat


def file_in_words(figures: Figures) -> str:
    """The table as it is written: its length, and the least changes that one scan detects."""
    ours, rival = figures.table.volumes, protocol_name(figures)
    theirs = figures.present_volumes
    length = f"as many as {rival}" if ours == theirs else f"where {rival} has {theirs}"
    changes = [
        f"{larger_or_smaller(gain.detectable_change_ratio)} in {label_of(name)}"
        for name, gain in (figures.improvement or {}).items()
        if gain.detectable_change_ratio and gain.change and Scenario.CAUTIOUS not in gain.scenarios
    ]
    detected = f" The least change that one scan detects is {listed(changes)}." if changes else ""
    return f"has {ours} volumes, {length}.{detected}"


def _labels(names: Sequence[str]) -> str:
    return listed([label_of(name) for name in names])


def _has_warning(figures: Figures, code: str) -> bool:
    return any(warning.code == code for warning in figures.warnings)


def _why_no_gain(decision: Decision, figures: Figures) -> str:
    assert figures.improvement
    gains = figures.improvement
    name = max(decision.measured, key=lambda name: gains[name].scan_time_ratio)
    share = f"{percent(gains[name].scan_time_ratio)} of the scan time of {protocol_name(figures)}"
    needed = f"{share} {purpose(name, gains[name].change)}"
    if figures.improve:
        return f"the best table found still needs {needed}. It {file_in_words(figures)}"
    advice = "--improve looks for a better one."
    if _has_warning(figures, "searched-further"):
        advice = "A search by simulated fits found no better one."
    return f"this table needs {needed}. It {file_in_words(figures)} {advice}"


def _why_a_gain(decision: Decision, figures: Figures, unmeasurable: str) -> str:
    """The file comes first, because a gain for each volume is no promise of a shorter scan."""
    reason = f"{file_in_words(figures)} Volume for volume, "
    reason += gain_in_words(figures, decision.measured)
    if decision.ground is Ground.TOO_SHORT:
        reason = f"this table detects less, because it is too short. It {reason}"
        reason += " --shorten finds the fewest volumes that will do."
    else:
        reason = f"it {reason}"
    caveat = f" {sentence(unmeasurable)}" if decision.unmeasurable else ""
    return reason + caveat + gain_conditions(figures)


def _why_a_study_needs_it(decision: Decision, figures: Figures) -> str:
    reason = "every subject of the study needs this table, so that their values can be compared."
    if decision.measured and (check := figures.last_check):
        reason += f" It {file_in_words(figures)}"
        reason += f" For this subject, {gain_in_words(figures, decision.measured)}"
        reason += gain_conditions(figures)
        if check.broken_guards:
            reason += f" It exceeds the limit on {listed(check.broken_guards)}."
    return reason


def _reason(decision: Decision, figures: Figures) -> str:
    check = figures.last_check
    unmeasurable = f"{_labels(decision.unmeasurable)} cannot be measured at this noise level"
    if decision.ground is Ground.STUDY_TABLE:
        return _why_a_study_needs_it(decision, figures)
    if decision.ground in (Ground.GAIN, Ground.TOO_SHORT):
        return _why_a_gain(decision, figures, unmeasurable)
    match decision.ground:
        case Ground.FRAME_IN_DOUBT:
            return f"{decision.doubt}."
        case Ground.PRIOR_TOO_ROUGH:
            return f"the prior is too rough to act on: {decision.doubt}."
        case Ground.BOUND_ALONE:
            ratio = percent(figures.references["Present"].scan_time_ratio)
            return (
                f"in theory this table needs {ratio} of the scan time of "
                f"{protocol_name(figures)}. That was not checked with your study's own fit."
            )
        case Ground.BROKEN_CONSTRAINT if check:
            return f"this table exceeds the limit on {listed(check.broken_guards)}."
        case Ground.DROPPED_SHELLS if check:
            return f"this table lacks your volumes at b = {check.dropped}. --improve keeps them."
        case Ground.NOT_MEASURABLE:
            return f"{unmeasurable}."
        case Ground.ABSURD_RATIO:
            return (
                "the simulated changes hardly move this tissue's values, so no gain can be stated. "
                "Say what the tissue is with --anatomy, or what you look for with --detect."
            )
    return _why_no_gain(decision, figures)


def verdict_on(decision: Decision, figures: Figures, frame: ScannerFrame) -> Verdict:
    """A decision in words, with how far its figures can be trusted."""
    reason = _reason(decision, figures)
    is_beaten = decision.ground in (Ground.NO_GAIN, Ground.BROKEN_CONSTRAINT)
    if is_beaten and _has_warning(figures, "no-better-table"):
        reason = f"no table was found that beats {protocol_name(figures)}, so the plan holds that."
    if figures.improve:
        reason += "".join(
            f" {each}" for each in figures.warnings if each.code == "searched-further"
        )
    if decision.doubt and decision.ground not in (Ground.FRAME_IN_DOUBT, Ground.PRIOR_TOO_ROUGH):
        reason += f" These figures are rough: {decision.doubt}."
    step = None
    if decision.kind == LOAD and _has_warning(figures, "averaged-b0"):
        step = "give --b0-averages"
    if decision.kind == LOAD and _has_warning(figures, "no-scanner-file"):
        step = "see why no console file is written" if frame.vendor else "run again with --scanner"
    return Verdict(kind=decision.kind, reason=reason, first_step=step)
