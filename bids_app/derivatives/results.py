"""What the output folder holds for a subject. Reports are made from this alone."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import msgspec

from ...pipeline.anatomy.measure import Measurement
from ...pipeline.core.errors import DwiplanError
from ...pipeline.core.files import read_tsv
from ...pipeline.core.notices import Notice
from ...pipeline.core.records import Stored, read_record
from ...pipeline.measurement.records import FitRecord, RegionValue
from ...pipeline.plans.plan import Plan, read_plan
from ...pipeline.scans.runs import entities_of
from ...pipeline.validation.records import RegionNotes, RegionRow, ValidationRecord
from . import names


class Status(Stored, frozen=True, kw_only=True):
    """How the subject's last run went.

    ``failed_fits`` says why a session could not be fitted, until it has been. Its key is the
    session's label, or "" in a data set without sessions.
    """

    failures: tuple[str, ...]
    notes: tuple[Notice, ...]
    failed_fits: dict[str, str] = msgspec.field(default_factory=dict)


@dataclass(frozen=True)
class PlanResult:
    """A session's current plan."""

    prefix: str
    session: str | None
    path: Path
    plan: Plan
    measurement: Measurement

    @property
    def finished(self) -> bool:
        """The console file comes first, and the maps and figures later."""
        return not self.path.with_name(names.UNFINISHED).exists()

    @property
    def files_to_load(self) -> list[Path]:
        files = [self.path.with_name(console.file) for console in self.plan.consoles.values()]
        return files or [self.path.with_suffix(".b")]


@dataclass(frozen=True)
class ValidationResult:
    prefix: str
    session: str | None
    record: ValidationRecord
    regions: list[RegionRow]
    region_notes: RegionNotes | None


@dataclass(frozen=True)
class FitResult:
    """One scan's results of the fit stage."""

    prefix: str
    session: str | None
    folder: Path
    record: FitRecord
    values: list[RegionValue]


@dataclass(frozen=True)
class SubjectResults:
    """``earlier`` are the plans that were replaced, by their JSON files."""

    plans: list[PlanResult] = field(default_factory=list)
    earlier: dict[Path, Plan] = field(default_factory=dict)
    validations: list[ValidationResult] = field(default_factory=list)
    failures: tuple[str, ...] = ()
    notes: tuple[Notice, ...] = ()
    fits: list[FitResult] = field(default_factory=list)
    failed_fits: dict[str, str] = field(default_factory=dict)

    def all_plans(self) -> list[Plan]:
        """The current ones first."""
        return [*(result.plan for result in self.plans), *self.earlier.values()]

    @property
    def sessions(self) -> list[str | None]:
        """Those that have any result."""
        found = [p.session for p in self.plans] + [v.session for v in self.validations]
        return sorted({*found, *(fit.session for fit in self.fits)}, key=lambda name: name or "")

    def in_sessions(self, sessions: tuple[str, ...]) -> Self:
        """No sessions means all."""
        return replace(
            self,
            plans=[plan for plan in self.plans if not sessions or plan.session in sessions],
            validations=[v for v in self.validations if not sessions or v.session in sessions],
            fits=[fit for fit in self.fits if not sessions or fit.session in sessions],
            failed_fits={
                k: v for k, v in self.failed_fits.items() if not sessions or k in sessions
            },
        )


def _found(output_dir: Path, subject: str, ending: str) -> list[Path]:
    return sorted((output_dir / f"sub-{subject}").glob(f"**/dwi/sub-*_{ending}"))


def plan_paths(output_dir: Path, subject: str) -> tuple[list[Path], list[Path]]:
    """The current plans and the earlier ones. Of several in one folder, the newest is current."""
    paths = _found(output_dir, subject, names.PLAN)
    newest = {path.parent: path for path in sorted(paths, key=lambda path: path.stat().st_mtime)}
    earlier = [path for path in paths if path not in newest.values()]
    earlier += sorted(
        (output_dir / f"sub-{subject}").glob(f"**/dwi/{names.EARLIER_PLANS}/[!.]*/scheme.json")
    )
    return sorted(newest.values()), earlier + _found(output_dir, subject, names.SCANNED_PLAN)


def _plan(path: Path) -> PlanResult:
    prefix = path.name.removesuffix(f"_{names.PLAN}")
    measurement = read_record(path.with_name(f"{prefix}_{names.PRIOR}"), Measurement)
    return PlanResult(prefix, entities_of(path).get("ses"), path, read_plan(path), measurement)


def _validation(path: Path) -> ValidationResult:
    prefix = path.name.removesuffix(f"_{names.VALIDATION}")
    table = path.with_name(f"{prefix}_{names.REGIONS}")
    notes = table.with_suffix(".json")
    return ValidationResult(
        prefix,
        entities_of(path).get("ses"),
        read_record(path, ValidationRecord),
        read_tsv(table, RegionRow) if table.exists() else [],
        read_record(notes, RegionNotes) if notes.exists() else None,
    )


def _fit(path: Path) -> FitResult:
    prefix = path.name.removesuffix(f"_{names.QUALITY}")
    values = read_tsv(path.with_name(f"{prefix}_{names.REGION_VALUES}"), RegionValue)
    record = read_record(path, FitRecord)
    return FitResult(prefix, entities_of(path).get("ses"), path.parent, record, values)


def read_fits(output_dir: Path, subject: str, strict: bool = True) -> list[FitResult]:
    fits = []
    for path in _found(output_dir, subject, names.QUALITY):
        with suppress(*(() if strict else (DwiplanError,))):
            fits.append(_fit(path))
    return fits


def read_status(output_dir: Path, subject: str) -> Status:
    path = names.log_folder(output_dir, subject) / names.STATUS
    return read_record(path, Status) if path.exists() else Status(failures=(), notes=())


def read_results(output_dir: Path, subject: str, strict: bool = True) -> SubjectResults:
    """Unless ``strict``, damaged files are passed over: a new run is about to replace them."""
    results = SubjectResults(fits=read_fits(output_dir, subject, strict))
    current, earlier = plan_paths(output_dir, subject)
    lenient = () if strict else (DwiplanError,)
    for path in current:
        with suppress(*lenient):
            results.plans.append(_plan(path))
    for path in earlier:
        with suppress(DwiplanError):
            plan = read_plan(path)
            if path.parent.name != "dwi" or plan.id not in {p.id for p in results.all_plans()}:
                results.earlier[path] = plan
    for path in _found(output_dir, subject, names.VALIDATION):
        with suppress(*lenient):
            results.validations.append(_validation(path))
    if not strict:
        return results
    status = read_status(output_dir, subject)
    return replace(
        results, failures=status.failures, notes=status.notes, failed_fits=status.failed_fits
    )


def read_figures(output_dir: Path, subject: str, prefix: str, stage: str) -> dict[str, bytes]:
    start = f"{prefix}_desc-{stage}"
    paths = names.figure_folder(output_dir, subject).glob(f"{start}*_figure.png")
    return {
        path.name.removeprefix(start).removesuffix("_figure.png"): path.read_bytes()
        for path in paths
    }
