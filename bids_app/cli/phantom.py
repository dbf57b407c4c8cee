"""The ``dwiplan-phantom`` command."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .parsing import Parser, count, given, number, run_command

__all__ = ["main"]


def build_parser() -> Parser:
    parser = Parser(
        prog="dwiplan-phantom",
        usage="dwiplan-phantom OUTPUT_DIR [flags]",
        description="Write a simulated BIDS study of a spinal cord, with known truth: a "
        "preliminary scan, and repeats with a uniform table. Run again on the same "
        "folder, it keeps the same phantom.",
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
        help="also scan repeats with this table, as acq-opt",
    )
    add(
        "--repeats",
        type=int,
        metavar="R",
        help="runs of each table; 0 leaves only the preliminary scan (default: 4)",
    )
    add("--subjects", type=count, metavar="N", help="they differ in noise and motion (default: 1)")
    add(
        "--snr",
        type=number,
        help="of white matter at b=0 and the uniform table's echo time (default: 20)",
    )
    add(
        "--tissue",
        choices=("tensor", "white-matter"),
        help="the white matter's signal: Gaussian, or axons with hindered and free water "
        "(default: tensor)",
    )
    add("--shape", type=int, nargs=3, metavar="N", help="voxels (default: 48 40 12)")
    add("--voxel-size", type=number, nargs=3, metavar="MM", help="default: 0.8 0.8 5")
    add("--bend", type=number, metavar="DEG", help="the cord's turn from end to end (default: 20)")
    add("--tilt", type=number, metavar="DEG", help="of the slices (default: 12)")
    add(
        "--motion",
        type=number,
        metavar="MM",
        help="standard deviation of each volume's shift (default: 0.5)",
    )
    add(
        "--shot-noise",
        type=number,
        metavar="SHARE",
        help="relative deviation of each slice's signal in each volume, as from pulsation "
        "(default: 0)",
    )
    add("--b-value", type=number, metavar="B", help="of the uniform table (default: 1000)")
    add("--eddy", type=number, metavar="STRAIN", help="distortion at b = 1000 (default: 0.02)")
    add("--random-seed", type=int, dest="seed", metavar="N", help="default: 0")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    from ...pipeline.api.tables import load_table
    from ...pipeline.gradients.frame import ScannerFrame
    from ..derivatives.phantom_study import PhantomStudy, stored_study, write_study

    study = replace(stored_study(arguments.output_dir), **given(arguments, PhantomStudy))
    frame = ScannerFrame.of(study.affine, patient_position="HFS", frequency_axis="RL")
    table = load_table(arguments.table, frame) if arguments.table else None
    runs = write_study(arguments.output_dir, study, table)
    print(f"Wrote {runs} run(s) to {arguments.output_dir}; the truth is in derivatives/truth.")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Write the study, and return the exit code."""
    return run_command(build_parser, _run, argv)
