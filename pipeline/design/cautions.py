"""The warnings that follow from a table's last check, the gravest first."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..core.analyses import ALIGNED, FREE_WATER, KURTOSIS, OWN_FIT
from ..core.defaults import is_given
from ..core.geometry import Array
from ..core.notices import Notice, Severity
from ..core.wording import fit_name, label_of, listed, percent
from ..gradients.scheme import Scheme
from .figures import Figures, Gain, LastCheck, TractFigures, measurable
from .goal import WORTHWHILE_GAIN, Goal
from .noise_floor import Remedy, floor_warning

LARGE_SHIFT = 0.05
_MANY_FAILURES = 0.005
ANALYSIS_CAUTIONS = {
    ALIGNED: Notice(
        "needs-own-fit",
        "This table needs dwiplan's aligned fit (--analysis aligned). Fitted as a full tensor, it "
        "is slower than your protocol, and gives other values.",
    ),
    KURTOSIS: Notice(
        "one-purpose",
        "This table serves this tract and the kurtosis fit. It is not for tractography of crossing "
        "fibres, which needs even directions.",
    ),
    FREE_WATER: Notice(
        "one-purpose", "This table serves this tract and the free-water fit, and not tractography."
    ),
}
_MEAN_TISSUE = Notice(
    "mean-tissue",
    "The bound takes each tract's cone, but their mean tissue and noise. --improve designs for "
    "each tract's own.",
)


def _slower(goal: Goal, gains: Mapping[str, Gain], check: LastCheck) -> Iterator[Notice]:
    slow = [
        f"{quantity.label} {gain.in_words}"
        for quantity in goal.analysis.measures
        if (gain := gains.get(quantity.name)) and gain.scan_time_ratio > goal.settings.max_loss
    ]
    remedy = "" if goal.analysis.kind is OWN_FIT else " --improve designs for that fit."
    if slow:
        yield Notice(
            "slower",
            f"Fitted by {fit_name(check.fit_with, check.analysis)}, this table needs more scan "
            f"time than your protocol: {listed(slow)}.{remedy}",
        )


def _shifted(goal: Goal, gains: Mapping[str, Gain], is_guarded: bool) -> Iterator[Notice]:
    shifted = []
    for quantity in goal.analysis.measures:
        if (gain := gains.get(quantity.name)) is None or gain.measurable is False:
            continue
        shift = max(gain.shift or 0, gain.non_gaussian_shift or 0, key=abs)
        if abs(shift) > LARGE_SHIFT:
            shifted.append(f"{quantity.label} {100 * shift:+.0f} %")
    remedy = "--improve limits the noise bias."
    if is_guarded:
        remedy = "Compare only scans that have this table, or set --max-shift."
    if shifted:
        text = f"Values may shift from your protocol's by as much as: {listed(shifted)}. {remedy}"
        yield Notice("shifted-values", text)


def dropped_b_values(scheme: Scheme, goal: Goal) -> Array:
    """The b of each kept volume that a table lacks, unless the user prescribed its shape."""
    settings, kept = goal.settings, goal.protocol.bvals[goal.kept]
    if settings.counts_given or settings.b_value is not None or is_given(settings, "volumes"):
        return kept[:0]
    return kept[~np.isclose(kept[:, None], scheme.bvals, rtol=0.05, atol=1).any(axis=1)]


def _shells(scheme: Scheme, goal: Goal, check: LastCheck) -> Iterator[Notice]:
    """What became of the protocol's other shells."""
    high = not goal.analysis.kind.is_multi_shell and goal.protocol.top_b > goal.present.top_b
    hint = " If you fit kurtosis, --analysis kurtosis designs all shells together." if high else ""
    fits_tensor = not (goal.analysis.kind.is_multi_shell or goal.analysis.kind is OWN_FIT)
    if check.kept and len(scheme) - len(goal.compared_part(scheme)) >= goal.kept.sum():
        yield Notice(
            "kept-shells",
            f"Your volumes at b = {check.kept} stay in the table. The gain is that of the "
            f"other volumes alone ({check.present}).{hint}",
        )
    elif check.kept:
        yield Notice(
            "dropped-shells",
            f"This table lacks your volumes at b = {check.kept}, and part of any gain may come "
            f"from that. --improve keeps them.{hint}",
        )
    elif fits_tensor and len(scheme.shells()) < len(goal.present.shells()):
        yield Notice(
            "fewer-shells",
            "This table has fewer b-values than your protocol. It serves the tensor alone: keep "
            "yours if you also measure perfusion or kurtosis.",
        )


