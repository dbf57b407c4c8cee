"""The ``dwiplan`` command."""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import product
from pathlib import Path

from ...pipeline.core.declarations import field_names
from ...pipeline.core.design_settings import DesignSettings, Hardware
from ...pipeline.core.errors import require
from ...pipeline.core.files import read_json
from ...pipeline.core.kit_settings import KitSettings
from ...pipeline.core.notices import Notice
from ...pipeline.core.settings import ScannerSettings, ValidationSettings
from ..environment import require_posix, require_writable, workplace
from ..options import Options, Query
from .app_parser import build_parser
from .app_settings import check_named_files, options_of
from .parsing import needs, run_command

__all__ = ["main"]


def _filters(path: Path | None) -> dict[str, Query]:
    """Keys for other programs, such as bold, are ignored, so that one file serves all."""
    content = read_json(path) if path else {}
    wanted = [key for key in ("dwi", "prelim") if key in content]
    filters: dict[str, Query] = {
        key: query for key in wanted if isinstance(query := content[key], dict)
    }
    require(
        not path or (filters and len(filters) == len(wanted)),
        f'{path}: it holds no query for dwi or prelim; write, for example, {{"dwi": {{"run": 1}}}}',
    )
    return filters


def _labels(labels: list[str] | None, prefix: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(label.removeprefix(prefix) for label in labels or ()))


def _idle_flags(arguments: argparse.Namespace) -> tuple[Notice, ...]:
    """One command line often serves every stage, so flags of another stage are only named."""
    design = field_names(DesignSettings, Hardware, ScannerSettings)
    design |= {"present"}
    validation = field_names(ValidationSettings) | {"regions", "registration", "max_b"}
    fit = {"analysis", "fit_with", "seed", "levels", "combine", "regions", "registration", "max_b"}
    fit |= {"keep_rim"}
    idle = {"change", "repositioning", "exclusions", "group_column", "site_column"}
    where = "at the participant level"
    if arguments.analysis_level == "group":
        idle, where = (validation - design) | {"study_table"}, "at the group level"
    elif arguments.stage not in (None, "auto"):
        used = {"plan": design, "fit": fit, "validate": validation}[arguments.stage]
        idle |= (design | validation) - used
        where = f"with --stage {arguments.stage}"
    flags = [flag for name, flag in arguments.typed.items() if name in idle]
    return (Notice("idle-flag", f"No effect {where}: {', '.join(flags)}."),) if flags else ()


def _options(arguments: argparse.Namespace) -> Options:
    needs(arguments, arguments.derivatives, "--derivatives", "use_moco", "atlas")
    of_a_kit = field_names(KitSettings) - {"change"}
    needs(arguments, arguments.analysis_level == "group", "the group level", "fixed_table")
    needs(arguments, arguments.fixed_table, "--fixed-table", "follow_slices", *of_a_kit)
    return options_of(
        arguments,
        bids_dir=arguments.bids_dir.resolve(),
        output_dir=arguments.output_dir.resolve(),
        work_dir=(arguments.work_dir or arguments.output_dir / ".work").resolve(),
        command=arguments.words,
        keep_work=bool(arguments.work_dir or arguments.write_graph or arguments.plugin_file),
        subjects=_labels(arguments.subjects, "sub-"),
        sessions=_labels(arguments.sessions, "ses-"),
        filters=_filters(arguments.filter_file),
        notes=_idle_flags(arguments),
    )


def _require_apart_from_input(options: Options) -> None:
    output = options.output_dir
    written = {
        "OUTPUT_DIR": output,
        "-w": options.work_dir,
        "--bids-database-dir": options.database_dir,
    }
    roots = {options.bids_dir, *options.derivatives} - ({output} - {options.bids_dir})
    for (flag, folder), root in product(written.items(), roots):
        if folder and folder.is_relative_to(root):
            require(
                folder != root and not folder.relative_to(root).parts[0].startswith("sub-"),
                f"{folder}: this would write among the input data; choose another {flag}",
            )


def _require_inputs_kept(options: Options) -> None:
    """A file of this subject's results would be replaced while it is still an input."""
    for path in (options.roi_mask, options.regions):
        ours = (
            path
            and path.is_relative_to(options.output_dir)
            and path.name.endswith(
                ("desc-region_mask.nii.gz", "desc-tract_mask.nii.gz", "desc-validation_mask.nii.gz")
            )
        )
        require(not ours, f"{path}: this run would replace it; copy it out of OUTPUT_DIR first")


def _participants(options: Options) -> int:
    """The validator starts first, and runs while the libraries load."""
    from ..reading.dataset import require_dataset, select_subjects
    from ..reading.validator import BidsCheck

    options.settings.correction.require_programs()
    _require_inputs_kept(options)
    for root in (options.bids_dir, *options.derivatives):
        require_dataset(root)
    require_writable(options.output_dir)
    with workplace(options.work_dir, options.keep_work) as scratch, ExitStack() as stack:
        subjects = select_subjects(options.bids_dir, options.subjects)
        bids_check = None
        if options.validate_bids:
            bids_check = BidsCheck(options.bids_dir, subjects, scratch)
            stack.callback(bids_check.stop)
        from ..running.participant import run_participants

        return run_participants(options, bids_check)


def _run(arguments: argparse.Namespace) -> int:
    require_posix()
    options = _options(arguments)
    _require_apart_from_input(options)

    from ..reading.dataset import require_own_folder, select_subjects

    require_own_folder(options.output_dir)
    check_named_files(arguments)
    if arguments.analysis_level == "participant" and not arguments.reports_only:
        return _participants(options)
    select_subjects(options.output_dir, options.subjects)
    with workplace(options.work_dir, options.keep_work):
        from ..running.group import run_group
        from ..running.participant import rebuild_reports

        return (run_group if arguments.analysis_level == "group" else rebuild_reports)(options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App, and return its exit code."""
    return run_command(build_parser, _run, argv)
