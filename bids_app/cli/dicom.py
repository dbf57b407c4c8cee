"""The ``dwiplan-dicom`` command."""

import argparse
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...pipeline.core.declarations import Group, Range, check_declared, setting
from ...pipeline.core.errors import MissingInput, UsageError, require
from ..environment import require_posix, require_writable, workplace
from ..options import Options
from .app_parser import add_planning
from .app_settings import check_named_files, options_of
from .parsing import Parser, from_flags, needs, run_command

__all__ = ["main"]


def label(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]+", name := text.removeprefix("sub-")):
        raise argparse.ArgumentTypeError("a label has letters and digits only")
    return name


# fmt: off
@dataclass(frozen=True, kw_only=True)
class _Export:
    watch: bool = setting(False, "wait for series, and plan or check each as it ends")
    subject: str | None = setting(
        None, "for the person in the scanner", usually="the next free number", type=label,
        metavar="LABEL")
    series: str | None = setting(
        None, "the preliminary scan, by number or by a part of its title", metavar="NUMBER",
        usually="the only one; with --watch, the first, and a number holds for one exam")
    quiet_time: float = setting(
        5.0, "with --watch: a series whose headers give no count is complete after this long "
        "without a new file, or 1.5 times a volume's time if that is longer", within=Range(0),
        metavar="SECONDS")
    since: float = setting(
        60.0, "with --watch: older files are left unread", within=Range(0), metavar="MINUTES")
    ignore_counts: bool = setting(
        False, "take a series as it is, although its headers promise more images")

    def __post_init__(self) -> None:
        check_declared(self)
# fmt: on


def build_parser() -> Parser:
    parser = Parser(
        prog="dwiplan-dicom",
        usage="dwiplan-dicom DICOM_DIR OUTPUT_DIR [--watch] [--subject LABEL] [flags]",
        description="Convert a scanner's export, plan from its preliminary scan, and check that "
        "later scans acquired the plan.",
    )
    parser.add_argument(
        "dicom_dir", type=Path, metavar="DICOM_DIR", help="in any layout; it is never changed"
    )
    parser.add_argument(
        "output_dir", type=Path, metavar="OUTPUT_DIR", help="gets the folders bids and plans"
    )
    parser.add_version()
    parser.add_all(_Export, "the export")
    add_planning(parser)
    parser.add_settings(Group.TERMINAL)
    parser.feature(
        "--watch --subject --series --improve --shells --analysis --study-table --scanner "
        "--anatomy --roi-mask -v",
        "\n  dwiplan-dicom /mnt/export out --watch --subject 01 --improve fa --shells 2\n",
    )
    return parser


def _options(arguments: argparse.Namespace, output: Path) -> Options:
    """The command line is not logged: an export's folder is often named after the person."""
    needs(arguments, arguments.watch, "--watch", "quiet_time", "since")
    needs(arguments, False, "repeated scans; give it to dwiplan --stage validate", "registration")
    return options_of(
        arguments,
        bids_dir=output / "bids",
        output_dir=output / "plans",
        work_dir=output / ".work",
        command=("dwiplan-dicom",),
        stage="plan",
        validate_bids=False,
    )


def _check_places(export: Path, options: Options) -> None:
    from ..reading.dataset import require_dataset, require_own_folder

    if not export.is_dir():
        raise MissingInput("DICOM_DIR: no such folder; check the path, or the container's mounts")
    written = (options.bids_dir, options.output_dir, options.work_dir)
    require(
        not any(path.is_relative_to(export) or export.is_relative_to(path) for path in written),
        "this would write into DICOM_DIR; choose another OUTPUT_DIR",
    )
    for root in options.derivatives:
        require_dataset(root)
    require_own_folder(options.output_dir)
    options.settings.correction.require_programs()
    require_writable(options.output_dir.parent)


def _serve(asked: _Export, export: Path, options: Options, began: float) -> int:
    from ..dicom.conversion import converter
    from ..dicom.handler import SeriesHandler
    from ..dicom.inbox import Inbox
    from ..dicom.register import Register
    from ..dicom.watching import convert_once, watch

    converter()
    path = options.output_dir.with_name(".subjects.json")
    register = Register(path, options.bids_dir, options.output_dir)
    handler = SeriesHandler(options, register, asked.subject, asked.series, not asked.ignore_counts)
    if not asked.watch:
        return convert_once(export, handler)
    oldest = began - 60 * asked.since
    if asked.subject:
        began = max(register.awaited_since(asked.subject, began), oldest)
    return watch(Inbox(export, oldest, began), handler, asked.quiet_time)


def _run(arguments: argparse.Namespace) -> int:
    began = time.time()
    require_posix()
    from filelock import FileLock, Timeout

    export = arguments.dicom_dir.resolve()
    output = arguments.output_dir.resolve()
    options = _options(arguments, output)
    asked = from_flags(_Export, arguments)
    check_named_files(arguments)
    _check_places(export, options)
    try:
        with FileLock(output / ".lock", blocking=False), workplace(options.work_dir, keep=False):
            return _serve(asked, export, options, began)
    except Timeout:
        raise UsageError(f"{output}: another dwiplan-dicom is using it; end that first") from None


def main(argv: Sequence[str] | None = None) -> int:
    """Convert and plan, and return the exit code."""
    return run_command(build_parser, _run, argv)
