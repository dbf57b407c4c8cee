"""What a stored plan decides: whether it stays, and the settings that its validation inherits."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...pipeline.anatomy.labels import atlas_files
from ...pipeline.api.tables import read_table
from ...pipeline.core.defaults import values_of, with_given
from ...pipeline.core.design_settings import DesignSettings, Hardware
from ...pipeline.core.files import file_digest
from ...pipeline.core.records import UsedSettings
from ...pipeline.core.settings import Settings, Thresholds
from ...pipeline.design.plan import Plan, read_plan
from ...pipeline.gradients.scheme import tensor_volumes
from ..derivatives.results import PlanResult
from ..options import Options
from .runs import Run

S = TypeVar("S")
# These also serve a validation, or are set by other flags, so alone they ask for no other design.
_SHARED = {"fit_with", "analysis", "max_b", "seed"}
DESIGN_FIELDS = {
    field.name for kind in (DesignSettings, Hardware) for field in fields(kind)
} - _SHARED


def mask_digest(mask: Path | None) -> str | None:
    return file_digest(*(atlas_files(mask) if mask.is_dir() else [mask])) if mask else None


def _overridden(stored: S, own: S, given: frozenset[str]) -> S:
    """The stored settings, with the values of the flags that were given."""
    return with_given(stored, **{name: getattr(own, name) for name in given & set(values_of(own))})


def _same_scan(stored: PlanResult, run: Run) -> bool:
    figures, measured = stored.plan.figures, stored.measurement.prior()
    if figures.source_digest:
        return figures.source_digest == run.digest
    # A plan without a digest: its name, its table and its slices have to do.
    grid = stored.plan.frame.affine
    placed = grid is not None and np.allclose(grid, run.storage.affine, atol=1e-3)
    table = measured.protocol
    played = (
        table is not None
        and len(table) == len(run.protocol)
        and np.allclose(table.rows(), run.protocol.rows(), atol=1e-4)
    )
    return figures.sources == run.uris and placed and played


def _same_design(plan: Plan, options: Options) -> bool:
    wanted, stored = options.settings.design, plan.settings
    if "detect" not in options.given:  # a default that has changed since is no reason to redesign
        wanted = with_given(wanted, detect=stored.detect)
    if options.study_table:
        return (
            wanted.detect == stored.detect
            and plan.figures.study_plan_id == read_plan(options.study_table).id
        )
    if options.present and plan.prior.protocol != read_table(options.present):
        return False
    if not options.given & DESIGN_FIELDS:
        shared = options.given - ({"fit_with", "analysis"} if options.stage != "plan" else set())
        return values_of(_overridden(stored, wanted, shared)) == values_of(stored)
    if wanted.improve and not (wanted.counts_given or wanted.volumes) and plan.prior.protocol:
        wanted = replace(
            wanted, volumes=int(tensor_volumes(plan.prior.protocol, wanted.max_b).sum())
        )
    return values_of(wanted) == values_of(stored) and not plan.figures.study_plan_id


def stays(stored: PlanResult, run: Run, mask: Path | None, options: Options) -> bool:
    """A plan stays while its scan is unchanged, and no flag asks for something else."""
    used, own, given = (
        stored.plan.figures.settings or UsedSettings(),
        options.settings,
        options.given,
    )
    if options.replan or not _same_scan(stored, run) or not _same_design(stored.plan, options):
        return False
    parts = [
        (used.read, own.read),
        (used.region, own.region),
        (used.correction, own.correction),
        (used.thresholds, own.tract_thresholds),
    ]
    if any(old and _overridden(old, new, given - {"registration"}) != old for old, new in parts):
        return False
    if own.sigma not in (None, used.sigma):
        return False
    known = stored.plan.figures.mask_digest
    return mask is None or (
        known == mask_digest(mask)
        if known
        else stored.measurement.region.startswith(f"mask {mask.name}")
    )


def inherited_settings(plan: Plan | None, options: Options) -> Settings:
    """A validation takes the plan's anatomy, thresholds and way of reading, unless flags differ."""
    own, used = options.settings, plan.figures.settings if plan else None
    if not (used and used.region and used.read):
        return own
    anatomy = own.region.anatomy if "anatomy" in options.given else used.region.anatomy
    thresholds: Thresholds | None = own.thresholds
    if anatomy == used.region.anatomy and used.thresholds:
        thresholds = _overridden(used.thresholds, own.tract_thresholds, options.given)
    return replace(
        own,
        read=_overridden(used.read, own.read, options.given),
        region=replace(own.region, anatomy=anatomy),
        thresholds=thresholds,
    )
