"""What the three commands share: one-line errors, and exit codes."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NoReturn, TypeVar

from ...pipeline.core.errors import CannotWrite, DwiplanError, UsageError, require
from ...pipeline.core.version import VERSION
from ..environment import collect_seldom, limit_libraries, reuse_memory

S = TypeVar("S")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # argparse misses -1e-3

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")

    def feature(self, *flags: str) -> None:
        """Move these flags into a group of their own, before all others."""
        group, actions = self.add_argument_group("most used"), self._option_string_actions
        for action in (actions[flag] for flag in flags):
            next(
                g for g in self._action_groups if action in g._group_actions
            )._group_actions.remove(action)
            group._group_actions.append(action)
        self._action_groups.insert(1, self._action_groups.pop())

    def typed(self, argv: Sequence[str]) -> dict[str, str]:
        """The flags on this command line, as typed, by the name of their value."""
        commands = (a.choices for a in self._actions if isinstance(a, argparse._SubParsersAction))
        parser = next((c[word] for c in commands for word in argv if word in c), self)
        words = (word.partition("=")[0] for word in argv if word.startswith("-"))
        return {action.dest: w for w in words if (action := parser._option_string_actions.get(w))}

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


def needs(arguments: argparse.Namespace, met: object, what: str, *names: str) -> None:
    """A flag that would change nothing is refused."""
    for name in names:
        require(met or name not in arguments.typed, f"{arguments.typed.get(name)} needs {what}")


def run_command(
    build: Callable[[], Parser],
    command: Callable[[argparse.Namespace], int],
    argv: Sequence[str] | None,
) -> int:
    limit_libraries()
    reuse_memory()
    if argv is None:  # the process is ours
        collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal without Greek letters is no reason to fail
            stream.reconfigure(errors="replace")
    parser = build()
    try:
        words = sys.argv[1:] if argv is None else list(argv)
        arguments = parser.parse_args(words)
        arguments.typed, arguments.words = parser.typed(words), (parser.prog, *words)
        return command(arguments)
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
