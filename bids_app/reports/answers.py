"""The three answers in plain words: what to scan, did it help, and is the protocol good enough."""

from collections.abc import Collection, Mapping

from ...pipeline.anatomy.labels import ALL_LEVELS, WHOLE
from ...pipeline.core.analyses import ANALYSES
from ...pipeline.core.by_quantity import ByQuantity
from ...pipeline.core.notices import Notice, gravest_first
from ...pipeline.core.quantities import ANGLE, CHANGES, DIFFUSIVITY, stated_changes
from ...pipeline.core.wording import (
    fit_name,
    label_of,
    listed,
    percent,
    purpose,
    ratio_for,
    scan_name,
)
from ...pipeline.evaluation.records import Figures, FinalEvaluation, Gain, measurable
from ...pipeline.messages.costs import (
    echo_advice,
    protocol_name,
    what_is_counted,
)
from ...pipeline.messages.scenarios import BEYOND_THE_MEAN, SCENARIO_NAMES
from ...pipeline.plans.plan import Plan
from ...pipeline.validation.records import MeasuredGain, RegionRow
from ..derivatives.results import SubjectResults, ValidationResult
from .fit_summary import kit_line, outdated_validations

_NOT_COMPARED = "These scans cannot be compared"
HELPED = "The new table helped"
MEASURED_COSTS = "TE and TR count as scanned; no preliminary scan is counted."
VENDOR_NAMES = {"siemens": "Siemens", "ge": "GE", "philips": "Philips"}


def _ratio_in_words(gain: Gain | MeasuredGain) -> str:
    if isinstance(gain, Gain):
        return gain.in_words
    measurable = gain.measurable is not False
    return ratio_for(gain.scan_time_ratio, gain.change) if measurable else "not measurable"


def _ratios_in_words(gains: Mapping[str, Gain | MeasuredGain]) -> str:
    """Each quantity's deciding ratio, with the change that it is for."""
    return ", ".join(
        f"{short_label(name)} {_ratio_in_words(gain)}"
        for name, gain in gains.items()
        if name != ANGLE.name
    )


def short_label(name: str) -> str:
    return label_of(name).removesuffix(" diffusivity")


def gain_line(figures: Figures) -> str | None:
    gains, check = figures.improvement, figures.last_check
    if not (gains and check):
        return None
    tracts = [f"{name} {percent(t.scan_time_ratio)}" for name, t in (figures.tracts or {}).items()]
    worst = " at worst" if len(check.detect) > 1 or tracts else ""
    rival = protocol_name(figures)
    by_tract = f" By tract: {listed(tracts)}." if tracts else ""
    return (
        f"Scan time needed{worst}, against {rival} and fitted by "
        f"{fit_name(check.fit_with, check.analysis)}: {_ratios_in_words(gains)}.{by_tract} "
        f"{what_is_counted(figures)}"
    )


def spread_line(plan: Plan) -> str | None:
    """How a cohort's table fares beyond its mean, in the slowest quantity that it is meant for."""
    gains = plan.figures.improvement or ByQuantity({})
    if not (named := measurable(plan.settings.named, gains)):
        return None
    name = max(named, key=lambda name: gains[name].scan_time_ratio)
    ratios = ((gains[name].scenarios.get(each), SCENARIO_NAMES[each]) for each in BEYOND_THE_MEAN)
    said = [f"{percent(ratio)} {words}" for ratio, words in ratios if ratio]
    needs = f"{label_of(name)} needs {percent(gains[name].scan_time_ratio)} of the scan time"
    return f"Volume for volume, {needs} over all people; it needs {listed(said)}." if said else None


def shown_changes(gains: Mapping[str, Gain | MeasuredGain], detect: Collection[str]) -> list[str]:
    """The columns of the first screen: what is looked for, and that tissue's other changes."""
    known = {change for gain in gains.values() for change in gain.by_change or ()}
    return [change for change in CHANGES if change in known & stated_changes(detect)]


def tissue_line(check: FinalEvaluation) -> str:
    """Which tissue a plan's figures assume."""
    white = check.white_matter
    if white is None or check.detect == (DIFFUSIVITY,):
        return (
            "These figures assume a Gaussian tensor that is scaled, which suits muscle. In white "
            "matter, several b-values gain less."
        )
    source = "measured" if white.axon_share_measured else "assumed"
    return (
        f"These figures are for simulated white matter with {percent(white.axon_share)} of its "
        f"water in axons ({source}). The changes are models of disease."
    )


def measured_line(validation: ValidationResult) -> str | None:
    record = validation.record
    if not (record.improvement and record.comparison) or record.comparison.differences:
        return None
    return (
        "Scan time needed, as measured and fitted by "
        f"{fit_name(record.fit_with or 'dipy', record.analysis)}: "
        f"{_ratios_in_words(record.improvement)}. {MEASURED_COSTS}"
    )


def console_line(plan: Plan) -> str:
    """What to enter, whatever the vendor."""
    table = plan.scheme
    how = "the highest b-value only" if len(table.shells()) > 1 else "one b-value"
    rest = f"{echo_advice(plan.figures)} The file holds {table.describe()}."
    rest += " Set every average to 1." if plan.is_kit else ""
    if list(plan.consoles) == ["philips"]:
        return f"Console: directional resolution From File. {rest}"
    return f"Console: {len(table)} volumes, {how}, {table.b_max:g} s/mm². {rest}"


