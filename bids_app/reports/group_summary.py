"""The group's results in words."""

from collections.abc import Iterator

from ...pipeline.anatomy.labels import ALL_LEVELS, WHOLE
from ...pipeline.core.notices import Notice
from ...pipeline.core.wording import listed
from ...pipeline.design.plan import Plan
from ...pipeline.design.verdict import LOAD
from ...pipeline.group.power import POWER, PowerRow
from ...pipeline.models.prior import PriorRecord
from ..derivatives.group_records import GroupRecord, GroupRow
from ..derivatives.names import KIT, STUDY_STEM
from ..options import Options
from .summary import interval, prior_line
from .terminal import kit_lines

_CAUTIOUS = " That is cautious: it counts the table against image noise alone, a small part here."
_TITLES = {
    "hypervolume_ratio": "Measured hypervolume ratio",
    "scan_time_ratio": "Measured scan time ratio",
    "predicted_time_vs_present": "Predicted scan time against the present protocol",
    "predicted_time_vs_uniform": "Predicted scan time against the best uniform table",
}


def headline_rows(power: list[PowerRow]) -> list[PowerRow]:
    """The whole structure, under the untailored scheme that most subjects had."""
    rows = [row for row in power if (row.region, row.level) == (WHOLE, ALL_LEVELS)]
    usual = max(
        rows, key=lambda row: (row.better_table_ratio is not None, row.subjects), default=None
    )
    return [row for row in rows if usual and row.scheme == usual.scheme]


def group_verdict(
    power: list[PowerRow], study: Plan | None, unchanged: bool, options: Options
) -> list[str]:
    lines = []
    for fa in (row for row in headline_rows(power)[:1] if row.paired):
        groups = f", or {fa.two_group} in each of two groups" if fa.two_group else ""
        lines.append(
            f"To find a change of {options.change:g} % in FA ({100 * POWER:.0f} times in 100), "
            f"you need {fa.paired} people scanned twice{groups}."
        )
        if fa.paired_better_table:
            groups = f" and {fa.two_group_better_table}" if fa.two_group else ""
            before = fa.two_group or fa.paired or 0
            little = (fa.two_group_better_table or fa.paired_better_table) > 0.85 * before
            lines.append(
                "With the study table, at equal scan time and without any preliminary scan: "
                f"{fa.paired_better_table}{groups}.{_CAUTIOUS if little else ''}"
            )
    if not power:
        lines.append(
            "For the number of subjects needed, run the participant level with --stage validate."
        )
    if study and study.is_kit:
        lines += kit_lines(study, options.output_dir / KIT)
    elif study and study.verdict.kind == LOAD:
        lines.append(
            f"Use the study table (--study-table OUTPUT_DIR/{STUDY_STEM}.json): "
            f"{study.verdict.reason}"
        )
    elif study:
        lines.append(str(study.verdict))
    if study and unchanged:
        lines.append(f"The study table, plan {study.id}, is unchanged; --replan designs it anew.")
    return lines


def _name(row: GroupRow) -> str:
    return "_".join(filter(None, [row.participant_id, row.session_id]))


def kit_warnings(rows: list[GroupRow]) -> Iterator[Notice]:
    """Who did not get the study's one table, and who lay too far from its axis."""
    wrong = [_name(row) for row in rows if row.table_played == "no"]
    far = [f"{_name(row)} ({row.tilt:.0f}°)" for row in rows if row.too_far_off == "yes"]
    kits = sorted({row.validated_plan_id or "" for row in rows if row.table_played})
    if wrong:
        yield Notice("wrong-table", f"The study's table was not played for {listed(wrong)}.")
    if far:
        yield Notice("outside-cone", f"Too far from the table's axis: {listed(far)}.")
    if kits[1:]:
        yield Notice("unlike-tables", f"Values of different kits do not compare: {listed(kits)}.")


def kit_summary(rows: list[GroupRow]) -> list[str]:
    if not (checked := [row for row in rows if row.table_played]):
        return []
    good = sum(row.table_played == "yes" and row.too_far_off == "no" for row in checked)
    return [f"{good} of {len(checked)} sessions played the study's table near enough to its axis."]


def group_lines(record: GroupRecord, prior: PriorRecord | None) -> list[str]:
    lines = [
        f"{title}, {aim}: {ratio.geometric_mean:.3f} ({interval(ratio.ci)}; geometric mean of "
        f"{ratio.subjects} subject(s))."
        for aim, ratios in record.by_aim.items()
        for key, title in _TITLES.items()
        if (ratio := getattr(ratios, key))
    ]
    lines += ["These count the echo time, and not the preliminary scans."] if lines else []
    return lines + ([f"Population prior (group_prior.json): {prior_line(prior)}."] if prior else [])
