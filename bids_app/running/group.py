"""The group level: one table, one report and a population prior, from the subjects' outputs."""

import sys
from typing import Any

from ...pipeline.core.errors import DwiplanError, NothingMatched
from ...pipeline.core.files import plain, tsv_text, write_atomic, write_record
from ...pipeline.models.prior import Prior, read_prior
from ...pipeline.validation.group import population_prior, ratio_across_subjects
from ..derivatives.results import SubjectResults, read_results
from ..reading.dataset import subjects_in
from ..reports.pages import render_page
from ..reports.summary import group_lines
from .environment import scratch_folder
from .options import Options
from .participant import say, select_subjects


def _plan_columns(prior: dict[str, Any], design: dict[str, Any]) -> dict[str, Any]:
    return {
        "manufacturer": prior.get("SourceMetadata", {}).get("Manufacturer"),
        **{f"axis_{name}": value for name, value in zip("ras", prior["AxisRAS"], strict=True)},
        "cone_angle": prior["ConeAngle"],
        "axial_diffusivity": prior["AxialDiffusivity"],
        "radial_diffusivity": prior["RadialDiffusivity"],
        "sigma": prior["Sigma"],
        "voxel_count": prior["VoxelCount"],
        "b_value": design["BValue"],
        "predicted_time_vs_present": design["References"]["Present"]["ScanTimeRatio"],
        "predicted_time_vs_uniform": design["References"]["Uniform"]["ScanTimeRatio"],
    }


def _validation_columns(record: dict[str, Any]) -> dict[str, Any]:
    columns = {"validated_schemes": ", ".join(record["Schemes"])}
    if not (comparison := record.get("Comparison")):
        return columns
    return {
        **columns,
        "hypervolume_ratio": comparison["HypervolumeRatio"],
        "hypervolume_ratio_low": comparison["HypervolumeRatioCI"][0],
        "hypervolume_ratio_high": comparison["HypervolumeRatioCI"][1],
        "predicted_hypervolume_ratio": comparison["PredictedHypervolumeRatio"],
        "scan_time_ratio": comparison["ScanTimeRatio"],
        "success_rate": comparison["SuccessRate"],
        "mean_success_ratio": comparison["MeanSuccessRatio"],
    }


def _rows(subject: str, results: SubjectResults) -> list[dict[str, Any]]:
    """One row per session."""
    sessions: dict[str | None, dict[str, Any]] = {}
    for plan in results.plans:
        sessions.setdefault(plan.session, {}).update(_plan_columns(plan.prior, plan.design))
    for validation in results.validations:
        sessions.setdefault(validation.session, {}).update(_validation_columns(validation.record))
    status = (
        "failed: " + "; ".join(results.failures)
        if results.failures
        else "done"
        if sessions
        else "unfinished"
    )
    return [
        {
            "participant_id": f"sub-{subject}",
            "session_id": session and f"ses-{session}",
            "status": status,
            **columns,
        }
        for session, columns in (sessions or {None: {}}).items()
    ]


def _across(rows: list[dict[str, Any]], column: str) -> dict[str, Any] | None:
    values: dict[str, list[float]] = {}
    for row in rows:
        if row.get(column) and row["status"] == "done":
            values.setdefault(row["participant_id"], []).append(row[column])
    return ratio_across_subjects(values)


def run_group(options: Options) -> int:
    """A subject whose last run failed is listed, but left out of the statistics."""
    output, code = options.output_dir, 0
    rows: list[dict[str, Any]] = []
    priors: dict[str, list[Prior]] = {}
    warnings, targets = [], set()
    for subject in select_subjects(output, subjects_in(output), options.subjects):
        try:
            results = read_results(output, subject).in_sessions(options.sessions)
            if results.plans and not results.failures:
                priors[subject] = [read_prior(plan.prior_file) for plan in results.plans]
            targets |= {(v.record["Model"], v.record["Target"]) for v in results.validations}
        except DwiplanError as error:
            print(f"dwiplan: error: sub-{subject}: {error}", file=sys.stderr)
            results, code = SubjectResults([], [], [str(error)], []), code or error.exit_code
        rows += _rows(subject, results)
    if not any(row["status"] == "done" for row in rows):
        raise NothingMatched(
            f"{output}: it holds no finished subject; run the participant level first"
        )
    if left_out := sorted({row["participant_id"] for row in rows if row["status"] != "done"}):
        warnings.append(f"Failed or unfinished, and left out: {', '.join(left_out)}.")
    if len(targets) > 1:
        warnings.append(
            "Subjects were validated for different models or targets, so their hypervolume "
            "ratios do not compare."
        )
    prior = {**population_prior(priors).record(), "Subjects": len(priors)} if priors else None
    record = plain(
        {
            "Subjects": len({row["participant_id"] for row in rows if row["status"] == "done"}),
            "HypervolumeRatio": _across(rows, "hypervolume_ratio"),
            "ScanTimeRatio": _across(rows, "scan_time_ratio"),
            "PredictedTimeVsPresent": _across(rows, "predicted_time_vs_present"),
            "PredictedTimeVsUniform": _across(rows, "predicted_time_vs_uniform"),
            "Warnings": warnings,
        }
    )
    if prior:
        write_record(output / "group_prior.json", prior)
    write_atomic(output / "group.tsv", tsv_text(rows))
    write_record(output / "group.json", record)
    lines = group_lines(record, plain(prior))
    with scratch_folder(output):
        from ..reports.validation_figures import draw_group

        page = render_page("group", draw_group(rows), rows=rows, lines=lines, warnings=warnings)
    say("\n".join([*lines, *warnings, f"Report: {write_atomic(output / 'group.html', page)}"]))
    return code
