"""The ``dwiplan-phantom`` command."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...pipeline.simulation.phantom_settings import PhantomSettings
from .parsing import Parser, given, run_command

__all__ = ["main"]


def build_parser() -> Parser:
    parser = Parser(
        prog="dwiplan-phantom",
        usage="dwiplan-phantom OUTPUT_DIR [flags]",
        description="Write a simulated BIDS study of a spinal cord, with known truth: a "
        "preliminary scan, and repeats with a uniform table. With --patients, --sites, --visits or "
        "--ruined, it is a clinical study: people differ, and have one scan at each visit, with "
        "masks and labels. Run again on the same folder, it keeps the same phantom.",
    )
    add = parser.add_argument
    add(
        "output_dir",
        type=Path,
        metavar="OUTPUT_DIR",
        help="a new folder, or an earlier phantom study",
    )
    parser.add_version()
    add(
        "--table",
        "--scheme",
        type=Path,
        metavar="FILE",
        help="also scan repeats with this table, as acq-opt; in a study, scan everyone with it",
    )
    parser.add_all(PhantomSettings, "the phantom")
    parser.feature(
        "--table --subjects --patients --sites --visits --repeats --snr --motion",
        "\n  dwiplan-phantom bids --subjects 12 --patients 6 --table kit/study_scheme.dvs\n",
    )
    return parser


def _run(arguments: argparse.Namespace) -> int:
    from ...pipeline.api.table_files import load_table
    from ...pipeline.gradients.frame import ScannerFrame
    from ..derivatives.phantom_study import stored_study, write_study

    study = replace(stored_study(arguments.output_dir), **given(arguments, PhantomSettings))
    frame = ScannerFrame.of(study.affine, patient_position="HFS", frequency_axis="RL")
    table = load_table(arguments.table, frame) if arguments.table else None
    runs = write_study(arguments.output_dir, study, table)
    print(f"Wrote {runs} run(s) to {arguments.output_dir}; the truth is in derivatives/truth.")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Write the study, and return the exit code."""
    return run_command(build_parser, _run, argv)
