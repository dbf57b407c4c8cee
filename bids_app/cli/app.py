"""The ``dwiplan`` command."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...pipeline.core.errors import require
from ...pipeline.core.parallel import available_cores
from ...pipeline.core.settings import (
    T2_PRESETS,
    THRESHOLD_PRESETS,
    CorrectionSettings,
    ReadSettings,
    RegionSettings,
    ScannerSettings,
    Settings,
    Thresholds,
    ValidationSettings,
)
from ..running.environment import require_writable
from ..running.options import Options
from .app_parser import build_parser
from .design_flags import design_settings
from .parsing import from_flags, given, run_command

__all__ = ["main"]


def _settings(arguments: argparse.Namespace) -> Settings:
    design = design_settings(arguments, T2_PRESETS[arguments.anatomy])
    thresholds = replace(THRESHOLD_PRESETS[arguments.anatomy], **given(arguments, Thresholds))
    return Settings(
        read=from_flags(ReadSettings, arguments),
        region=from_flags(RegionSettings, arguments),
        correction=from_flags(
            CorrectionSettings, arguments, reject_outliers=not arguments.keep_outliers
        ),
        thresholds=thresholds,
        design=design,
        validation=from_flags(
            ValidationSettings,
            arguments,
            model="dti" if design.model_name == "dti" else "adti",
            tracking_fa=thresholds.tract_fa
            if arguments.tracking_fa is None
            else arguments.tracking_fa,
        ),
        scanner=from_flags(ScannerSettings, arguments),
        sigma=arguments.noise_sigma,
    )


def _filters(path: Path | None) -> dict[str, dict[str, Any]]:
    """Keys for other programs, such as bold, are ignored, so that one file serves all."""
    from ...pipeline.core.files import read_json

    content = read_json(path) if path else {}
    filters: dict[str, Any] = {key: content[key] for key in ("dwi", "prelim") if key in content}
    require(
        not path or (filters and all(isinstance(query, dict) for query in filters.values())),
        f'{path}: it holds no query for dwi or prelim; write, for example, {{"dwi": {{"run": 1}}}}',
    )
    return filters


def _labels(labels: list[str] | None, prefix: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(label.removeprefix(prefix) for label in labels or ()))


def _absolute(path: Path | None) -> Path | None:
    """Links are kept: the name of an annexed file is its link's."""
    return path and Path(os.path.abspath(path))  # noqa: PTH100


def _options(arguments: argparse.Namespace) -> Options:
    bids_dir, output_dir = arguments.bids_dir.resolve(), arguments.output_dir.resolve()
    work_dir = (arguments.work_dir or output_dir / ".work").resolve()
    for flag, folder in (("OUTPUT_DIR", output_dir), ("-w", work_dir)):
        inside = folder.is_relative_to(bids_dir) and (
            folder == bids_dir or folder.relative_to(bids_dir).parts[0].startswith("sub-")
        )
        require(
            not inside, f"{folder}: this would write among the input data; choose another {flag}"
        )
    return Options(
        bids_dir=bids_dir,
        output_dir=output_dir,
        work_dir=work_dir,
        keep_work=bool(arguments.work_dir or arguments.write_graph or arguments.use_plugin),
        stage=arguments.stage,
        subjects=_labels(arguments.participant_label, "sub-"),
        sessions=_labels(arguments.session_label, "ses-"),
        filters=_filters(arguments.bids_filter_file),
        database_dir=_absolute(arguments.bids_database_dir),
        derivatives=tuple(path.resolve() for path in arguments.derivatives or ()),
        roi_mask=_absolute(arguments.roi_mask),
        validate_bids=not arguments.skip_bids_validation,
        nprocs=arguments.nprocs or available_cores(),
        omp_nthreads=arguments.omp_nthreads,
        memory_gb=arguments.mem,
        plugin_file=_absolute(arguments.use_plugin),
        write_graph=arguments.write_graph,
        stop_on_first_crash=arguments.stop_on_first_crash,
        verbosity=arguments.verbose,
        settings=_settings(arguments),
    )


def _run(arguments: argparse.Namespace) -> int:
    options = _options(arguments)

    from ..derivatives.publish import require_own_folder
    from ..reading.dataset import require_dataset
    from ..running.participant import rebuild_reports, run_participants

    require_own_folder(options.output_dir)
    if arguments.analysis_level == "group":
        from ..running.group import run_group

        return run_group(options)
    if arguments.reports_only:
        return rebuild_reports(options)
    options.settings.correction.require_programs()
    for root in (options.bids_dir, *options.derivatives):
        require_dataset(root)
    require_writable(options.output_dir)
    return run_participants(options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App, and return its exit code."""
    return run_command(build_parser, _run, argv)
