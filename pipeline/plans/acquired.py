"""Which plan a scan acquired, and how far its fibres lay from that plan's axis."""

from collections.abc import Sequence

import numpy as np

from ..anatomy.course import Course
from ..core.geometry import Array, angle_between, image_axes, nearest_rotation, unit
from ..correction.corrected import Corrected
from ..gradients.matching import closest_table, match_tables
from ..measurement.records import KitCheck, TableCheck
from ..measurement.repeats import RepeatSet
from .plan import Plan


def scanned_plan(plans: Sequence[Plan], runs: Sequence[Corrected]) -> Plan | None:
    """The plan that these runs acquired, as they should have. A kit counts even if none did."""
    plans = [
        p.as_acquired(run.scan.protocol, run.scan.frame)
        for p in plans
        for run in (runs if p.is_kit else runs[:1])
    ]
    scanned = closest_table([plan.scheme for plan in plans], [run.scan.protocol for run in runs])
    return (
        next((plan for plan in plans if plan.is_kit), None) if scanned is None else plans[scanned]
    )


def table_checks(repeat_set: RepeatSet, plan: Plan) -> tuple[TableCheck, ...]:
    """Whether each run acquired the planned table."""
    matches = (
        match_tables(plan.scheme, run.scan.protocol, image_axes(run.source_affine))
        for run in repeat_set.runs
    )
    return tuple(
        TableCheck(
            run=run.scan.name,
            matches=match.will_do,
            kind=match.kind,
            message=match.message,
            largest_angle=match.error,
        )
        for run, match in zip(repeat_set.runs, matches, strict=True)
    )


def tilts_from(axis: Array, runs: Sequence[Corrected], course: Course) -> tuple[float, Array]:
    """The degrees from an axis to the fibres: to their mean, and in each slice of the structure.

    Each is that of the run where it is largest. Slices without tissue have 0.
    """
    turns = [nearest_rotation(run.rotations.mean(axis=0)) for run in runs]
    fibres, depths = course.at(course.tissue).T, np.argwhere(course.tissue)[:, 2]

    def largest(own: Array) -> float:
        return max(float(angle_between(turn @ unit(own.mean(axis=0)), axis)) for turn in turns)

    tilts = np.zeros(course.tissue.shape[2])
    for depth in np.unique(depths):
        tilts[depth] = largest(fibres[depths == depth])
    return round(largest(fibres), 1), tilts.round(1)


def kit_check(
    repeat_set: RepeatSet, course: Course, plan: Plan, tables: Sequence[TableCheck]
) -> KitCheck | None:
    """Whether these repeats acquired a kit's table, and at what tilt. None for any other plan."""
    if plan.figures.cohort is None:
        return None
    tilt, tilts = tilts_from(plan.prior.axis, repeat_set.runs, course)
    beyond = repeat_set.runs[0].scan.storage.slice_numbers[tilts > plan.figures.cohort.max_tilt]
    return KitCheck(
        plan_id=plan.shape_id,
        played=all(check.matches for check in tables),
        tilt=tilt,
        max_tilt=plan.figures.cohort.max_tilt,
        largest_tilt=max(tilt, float(tilts.max())),
        tilted_slices=tuple(sorted(beyond.tolist())),
    )
