"""What the terminal ends with: six lines at most. The rest is for -v."""

from collections.abc import Collection, Sequence
from pathlib import Path

from ...pipeline.core.notices import Notice, Severity, gravest_first
from ...pipeline.evaluation.decision import DO_NOT_USE, LOAD
from ...pipeline.gradients.formats.vendors import ENDINGS
from ...pipeline.messages.savings import savings_in_words
from ...pipeline.plans.plan import Plan
from ..derivatives.names import KIT_PAGE, KIT_STEM
from ..derivatives.results import PlanResult, SubjectResults
from . import answers, summary
from .fit_summary import scan_line, usability

_SHOWN_WARNINGS = 2


def warning_lines(warnings: Sequence[Notice], verbosity: int = 0) -> list[str]:
    warnings = gravest_first(warnings)
    if verbosity or not warnings:
        return [f"Warning: {warning}" for warning in warnings]
    more = len(warnings) - _SHOWN_WARNINGS
    rest = f" ({more} more in the report, or with -v.)" if more > 0 else ""
    title = "Note" if warnings[0].severity == Severity.REMARK else "Warning"
    return [f"{title}: {' '.join(warnings[:_SHOWN_WARNINGS])}{rest}"]


def plan_lines(
    result: PlanResult, kept: bool = False, caution: str | None = None, with_gain: bool = True
) -> list[str]:
    """With a ``caution``, the table is described, but not offered."""
    plan, verdict = result.plan, result.plan.verdict
    name = f"{result.prefix.partition('_acq-')[0]}, plan {plan.id}{' (unchanged)' if kept else ''}"
    if verdict.kind == DO_NOT_USE:
        return [f"{name}. {verdict}"]
    offered = verdict.kind == LOAD and plan.consoles and not caution
    answer = str(verdict)
    if caution:
        answer = f"{caution} {'' if verdict.kind == LOAD else verdict}".strip()
    return [
        f"{name}. {answer}",
        *filter(None, [answers.gain_line(plan.figures) if with_gain else None]),
        f"{'Load' if offered else 'Table'}: {', '.join(map(str, result.files_to_load))}",
        answers.console_line(plan),
    ]


def closing_lines(
    results: SubjectResults,
    report: Path,
    kept: bool,
    unchanged: Collection[str | None],
    verbosity: int,
) -> list[str]:
    """Of several sessions, the last; the report has them all.

    ``kept`` says that the plan stayed, and ``unchanged`` are the sessions whose fits did.
    """
    lines = []
    for latest in results.plans[-1:]:
        lines += plan_lines(latest, kept, with_gain=not results.validations)
    is_planned = bool(lines)
    fits = sorted(results.fits, key=lambda fit: bool(usability(fit, results).reason))
    if is_planned:  # the console's lines leave room for bad news only
        fits = [fit for fit in fits if usability(fit, results).reason]
    shown = fits if verbosity else fits[-(2 if results.validations else 4) :]
    lines += [
        scan_line(fit, results, fit.session in unchanged) for fit in results.fits if fit in shown
    ]
    for validation in results.validations[-1:]:
        headline, rest = answers.validation_answer(validation)
        named = answers.plan_named(validation, results)
        answer = f"{validation.prefix}. {headline}: {rest} {named}".strip()
        measured = [] if is_planned else filter(None, [answers.measured_line(validation)])
        lines += [answer, *measured]
    warnings = [] if verbosity else warning_lines(answers.subject_warnings(results))
    sessions = results.sessions
    title = "Report, with all sessions" if len(sessions) > 1 else "Report"
    return [*lines, *warnings, f"{title}: {report}"]


def detail_lines(results: SubjectResults) -> list[str]:
    lines = []
    for each in results.plans:
        own = [
            f"Measured: {summary.prior_line(each.measurement)}",
            *summary.design_lines(each.plan.figures),
        ]
        own += [line for console in each.plan.consoles.values() for line in console.console]
        lines += [f"{each.prefix}: plan", *(f"  {line}" for line in own)]
    for validation in results.validations:
        own = summary.validation_lines(validation.record)
        lines += [f"{validation.prefix}: validation", *(f"  {line}" for line in own)]
    return [*lines, *warning_lines(answers.subject_warnings(results), 1)]


def kit_lines(plan: Plan, folder: Path) -> list[str]:
    """What the terminal says of a kit."""
    files = (str(folder / f"{KIT_STEM}{ENDINGS[vendor]}") for vendor in plan.consoles)
    savings = plan.figures.cohort.savings if plan.figures.cohort else None
    return [
        f"Plan {plan.id}. {plan.verdict}",
        *filter(None, [savings_in_words(savings) if savings else None, answers.spread_line(plan)]),
        f"{'Load' if plan.verdict.kind == LOAD else 'Table'}: {', '.join(files)}",
        answers.console_line(plan),
        *warning_lines(
            [w for w in plan.warnings if plan.frame.follows_slices or w.code != "assumed-frame"], 1
        ),
        f"To print: {folder / KIT_PAGE}",
    ]
