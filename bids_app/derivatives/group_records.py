"""The typed content of group.tsv and group.json."""

from collections.abc import Collection

from ...pipeline.anatomy.labels import ALL_LEVELS, ALL_TISSUE, WHOLE
from ...pipeline.core.notices import Notice
from ...pipeline.core.quantities import TENSOR_NAMES
from ...pipeline.core.records import Record, Stored, Value
from ...pipeline.core.scenarios import Scenario
from ...pipeline.evaluation.records import measurable
from ...pipeline.group.scans import StudyScan
from ...pipeline.group.subjects import Across, ratio_across_subjects
from ...pipeline.models.prior import PriorRecord
from ...pipeline.plans.plan import Plan
from .results import PlanResult, SubjectResults, ValidationResult
from .study_scans import listed_sessions, session_failure


class GroupPrior(PriorRecord, frozen=True, kw_only=True):
    subjects: int


class GroupRow(Value, frozen=True, kw_only=True):
    """One session. ``aim`` and ``validated_aim`` say what its ratios are ratios of."""

    participant_id: str
    session_id: str | None
    status: str
    manufacturer: str | None = None
    axis_r: float | None = None
    axis_a: float | None = None
    axis_s: float | None = None
    cone_angle: float | None = None
    axial_diffusivity: float | None = None
    radial_diffusivity: float | None = None
    sigma: float | None = None
    voxel_count: int | None = None
    b_value: float | None = None
    predicted_time_vs_present: float | None = None
    predicted_time_vs_uniform: float | None = None
    validated_schemes: str | None = None
    hypervolume_ratio: float | None = None
    hypervolume_ratio_low: float | None = None
    hypervolume_ratio_high: float | None = None
    predicted_hypervolume_ratio: float | None = None
    scan_time_ratio: float | None = None
    success_rate: float | None = None
    mean_success_ratio: float | None = None
    plan_id: str | None = None
    aim: str | None = None
    verdict: str | None = None
    fitted_time_vs_present: float | None = None
    validated_plan_id: str | None = None
    validated_aim: str | None = None
    table_played: str | None = None
    tilt: float | None = None
    too_far_off: str | None = None
    # The whole structure's means in the study's fit, and FA's standard deviation in one pass.
    mean_fa: float | None = None
    mean_md: float | None = None
    mean_axial: float | None = None
    mean_radial: float | None = None
    sd_fa: float | None = None

    @property
    def name(self) -> str:
        return "_".join(filter(None, [self.participant_id, self.session_id]))


class Ratios(Record, frozen=True, kw_only=True):
    hypervolume_ratio: Across | None
    scan_time_ratio: Across | None
    predicted_time_vs_present: Across | None
    predicted_time_vs_uniform: Across | None


_MEASURES = Ratios.__struct_fields__


class GroupRecord(Stored, frozen=True, kw_only=True):
    """A ratio is given at the top only if all subjects had one aim."""

    subjects: int
    hypervolume_ratio: Across | None
    scan_time_ratio: Across | None
    predicted_time_vs_present: Across | None
    predicted_time_vs_uniform: Across | None
    by_aim: dict[str, Ratios]
    study_plan_id: str | None
    warnings: tuple[Notice, ...]


def _with_plan(row: GroupRow, result: PlanResult) -> GroupRow:
    prior, plan = result.measurement, result.plan
    settings, figures, gains = plan.settings, plan.figures, plan.figures.improvement
    present, uniform = (figures.references[name].scan_time_ratio for name in ("Present", "Uniform"))
    named = measurable(settings.named, gains or {})
    fitted = max(gains[name].scan_time_ratio for name in named) if gains and named else None
    aim = f"target {settings.target} ({settings.model_name}, {figures.criterion})"
    if settings.improve and gains and fitted:
        even = max(gains[name].scenarios.get(Scenario.UNIFORM) or 1 for name in named)
        present, uniform = fitted, fitted / even
        aim = f"improve {' '.join(settings.improve)} ({settings.fit_with})"
    return row.replace(
        manufacturer=(prior.source_metadata or {}).get("Manufacturer"),
        axis_r=prior.axis_ras[0],
        axis_a=prior.axis_ras[1],
        axis_s=prior.axis_ras[2],
        cone_angle=prior.cone_angle,
        axial_diffusivity=prior.axial_diffusivity,
        radial_diffusivity=prior.radial_diffusivity,
        sigma=prior.sigma,
        voxel_count=prior.voxel_count,
        b_value=figures.b_value,
        predicted_time_vs_present=present,
        predicted_time_vs_uniform=uniform,
        plan_id=plan.id,
        aim=aim,
        verdict=plan.verdict.kind,
        fitted_time_vs_present=fitted,
    )


