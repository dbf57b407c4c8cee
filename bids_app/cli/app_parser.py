"""The flags of the BIDS App."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

from ...pipeline.core.settings import (
    ANATOMIES,
    EDDY_CORRECTIONS,
    ESTIMATORS,
    MASK_POSITIONS,
    REGISTRATIONS,
    VENDORS,
    VOXEL_SELECTIONS,
)
from .design_flags import (
    add_b0_threshold,
    add_criterion_flags,
    add_frame_flags,
    add_improve_flags,
    add_table_flags,
)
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


def add_region(parser: Parser) -> None:
    add = parser.add_argument_group("region and thresholds").add_argument
    add(
        "--anatomy",
        choices=ANATOMIES,
        default="cord",
        help="presets for thresholds and correction (default: cord)",
    )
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
    add(
        "--roi-box",
        dest="box",
        type=int,
        nargs=6,
        metavar=("I0", "I1", "J0", "J1", "K0", "K1"),
        help="voxels of the stored image, from 0; each upper end is excluded",
    )
    add(
        "--roi-label",
        dest="labels",
        type=int,
        nargs="+",
        metavar="N",
        help="labels of the mask to use (default: all)",
    )
    add(
        "--each-label",
        action="store_true",
        help="each label is a tract with a prior of its own, and the table serves the worst",
    )
    add(
        "--mask-position",
        choices=MASK_POSITIONS,
        help="where masks and labels were drawn: on the first volumes, as by Spinal Cord Toolbox, "
        "or on the run's mean (default: start)",
    )
    add(
        "--fa-threshold",
        dest="fa",
        type=number,
        metavar="FA",
        help="lowest FA of the voxels that give the cone (cord 0.35, brain 0.3, muscle 0.1)",
    )
    add(
        "--md-threshold",
        dest="md",
        type=number,
        metavar="MD",
        help="their highest MD in mm²/s (cord 2.5e-3, brain 1.5e-3, muscle 2.2e-3)",
    )
    add(
        "--tract-fa-threshold",
        dest="tract_fa",
        type=number,
        metavar="FA",
        help="lowest FA of tract voxels (cord 0.6, brain 0.45, muscle 0.15)",
    )
    add(
        "--cone-percentile",
        type=number,
        metavar="P",
        help="percentage of the fibres inside the cone (default: 80)",
    )


def add_correction(parser: Parser) -> None:
    add = parser.add_argument_group("reading and correction").add_argument
    add(
        "--eddy-correction",
        choices=EDDY_CORRECTIONS,
        help="within a run (default: auto, which is slicewise for a cord, else affine)",
    )
    add(
        "--registration",
        choices=REGISTRATIONS,
        help="between runs (default: auto, which is builtin)",
    )
    add(
        "--phase-axis",
        choices=("i", "j", "k"),
        help="of the stored image (default: the sidecar's, else anterior-posterior)",
    )
    add_b0_threshold(add)
    add(
        "--fix-bvec",
        metavar="ROWS",
        help="read every bvec with these rows, such as i,-j,k or j,i,k, as its check advises",
    )
    add("--keep-outliers", action="store_true", help="fit outlier slices and volumes too")
    add("--noise-sigma", type=number, metavar="SIGMA", help="in image units (default: estimated)")


def _add_validation(parser: Parser) -> None:
    add = parser.add_argument_group("validation").add_argument
    add(
        "--regions",
        type=Path,
        metavar="PATH",
        help="report precision for the labels of a segmentation, or of a Spinal Cord Toolbox label "
        "folder (default: those of the mask)",
    )
    add(
        "--combine-labels",
        dest="combine",
        type=int,
        nargs="+",
        action="append",
        metavar="N",
        help="also report these labels as one region, such as 4 5 for both corticospinal tracts; "
        "repeat it for more",
    )
    add(
        "--levels",
        type=int,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="also report this span of vertebral levels, such as 2 5 for C2 to C5",
    )
    add("--n-boot", type=int, metavar="N", help="bootstrap samples (default: 6000)")
    add(
        "--estimator",
        choices=ESTIMATORS,
        help="Rician maximum likelihood, or least squares: nonlinear, bias-corrected, weighted, "
        "ordinary or iterated (default: the plan's, else ml)",
    )
    add(
        "--voxel-selection",
        choices=VOXEL_SELECTIONS,
        help="threshold one fit of all runs, or each run's own (default: pooled)",
    )
    add(
        "--score-rim",
        action="store_true",
        help="also score the structure's outermost voxels, where misregistration adds to the noise",
    )
    add(
        "--max-voxels",
        type=int,
        metavar="N",
        help="a larger tract is sampled evenly (default: 5000)",
    )
    add(
        "--retrospective",
        type=int,
        nargs="?",
        const=0,
        metavar="K",
        help="compare a tailored with a uniform subset of K acquired directions (K by default: "
        "half)",
    )
    add(
        "--tracking-fa",
        type=number,
        metavar="FA",
        help="fibres end below this FA (default: the tract FA threshold)",
    )
    add(
        "--tracking-angle",
        type=number,
        metavar="DEG",
        help="fibres end at a sharper turn (default: 40)",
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
    for add in (add_improve_flags, add_table_flags, add_criterion_flags):
        add(parser)
    scanner = parser.add_argument_group("scanner files")
    scanner.add_argument(
        "--scanner",
        dest="vendors",
        choices=VENDORS,
        nargs="+",
        action="extend",
        help="whose console files to write (default: the sidecar's Manufacturer)",
    )
    scanner.add_argument(
        "--study-table",
        type=Path,
        metavar="FILE",
        help="design nothing; turn this plan's table onto the subject's axis",
    )
    add_frame_flags(scanner)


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
        add_region,
        add_correction,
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
