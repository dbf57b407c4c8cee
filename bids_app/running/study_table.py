"""A study's table. Subjects may be scanning it already, so it changes only on request."""

from dataclasses import replace
from typing import Any, NamedTuple

from ...pipeline.api.design import design_table
from ...pipeline.api.study import design_study
from ...pipeline.api.table_files import read_table, timed_like
from ...pipeline.core.defaults import given_names, only, overridden
from ...pipeline.core.design_settings import DesignSettings
from ...pipeline.core.errors import DwiplanError
from ...pipeline.core.files import update_file
from ...pipeline.core.notices import Notice
from ...pipeline.group.subjects import study_prior
from ...pipeline.models.prior import Prior
from ...pipeline.plans.plan import Plan, plan_files, read_plan
from ...workflows.progress import design_progress, progress_bar
from ..derivatives.names import GROUP_PLANS, KIT, STUDY_STEM
from ..derivatives.results import SubjectResults
from ..options import Options
from ..reading.reuse import DESIGN_FIELDS, asks_for_another, inherited_design
from .kit import stored_kit, write_kit


class StudyTable(NamedTuple):
    plan: Plan
    unchanged: bool
    warnings: list[Notice]


def _first_settings(results: dict[str, SubjectResults], options: Options) -> DesignSettings:
    """The design flags; else the subjects' own --improve, if they share one; else --improve."""
    asked = options.settings.design
    if options.given & DESIGN_FIELDS or asked.improve:
        return asked
    own = [result.plan.settings for each in results.values() for result in each.plans]
    fit: dict[str, Any] = {
        name: getattr(asked, name) for name in {"fit_with", "seed"} & options.given
    }
    if len({replace(settings, volumes=None) for settings in own}) == 1 and own[0].improve:
        return replace(own[0], **fit)
    kept = only(own[0], "hardware", "cone_margin", "averages", "max_b", "detect", "analysis")
    return replace(kept, improve=(), **fit)


def _write(plan: Plan, earlier: Plan | None, options: Options) -> None:
    """A study may be using the earlier one, so that is kept."""
    files = plan_files(plan, options.output_dir / STUDY_STEM)
    if earlier and earlier.id != plan.id:
        files = (
            plan_files(earlier, options.output_dir / GROUP_PLANS / earlier.id / "scheme") | files
        )
    for target, text in files.items():
        update_file(target, text)


def _mixed_study(plan: Plan, results: dict[str, SubjectResults]) -> list[Notice]:
    """A warning, if some subjects have a study's table and not all have this one."""
    shapes = {
        f"sub-{s}": p.plan.figures.study_plan_id for s, own in results.items() for p in own.plans
    }
    others = [subject for subject, shape in shapes.items() if shape not in (None, plan.id)]
    warning = Notice(
        "unlike-tables",
        f"{', '.join(others[:5])}{' and others' if others[5:] else ''} got an earlier study table, "
        f"and their values do not compare with those of plan {plan.id}; group_plans keeps it.",
    )
    return [warning] if others else []


def study_table(
    priors: dict[str, list[Prior]], results: dict[str, SubjectResults], options: Options
) -> StudyTable:
    """The stored table, unless a design flag or --replan asks for another."""
    stored, path = None, options.output_dir / f"{STUDY_STEM}.json"
    if path.exists():
        try:
            stored = read_plan(path)
        except DwiplanError:
            if not options.replan:  # only that may replace a damaged table
                raise
    if stored and not options.replan and not asks_for_another(stored, options, strict=True):
        return StudyTable(stored, True, _mixed_study(stored, results))
    prior = study_prior(priors)
    settings = inherited_design(stored, options) if stored else _first_settings(results, options)
    present = read_table(options.present) if options.present else None
    scanned = {each.protocol.describe() for own in priors.values() for each in own if each.protocol}
    if stored and stored.prior.protocol and stored.prior.protocol.describe() not in scanned:
        present = present or stored.prior.protocol  # it came from --present
    with design_progress(prior, settings) as progress:
        plan = design_table(
            prior, settings, present=present, threads=options.nprocs, progress=progress
        )
    _write(plan, stored, options)
    return StudyTable(plan, False, _mixed_study(plan, results))


def _asks_for_another_kit(stored: Plan, options: Options) -> bool:
    if options.follow_slices and not stored.frame.follows_slices:
        return True
    if given_names(options.kit) - {"change"}:
        return True
    is_asked = options.given - {"shells"} or options.present  # --fixed-table itself sets the shells
    return bool(is_asked) and asks_for_another(stored, options, strict=True)


def fixed_table(
    priors: dict[str, list[Prior]], results: dict[str, SubjectResults], options: Options
) -> StudyTable:
    """The stored kit, unless a flag asks for another. Each subject's first session counts."""
    folder = options.output_dir / KIT
    asked = options.settings.design
    scanner = options.settings.scanner
    stored = None if options.replan else stored_kit(folder)
    if stored and not _asks_for_another_kit(stored, options):
        if not set(scanner.vendors) <= set(stored.consoles):
            stored = stored.for_scanner(
                replace(scanner, vendors=(*stored.consoles, *scanner.vendors))
            )
            stored = write_kit(stored, folder)
        return StudyTable(stored, True, [])
    hardware = results[next(iter(priors))].plans[0].plan.settings.hardware
    present, kit = None, options.kit
    if options.present:
        present = read_table(options.present)
        kit = timed_like(kit, options.present, len(present))
    with progress_bar("designing", log_seconds=3) as progress:
        plan = design_study(
            {f"sub-{subject}": own[0] for subject, own in priors.items()},
            replace(asked, hardware=overridden(hardware, asked.hardware)),
            follow_slices=options.follow_slices,
            present=present,
            kit=kit,
            scanner=scanner,
            threads=options.nprocs,
            progress=progress,
        )
    plan = write_kit(plan, folder)
    return StudyTable(plan, False, [w for w in plan.warnings if w.code == "left-out"])
