"""The group's results in words, for its page and the terminal."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...pipeline.anatomy.atlas import levels_within
from ...pipeline.anatomy.labels import ALL_LEVELS, ALL_TISSUE, LESION, NORMAL_APPEARING, WHOLE
from ...pipeline.core.notices import Notice
from ...pipeline.core.wording import listed, percent
from ...pipeline.evaluation.decision import LOAD
from ...pipeline.group.outliers import outliers
from ...pipeline.group.power import PowerRow
from ...pipeline.group.scans import StudyScan
from ...pipeline.group.scatter import Observation, by_person, mean_of
from ...pipeline.group.study import Study, ValueKey
from ...pipeline.messages.quality import reasons_text
from ...pipeline.messages.study import inclusion_headline, sample_size_lines, set_aside_lines
from ...pipeline.models.prior import PriorRecord
from ...pipeline.plans.plan import Plan
from ..derivatives.group_records import GroupRecord, GroupRow
from ..derivatives.group_tables import Row, quality_row
from ..derivatives.names import GROUP_QUALITY, GROUP_REGIONS, KIT, STUDY_STEM
from ..options import Options
from ..reading.participants import Participants
from .fit_summary import QUALITY_LABELS, in_display_unit
from .summary import interval, prior_line
from .terminal import kit_lines, warning_lines

_CAUTIOUS = " That is cautious: it counts the table against image noise alone, a small part here."
_TITLES = {
    "hypervolume_ratio": "Measured hypervolume ratio",
    "scan_time_ratio": "Measured scan time ratio in the study's fit",
    "predicted_time_vs_present": "Predicted scan time against the reference protocol",
    "predicted_time_vs_uniform": "Predicted scan time against the best uniform table",
}


def kit_warnings(rows: list[GroupRow]) -> Iterator[Notice]:
    """Who did not get the study's one table, and who lay too far from its axis."""
    wrong = [row.name for row in rows if row.table_played == "no"]
    far = [row.name for row in rows if row.too_far_off == "yes"]
    kits = sorted({row.validated_plan_id or "" for row in rows if row.table_played})
    if wrong:
        yield Notice("wrong-table", f"The study's table was not acquired for {listed(wrong)}.")
    if far:
        yield Notice(
            "outside-cone", f"Too far from the table's axis, in some slices or all: {listed(far)}."
        )
    if kits[1:]:
        yield Notice("unlike-tables", f"Values of different kits do not compare: {listed(kits)}.")


class Series(NamedTuple):
    """The people of one group, in one tissue."""

    group: str | None
    tissue: str

    @property
    def label(self) -> str:
        tissue = None if self.tissue == ALL_TISSUE else self.tissue
        return ", ".join(filter(None, [self.group, tissue])) or "all"


