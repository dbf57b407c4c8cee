"""The plan: a table with everything that belongs to it, and its files."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from ..core.design_settings import DesignSettings
from ..core.errors import BadData, damaged
from ..core.geometry import frame_of
from ..core.notices import Notice, Severity, as_notices
from ..core.records import (
    UsedSettings,
    as_rows,
    checked,
    fields_of,
    read_record,
    record_text,
    write_record,
)
from ..core.settings import ScannerSettings
from ..evaluation.decision import Decision, decide
from ..evaluation.records import Figures
from ..gradients.formats import render
from ..gradients.formats.vendors import ENDINGS, Console, consoles_for
from ..gradients.frame import ScannerFrame
from ..gradients.matching import closest_table, closest_turn, in_plane_turns
from ..gradients.scheme import Scheme
from ..messages.cautions import ANALYSIS_CAUTIONS
from ..messages.verdict import Verdict, verdict_on
from ..models.prior import Prior, PriorRecord


class PlanRecord(Figures, frozen=True, kw_only=True):
    """A plan's JSON file. ``given_prior`` is the prior without the margin and the averages."""

    plan_id: str | None = None
    verdict: Verdict | None = None
    given_prior: PriorRecord | None = None
    frame: ScannerFrame | None = None
    scanner: dict[str, Console] | None = None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A table, what it was made from, and what it gains. ``id`` is a short hash of the table.

    Parameters
    ----------
    scheme
        The table, in world RAS and s/mm².
    prior, settings
        What it was designed from. The prior has no margin added.
    figures
        Its gain and price. ``verdict`` says in words what to do.
    consoles
        By vendor: the settings to enter with its file, and what that file assumes.

    Examples
    --------
    >>> from dwiplan.pipeline import DesignSettings, Prior, design_table
    >>> prior = Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1)
    >>> plan = design_table(prior, DesignSettings(target="fa"))
    >>> len(plan.id), plan.verdict.headline, plan.scheme.describe()
    (8, 'Load this file', '30 directions at b = 1000 + 5 b=0')
    """

    scheme: Scheme
    prior: Prior
    settings: DesignSettings
    figures: Figures = field(repr=False, hash=False)
    consoles: dict[str, Console] = field(default_factory=dict, hash=False)

    @property
    def id(self) -> str:
        return self.scheme.id

    @property
    def shape_id(self) -> str:
        """The id of the study's table that this one was turned from, else its own."""
        return self.figures.study_plan_id or self.id

    @property
    def is_kit(self) -> bool:
        """Whether this one table serves every subject of a study, as it is."""
        return self.figures.cohort is not None

    def as_acquired(self, acquired: Scheme, frame: ScannerFrame) -> Self:
        """A kit's plan as a scan in this frame should have acquired it; any other plan as it is.

        A table that turns with the slices may have any signs within them.
        """
        own = self.frame
        turning = (
            own.follows_slices
            or frame.vendor == "ge"
            or (frame.vendor is None and "ge" in self.consoles)
        )
        if not (own.normal_axis and turning):
            return self
        onto = frame.slice_axes.T @ frame_of(own.normal_axis)
        turns = [turn @ onto for turn in in_plane_turns(frame.slice_axes)]
        if not (own.follows_slices or frame.vendor):
            turns.insert(0, np.eye(3))
        turn = closest_turn(self.scheme, turns, acquired)
        return replace(
            self,
            scheme=replace(self.scheme.rotated(turn), frame=None),
            prior=self.prior.rotated(turn),
            figures=self.figures.replace(study_plan_id=self.shape_id),
        )

    @property
    def frame(self) -> ScannerFrame:
        return self.scheme.frame or ScannerFrame.of()

    @property
    def decision(self) -> Decision:
        """Whether to load the table, and on what ground, as codes."""
        return decide(self.figures, self.settings, self.frame)

    @property
    def verdict(self) -> Verdict:
        return verdict_on(self.decision, self.figures, self.frame)

    @property
    def holds_present(self) -> bool:
        """Whether the table is the reference protocol, so that a run with it is an ordinary one."""
        present = self.prior.protocol
        return present is not None and closest_table([self.scheme], [present]) is not None

    @property
    def warnings(self) -> tuple[Notice, ...]:
        assumed = (line for console in self.consoles.values() for line in console.assumptions)
        return tuple(dict.fromkeys([*self.figures.warnings, *as_notices("assumed-frame", assumed)]))

    def wrong_fit(self, analysis: str) -> Notice | None:
        """A warning, if this table needs its own fit and gets that of another analysis."""
        caution = ANALYSIS_CAUTIONS.get(self.settings.kind)
        if self.settings.analysis == analysis or self.holds_present:
            return None
        if caution and caution.severity == Severity.WRONG:
            return Notice("wrong-fit", f"These figures are for --analysis {analysis}. {caution}")
        return None

    def for_scanner(self, scanner: ScannerSettings) -> Self:
        """The same table, with the console settings for these vendors and this position."""
        frame = self.frame.overridden(scanner)
        scheme = replace(self.scheme, frame=frame)
        consoles, missing = consoles_for(scheme, frame, scanner.vendors)
        warnings = [each for each in self.figures.warnings if each.code != "no-scanner-file"]
        if missing:
            warnings.insert(0, Notice("no-scanner-file", f"No scanner file is written: {missing}."))
        figures = self.figures.replace(warnings=tuple(warnings))
        return replace(self, scheme=scheme, consoles=consoles, figures=figures)

    def stored_as(self, stem: str) -> "PlanRecord":
        """The record, for console files whose names start with this."""
        consoles = {v: own.replace(file=stem + ENDINGS[v]) for v, own in self.consoles.items()}
        return replace(self, consoles=consoles).record()

    def record(self) -> PlanRecord:
        used = (self.figures.settings or UsedSettings()).replace(design=self.settings)
        rows = as_rows(self.scheme.stored_rows())
        return PlanRecord(
            **{**fields_of(self.figures), "settings": used, "table_ras": rows},
            plan_id=self.id,
            verdict=self.verdict,
            given_prior=self.prior.record(),
            frame=self.scheme.frame,
            scanner=self.consoles,
        )

    @classmethod
    def of(cls, record: PlanRecord) -> Self:
        if not (record.settings and record.settings.design and record.given_prior):
            raise BadData("it lacks the plan's settings or prior; give the right file")
        scheme = replace(Scheme.from_rows(record.table_ras), frame=record.frame)
        if record.plan_id not in (None, scheme.id):
            raise BadData(
                f"its TableRAS or its PlanID was edited, for the table is not that of plan "
                f"{record.plan_id}; restore the file, and make a new plan for another table"
            )
        own = {name: getattr(record, name) for name in Figures.__struct_fields__}
        return cls(
            scheme=scheme,
            prior=record.given_prior.prior(),
            settings=record.settings.design,
            figures=checked(Figures(**own)),
            consoles=record.scanner or {},
        )


