"""The warnings that follow from a table's last check, the gravest first."""

from collections.abc import Mapping

from ..core.wording import fit_name, listed
from ..fitting.analysis import DifferentiableAnalysis
from ..gradients.scheme import Scheme
from .figures import Gain, LastCheck
from .goal import Goal

LARGE_SHIFT = 0.05


def _slower(goal: Goal, gains: Mapping[str, Gain], check: LastCheck) -> str | None:
    slow = [
        f"{quantity.label} {gain.in_words}"
        for quantity in goal.analysis.measures
        if (gain := gains.get(quantity.name)) and gain.scan_time_ratio > goal.settings.max_loss
    ]
    if goal.settings.improve or not slow:
        return None
    designs = isinstance(goal.analysis, DifferentiableAnalysis)
    return (
        f"Fitted by {fit_name(check.fit_with)}, this table needs more scan time than your "
        f"protocol: {listed(slow)}.{' --improve designs for that fit.' * designs}"
    )


def _shifted(goal: Goal, gains: Mapping[str, Gain]) -> str | None:
    shifted = []
    for quantity in (each for each in goal.analysis.measures if each.name in gains):
        gain = gains[quantity.name]
        shift = max(gain.shift or 0, gain.non_gaussian_shift or 0, key=abs)
        if abs(shift) > LARGE_SHIFT:
            shifted.append(f"{quantity.label} {100 * shift:+.0f} %")
    if not shifted:
        return None
    remedy = (
        "Scan every subject of a study with the same table shape (--study-table), or set "
        "--max-shift."
        if goal.settings.improve
        else "--improve limits the noise bias."
    )
    return f"Values may shift from your protocol's by as much as: {listed(shifted)}. {remedy}"


def _lost_shells(scheme: Scheme, goal: Goal) -> str | None:
    if len(goal.present) < len(goal.protocol):
        return (
            "Only your volumes up to --max-fit-b are compared, at your present echo time: part of "
            "any gain comes from dropping the higher b-values."
        )
    if len(scheme.shells()) < len(goal.present.shells()):
        return (
            "This table has fewer b-values than your protocol. It serves the tensor alone: keep "
            "yours if you also measure perfusion or kurtosis."
        )
    return None


def warnings_on(
    scheme: Scheme, goal: Goal, gains: Mapping[str, Gain], check: LastCheck
) -> list[str]:
    """What a user must know before scanning with this table."""
    broken = check.broken_guards
    found = [
        f"This table breaks the limit on {listed(broken)}." if broken else None,
        _slower(goal, gains, check),
        _shifted(goal, gains),
        _lost_shells(scheme, goal),
    ]
    return [warning for warning in found if warning]