def _with_scan(row: GroupRow, scan: StudyScan) -> GroupRow:
    """The session's values and its check against the kit, as group_regions.tsv has them."""
    if (record := scan.record) is None:
        return row
    whole = {
        value.quantity: value
        for value in scan.values
        if (value.region, value.level, value.tissue) == (WHOLE, ALL_LEVELS, ALL_TISSUE)
    }
    means = {f"mean_{name}": whole[name].mean for name in TENSOR_NAMES if name in whole}
    sd = whole["fa"].sd if "fa" in whole else None
    row = row.replace(
        **means,
        sd_fa=sd and sd * record.passes**0.5,
        manufacturer=row.manufacturer or (record.source_metadata or {}).get("Manufacturer"),
    )
    if (kit := record.kit) is None:
        return row
    played, too_far = ("yes" if x else "no" for x in (kit.played, kit.is_too_far_off))
    return row.replace(
        validated_plan_id=kit.plan_id, table_played=played, tilt=kit.tilt, too_far_off=too_far
    )


def _with_validation(row: GroupRow, result: ValidationResult) -> GroupRow:
    record, comparison = result.record, result.record.comparison
    aim = f"target {record.target} ({record.model}, hypervolume)"
    if not record.suits_tensor:
        aim = f"improve {' '.join(record.named or ())} ({record.analysis})"
    stated = record.stated_gain
    row = row.replace(
        validated_schemes=", ".join(record.schemes),
        validated_plan_id=record.plan_id,
        validated_aim=aim,
        scan_time_ratio=stated.scan_time_ratio if stated else None,
    )
    if comparison is None or comparison.differences or not record.suits_tensor:
        return row
    return row.replace(
        hypervolume_ratio=comparison.hypervolume_ratio,
        hypervolume_ratio_low=comparison.hypervolume_ratio_ci[0],
        hypervolume_ratio_high=comparison.hypervolume_ratio_ci[1],
        predicted_hypervolume_ratio=comparison.predicted_hypervolume_ratio,
        success_rate=comparison.success_rate,
        mean_success_ratio=comparison.mean_success_ratio,
    )


def _session_row(subject: str, session: str | None, results: SubjectResults) -> GroupRow:
    status = "done" if session in results.sessions else "unfinished"
    if failure := session_failure(results, session):
        status = f"failed: {failure}"
    name = f"ses-{session}" if session else None
    row = GroupRow(participant_id=f"sub-{subject}", session_id=name, status=status)
    for plan in (each for each in results.plans if each.session == session):
        row = _with_plan(row, plan)
    for validation in (each for each in results.validations if each.session == session):
        row = _with_validation(row, validation)
    return row


def subject_rows(subject: str, results: SubjectResults, scans: list[StudyScan]) -> list[GroupRow]:
    """One for each session. Of a session's several scans, a tailored one gives its values."""
    rows = []
    for session in listed_sessions(results):
        row = _session_row(subject, session, results)
        own = [scan for scan in scans if scan.record and scan.session == row.session_id]
        tailored = [scan for scan in own if scan.record and scan.record.is_tailored]
        rows.append(_with_scan(row, (tailored or own)[0]) if own else row)
    return rows


def group_record(
    rows: list[GroupRow],
    set_aside: Collection[tuple[str, str | None]],
    study: Plan | None,
    warnings: list[Notice],
) -> GroupRecord:
    """Gains of different aims are kept apart. Sessions that are ``set_aside`` measure none."""
    done = [row for row in rows if row.status == "done"]
    values: dict[str, dict[str, dict[str, list[float]]]] = {name: {} for name in _MEASURES}
    for row in done:
        for name, by_aim in values.items():
            is_included = (row.participant_id, row.session_id) not in set_aside
            measured_aim = row.validated_aim if is_included else None
            aim = row.aim if name.startswith("predicted") else measured_aim
            if aim and (value := getattr(row, name)):
                by_aim.setdefault(aim, {}).setdefault(row.participant_id, []).append(value)
    aims = dict.fromkeys(aim for by_aim in values.values() for aim in by_aim)
    across = {
        aim: Ratios(
            **{name: ratio_across_subjects(values[name].get(aim, {})) for name in _MEASURES}
        )
        for aim in aims
    }
    if left_out := ", ".join(row.name for row in rows if row.status != "done"):
        text = f"Failed or unfinished, and left out: {left_out}."
        warnings = [Notice("left-out", text), *warnings]
    if any(len(by_aim) > 1 for by_aim in values.values()):
        text = "The subjects had different targets, so their gains are kept apart."
        warnings = [*warnings, Notice("unlike-aims", text)]
    return GroupRecord(
        subjects=len({row.participant_id for row in done}),
        **{
            name: getattr(across[next(iter(by_aim))], name) if len(by_aim) == 1 else None
            for name, by_aim in values.items()
        },
        by_aim=across,
        study_plan_id=study.id if study else None,
        warnings=tuple(warnings),
    )