def whole_rows(validation: ValidationResult) -> list[RegionRow]:
    """The whole structure, under the scheme that the study uses today if there are two."""
    comparison = validation.record.comparison
    rows = [row for row in validation.regions if (row.region, row.level) == (WHOLE, ALL_LEVELS)]
    scheme = comparison.reference if comparison else next((row.scheme for row in rows), None)
    lost = validation.record.unmeasurable.get(scheme or "", ())
    return [row for row in rows if row.scheme == scheme and row.quantity not in lost]


def detectable(row: RegionRow) -> str:
    if not (row.mean and row.detectable_change):
        return "n/a"
    return f"{100 * row.detectable_change / abs(row.mean):.1f} %"


def _advice(row: RegionRow) -> str:
    """Only a figure that tells image noise from pulsation can say which to fight."""
    if not (row.sd and row.sd_thermal):
        return "The scans were denoised, so image noise and pulsation cannot be told apart."
    if (row.sd_thermal / row.sd) ** 2 >= 0.5:
        return "Most of the scatter is image noise, which a better table or a longer scan reduces."
    return (
        "Most of the scatter comes from pulsation and motion. Cardiac gating may reduce it, and a "
        "table that reacts more strongly to a change still helps."
    )


def precision_answer(validation: ValidationResult) -> tuple[str, str] | None:
    """The headline, and the rest."""
    rows = [row for row in whole_rows(validation) if row.sd]
    notes = validation.region_notes
    if not rows:
        reasons = [*(notes.withheld.values() if notes else ()), validation.record.withheld]
        return ("Precision cannot be measured", f"{reasons[0]}.") if reasons[0] else None
    changes = listed([f"{detectable(row)} in {label_of(row.quantity)}" for row in rows])
    scheme = validation.record.schemes[rows[0].scheme]
    length = f" of {scheme.volumes} volumes" if scheme.repeats > 1 else ""
    return (
        f"Your protocol can detect a change of {detectable(rows[0])} in FA",
        f"over the whole structure, two scans{length} of one person show a real change beyond "
        f"{changes}, not counting repositioning. {_advice(rows[0])}",
    )


def _comparison_answer(validation: ValidationResult) -> tuple[str, str] | None:
    record, comparison = validation.record, validation.record.comparison
    wrong = next((check for check in record.table_check if not check.matches), None)
    if wrong and wrong.kind != "b0-count":
        return "The scanner did not acquire the plan", wrong.message
    if comparison is None:
        several = record.withheld and len(record.schemes) > 1
        return (_NOT_COMPARED, f"{record.withheld}.") if several else None
    if comparison.differences:
        return _NOT_COMPARED, f"they differ in {'; '.join(comparison.differences)}."
    if (stated := record.stated_gain) is None:
        return _NOT_COMPARED, "the study's fit gave no values to compare."
    what, predicted = "", ""
    ratio, limits = stated.scan_time_ratio, stated.interval
    if stated.quantity and record.improvement:
        gain = record.improvement[stated.quantity]
        what = f" {purpose(stated.quantity, gain.change)}"
        whose = " for the kit's whole cohort" if record.kit else ""
        predicted = f" (predicted{whose}: {percent(gain.predicted_scan_time_ratio)})"
    low, high = limits
    headline = "No difference is shown"
    if low is not None and high is not None and not low <= 1 <= high:
        headline = HELPED if high < 1 else "The new table did worse"
    return headline, (
        f"{scan_name(comparison.optimized)} needs {percent(ratio)} of the time of "
        f"{scan_name(comparison.reference)}{what}{predicted}, without any preliminary scan."
    )


def validation_answer(validation: ValidationResult) -> tuple[str, str]:
    scheme = next(iter(validation.record.schemes.values()))
    voxelwise = "Precision was measured", f"in one voxel, FA scatters by {scheme.sd.fa or 0:.3f}."
    return _comparison_answer(validation) or precision_answer(validation) or voxelwise


def plan_named(validation: ValidationResult, results: SubjectResults) -> str:
    """Which plan a validation belongs to."""
    record = validation.record
    if record.kit:
        return kit_line(record.kit)
    if record.plan_id is None:
        is_unsaid = record.table_check and record.fit_with is None
        return "This result does not say which plan was scanned." if is_unsaid else ""
    earlier = {plan.id for plan in results.earlier.values()} - {p.plan.id for p in results.plans}
    remark = ", an earlier one" if record.plan_id in earlier else ""
    return f"The scans were made with plan {record.plan_id}{remark}."


def subject_warnings(results: SubjectResults) -> list[Notice]:
    """Each once, the gravest first. What a verdict already says is left out."""
    found = [w for fit in results.fits for w in fit.record.warnings]
    found += outdated_validations(results)
    found += [w for validation in results.validations for w in validation.record.warnings]
    found += [w for v in results.validations if v.region_notes for w in v.region_notes.warnings]
    found += [
        w for each in results.plans for w in (*each.measurement.warnings, *each.plan.warnings)
    ]
    found = [w for w in found if w.code != "searched-further"]
    analyses = {v.record.analysis for v in results.validations}
    analyses |= {fit.record.analysis for fit in results.fits}
    analyses |= {each.plan.settings.analysis for each in results.plans}
    if all(ANALYSES[name].is_multi_shell for name in analyses):
        found = [w for w in found if w.code != "tensor-shells"]
    for doubts in filter(None, (each.plan.frame.doubts for each in results.plans)):
        said = (
            {"no-scanner-file", "bvec", "unclear-gain"} if len(doubts) == 1 else {"no-scanner-file"}
        )
        found = [w for w in found if w.code not in said]
    return gravest_first([*found, *results.notes])
