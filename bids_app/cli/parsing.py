"""What the commands share: flags from the declared settings, one-line errors, and exit codes."""

import argparse
import errno
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from types import UnionType
from typing import Any, NoReturn, TypeVar, get_args, get_origin, get_type_hints

from ...pipeline.core.declarations import Declaration, Group, declarations
from ...pipeline.core.defaults import as_default, is_given
from ...pipeline.core.errors import CannotWrite, DwiplanError, UsageError, require
from ...pipeline.core.settings import SETTINGS_CLASSES
from ...pipeline.core.version import VERSION
from ..environment import collect_seldom, limit_libraries, reuse_memory
from ..options import Options

S = TypeVar("S")
_METAVARS = {
    "ms": "MS",
    "mm": "MM",
    "degrees": "DEG",
    "percent": "PERCENT",
    "s/mm²": "B",
    "mm²/s": "D",
}


def _parser_options(declaration: Declaration, hint: Any) -> dict[str, Any]:
    """What argparse must know of a setting, as far as its type tells."""
    kinds = [hint]
    if isinstance(hint, UnionType):
        kinds = [kind for kind in get_args(hint) if kind is not type(None)]
    options: dict[str, Any] = {"help": declaration.description, "default": None}
    if declaration.choices:
        options["choices"] = declaration.choices
    if kinds == [bool] or declaration.parser_options.get("action") == "count":
        return options | {"action": "store_true"} | dict(declaration.parser_options)
    if get_origin(kinds[0]) is tuple:
        items = get_args(kinds[0])
        options["nargs"] = "+" if items[-1] is ... else len(items)
        kinds = [items[0]]
    if not declaration.choices:
        options["type"] = b_value if len(kinds) > 1 else {float: number}.get(kinds[0], kinds[0])
        options["metavar"] = "FILE" if Path in kinds else _METAVARS.get(declaration.unit, "N")
    elif "metavar" in declaration.parser_options:
        options["help"] = (
            f"{declaration.help}: {', '.join(declaration.choices)}"
            + declaration.description.removeprefix(declaration.help)
        )
    return options | dict(declaration.parser_options)


def _add_flags(heading: Any, kind: type, groups: Sequence[Group | None]) -> None:
    hints = get_type_hints(kind)
    for name, each in declarations(kind).items():
        if each.group in groups:
            heading.add_argument(*each.flags, dest=name, **_parser_options(each, hints[name]))


class _HelpAll(argparse.Action):
    def __call__(self, parser: Any, *_: Any) -> None:
        sys.stdout.write(parser.format_help(everything=True))
        parser.exit()


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)
        self._featured: list[argparse.Action] = []
        self._examples = ""
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # argparse misses -1e-3

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")

    def feature(self, flags: str, examples: str) -> None:
        """Let --help show only these flags and examples, and --help-all everything."""
        self.add_argument("--help-all", action=_HelpAll, nargs=0, help="show every flag")
        self._featured = [self._option_string_actions[f] for f in [*flags.split(), "--help-all"]]
        self._examples = f"\nexamples:{examples}"

    def format_help(self, everything: bool = False) -> str:
        if everything or not self._featured:
            return super().format_help() + self._examples
        short = argparse.HelpFormatter(self.prog, max_help_position=30)
        short.add_usage(self.usage, [], [])
        short.add_text(self.description)
        short.start_section("most used")
        short.add_arguments([*self._get_positional_actions(), *self._featured])
        short.end_section()
        return short.format_help() + self._examples

    def add_settings(self, group: Group, *others: Group) -> Any:
        """Add these groups' flags under the first one's heading, and return that heading."""
        heading = self.add_argument_group(group.value)
        for kind in (Options, *SETTINGS_CLASSES):
            _add_flags(heading, kind, (group, *others))
        return heading

    def add_all(self, kind: type, title: str | None = None) -> Any:
        """Add the flags of a class that only this command has, and return their heading."""
        heading = self.add_argument_group(title) if title else self
        _add_flags(heading, kind, (None,))
        return heading

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Also fill ``typed``: the flags that were given, by the name of their value."""
        for action in self._actions:
            if action.default is not argparse.SUPPRESS:
                action.default = as_default(action.default)
        arguments, rest = super().parse_known_args(args, namespace)
        typed = getattr(arguments, "typed", {})  # a subcommand's
        for action in self._actions:
            if action.option_strings and is_given(arguments, action.dest):
                typed.setdefault(action.dest, action.option_strings[0])
        arguments.typed = typed
        return arguments, rest

    def add_version(self) -> None:
        self.add_argument("--version", action="version", version=f"dwiplan {VERSION}")


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def b_value(text: str) -> float | str:
    return text if text == "auto" else number(text)


def count(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return value


def given(arguments: argparse.Namespace, kind: Any) -> dict[str, Any]:
    """The values that flags have set, among a settings class's fields."""
    values = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}
    return {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in values.items()
        if value is not None
    }


def from_flags(kind: type[S], arguments: argparse.Namespace) -> S:
    return kind(**given(arguments, kind))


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
        arguments.words = (parser.prog, *words)
        return command(arguments)
    except DwiplanError as error:
        message, code = str(error), error.exit_code
    except OSError as error:
        place, cause = error.filename or "a file", error.strerror or error
        message = f"{place}: {cause}; check the place and its permissions"
        code = CannotWrite.exit_code if error.errno in (errno.EROFS, errno.ENOSPC) else 1
    except KeyboardInterrupt:
        message, code = "interrupted", 130
    print(f"{parser.prog}: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return code
