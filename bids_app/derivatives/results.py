"""What the output folder holds for a subject. Reports are made from this alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from ...pipeline.core.errors import BadData
from ...pipeline.core.files import read_record
from ..reading.names import PLAN, STATUS, entities_of, figure_folder, log_folder


@dataclass(frozen=True)
class PlanResult:
    prefix: str
    session: str | None
    prior_file: Path
    prior: dict[str, Any]
    design: dict[str, Any]


@dataclass(frozen=True)
class ValidationResult:
    prefix: str
    session: str | None
    record: dict[str, Any]


@dataclass(frozen=True)
class SubjectResults:
    plans: list[PlanResult]
    validations: list[ValidationResult]
    failures: list[str]
    notes: list[str]

    def in_sessions(self, sessions: tuple[str, ...]) -> Self:
        """No sessions means all."""
        return replace(
            self,
            plans=[plan for plan in self.plans if not sessions or plan.session in sessions],
            validations=[
                each for each in self.validations if not sessions or each.session in sessions
            ],
        )


def _read(path: Path, key: str) -> dict[str, Any]:
    record = read_record(path)
    if key not in record:
        raise BadData(
            f"{path}: the key {key} is missing; delete the file and run the subject again"
        )
    return record


def read_results(output_dir: Path, subject: str) -> SubjectResults:
    def found(ending: str) -> list[tuple[str, str | None, Path]]:
        paths = sorted((output_dir / f"sub-{subject}").glob(f"**/dwi/sub-*_{ending}"))
        return [
            (path.name.removesuffix(f"_{ending}"), entities_of(path).get("ses"), path)
            for path in paths
        ]

    plans = []
    for prefix, session, path in found(PLAN):
        prior = path.with_name(f"{prefix}_prior.json")
        if prior.exists():
            plans.append(
                PlanResult(
                    prefix, session, prior, _read(prior, "VoxelCount"), _read(path, "References")
                )
            )
    validations = [
        ValidationResult(prefix, session, _read(path, "Schemes"))
        for prefix, session, path in found("validation.json")
    ]
    status_file = log_folder(output_dir, subject) / STATUS
    status = read_record(status_file) if status_file.exists() else {}
    return SubjectResults(plans, validations, status.get("Failures", []), status.get("Notes", []))


def read_figures(output_dir: Path, subject: str, prefix: str, stage: str) -> dict[str, bytes]:
    start = f"{prefix}_desc-{stage}"
    paths = figure_folder(output_dir, subject).glob(f"{start}*_figure.png")
    return {
        path.name.removeprefix(start).removesuffix("_figure.png"): path.read_bytes()
        for path in paths
    }
