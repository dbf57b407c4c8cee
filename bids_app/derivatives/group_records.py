"""The typed content of group.tsv and group.json."""

from ...pipeline.anatomy.labels import ALL_LEVELS, WHOLE
from ...pipeline.core.notices import Notice
from ...pipeline.core.quantities import TENSOR_NAMES
from ...pipeline.core.records import Record, Stored, Value
from ...pipeline.design.figures import measurable
from ...pipeline.design.plan import Plan
from ...pipeline.group.subjects import Across, ratio_across_subjects
from ...pipeline.models.prior import PriorRecord
from .results import PlanResult, SubjectResults, ValidationResult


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
        even = max(gains[name].uniform_scan_time_ratio or 1 for name in named)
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


def _with_validation(row: GroupRow, result: ValidationResult) -> GroupRow:
    record, comparison = result.record, result.record.comparison
    row = row.replace(
        validated_schemes=", ".join(record.schemes),
        validated_plan_id=record.plan_id,
        validated_aim=f"target {record.target} ({record.model}, hypervolume)",
    )
    scheme = comparison.optimized if comparison else next(iter(record.schemes), None)
    whole = {
        r.quantity: r
        for r in result.regions
        if (r.scheme, r.region, r.level) == (scheme, WHOLE, ALL_LEVELS)
    }
    means = {f"mean_{name}": whole[name].mean for name in TENSOR_NAMES if name in whole}
    row = row.replace(**means, sd_fa=whole["fa"].sd if "fa" in whole else None)
    if kit := record.kit:
        played, too_far = ("yes" if x else "no" for x in (kit.played, kit.tilt > kit.max_tilt))
        row = row.replace(table_played=played, tilt=kit.tilt, too_far_off=too_far)
    if comparison is None or comparison.differences:
        return row
    return row.replace(
        hypervolume_ratio=comparison.hypervolume_ratio,
        hypervolume_ratio_low=comparison.hypervolume_ratio_ci[0],
        hypervolume_ratio_high=comparison.hypervolume_ratio_ci[1],
        predicted_hypervolume_ratio=comparison.predicted_hypervolume_ratio,
        scan_time_ratio=comparison.scan_time_ratio,
        success_rate=comparison.success_rate,
        mean_success_ratio=comparison.mean_success_ratio,
    )


def subject_rows(subject: str, results: SubjectResults) -> list[GroupRow]:
    """One for each session."""
    sessions = [p.session for p in results.plans] + [v.session for v in results.validations]
    status = "done" if sessions else "unfinished"
    status = "failed: " + "; ".join(results.failures) if results.failures else status
    rows = {
        name: GroupRow(
            participant_id=f"sub-{subject}", session_id=name and f"ses-{name}", status=status
        )
        for name in sessions or [None]
    }
    for plan in results.plans:
        rows[plan.session] = _with_plan(rows[plan.session], plan)
    for validation in results.validations:
        rows[validation.session] = _with_validation(rows[validation.session], validation)
    return list(rows.values())


def group_record(rows: list[GroupRow], study: Plan | None, warnings: list[Notice]) -> GroupRecord:
    """Gains of different aims are kept apart."""
    done = [row for row in rows if row.status == "done"]
    values: dict[str, dict[str, dict[str, list[float]]]] = {name: {} for name in _MEASURES}
    for row in done:
        for name, by_aim in values.items():
            aim = row.aim if name.startswith("predicted") else row.validated_aim
            if aim and (value := getattr(row, name)):
                by_aim.setdefault(aim, {}).setdefault(row.participant_id, []).append(value)
    aims = dict.fromkeys(aim for by_aim in values.values() for aim in by_aim)
    across = {
        aim: Ratios(
            **{name: ratio_across_subjects(values[name].get(aim, {})) for name in _MEASURES}
        )
        for aim in aims
    }
    if left_out := ", ".join(sorted({row.participant_id for row in rows if row.status != "done"})):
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
