"""The answer in plain words: load this file, keep your protocol, or do not use this plan."""

from collections.abc import Iterable, Sequence

from ..core.design_settings import DesignSettings
from ..core.quantities import CHANGES, stated_changes
from ..core.records import Record
from ..core.wording import change_name, label_of, listed, percent, purpose, ratio_for
from ..gradients.frame import ScannerFrame
from .cost_wording import gain_conditions
from .figures import Figures, Gain, measurable
from .goal import WORTHWHILE_GAIN

LOAD, KEEP, DO_NOT_USE = "load", "keep", "do-not-use"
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
        return f"it measures {labels} as well as your protocol in {worst} {share}."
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
    return f"by {labels}, {'; '.join(said)}."


def gain_in_words(figures: Figures, names: Sequence[str]) -> str:
    """What a table does for these quantities. One whose gain is unsure is stated apart."""
    assert figures.improvement
    cautious = {name: figures.improvement[name].cautious_scan_time_ratio for name in names}
    sure = [name for name in names if not cautious[name]]
    unsure = listed([f"{label_of(n)} may need {percent(r)}" for n, r in cautious.items() if r])
    caveat = f" In real white matter, {unsure}." if unsure else ""
    return _sure_gain_in_words(figures, sure or names) + caveat


def _by_gain(figures: Figures, settings: DesignSettings) -> Verdict:
    """By the worst of the quantities that the table is meant for."""
    gains, check = figures.improvement, figures.last_check
    if gains is None or check is None:
        ratio = figures.references["Present"].scan_time_ratio
        return Verdict(
            kind=LOAD if ratio <= 1 - WORTHWHILE_GAIN else KEEP,
            reason=f"in theory this table needs {percent(ratio)} of your present scan time; that "
            "was not checked in your own analysis software.",
        )
    if check.broken_guards:
        return Verdict(
            kind=KEEP, reason=f"this table costs too much in {listed(check.broken_guards)}."
        )
    if check.dropped:
        reason = f"this table lacks your volumes at b = {check.dropped}. --improve keeps them."
        return Verdict(kind=KEEP, reason=reason)
    named = measurable(settings.named, gains)
    lost = listed([label_of(n) for n in settings.named if n in gains and n not in named])
    if not named:
        return Verdict(kind=KEEP, reason=f"{lost} cannot be measured at this noise level.")
    name = max(named, key=lambda name: gains[name].scan_time_ratio)
    worst = gains[name]
    if worst.scan_time_ratio <= 1 - WORTHWHILE_GAIN:
        caveat = f" {lost.capitalize()} cannot be measured at this noise level." if lost else ""
        caveat += gain_conditions(figures)
        return Verdict(kind=LOAD, reason=gain_in_words(figures, named) + caveat)
    aim = purpose(name, worst.change)
    share = f"{percent(worst.scan_time_ratio)} of your present scan time {aim}"
    if settings.improve:
        return Verdict(kind=KEEP, reason=f"the best table found still needs {share}.")
    return Verdict(kind=KEEP, reason=f"this table needs {share}. --improve looks for a better one.")


def _for_a_study(figures: Figures, settings: DesignSettings) -> Verdict:
    """Values depend on the table, so a study's is loaded whatever it does for one subject."""
    gains, check = figures.improvement, figures.last_check
    named = measurable(settings.named, gains or {})
    reason = "every subject of the study needs this table, so that their values compare."
    if named and check:
        reason += f" For this one, {gain_in_words(figures, named)}"
        reason += gain_conditions(figures)
        if check.broken_guards:
            reason += f" It exceeds the limit on {listed(check.broken_guards)}."
    return Verdict(kind=LOAD, reason=reason)


def verdict_on(figures: Figures, settings: DesignSettings, frame: ScannerFrame) -> Verdict:
    """Say whether to load a table, and how far its figures can be trusted."""
    if frame.doubts:
        return Verdict(kind=DO_NOT_USE, reason=f"{frame.doubts[0]}.")
    tracts = [tract.prior for tract in (figures.tracts or {}).values()] or [figures.prior]
    too_rough = [reason for prior in tracts for reason in prior.too_rough]
    if too_rough and not figures.study_plan_id:
        return Verdict(kind=KEEP, reason=f"the prior is too rough to act on: {too_rough[0]}.")
    verdict = (_for_a_study if figures.study_plan_id else _by_gain)(figures, settings)
    caveats = [*too_rough, *(reason for prior in tracts for reason in prior.caveats)]
    rough = f" These figures are rough: {caveats[0]}." if caveats else ""
    lacks_file = verdict.kind == LOAD and any(w.code == "no-scanner-file" for w in figures.warnings)
    step = (
        "run again with --scanner" if frame.vendor is None else "see why no console file is written"
    )
    return Verdict(
        kind=verdict.kind, reason=verdict.reason + rough, first_step=step if lacks_file else None
    )
