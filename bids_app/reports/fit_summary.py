"""A fitted scan in words and tables: whether it can be used, and its values."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ...pipeline.anatomy.labels import ALL_LEVELS, ALL_TISSUE, WHOLE
from ...pipeline.core.analyses import known_quantities
from ...pipeline.core.notices import Notice, Severity
from ...pipeline.core.wording import label_of, listed, slices_text
from ...pipeline.measurement.records import KitCheck, Quality, RegionValue
from ...pipeline.measurement.usability import LIMITS, Reason, reasons_to_set_aside
from ...pipeline.messages.quality import reasons_text
from ..derivatives.results import FitResult, SubjectResults
from .summary import display_unit

QUALITY_LABELS = {
    "snr": "Signal-to-noise ratio",
    "motion": "Motion per volume (mm)",
    "dropped_fraction": "Dropped slices (%)",
    "shot_noise": "Scatter of slice signals (%)",
    "largest_tilt": "Largest tilt (°)",
    "coverage": "Coverage (%)",
    "mask_offset": "Mask off the cord (mm)",
    "fluid_fraction": "Fluid in the mask (%)",
}


class Usability(NamedTuple):
    """``kind`` is the style of the verdict's box."""

    headline: str
    reason: str
    kind: str


def usability(fit: FitResult, results: SubjectResults) -> Usability:
    """By the rules that the group level applies too."""
    reasons = reasons_to_set_aside(fit.record, fit.values)
    if failure := results.failed_fits.get(fit.session or ""):
        reasons.insert(0, Reason("failed", detail=failure))
    if reasons:
        return Usability("Set this scan aside", reasons_text(reasons), "do-not-use")
    if any(warning.severity <= Severity.ROUGH for warning in fit.record.warnings):
        return Usability("This scan can be used, with warnings", "", "warning")
    return Usability("This scan can be used", "", "load")


def in_display_unit(quantity: str, value: float) -> str:
    return f"{display_unit(quantity)[1] * value:.3f}"


def column_title(quantity: str) -> str:
    label = display_unit(quantity)[0].replace(" diffusivity", "")
    return label[0].upper() + label[1:]


def with_deviation(value: RegionValue) -> str:
    mean = in_display_unit(value.quantity, value.mean)
    return f"{mean} ± {in_display_unit(value.quantity, value.sd)}" if value.sd else mean


def whole_values(values: Iterable[RegionValue]) -> list[RegionValue]:
    """The whole structure over all levels, for each tissue."""
    return [value for value in values if (value.region, value.level) == (WHOLE, ALL_LEVELS)]


def table_rows(values: Iterable[RegionValue]) -> list[list[RegionValue]]:
    """One row for each region, level and tissue, with a value of each quantity."""
    rows: dict[tuple[str, str, str], list[RegionValue]] = {}
    for value in values:
        rows.setdefault((value.region, value.level, value.tissue), []).append(value)
    return list(rows.values())


def scan_line(fit: FitResult, results: SubjectResults, is_unchanged: bool) -> str:
    """What the terminal says of one scan."""
    verdict = usability(fit, results)
    name = f"{fit.prefix}{' (unchanged)' if is_unchanged else ''}"
    if verdict.reason:
        return f"{name}. {verdict.headline}: {verdict.reason}."
    whole = [value for value in whole_values(fit.values) if value.tissue == ALL_TISSUE]
    said = [
        f"{label_of(v.quantity).removesuffix(' diffusivity')} {in_display_unit(v.quantity, v.mean)}"
        for v in whole
    ]
    return f"{name}. {verdict.headline}: {', '.join(said)} (diffusivities in µm²/ms)."


def kit_line(kit: KitCheck) -> str:
    if not kit.played:
        return f"The study's table, plan {kit.plan_id}, was NOT acquired."
    at_most = f", and at most {kit.largest_tilt:.0f}° in a slice" if kit.largest_tilt else ""
    beyond = ""
    if kit.tilted_slices:
        beyond = f" It lay beyond that in {slices_text(kit.tilted_slices)}."
    return (
        f"The study's table, plan {kit.plan_id}, was acquired. The tract lay {kit.tilt:.0f}° from "
        f"its axis{at_most}; up to {kit.max_tilt:g}° will do.{beyond}"
    )


def display_factor(measure: str) -> float:
    """What takes a quality measure to the unit of its label."""
    return 100 if QUALITY_LABELS[measure].endswith("(%)") else 1


def quality_rows(quality: Quality) -> list[tuple[str, str, str]]:
    """Each measure's label, its value, and the limit beyond which a scan is set aside."""
    limits = {limit.measure: limit for limit in LIMITS}
    rows = []
    for measure, label in QUALITY_LABELS.items():
        factor, limit = display_factor(measure), limits.get(measure)
        if (value := getattr(quality, measure)) is not None:
            side = "at least" if limit and limit.is_least else "at most"
            bound = f"{side} {factor * limit.value:g}" if limit else ""
            rows.append((label, f"{factor * value:g}", bound))
    return rows


def noise_floor_remark(values: Iterable[RegionValue]) -> str:
    """A caution on the quantities that noise can dominate, which only a validation checks."""
    quantities = (known_quantities()[name] for name in dict.fromkeys(v.quantity for v in values))
    if not (labels := [each.label for each in quantities if math.isfinite(each.max_bias)]):
        return ""
    return (
        f"The noise floor can dominate {listed(labels)}. Run --stage validate on one scan to "
        "learn whether it does."
    )


def outdated_validations(results: SubjectResults) -> list[Notice]:
    """A warning for each session whose fit and validation were made from unlike inputs."""
    notices = []
    for validation in results.validations:
        means = {(r.scheme, r.region, r.level, r.quantity): r.mean for r in validation.regions}
        pairs = (
            (value.mean, means.get((fit.record.scheme, value.region, value.level, value.quantity)))
            for fit in results.fits
            for value in fit.values
            if fit.session == validation.session and value.tissue == ALL_TISSUE
        )
        if any(theirs and not math.isclose(ours, theirs, rel_tol=1e-4) for ours, theirs in pairs):
            text = (
                f"{validation.prefix} was fitted and validated with different masks or settings. "
                "The study's values are those of the fit; run both stages again to renew the other."
            )
            notices.append(Notice("outdated", text))
    return notices
