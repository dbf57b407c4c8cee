"""From the flags that dwiplan and dwiplan-dicom share to settings."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...pipeline.core.declarations import field_names
from ...pipeline.core.design_settings import MAX_TENSOR_B, DesignSettings, Hardware
from ...pipeline.core.errors import require
from ...pipeline.core.files import require_file
from ...pipeline.core.kit_settings import KitSettings
from ...pipeline.core.parallel import available_cores
from ...pipeline.core.settings import (
    THRESHOLD_PRESETS,
    CorrectionSettings,
    ReadSettings,
    RegionSettings,
    ScannerSettings,
    Settings,
    Thresholds,
    ValidationSettings,
)
from ..options import Options
from .design_flags import design_settings
from .parsing import from_flags, given, needs


def absolute(path: Path | None) -> Path | None:
    """Links are kept: the name of an annexed file is its link's."""
    return path and Path(os.path.abspath(path))  # noqa: PTH100


def _read_settings(arguments: argparse.Namespace, design: DesignSettings) -> ReadSettings:
    """--max-fit-b limits the study's fit. For kurtosis, the prior's tensor keeps its own limit."""
    read = from_flags(ReadSettings, arguments)
    if design.kind.is_multi_shell and arguments.max_b:
        return replace(read, max_b=min(read.max_b, MAX_TENSOR_B), max_shell_b=read.max_b)
    return read


def settings_of(arguments: argparse.Namespace) -> Settings:
    design, flags = design_settings(arguments), vars(arguments)
    chosen = field_names(DesignSettings, Hardware)
    chosen -= {"max_b", "seed", "fit_with", "detect", "analysis"}
    own_design = "a design of its own; leave out it or --study-table"
    needs(arguments, not arguments.study_table, own_design, *chosen)
    masked = arguments.roi_mask or flags.get("derivatives")
    needs(arguments, masked, "a mask with labels; give --roi-mask", "labels", "each_label")
    atlas = "a Spinal Cord Toolbox label folder; give --regions"
    needs(arguments, masked or flags.get("regions"), atlas, "levels")
    validation = given(arguments, ValidationSettings)
    if {"model", "target"} & set(validation):  # the restricted model is not fitted
        validation["model"] = "dti" if design.model_name == "dti" else "adti"
    region = from_flags(RegionSettings, arguments)
    return Settings(
        read=_read_settings(arguments, design),
        region=region,
        correction=from_flags(CorrectionSettings, arguments),
        thresholds=replace(THRESHOLD_PRESETS[region.anatomy], **given(arguments, Thresholds)),
        design=design,
        validation=ValidationSettings(**validation),
        scanner=from_flags(ScannerSettings, arguments),
        sigma=arguments.sigma,
    )


def options_of(arguments: argparse.Namespace, **settled: Any) -> Options:
    """The call that the flags ask for, with absolute paths. ``settled`` values replace theirs."""
    values = given(arguments, Options)
    values |= {name: absolute(path) for name, path in values.items() if isinstance(path, Path)}
    values["derivatives"] = tuple(path.resolve() for path in arguments.derivatives or ())
    values.setdefault("nprocs", available_cores())
    values["kit"] = from_flags(KitSettings, arguments)
    return Options(**values | settled, settings=settings_of(arguments))


def check_named_files(arguments: argparse.Namespace) -> None:
    """Before any work, and before the subject waits for it."""
    for path in (arguments.roi_mask, vars(arguments).get("regions")):
        if path and not path.is_dir():
            require_file(path)
    if arguments.present or arguments.study_table:
        from ...pipeline.api.table_files import read_table
        from ...pipeline.plans.plan import plan_beside, read_plan

        if arguments.present:
            read_table(arguments.present)
        if arguments.study_table:
            require_file(arguments.study_table)
            require(
                plan_beside(arguments.study_table).suffix == ".json",
                f"{arguments.study_table}: a table alone does not say which axis it is for; give "
                "a kit, or a plan's JSON from the group level or dwiplan-scheme design --json",
            )
            read_plan(arguments.study_table)
