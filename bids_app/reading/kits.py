"""Which kit a session's scans belong to, even if its flag is forgotten or wrong."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...pipeline.core.errors import DwiplanError
from ...pipeline.core.files import content_lines, read_text
from ...pipeline.core.notices import Notice
from ...pipeline.core.settings import ReadSettings
from ...pipeline.gradients.matching import match_tables
from ...pipeline.plans.plan import Plan, plan_beside, plan_files, read_plan
from ...pipeline.scans.reader import read_frame
from ..derivatives import names
from ..derivatives.results import SubjectResults
from ..options import Options
from .corrected_scans import as_realigned, is_preprocessed
from .reuse import kit_of
from .runs import Run


class Kit(NamedTuple):
    plan: Plan
    path: Path

    def is_acquired_by(self, run: Run, settings: ReadSettings) -> bool:
        if is_preprocessed(run.image) and as_realigned(self.plan, run.protocol):
            return True
        table = self.plan.as_acquired(run.protocol, read_frame(run.files, settings)).scheme
        return match_tables(table, run.protocol).will_do


def given_kit(options: Options) -> Kit | None:
    plan = kit_of(options)
    return Kit(plan, plan_beside(options.study_table)) if plan and options.study_table else None


def edited_files(kit: Kit) -> list[Notice]:
    """A warning for each file beside a kit's plan that no longer holds its table."""
    notes = []
    for path, text in plan_files(kit.plan, kit.path.with_suffix("")).items():
        if path != kit.path and path.is_file() and not _has_numbers_of(read_text(path), text):
            notes.append(
                Notice(
                    "edited-kit",
                    f"{path.name} was edited, and no longer holds the table of plan {kit.plan.id}. "
                    "A scan that was made with it will not match the kit.",
                )
            )
    return notes


def _has_numbers_of(text: str, original: str) -> bool:
    """Comments, line ends and rounding do not count."""
    ours, theirs = (
        [float(n) for _, line in content_lines(each) for n in re.findall(r"-?\d+\.?\d*", line)]
        for each in (text, original)
    )
    return len(ours) == len(theirs) and np.allclose(ours, theirs, atol=1e-3)


def known_kits(output_dir: Path, stored: SubjectResults) -> list[Kit]:
    """The kits that this subject, or any other in the output folder, was fitted by."""
    kits = [Kit(plan, path) for path, plan in stored.earlier.items()]
    for path in sorted(output_dir.glob(f"{names.GROUP_PLANS}/*/scheme.json")):
        with suppress(DwiplanError):
            kits.append(Kit(read_plan(path), path))
    return [kit for kit in kits if kit.plan.is_kit]


def kit_for(
    runs: list[Run], given: Kit | None, known: list[Kit], settings: ReadSettings
) -> Kit | None:
    """The kit that these runs acquired. If they acquired none, the given one is checked."""
    kits = [given, *known] if given else known
    acquired = (kit for kit in kits if any(kit.is_acquired_by(run, settings) for run in runs))
    return next(acquired, given)


def other_kit(own: Kit, given: Kit, session: str) -> Notice:
    return Notice(
        "other-kit",
        f"{session} was acquired with kit {own.plan.id}, and its results stay those of that kit. "
        f"--study-table names kit {given.plan.id}, which was not used for it.",
    )
