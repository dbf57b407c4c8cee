"""The ``dwiplan-scheme`` command."""

import argparse
from collections.abc import Sequence

from ..environment import shipped_kernels
from .parsing import run_command
from .scheme_parser import build_parser, table_after_priors

__all__ = ["main"]


def _run(arguments: argparse.Namespace) -> int:
    from . import scheme_commands
    from .table_files import check_outputs

    table_after_priors(arguments)
    check_outputs(arguments)
    with shipped_kernels():
        return int(getattr(scheme_commands, arguments.command)(arguments))


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return its exit code."""
    return run_command(build_parser, _run, argv)
