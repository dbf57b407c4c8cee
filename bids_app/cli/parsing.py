"""What the three commands share: one-line errors, and exit codes."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NoReturn, TypeVar

from ...pipeline.core.errors import CannotWrite, DwiplanError, UsageError
from ...pipeline.core.version import VERSION
from ..running.environment import limit_libraries, reuse_memory

S = TypeVar("S")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # argparse misses -1e-3

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")

    def add_version(self) -> None:
        self.add_argument(
            "--version",
            action="version",
            version=f"dwiplan {VERSION}",
            help="show the version and exit",
        )


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return value


def given(arguments: argparse.Namespace, kind: Any) -> dict[str, Any]:
    """The flags that were given, among a settings class's fields."""
    values = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}
    return {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in values.items()
        if value is not None
    }


def from_flags(kind: type[S], arguments: argparse.Namespace, **fixed: Any) -> S:
    return kind(**{**given(arguments, kind), **fixed})


def run_command(
    build: Callable[[], Parser],
    command: Callable[[argparse.Namespace], int],
    argv: Sequence[str] | None,
) -> int:
    limit_libraries()
    reuse_memory()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal without Greek letters is no reason to fail
            stream.reconfigure(errors="replace")
    parser = build()
    try:
        return command(parser.parse_args(argv))
    except DwiplanError as error:
        message, code = str(error), error.exit_code
    except OSError as error:
        message = (
            f"{error.filename or 'a file'}: {error.strerror or error}; check the place and its "
            "permissions"
        )
        code = (
            CannotWrite.exit_code
            if error.strerror in ("Read-only file system", "No space left on device")
            else 1
        )
    except KeyboardInterrupt:
        message, code = "interrupted", 130
    print(f"{parser.prog}: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return code
