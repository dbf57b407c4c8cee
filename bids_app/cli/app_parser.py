"""The flags of the BIDS App."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from ...pipeline.core.declarations import Group
from .design_flags import add_criterion_flags, add_improve_flags
from .parsing import Parser, count, number


def gigabytes(text: str) -> float:
    """A bare number is megabytes, as in fMRIPrep."""
    size = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)(I?B)?", text.upper())
    if not size or not float(size[1]):
        raise argparse.ArgumentTypeError("give megabytes, or a size such as 8G")
    return float(size[1]) * {"K": 1e-6, "M": 1e-3, "": 1e-3, "G": 1.0, "T": 1e3}[size[2]]


def derivatives_path(text: str) -> Path:
    """fMRIPrep also takes NAME=PATH."""
    return Path(text if Path(text).exists() else re.sub(r"^[\w-]+=", "", text))


def _add_selection(parser: Parser) -> None:
    add = parser.add_argument_group("what to process").add_argument
    add(
        "--stage",
        choices=("auto", "plan", "validate"),
        default="auto",
        help="plan a table from a preliminary scan, validate with repeated scans, or each that "
        "the data allow (default: auto)",
    )
    add(
        "--participant-label",
        "--participant_label",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="with or without sub- (default: all)",
    )
    add(
        "--session-label",
        "--session_label",
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="with or without ses- (default: all)",
    )
    add(
        "--bids-filter-file",
        type=Path,
        metavar="FILE",
        help="JSON of pybids queries: dwi limits the runs, and prelim picks the preliminary one",
    )
    add(
        "--bids-database-dir",
        type=Path,
        metavar="DIR",
        help="a pybids index to reuse; it is created if absent",
    )
    add(
        "--skip-bids-validation",
        "--skip_bids_validation",
        action="store_true",
        help="do not run the BIDS validator",
    )
    add(
        "--replan",
        action="store_true",
        help="plan anew, even if the stored plan or study table would stay",
    )


def add_region_and_correction(parser: Parser) -> None:
    add = parser.add_settings(Group.REGION).add_argument
    add(
        "--roi-mask",
        type=Path,
        metavar="FILE",
        help="the structure, on any grid; with no region, a cord is found automatically",
    )
    add(
        "--derivatives",
        "-d",
        type=derivatives_path,
        nargs="+",
        action="extend",
        metavar="DIR",
        help="folders with masks or label folders (Spinal Cord Toolbox), or preprocessed "
        "scans (QSIPrep)",
    )
    parser.add_settings(Group.CORRECTION, Group.REFERENCES)


def _add_validation(parser: Parser) -> None:
    add = parser.add_settings(Group.VALIDATION).add_argument
    add(
        "--regions",
        type=Path,
        metavar="PATH",
        help="report precision for the labels of a segmentation, or of a Spinal Cord Toolbox label "
        "folder (default: those of the mask)",
    )


def _add_group(parser: Parser) -> None:
    add = parser.add_argument_group("group level").add_argument
    add(
        "--change",
        type=number,
        metavar="PERCENT",
        help="the change that the study must find (default: 5)",
    )
    add(
        "--repositioning",
        type=number,
        metavar="PERCENT",
        help="deviation that a new visit adds to a mean (default: what subjects with several "
        "sessions show, else 0)",
    )


def add_design(parser: Parser) -> None:
    add_improve_flags(parser)
    parser.add_settings(Group.TABLE)
    add_criterion_flags(parser)
    scanner = parser.add_settings(Group.VENDORS, Group.FRAME)
    scanner.add_argument(
        "--study-table",
        type=Path,
        metavar="FILE",
        help="design nothing; turn this plan's table onto the subject's axis",
    )


def add_verbose(add: Callable[..., object]) -> None:
    add(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="print every figure and warning; twice for Nipype's log, and three times to debug",
    )


def _add_running(parser: Parser) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--nthreads",
        "--n-cpus",
        "--n_cpus",
        type=count,
        metavar="N",
        help="cores for all processes and threads (default: those that this job may use)",
    )
    add(
        "--omp-nthreads",
        type=count,
        metavar="N",
        help="most threads for one step (default: the cores per subject, up to 8)",
    )
    add(
        "--mem",
        "--mem-mb",
        "--mem_mb",
        type=gigabytes,
        metavar="SIZE",
        help="memory for all steps that run at once, in MB or such as 8G",
    )
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keeps every step's result, for later runs (default: OUTPUT_DIR/.work, removed on "
        "success)",
    )
    add(
        "--use-plugin",
        "--nipype-plugin-file",
        type=Path,
        metavar="FILE",
        help="YAML with a Nipype plugin and its plugin_args",
    )
    add(
        "--write-graph",
        action="store_true",
        help="write each subject's workflow graph to the work folder",
    )
    add(
        "--stop-on-first-crash",
        action="store_true",
        help="do not go on with other steps and subjects",
    )
    add(
        "--reports-only", action="store_true", help="only rebuild the reports from existing outputs"
    )
    add("--notrack", action="store_true", help="changes nothing: dwiplan never uses the network")
    add_verbose(add)


def build_parser() -> Parser:
    parser = Parser(
        prog="dwiplan",
        usage="dwiplan BIDS_DIR OUTPUT_DIR {participant,group} [flags]",
        description="Tailor a diffusion gradient table to the subject's fibres, and measure what "
        "that gains.",
    )
    parser.add_argument(
        "bids_dir", type=Path, metavar="BIDS_DIR", help="the data set; it is never changed"
    )
    parser.add_argument(
        "output_dir", type=Path, metavar="OUTPUT_DIR", help="for derivatives and reports"
    )
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="group summarises the participants in OUTPUT_DIR",
    )
    parser.add_version()
    groups = (
        _add_selection,
        add_region_and_correction,
        add_design,
        _add_validation,
        _add_group,
        _add_running,
    )
    for add in groups:
        add(parser)
    parser.feature(
        "--participant-label", "--stage", "--improve", "--shells", "--fit-with", "--study-table",
        "--scanner", "--anatomy", "--roi-mask", "--derivatives", "--regions", "-v",
    )  # fmt: skip
    return parser