def read_plan(path: str | Path) -> Plan:
    """Read a plan of this or an earlier release.

    Parameters
    ----------
    path
        A ``*_scheme.json``, or any of the table files beside it. Its table is in world RAS.

    Examples
    --------
    >>> from dwiplan.pipeline import Prior, design_table
    >>> plan = design_table(Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1))
    >>> read_plan(write_plan(plan, "plan.json")) == plan
    True
    """
    path = plan_beside(Path(path))
    record = read_record(path, PlanRecord)
    with damaged(path):
        return Plan.of(record)


def plan_beside(path: Path) -> Path:
    """The JSON file that a table file belongs to, if it has one; else the path itself."""
    names = (path.name.removesuffix(ending) for ending in (*ENDINGS.values(), path.suffix))
    plans = (path.with_name(f"{name}.json") for name in names)
    return next((plan for plan in plans if plan.is_file()), path)


def write_plan(plan: Plan, path: str | Path) -> Path:
    """Write a plan as JSON. ``write_table`` writes its table for a scanner.

    Parameters
    ----------
    plan, path
        Directions are stored in world RAS, and b in s/mm².

    Examples
    --------
    >>> from dwiplan.pipeline import Prior, design_table
    >>> plan = design_table(Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1))
    >>> plan.id in write_plan(plan, "plan.json").read_text()
    True
    """
    return write_record(Path(path), plan.record())


def plan_files(plan: Plan, stem: Path) -> dict[Path, str]:
    """The text of each of a plan's files. Console files come first, and the JSON last."""

    def named(ending: str) -> Path:
        return stem.with_name(stem.name + ending)

    files = {named(ENDINGS[v]): render(plan.scheme, None, v).texts[""] for v in plan.consoles}
    files[named(".b")] = render(plan.scheme, None, "mrtrix").texts[""]
    if plan.frame.grid is not None:
        files |= {named(end): text for end, text in render(plan.scheme, None, "fsl").texts.items()}
    return {**files, named(".json"): record_text(plan.stored_as(stem.name))}
