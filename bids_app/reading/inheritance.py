"""What a new plan or a validation takes over from a stored plan, unless a flag says otherwise."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...pipeline.core.defaults import overridden, with_defaults
from ...pipeline.core.errors import DwiplanError, require
from ...pipeline.core.files import read_json
from ...pipeline.core.notices import Notice
from ...pipeline.core.records import UsedSettings
from ...pipeline.core.settings import THRESHOLD_PRESETS, RegionSettings, Settings, Thresholds
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan, read_plan
from ..derivatives.names import PLAN, STUDY_STEM
from ..derivatives.results import PlanResult
from ..options import Options
from .reuse import DESIGN_FIELDS, inherited_design, mask_digest, same_scan
from .runs import Run


def _thresholds(used: UsedSettings, anatomy: str, options: Options) -> Thresholds | None:
    """Stored thresholds suit only the anatomy that they were set for."""
    if used.thresholds and used.region and anatomy == used.region.anatomy:
        return overridden(used.thresholds, options.settings.tract_thresholds)
    return options.settings.thresholds


def inherited_settings(plan: Plan | None, options: Options) -> Settings:
    """A validation takes the plan's anatomy, thresholds and way of reading, unless flags differ."""
    own = options.settings
    used = plan.figures.settings if plan else None
    if plan and plan.is_kit and plan.prior.anatomy and "anatomy" not in options.given:
        thresholds = overridden(THRESHOLD_PRESETS[plan.prior.anatomy], own.tract_thresholds)
        region = with_defaults(own.region, anatomy=plan.prior.anatomy)
        return replace(own, region=region, thresholds=thresholds)
    if not (used and used.region and used.read):
        return own
    anatomy = own.region.anatomy if "anatomy" in options.given else used.region.anatomy
    return replace(
        own,
        read=overridden(used.read, own.read),
        region=replace(own.region, anatomy=anatomy),
        thresholds=_thresholds(used, anatomy, options),
    )


@dataclass(frozen=True)
class Planning:
    """What to plan with. ``present`` and ``study`` are those of the flags, or inherited."""

    settings: Settings
    present: Scheme | Path | None
    study: Path | None
    notes: tuple[Notice, ...] = ()


def _for_same_scan(used: UsedSettings, options: Options, new_mask: bool) -> Settings:
    """How the scan was read and measured before, with the flags that are given now."""
    own = options.settings
    if not (used.read and used.region and used.correction and used.thresholds):
        return own
    region = RegionSettings(anatomy=used.region.anatomy) if new_mask else used.region
    region = overridden(region, own.region)
    return replace(
        own,
        read=overridden(used.read, own.read),
        region=region,
        correction=overridden(used.correction, own.correction),
        thresholds=_thresholds(used, region.anatomy, options),
        sigma=own.sigma or used.sigma,
    )


def _turned_from(plan: Path) -> object:
    """The ID of the study's table behind a plan. A damaged plan is named elsewhere."""
    with suppress(DwiplanError):
        return read_json(plan).get("StudyPlanID")
    return None


def _table_in_use(output_dir: Path) -> Path | None:
    """The group level's table, once any subject has been planned with it."""
    path = output_dir / f"{STUDY_STEM}.json"
    with suppress(DwiplanError):
        own = read_plan(path).id
        plans = output_dir.glob(f"sub-*/**/dwi/sub-*_{PLAN}")
        return path if own in map(_turned_from, plans) else None
    return None


def _first_planning(options: Options) -> Planning:
    """A study's subjects all get the study's table, unless a flag asks for another."""
    planning = Planning(options.settings, options.present, options.study_table)
    if options.study_table or not (study := _table_in_use(options.output_dir)):
        return planning
    if options.given & DESIGN_FIELDS or options.settings.design.improve:
        note = Notice(
            "unlike-tables",
            "Other subjects have the study's table, and their values do not compare with this "
            f"one's; give --study-table {study.name} in place of the design flags.",
        )
        return replace(planning, notes=(note,))
    return replace(planning, study=study)


def _replanning(stored: PlanResult, run: Run, mask: Path | None, options: Options) -> Planning:
    """A new plan inherits what was asked for in the one that it replaces."""
    plan, settings = stored.plan, options.settings
    used = plan.figures.settings or UsedSettings()
    if same_scan(stored, run):
        require(
            mask or options.replan or "box" in options.given or not plan.figures.mask_digest,
            f"plan {plan.id} was made with a mask ({stored.measurement.region}); give it again, or "
            "--replan to do without",
        )
        settings = _for_same_scan(used, options, mask_digest(mask) != plan.figures.mask_digest)
    vendors = settings.scanner.vendors or (used.scanner.vendors if used.scanner else ())
    settings = replace(settings, scanner=replace(settings.scanner, vendors=vendors))
    given_before = plan.prior.protocol != stored.measurement.prior().protocol
    present = options.present or (plan.prior.protocol if given_before else None)
    if options.study_table:
        return Planning(settings, present, options.study_table)
    if plan.figures.study_plan_id and not options.given & (DESIGN_FIELDS - {"detect"}):
        return Planning(settings, present, stored.path)
    notes = _first_planning(options).notes if plan.figures.study_plan_id else ()
    return Planning(replace(settings, design=inherited_design(plan, options)), present, None, notes)


def _other_fit_notes(study: Path, options: Options) -> list[Notice]:
    """A study's table is evaluated in the fit that it was designed for, whatever the flags say."""
    designed = read_plan(study).settings
    own = options.settings.design
    return [
        Notice(
            "other-fit",
            f"The study's table was designed for {flag} {getattr(designed, name)}, and its stated "
            f"gain is for that fit, not for {flag} {getattr(own, name)}.",
        )
        for name, flag in (("analysis", "--analysis"), ("fit_with", "--fit-with"))
        if name in options.given and getattr(own, name) != getattr(designed, name)
    ]


def planning_for(
    stored: PlanResult | None, run: Run, mask: Path | None, options: Options
) -> Planning:
    """What to plan a run with, given the plan that it has already, if any."""
    planning = _replanning(stored, run, mask, options) if stored else _first_planning(options)
    notes = _other_fit_notes(planning.study, options) if planning.study else []
    return replace(planning, notes=(*planning.notes, *notes))