def _unsure(gains: Mapping[str, Gain]) -> Iterator[Notice]:
    unsure = [
        f"{label_of(name)} may need {percent(gain.cautious_scan_time_ratio)} of the scan time, not "
        f"{percent(gain.scan_time_ratio)}"
        for name, gain in gains.items()
        if gain.cautious_scan_time_ratio
    ]
    if unsure:
        yield Notice(
            "cautious-gain",
            "A gain in kurtosis depends on details of the tissue that the plan cannot know. In "
            f"real white matter, {listed(unsure)}; count on the higher figure.",
        )


def _unmeasurable(goal: Goal, tracts: Mapping[str, TractFigures]) -> list[Notice]:
    return [
        floor_warning(
            quantity,
            max(gain.present_bias or 0, gain.bias or 0, key=abs),
            Remedy(gain.measurable_from_snr, gain.measurable_up_to_b),
            name,
        )
        for name, tract in tracts.items()
        for quantity in goal.analysis.measures
        if (gain := tract.improvement.get(quantity.name))
        and gain.measurable is False
        and not gain.has_outliers
    ]


def _unsteady_fits(gains: Mapping[str, Gain]) -> Iterator[Notice]:
    """Quantities that a few outliers carry, and fits that fail."""
    for name in (name for name, gain in gains.items() if gain.has_outliers):
        yield Notice(
            "not-measurable",
            f"No figure is given for {label_of(name)}: a few outliers carry its variance. Limit "
            "the values that the fit may return.",
        )
    shares = [(g.failed_share or 0, g.present_failed_share or 0) for g in gains.values()]
    ours, present = max(shares, key=max, default=(0, 0))
    if max(ours, present) >= _MANY_FAILURES:
        yield Notice(
            "failed-fits",
            f"The fit fails in {100 * ours:.1f} % of the voxels with this table, and in "
            f"{100 * present:.1f} % with yours. Failing more often counts against a table.",
        )


def no_better_table(best: Figures, goal: Goal) -> Notice:
    """Why the best table that was found is not offered, and what to ask for instead."""
    assert best.improvement and best.last_check
    note = "No table beat your protocol within the limits, so the plan holds your own table."
    gains = {n: best.improvement[n] for n in measurable(goal.settings.named, best.improvement)}
    slow = [f"{label_of(n)} {g.in_words}" for n, g in gains.items() if g.scan_time_ratio > 1]
    fast = [name for name, gain in gains.items() if gain.scan_time_ratio <= 1 - WORTHWHILE_GAIN]
    hint = f" If the others are enough for you, try --improve {' '.join(fast)}." if fast else ""
    why = f"needs more scan time: {listed(slow)}.{hint}"
    if broken := best.last_check.broken_guards:
        why = f"broke the limit on {listed(broken)}."
    return Notice("no-better-table", f"{note} The best one {why}")


def warnings_on(
    scheme: Scheme,
    goal: Goal,
    tracts: Mapping[str, TractFigures],
    gains: Mapping[str, Gain],
    check: LastCheck,
    is_guarded: bool,
) -> list[Notice]:
    """What a user must know before scanning with this table."""
    found = [*_unmeasurable(goal, tracts), *_unsteady_fits(gains), *_shells(scheme, goal, check)]
    if broken := listed(check.broken_guards):
        found.insert(0, Notice("broken-guard", f"This table breaks the limit on {broken}."))
    if not is_guarded:
        found += _slower(goal, gains, check)
        found += [_MEAN_TISSUE] if goal.prior.tracts else []
    found += [*_shifted(goal, gains, is_guarded), *_unsure(gains)]
    if is_guarded and (caution := ANALYSIS_CAUTIONS.get(goal.analysis.kind)):
        found.insert(0 if caution.severity == Severity.WRONG else len(found), caution)
    return found
