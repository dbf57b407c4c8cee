"""The flags of the BIDS App."""

from pathlib import Path

from ...pipeline.core.declarations import Group
from .parsing import Parser

_EXAMPLES = """
  dwiplan bids out participant --stage fit --study-table KIT          # a kit's scans' values
  dwiplan bids out participant --stage plan --improve fa --shells 2   # a table for each subject
  dwiplan bids out participant --stage validate                       # how precise is my scan?
  dwiplan bids out group                                              # the study's tables

Most studies start with one table for everyone: see dwiplan-scheme study --help.
"""


def add_planning(parser: Parser) -> None:
    """The flags that lead from a scan to a console file."""
    parser.add_settings(Group.REGION)
    parser.add_settings(Group.CORRECTION, Group.REFERENCES)
    add_design(parser)


def add_design(parser: Parser) -> None:
    """The flags that lead from a prior to a console file."""
    parser.add_settings(Group.IMPROVE, Group.STUDY)
    for group in (Group.TABLE, Group.CRITERION, Group.ECHO_TIME):
        parser.add_settings(group)
    parser.add_settings(Group.VENDORS, Group.FRAME)


def build_parser() -> Parser:
    parser = Parser(
        prog="dwiplan",
        usage="dwiplan BIDS_DIR OUTPUT_DIR {participant,group} [flags]",
        description="Tailor a diffusion gradient table to the fibres, and measure what that gains.",
    )
    add = parser.add_argument
    add("bids_dir", type=Path, metavar="BIDS_DIR", help="the data set; it is never changed")
    add("output_dir", type=Path, metavar="OUTPUT_DIR", help="for derivatives and reports")
    add("analysis_level", choices=("participant", "group"), help="group summarises OUTPUT_DIR")
    parser.add_version()
    parser.add_settings(Group.SELECTION)
    add_planning(parser)
    parser.add_settings(Group.VALIDATION)
    parser.add_settings(Group.GROUP, Group.KIT)
    parser.add_settings(Group.RUNNING, Group.TERMINAL)
    parser.feature(
        "--participant-label --stage --improve --shells --analysis --study-table --scanner "
        "--anatomy --roi-mask --derivatives --regions -v",
        _EXAMPLES,
    )
    return parser
