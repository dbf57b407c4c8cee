"""The three answers in plain words: what to scan, did it help, and is the protocol good enough."""

from ...pipeline.anatomy.labels import ALL_LEVELS, WHOLE
from ...pipeline.core.quantities import TENSOR_NAMES
from ...pipeline.core.wording import fit_name, label_of, listed, percent, scan_name
from ...pipeline.design.figures import Figures
from ...pipeline.design.plan import Plan
from ...pipeline.validation.records import RegionRow
from ..derivatives.results import SubjectResults, ValidationResult

VENDOR_NAMES = {"siemens": "Siemens", "ge": "GE", "philips": "Philips"}
_SHORT = {"fa": "FA", "md": "MD", "axial": "axial", "radial": "radial"}


def gain_line(figures: Figures) -> str | None:
    gains, check = figures.improvement, figures.last_check
    if not (gains and check):
        return None
    times = ", ".join(
        f"{_SHORT[name]} {percent(gains[name].scan_time_ratio)}" for name in TENSOR_NAMES
    )
    return (
        f"Scan time needed, against your protocol and fitted by {fit_name(check.fit_with)}: "
        f"{times}."
    )


def measured_line(validation: ValidationResult) -> str | None:
    record = validation.record
    if not (record.improvement and record.comparison) or record.comparison.differences:
        return None
    times = ", ".join(
        f"{_SHORT[name]} {percent(record.improvement[name].scan_time_ratio)}"
        for name in TENSOR_NAMES
    )
    return (
        "Scan time needed, as measured with the fit of "
        f"{fit_name(record.fit_with or 'dipy')}: {times}."
    )


def console_line(plan: Plan) -> str:
    """What to enter, whatever the vendor."""
    table = plan.scheme
    how = "the highest b-value only" if len(table.shells()) > 1 else "one b-value"
    if list(plan.consoles) == ["philips"]:
        return f"Console: directional resolution From File. The file holds {table.describe()}."
    return (
        f"Console: {len(table)} volumes, {how}, {table.b_max:g} s/mm². The file holds "
        f"{table.describe()}."
    )


def whole_rows(validation: ValidationResult) -> list[RegionRow]:
    """The whole structure, under the scheme that the study uses today if there are two."""
    comparison = validation.record.comparison
    rows = [row for row in validation.regions if (row.region, row.level) == (WHOLE, ALL_LEVELS)]
    scheme = comparison.reference if comparison else next((row.scheme for row in rows), None)
    return [row for row in rows if row.scheme == scheme]


def detectable(row: RegionRow) -> str:
    return f"{100 * row.detectable_change / abs(row.mean):.1f} %" if row.mean else "n/a"


def precision_answer(validation: ValidationResult) -> tuple[str, str] | None:
    """The headline, and the rest."""
    rows = whole_rows(validation)
    if not rows:
        return None
    changes = listed([f"{detectable(row)} in {label_of(row.quantity)}" for row in rows])
    thermal = (rows[0].sd_thermal / rows[0].sd) ** 2 if rows[0].sd else 1
    advice = (
        "Most of the scatter is image noise, which a better table or a longer scan reduces."
        if thermal >= 0.5
        else "Most of the scatter comes from pulsation and motion, so cardiac gating may help more "
        "than a better table."
    )
    scheme = validation.record.schemes[rows[0].scheme]
    length = f" of {scheme.volumes} volumes" if scheme.repeats > 1 else ""
    return (
        f"Your protocol can detect a change of {detectable(rows[0])} in FA",
        f"over the whole structure, two scans{length} of one person show a real change beyond "
        f"{changes}, not counting repositioning. {advice}",
    )


def _comparison_answer(validation: ValidationResult) -> tuple[str, str] | None:
    record, comparison = validation.record, validation.record.comparison
    wrong = next((check for check in record.table_check if not check.matches), None)
    if wrong and wrong.kind != "b0-count":
        return "The scanner did not play the plan", wrong.message
    if comparison is None:
        return None
    if comparison.differences:
        return (
            "These scans cannot be compared",
            f"they differ in {'; '.join(comparison.differences)}.",
        )
    what, ratio, limits = "", comparison.scan_time_ratio, comparison.scan_time_ratio_ci
    predicted = ""
    if (gains := record.improvement) and record.named:
        worst = max(record.named, key=lambda name: gains[name].scan_time_ratio or 0)
        gain, what = gains[worst], f" for {label_of(worst)}"
        ratio, limits = gain.scan_time_ratio or ratio, gain.scan_time_ratio_ci
        predicted = f" (predicted: {percent(gain.predicted_scan_time_ratio)})"
    low, high = limits
    headline = "No difference is shown"
    if low is not None and high is not None and not low <= 1 <= high:
        headline = "The new table helped" if high < 1 else "The new table did worse"
    return headline, (
        f"{scan_name(comparison.optimized)} needs {percent(ratio)} of the time of "
        f"{scan_name(comparison.reference)}{what}{predicted}."
    )


def validation_answer(validation: ValidationResult) -> tuple[str, str]:
    scheme = next(iter(validation.record.schemes.values()))
    voxelwise = "Precision was measured", f"in one voxel, FA scatters by {scheme.sd.fa:.3f}."
    return _comparison_answer(validation) or precision_answer(validation) or voxelwise


def plan_named(validation: ValidationResult, results: SubjectResults) -> str:
    """Which plan a validation belongs to."""
    record = validation.record
    if record.plan_id is None:
        return (
            "This result does not say which plan was scanned."
            if record.table_check and record.fit_with is None
            else ""
        )
    if record.plan_id in {plan.id for plan in results.earlier.values()} - {
        p.plan.id for p in results.plans
    }:
        return f"The scans were made with plan {record.plan_id}, an earlier one."
    return f"The scans were made with plan {record.plan_id}."


def subject_warnings(results: SubjectResults) -> list[str]:
    """Each once, the gravest first. What a verdict already says is left out."""
    found = [w for validation in results.validations for w in validation.record.warnings]
    found += [w for v in results.validations if v.region_notes for w in v.region_notes.warnings]
    found += [
        w for each in results.plans for w in (*each.measurement.warnings, *each.plan.warnings)
    ]
    doubts = [each.plan.frame.doubts[0][1:] for each in results.plans if each.plan.frame.doubts]
    return [w for w in dict.fromkeys([*found, *results.notes]) if not any(d in w for d in doubts)]
