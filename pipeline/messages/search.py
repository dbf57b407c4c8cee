"""What is said of the search for a table, and of the people that a kit was made for."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..core.geometry import angle_between
from ..core.kit_settings import KitSettings
from ..core.notices import Notice
from ..core.wording import label_of, listed, percent
from ..evaluation.decision import EarlyEnd
from ..evaluation.kept_shells import PERFUSION_B
from ..evaluation.problem import WORTHWHILE_GAIN, DesignProblem
from ..evaluation.records import Figures, measurable
from ..gradients.identity import name_protocols
from ..gradients.scheme import B_STEP, Scheme
from ..models.prior import Prior
from ..specification.cohort import ENOUGH_PEOPLE

_OFF_NORMAL = 8.0  # degrees
_EARLY_ENDS = {EarlyEnd.OUT_OF_TIME: "its time ran out", EarlyEnd.INTERRUPTED: "it was interrupted"}


def no_better_table(best: Figures, problem: DesignProblem) -> Notice:
    """Why the best table that was found is not offered, and what to ask for instead."""
    assert best.improvement and best.last_check
    note = "No table beat the reference protocol within the limits, so the plan holds that one."
    gains = {n: best.improvement[n] for n in measurable(problem.settings.named, best.improvement)}
    slow = [f"{label_of(n)} {g.in_words}" for n, g in gains.items() if g.scan_time_ratio > 1]
    fast = [name for name, gain in gains.items() if gain.scan_time_ratio <= 1 - WORTHWHILE_GAIN]
    hint = f" If the others are enough for you, try --improve {' '.join(fast)}." if fast else ""
    why = f"needs more scan time: {listed(slow)}.{hint}"
    if broken := best.last_check.broken_guards:
        why = f"exceeded the limit on {listed(broken)}."
    return Notice("no-better-table", f"{note} The best other table {why}")


def searched_further(by_bound: Figures) -> Notice:
    """Why a plan that was asked for with no design flag went on to the search by fits."""
    return Notice(
        "searched-further",
        "The table that is best in theory (--target all) was not worth loading, at "
        f"{percent(by_bound.scan_time_ratio)} of the scan time, so dwiplan went on to search by "
        "simulated fits (--improve).",
    )


def search_warnings(
    scheme: Scheme, problem: DesignProblem, rejected: Figures | None, stopped: EarlyEnd | None
) -> Iterator[Notice]:
    """``rejected`` are the figures of a best table that gave way to the reference protocol."""
    if rejected:
        yield no_better_table(rejected, problem)
    if problem.settings.shorten and not rejected and len(scheme) == len(problem.protocol):
        yield Notice(
            "not-shortened",
            "No shorter table is as precise as the reference protocol, so this one has its length.",
        )
    if stopped:
        yield Notice(
            "stopped-early",
            f"The search ended early, because {_EARLY_ENDS[stopped]}. This is the best table that "
            "it had evaluated.",
        )
    designed = problem.compared_part(scheme).bvals
    is_new = problem.settings.improve and scheme != problem.protocol
    if is_new and (designed[designed < PERFUSION_B] % B_STEP).any():
        yield Notice(
            "unrounded-b",
            "Siemens XA rounds b to steps of 50, and may not acquire this table's low b-values.",
        )
    if own := problem.replaced_protocol:
        yield Notice(
            "usual-protocol",
            f"The protocol is {own.describe()}, and {problem.analysis.kind.needs}. The gain is "
            f"therefore against {problem.protocol.describe()}; --present names another reference.",
        )


def rough_pilots(priors: Mapping[str, Prior]) -> Iterator[Notice]:
    """Who was left out of a kit."""
    for name, prior in priors.items():
        if prior.too_rough:
            yield Notice("left-out", f"{name} is too rough, and is left out: {prior.too_rough[0]}.")


def cohort_warnings(
    priors: Sequence[Prior], vendors: Sequence[str], kit: KitSettings
) -> Iterator[Notice]:
    """What a kit's pilots cannot show."""
    given = {"tissue": kit.tissue_spread, "noise": False, "tilt": kit.tilt_spread is not None}
    if 0 < len(priors) < ENOUGH_PEOPLE:
        assumed = listed([name for name, value in given.items() if not value])
        yield Notice(
            "few-people",
            f"Fewer than {ENOUGH_PEOPLE} priors cannot show how people differ, so their spread in "
            f"{assumed} is assumed to be that of real cords.",
        )
    if names := listed(sorted(set(name_protocols([each.identity for each in priors])))):
        yield Notice(
            "unlike-protocols",
            f"The priors have different protocols ({names}); the commonest is the reference.",
        )
    placed = [(p.axis, p.frame.slice_axes[2]) for p in priors if p.frame and p.frame.grid]
    offset = np.median([angle_between(*pair) for pair in placed]) if placed else 0
    if "ge" in vendors and offset > _OFF_NORMAL:
        yield Notice(
            "off-normal",
            f"GE's file is for fibres along the slice normal, but the priors' lie {offset:.0f}° "
            "from theirs. Set the slices across the fibres.",
        )
