"""Which plan a scan acquired, and how far its fibres lay from that plan's axis."""

from collections.abc import Sequence

from ..core.geometry import Array, angle_between, image_axes
from ..core.missing import finite_mean
from ..correction.corrected import Corrected
from ..design.plan import Plan
from ..fitting.shared_axis import shared_axes
from ..gradients.matching import closest_table, match_tables
from .records import KitCheck, TableCheck
from .repeats import RepeatSet


def scanned_plan(plans: Sequence[Plan], runs: Sequence[Corrected]) -> Plan | None:
    """The plan that these runs played, as they should have. A kit counts even if none did."""
    plans = [
        p.as_played(run.scan.protocol, run.scan.frame)
        for p in plans
        for run in (runs if p.is_kit else runs[:1])
    ]
    scanned = closest_table([plan.scheme for plan in plans], [run.scan.protocol for run in runs])
    return (
        next((plan for plan in plans if plan.is_kit), None) if scanned is None else plans[scanned]
    )


def table_checks(repeat_set: RepeatSet, plan: Plan) -> tuple[TableCheck, ...]:
    """Whether each run played the planned table."""
    matches = (
        match_tables(plan.scheme, run.scan.protocol, image_axes(run.source_affine))
        for run in repeat_set.runs
    )
    return tuple(
        TableCheck(
            run=run.scan.name,
            matches=match.ok,
            kind=match.kind,
            message=match.message,
            largest_angle=match.error,
        )
        for run, match in zip(repeat_set.runs, matches, strict=True)
    )


def tilt_from(axis: Array, runs: Sequence[Corrected], structure: Array) -> float:
    """The degrees between an axis and the structure's fibres, in the run where they are most.

    The fibres' axis is that of the mean signal: single voxels' are pulled toward the table's.
    """
    tilts = []
    for run in runs:
        power = finite_mean((run.scan.data[structure] / run.noise.sigma) ** 2, 0)
        fibres = shared_axes(power[None], run.acquired, run.noise.real_valued)[0]
        tilts.append(float(angle_between(fibres, axis)))
    return round(max(tilts), 1)


def kit_check(
    repeat_set: RepeatSet, structure: Array, plan: Plan, tables: Sequence[TableCheck]
) -> KitCheck | None:
    """Whether these repeats acquired a kit's table, and at what tilt. None for any other plan."""
    if plan.figures.cohort is None:
        return None
    return KitCheck(
        plan_id=plan.shape_id,
        played=all(check.matches for check in tables),
        tilt=tilt_from(plan.prior.axis, repeat_set.runs, structure),
        max_tilt=plan.figures.cohort.max_tilt,
    )
