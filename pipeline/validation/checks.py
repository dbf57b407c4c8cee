"""Was the plan acquired, did the fibres stay in its cone, and did anything but the table differ?"""

from typing import NamedTuple

import numpy as np

from ..anatomy.course import course_of
from ..core.design_settings import Hardware
from ..core.geometry import angle_between, mean_axis, nearest_rotation
from ..core.notices import Notice
from ..core.wording import scan_name
from ..gradients.repeats import same_table
from ..gradients.uniform import unevenness
from ..measurement.records import KitCheck, TableCheck
from ..measurement.repeats import RepeatSet
from ..models.echo import MODEL, echo_model_of
from ..models.prior import Cone
from ..plans.acquired import kit_check, table_checks
from ..plans.plan import Plan
from ..scans.acquisition import ECHO_TIME, OPTIMISED_LABEL, differences
from .records import ConeCheck
from .voxels import AlignedScans

_UNEXPLAINED_NOISE = 0.15
_ECHO_SLACK = 0.003  # seconds


def pick_optimised(
    repeat_sets: dict[str, RepeatSet], plan: Plan | None
) -> tuple[str | None, Notice | None]:
    """The name of the runs with the plan's table, else acq-opt, and a warning if it was guessed."""
    kinds = {name: table_checks(g, plan)[0].kind for name, g in repeat_sets.items()} if plan else {}
    matching = [name for name, kind in kinds.items() if kind == "match"]
    if matching and OPTIMISED_LABEL not in matching:
        return matching[0], None
    if OPTIMISED_LABEL in repeat_sets:
        return OPTIMISED_LABEL, None
    if garbled := [name for name, kind in kinds.items() if kind not in ("count", "different")]:
        return garbled[0], None
    if plan and plan.is_kit:
        return next(iter(repeat_sets)), None
    first, *others = (repeat_set.runs[0].acquired for repeat_set in repeat_sets.values())
    if all(same_table(first, other) for other in others):
        return None, None
    name = max(repeat_sets, key=lambda name: unevenness(repeat_sets[name].one_pass))
    return name, Notice(
        "guessed-scheme",
        f"No scheme matches a plan or is labelled acq-opt; {scan_name(name)}, the least uniform, "
        "is taken as the optimised one.",
    )


def cone_check(
    scans: AlignedScans, repeat_set: RepeatSet, cones: tuple[Cone, ...], percentile: float
) -> ConeCheck:
    """Whether the fibres lay inside the planned cone in each run."""
    fibres = scans.maps.within(scans.structure).tensor.axis
    inside = []
    offsets = []
    for run in repeat_set.runs:
        lying = fibres @ nearest_rotation(run.rotations.mean(axis=0)).T
        held = np.any([angle_between(lying, c.axis) <= c.angle for c in cones], axis=0)
        inside.append(100 * float(held.mean()))
        offsets.append(float(angle_between(mean_axis(lying), cones[0].axis)))
    return ConeCheck(
        stayed_inside=min(inside) >= percentile - 10,
        percent_inside=min(inside),
        axis_offset=max(offsets),
        planned_cone_angle=cones[0].angle,
    )


def echo_time_check(plan: Plan, ours: RepeatSet, theirs: RepeatSet | None) -> Notice | None:
    """A warning, if a run's echo time is not the one that the plan's gain counts on.

    A plan that knows only how much it changes is checked against the other scheme's.
    """
    costs = plan.figures.costs
    if costs is None or not plan.settings.te_cost:
        return None
    today: float | None = costs.present_echo_time
    if costs.echo_time_source == MODEL:
        is_reference = (
            theirs and abs(theirs.runs[0].scan.protocol.top_b / costs.present_b - 1) < 0.03
        )
        today = theirs.runs[0].scan.facts.echo_time if theirs and is_reference else None
    if today is None:
        return None
    low, high = (today + extra for extra in costs.extra_echo_time_range)
    slack = 1.0 + 0.15 * abs(costs.extra_echo_time)  # ms
    for scan in (run.scan for run in ours.runs):
        if (found := scan.facts.echo_time) and not low - slack <= found <= high + slack:
            effect = "less" if found > high else "more"
            return Notice(
                "unplanned-echo-time",
                f"{scan.name} has an echo time of {found:.0f} ms, but the plan counts on about "
                f"{today + costs.extra_echo_time:.0f}, so the table gains {effect} than it states. "
                "Use the shortest TE, and give the console's with --echo-times.",
            )
    return None


class PlanChecks(NamedTuple):
    """What became of a plan. ``optimised`` names the repeats that were meant to acquire it."""

    optimised: str | None
    guess: Notice | None  # a warning, if that set had to be guessed
    tables: tuple[TableCheck, ...] = ()
    cone: ConeCheck | None = None
    kit: KitCheck | None = None
    echo_time: Notice | None = None


def check_plan(scans: AlignedScans, plan: Plan | None, percentile: float) -> PlanChecks:
    name, guess = pick_optimised(scans.repeat_sets, plan)
    if not (name and plan):
        return PlanChecks(name, guess)
    repeat_set = scans.repeat_sets[name]
    # The cone with its noise, as these fibres have theirs.
    cones = plan.prior.for_main_scan(plan.settings.for_bound).cones
    tables = () if guess else table_checks(repeat_set, plan)
    cone = cone_check(scans, repeat_set, cones, percentile)
    kit = None
    if plan.is_kit:
        kit = kit_check(repeat_set, course_of(repeat_set.runs, scans.maps.mask), plan, tables)
    if kit:
        cone = cone.replace(stayed_inside=not kit.is_too_far_off)
    other = next((each for each in scans.repeat_sets.values() if each is not repeat_set), None)
    acquired = any(check.matches for check in tables)
    echo_time = echo_time_check(plan, repeat_set, other) if acquired else None
    return PlanChecks(name, guess, tables, cone, kit, echo_time)


def confounds(
    ours: RepeatSet, theirs: RepeatSet, noise_ratio: float, hardware: Hardware
) -> tuple[tuple[str, ...], float]:
    """What differs between two sets of repeats besides their tables.

    Returns the differences in words, and the factor of the noise that the tables do not
    explain. ``noise_ratio`` is that of σ/S0. The longer echo time that a higher b needs counts
    as the table's.
    """
    first, second = ours.runs[0], theirs.runs[0]
    found = differences(first.acquisition, second.acquisition)
    own_b = first.scan.protocol.top_b
    model = echo_model_of(second.scan.facts, hardware, second.scan.protocol.top_b)
    echoes = first.scan.sidecar.echo_time, second.scan.sidecar.echo_time
    needed = 1e-3 * model.extra_time(own_b)
    expected = model.noise_factor(own_b)
    if echoes[0] and echoes[1] and abs(needed) > 1e-4:
        # Real scanners may be slower than our model, but never save time by a higher b.
        low, high = sorted([0, 2 * needed])
        if low - _ECHO_SLACK <= echoes[0] - echoes[1] <= high + _ECHO_SLACK:
            found.pop(ECHO_TIME, None)
    low, high = sorted([0, 2 * np.log(expected)])
    if not (found or low - _UNEXPLAINED_NOISE < np.log(noise_ratio) < high + _UNEXPLAINED_NOISE):
        found["noise"] = f"the noise level ({noise_ratio:.2f} times the other's)"
    return tuple(found.values()), float(noise_ratio / expected) if found else 1.0
