"""The flags of ``dwiplan-scheme``."""

import argparse
from pathlib import Path
from typing import Any

from ...pipeline.core.declarations import Group
from ...pipeline.core.errors import require
from ...pipeline.core.settings import PRESETS
from ..options import table_or_kit
from .app_parser import add_design
from .parsing import Parser, count, number
from .scheme_flags import PriorFlags, Results, Simulation, SweptValues, TissueFlags, Uniform


def _add_files(parser: Parser, reads: bool, writes: bool) -> Any:
    from ...pipeline.gradients.formats import FORMATS

    group = parser.add_argument_group("files")
    add = group.add_argument
    if writes:
        add(
            "-o",
            "--output",
            type=Path,
            metavar="FILE",
            help=".b, .bvec, .dvs, .dat (GE), .txt (Philips) or .scheme (default: print the table)",
        )
        add("--format", choices=list(FORMATS), help="overrides the extension")
    if reads:
        add("--input-format", choices=list(FORMATS), help="default: by content and extension")
        add(
            "--table-b",
            type=number,
            metavar="B",
            help="the console's b-value, for a file that holds none",
        )
        add(
            "--table-rows",
            type=count,
            metavar="N",
            help="picks one of a file's several tables, by its length",
        )
    add(
        "--image",
        type=Path,
        metavar="FILE",
        help="a NIfTI image with the scan's slices, for FSL, Camino and GE files (default: the "
        "one beside the input)",
    )
    parser.add_settings(Group.FRAME, *([Group.REFERENCES] if reads else []))
    return group


def _add_study(parser: Parser) -> None:
    add = parser.add_settings(Group.KIT).add_argument
    add("--preset", choices=PRESETS, help="a cohort that needs no data")
    add(
        "--prior",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="in its place: the _prior.json of each pilot subject or earlier scan",
    )
    add("-o", "--output", type=Path, metavar="KIT", required=True, help="the folder to write")
    parser.add_all(TissueFlags, "published tissue values, in place of a preset or priors")
    add_design(parser)
    parser.set_defaults(fixed_table=True)
    parser.feature(
        "--preset --prior --anatomy --analysis --shorten --scanner --improve --detect --present "
        "--scan-minutes --study-table -o",
        "\n  dwiplan-scheme study --preset cervical-cord --analysis aligned --scanner siemens -o "
        "KIT\n  dwiplan-scheme study --prior out/sub-*/dwi/*_prior.json --scanner ge -o KIT\n"
        "  dwiplan-scheme study --anatomy muscle --axial-diffusivity 2.05e-3 --radial-diffusivity "
        "1.41e-3 -o KIT\n"
        "  dwiplan-scheme study --study-table KIT --scanner philips --present site_dwi.nii.gz -o "
        "KIT2\n",
    )


def _add_design_flags(design: Parser, evaluate: Parser, subset: Parser, sweep: Parser) -> None:
    """The flags of the commands that take a prior."""
    for child in (design, evaluate, subset, sweep):
        child.add_all(PriorFlags, "prior")
        if child is design:
            child.add_settings(Group.IMPROVE, Group.STUDY)
        if child in (design, sweep):
            child.add_settings(Group.TABLE)
        child.add_settings(Group.CRITERION)
        child.add_settings(Group.ECHO_TIME)
    for child in (design, evaluate):
        child.add_all(Simulation, "simulation")
    for child in (design, evaluate, sweep):
        child.add_all(Results, "results")
    evaluate.add_settings(Group.STUDY)
    tissue = "--prior --axis --cone-angle --axial-diffusivity --radial-diffusivity --sigma"
    design.feature(
        f"{tissue} --improve --shells --analysis --present -o --report",
        "\n  dwiplan-scheme design --prior sub-01_prior.json --improve fa --shells 2 -o "
        "table.dvs\n",
    )
    evaluate.feature(
        f"{tissue} --reference --analysis --detect --report",
        "\n  dwiplan-scheme evaluate table.b --prior sub-01_prior.json --reference mine.bvec\n",
    )
    subset.feature(f"-k {tissue} -o", "\n  dwiplan-scheme subset master.b -k 12 -o twelve.b\n")
    sweep.feature(
        f"{tissue} --b-values --direction-counts --cone-angles -o --report",
        "\n  dwiplan-scheme sweep --cone-angles 10 20 35 --b-values 800 1500 --report sweep.html\n",
    )


def table_after_priors(arguments: argparse.Namespace) -> None:
    """In ``--prior FILE TABLE``, the flag takes both names. Give the last one back."""
    if "table" in arguments and arguments.table is None:
        require(len(arguments.prior or ()) > 1, "the following arguments are required: TABLE")
        arguments.table = arguments.prior.pop()


def build_parser() -> Parser:
    parser = Parser(
        prog="dwiplan-scheme",
        description="Design, evaluate and convert gradient tables; no images are needed.",
    )
    parser.add_version()
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, *tables: str) -> Parser:
        usage = " ".join(["dwiplan-scheme", name, *tables, "[flags]"])
        child = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", usage=usage
        )
        if tables:
            table = child.add_argument(
                "table",
                type=table_or_kit,
                metavar=tables[0],
                help="a gradient file of any known format",
            )
            table.required = name not in ("evaluate", "subset")  # see table_after_priors
        return child

    _add_study(
        command("study", "make one table for a whole study; by default, --improve fa --shells 2")
    )
    design = command("design", "find the best table for a prior")
    _add_files(design, reads=True, writes=True)
    evaluate = command("evaluate", "predict the precision of any table", "TABLE")
    _add_files(evaluate, reads=True, writes=False).add_argument(
        "--reference",
        "--present",
        type=Path,
        metavar="TABLE",
        help="the protocol to compare with, besides uniform directions",
    )
    uniform = command("uniform", "make a table that needs no prior")
    uniform.add_all(Uniform)
    _add_files(uniform, reads=False, writes=True)
    subset = command(
        "subset",
        "pick some of a table's directions: the best for a prior, else the most uniform",
        "TABLE",
    )
    subset.add_argument(
        "--directions",
        "-k",
        dest="size",
        type=int,
        required=True,
        metavar="K",
        help="how many to keep",
    )
    _add_files(subset, reads=True, writes=True)
    convert = command("convert", "write a table in another format", "TABLE")
    _add_files(convert, reads=True, writes=True).add_argument(
        "--output-image",
        type=Path,
        metavar="FILE",
        help="the slices that the output is for, if not those of --image",
    )
    sweep = command("sweep", "design over several b-values, direction counts and cones")
    sweep.add_all(SweptValues)
    verify = command(
        "verify",
        "check that the scanner acquired a table; exit code 65 if not",
        "PLANNED",
        "ACQUIRED_DWI",
    )
    verify.add_argument(
        "acquired",
        type=Path,
        metavar="ACQUIRED_DWI",
        help="a NIfTI image with its bval and bvec, or a gradient file",
    )
    _add_files(verify, reads=True, writes=False)

    for child in (evaluate, subset, convert):
        child.add_argument(
            "--b-value", dest="table_b", type=number, metavar="B", help="the same as --table-b"
        )
    _add_design_flags(design, evaluate, subset, sweep)
    return parser
