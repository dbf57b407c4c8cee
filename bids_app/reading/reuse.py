"""Whether a stored plan stays, and which design the flags ask for in its place."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ...pipeline.anatomy.atlas import atlas_files
from ...pipeline.api.table_files import read_table
from ...pipeline.core.declarations import field_names
from ...pipeline.core.defaults import as_default, is_given, overridden, values_of
from ...pipeline.core.design_settings import DesignSettings, Hardware
from ...pipeline.core.errors import UsageError
from ...pipeline.core.files import file_digest
from ...pipeline.core.records import UsedSettings
from ...pipeline.plans.plan import Plan, read_plan
from ..derivatives.results import PlanResult
from ..options import Options
from .earlier_releases import looks_like_same_mask, looks_like_same_scan
from .runs import Run

# These also serve a validation, or are set by other flags, so alone they ask for no other design.
_SHARED = {"fit_with", "analysis", "max_b", "seed"}
DESIGN_FIELDS = field_names(DesignSettings, Hardware) - _SHARED


def kit_of(options: Options) -> Plan | None:
    """The kit that --study-table names, if it names one."""
    plan = read_plan(options.study_table) if options.study_table else None
    return plan if plan and plan.is_kit else None


def mask_digest(mask: Path | None) -> str | None:
    return file_digest(*(atlas_files(mask) if mask.is_dir() else [mask])) if mask else None


def same_scan(stored: PlanResult, run: Run) -> bool:
    digest = stored.plan.figures.source_digest
    return digest == run.digest if digest else looks_like_same_scan(stored, run)


def inherited_design(plan: Plan, options: Options) -> DesignSettings:
    """The design that was asked for before, with the flags that are given now.

    --improve, --target and another --analysis state a whole design, as does a flag that the
    earlier one has no use for.
    """
    own, stored, given = options.settings.design, plan.settings, options.given
    if given & {"improve", "target"} or ("analysis" in given and own.analysis != stored.analysis):
        return own
    budget = None if given & {"directions", "b0_volumes"} else stored.volumes
    try:
        return overridden(replace(stored, volumes=budget), own)
    except UsageError:
        return own


def _table_choices(settings: DesignSettings) -> dict[str, object]:
    """What shapes a table. Another seed gives a table that is just as good, so it is no reason."""
    return values_of(settings) | {
        "seed": None,
        "volumes": settings.volumes if is_given(settings, "volumes") else None,
    }


def _as_before(wanted: DesignSettings, plan: Plan, given: frozenset[str]) -> DesignSettings:
    """The wanted design, with the plan's values wherever a difference would change no table."""
    stored, protocol = plan.settings, plan.prior.protocol
    # A default that has changed since, or that the scan has set, is no reason to redesign.
    settled: dict[str, Any] = {name: getattr(stored, name) for name in {"detect", "noise"} - given}
    if "t2" not in given:
        settled["hardware"] = replace(wanted.hardware, t2=stored.hardware.t2)
    # With --improve, the protocol's own length is the default budget.
    budgets = {_table_choices(each)["volumes"] for each in (wanted, stored)} - {None}
    if wanted.improve and protocol and budgets <= {len(protocol)} == {len(plan.scheme)}:
        settled["volumes"] = stored.volumes
    return replace(wanted, **settled)


def asks_for_another(plan: Plan, options: Options, strict: bool) -> bool:
    """Whether the flags ask for another table than this plan's.

    Flags that also serve a validation do so only if ``strict``, or beside a design flag.
    """
    given, stored = options.given, plan.settings
    if options.present and plan.prior.protocol != read_table(options.present):
        return True
    if options.study_table:
        other_change = "detect" in given and options.settings.design.detect != stored.detect
        return other_change or plan.figures.study_plan_id != read_plan(options.study_table).shape_id
    if not given & (DESIGN_FIELDS | (_SHARED if strict else set())):
        return False
    if plan.figures.study_plan_id and given & (DESIGN_FIELDS - {"detect"}):
        return True
    try:
        wanted = _as_before(inherited_design(plan, options), plan, given)
    except UsageError:  # the plan's values do not even fit the request
        return True
    return _table_choices(wanted) != _table_choices(stored)


def stays(stored: PlanResult, run: Run, mask: Path | None, options: Options) -> bool:
    """A plan stays while its scan is unchanged, and no flag asks for something else."""
    used = stored.plan.figures.settings or UsedSettings()
    own = options.settings
    another = asks_for_another(stored.plan, options, strict=options.stage == "plan")
    if options.replan or another or not same_scan(stored, run):
        return False
    parts = [
        (used.read, own.read),
        (used.region, own.region),
        (used.correction, replace(own.correction, registration=as_default("auto"))),
        (used.thresholds, own.tract_thresholds),
    ]
    if any(old and overridden(old, new) != old for old, new in parts):
        return False
    if own.sigma not in (None, used.sigma):
        return False
    if mask is None:
        return True
    digest = stored.plan.figures.mask_digest
    return digest == mask_digest(mask) if digest else looks_like_same_mask(stored, mask)