class SeriesRow(NamedTuple):
    """``cells`` hold each quantity's mean and standard deviation over the people."""

    label: str
    people: int
    cells: dict[str, str]


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupPage:
    """All that the group level shows. ``table`` is the one made from the planned subjects."""

    study: Study
    rows: list[GroupRow]
    record: GroupRecord
    power: list[PowerRow]
    prior: PriorRecord | None
    table: Plan | None
    is_table_unchanged: bool
    participants: Participants
    exclusion_files: list[str]
    options: Options

    @cached_property
    def protocol(self) -> str | None:
        """The protocol that is shown: an untailored one if a better table is on offer."""
        counts = Counter(self.study.protocols[scan] for scan in self.study.included)
        improvable = {row.protocol for row in self.power if row.better_table_ratio is not None}
        return max(counts, key=lambda name: (name in improvable, counts[name]), default=None)

    @cached_property
    def observations(self) -> dict[ValueKey, list[Observation]]:
        """The whole structure's included values under that protocol."""
        found = self.study.observations.items()
        return {k: own for k, own in found if (k.protocol, k.region) == (self.protocol, WHOLE)}

    @cached_property
    def level(self) -> str:
        """The span of levels that the study asked for, or else all slices."""
        return next(
            (key.level for key in self.observations if levels_within(key.level)), ALL_LEVELS
        )

    @property
    def place(self) -> str:
        return "the whole structure" + ("" if self.level == ALL_LEVELS else f" at {self.level}")

    def people(self, level: str) -> dict[str, dict[Series, list[list[Observation]]]]:
        """By quantity and series, each person's visits at this level."""
        found: dict[str, dict[Series, list[list[Observation]]]] = {}
        for key, own in self.observations.items():
            for visits in by_person(own) if key.level == level else ():
                series = Series(visits[0].group, key.tissue)
                found.setdefault(key.quantity, {}).setdefault(series, []).append(visits)
        return found

    @cached_property
    def series(self) -> list[Series]:
        """Those to show. Normal-appearing tissue is shown for a group that has lesions."""
        present = {series for own in self.people(self.level).values() for series in own}
        with_lesions = {series.group for series in present if series.tissue == LESION}
        shown = (s for s in present if s.tissue == ALL_TISSUE or s.group in with_lesions)
        order = ALL_TISSUE, NORMAL_APPEARING, LESION
        return sorted(shown, key=lambda series: (series.group or "", order.index(series.tissue)))

    def value_rows(self) -> Iterator[SeriesRow]:
        people = self.people(self.level)
        for series in self.series:
            cells, count = {}, 0
            for quantity, own in people.items():
                means = [mean_of(visits) for visits in own.get(series, [])]
                figures = [np.mean(means)] if means else []
                figures += [np.std(means, ddof=1)] if len(means) > 1 else []
                cells[quantity] = " ± ".join(in_display_unit(quantity, float(x)) for x in figures)
                count = max(count, len(means))
            yield SeriesRow(series.label, count, cells)

    @cached_property
    def main_power(self) -> list[PowerRow]:
        shown = self.protocol, WHOLE, self.level, ALL_TISSUE
        return [
            row for row in self.power if (row.protocol, row.region, row.level, row.tissue) == shown
        ]

    def quality_values(self, measure: str) -> dict[StudyScan, float]:
        qualities = ((s, s.record.quality) for s in self.study.scans if s.record)
        values = ((scan, getattr(quality, measure)) for scan, quality in qualities if quality)
        return {scan: value for scan, value in values if value is not None}

    def standing_out(self, measure: str) -> list[StudyScan]:
        """The scans that break a measure's limit, or that are far worse than their site's."""
        values = self.quality_values(measure)
        broken = [
            s for s in values if any(r.code == measure for r in self.study.decisions[s].reasons)
        ]
        return list(dict.fromkeys([*broken, *outliers(measure, values)]))

    def outlier_lines(self) -> list[str]:
        return [
            f"{label}: {listed([scan.name for scan in scans])}."
            for measure, label in QUALITY_LABELS.items()
            if (scans := self.standing_out(measure))
        ]

    def reason_lines(self) -> list[str]:
        decisions = self.study.decisions.items()
        return [
            f"{s.name}: {reasons_text(own.reasons)}." for s, own in decisions if not own.include
        ]

    def quality_rows(self) -> list[Row]:
        return [quality_row(self.study, scan) for scan in self.study.scans]

    def _sample_size_lines(self) -> list[str]:
        fa = next((row for row in self.main_power if row.quantity == "fa"), None)
        if fa is None:
            return []
        is_cord = all(scan.record and scan.record.anatomy == "cord" for scan in self.study.included)
        lines = sample_size_lines(fa, self.options.kit.change, is_cord)
        better = [count for count in (fa.paired_better_table, fa.two_group_better_table) if count]
        if better:
            is_little = better[-1] > 0.85 * (fa.two_group or fa.paired or 0)
            lines.insert(
                1,
                "With the study table, at equal scan time and without any preliminary scan: "
                f"{listed(list(map(str, better)))}.{_CAUTIOUS if is_little else ''}",
            )
        return lines

    def _comparison_lines(self) -> list[str]:
        if (ratio := self.record.scan_time_ratio) is None:
            return []
        who = f"{ratio.subjects} subjects" if ratio.subjects > 1 else "the one subject"
        return [
            f"In {who} scanned with both tables, the tailored one needed "
            f"{percent(ratio.geometric_mean)} of the scan time."
        ]

    def _table_lines(self) -> list[str]:
        if (table := self.table) is None:
            return []
        if table.is_kit:
            lines = kit_lines(table, self.options.output_dir / KIT)
        elif table.verdict.kind == LOAD:
            flag = f"--study-table OUTPUT_DIR/{STUDY_STEM}.json"
            lines = [f"Use the study table ({flag}): {table.verdict.reason}"]
        else:
            lines = [str(table.verdict)]
        if self.is_table_unchanged:
            lines.append(
                f"The study table, plan {table.id}, is unchanged; --replan designs it anew."
            )
        return lines

    @property
    def has_values(self) -> bool:
        return any(scan.record for scan in self.study.scans)

    @property
    def headline(self) -> str:
        if self.has_values:
            return inclusion_headline(self.study)
        is_better = self.table is not None and self.table.verdict.kind == LOAD
        return "Use the study table" if is_better else "Keep your protocol"

    @cached_property
    def verdict(self) -> list[str]:
        """What follows the headline."""
        if not self.has_values:
            hint = "For values and sample sizes, run the participant level with --stage fit."
            return [hint, *self._table_lines()]
        return [
            *set_aside_lines(self.study),
            *self._sample_size_lines(),
            *self._comparison_lines(),
            *self._table_lines(),
        ]

    @cached_property
    def details(self) -> list[str]:
        lines = [
            f"{title}, {aim}: {ratio.geometric_mean:.3f} ({interval(ratio.ci)}; geometric mean of "
            f"{ratio.subjects} subject(s))."
            for aim, ratios in self.record.by_aim.items()
            for key, title in _TITLES.items()
            if (ratio := getattr(ratios, key))
        ]
        if lines:
            lines.append("These count the echo time, and not the preliminary scans.")
        if self.prior:
            lines.append(f"Population prior (group_prior.json): {prior_line(self.prior)}.")
        return lines

    def terminal_lines(self, report: Path) -> list[str]:
        verbosity = self.options.verbosity
        lines = [*self.details] if verbosity else []
        lines += [f"{self.headline}."] if self.has_values else []
        lines += [*self.verdict, *warning_lines(self.record.warnings, verbosity)]
        if self.has_values:
            lines.append(f"Tables: {report.with_name(GROUP_REGIONS)} and {GROUP_QUALITY}")
        return [*lines, f"Report: {report}"]
