"""A setting is declared once. Its flag, Nipype input, check and reference follow from that."""

import inspect
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum
from typing import Any, NamedTuple, TypeVar

from .defaults import FOLLOWS, as_default
from .errors import require, require_choice

S = TypeVar("S")


class Group(Enum):
    """The flags of one heading. A command takes a whole group, or none of it."""

    SELECTION = "what to process"
    REGION = "region and thresholds"
    CORRECTION = "reading and correction"
    REFERENCES = "b=0 volumes"
    IMPROVE = "beating the reference protocol"
    STUDY = "what the study fits and looks for"
    TABLE = "table"
    CRITERION = "criterion"
    ECHO_TIME = "what b costs in echo time"
    VENDORS = "scanner files"
    FRAME = "the scanner's frame"
    VALIDATION = "regions and validation"
    GROUP = "group level"
    KIT = "kit"
    RUNNING = "running"
    TERMINAL = "cores and terminal"


class Range(NamedTuple):
    """The finite numbers from ``low`` to ``high``, without ``low`` itself if ``above``."""

    low: float
    high: float = math.inf
    above: bool = False

    def holds(self, value: float) -> bool:
        return (
            math.isfinite(value)
            and self.low <= value <= self.high
            and not (self.above and value == self.low)
        )

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"above {self.low:g}" if self.above else f"{self.low:g} or more"
        if self.above:
            return f"above {self.low:g} and up to {self.high:g}"
        return f"from {self.low:g} to {self.high:g}"


POSITIVE = Range(0, above=True)


@dataclass(frozen=True)
class Declaration:
    """What ``setting`` was told of one field."""

    name: str
    help: str
    group: Group | None
    own_flag: str
    unit: str
    within: Range | None
    choose_from: Collection[str] | None
    default_in_words: str
    parser_options: Mapping[str, Any]

    @property
    def flags(self) -> list[str]:
        """The flag, and any other spellings of it."""
        return self.own_flag.split() or [f"--{self.name.replace('_', '-')}"]

    @property
    def flag(self) -> str:
        return self.flags[0]

    @property
    def choices(self) -> list[str] | None:
        return None if self.choose_from is None else list(self.choose_from)

    @property
    def description(self) -> str:
        unit = f", in {self.unit}" if self.unit else ""
        default = f" (default: {self.default_in_words})" if self.default_in_words else ""
        return f"{self.help}{unit}{default}"

    def check(self, value: Any) -> None:
        """Refuse a value, or any of several, that lies outside the choices or the range."""
        for each in value if isinstance(value, tuple | list) else [value]:
            if isinstance(each, str) and self.choices:
                require_choice(f"value of {self.flag}", each, self.choices)
            elif self.within and each is not None and not isinstance(each, str):
                unit = f"in {self.unit}, " if self.unit else ""
                require(self.within.holds(each), f"{self.flag} is {unit}{self.within}")


def _in_words(default: object) -> str:
    if default is None or isinstance(default, bool):
        return ""
    values = default if isinstance(default, tuple) else (default,)
    return " ".join(f"{each:g}" if isinstance(each, float) else str(each) for each in values)


def setting(
    default: object,
    help: str,
    group: Group | None = None,
    *,
    flag: str = "",
    unit: str = "",
    within: Range | None = None,
    choices: Collection[str] | None = None,
    usually: str = "",
    follows: bool = False,
    **parser_options: Any,
) -> Any:
    """Declare a field of a settings class.

    The ``group`` says which commands take its flag. ``usually`` gives the default in words. One
    that ``follows`` other settings has the default None, which its class replaces by
    ``fill_defaults``. ``parser_options`` go to argparse, beside those that the type implies.
    """
    in_words = usually or _in_words(default)
    declared = help, group, flag, unit, within, choices, in_words, parser_options
    return field(default=as_default(default), metadata={"declared": declared, FOLLOWS: follows})


def declarations(kind: Any) -> dict[str, Declaration]:
    """The declared fields of a settings class, by name."""
    own = (each for each in fields(kind) if "declared" in each.metadata)
    return {each.name: Declaration(each.name, *each.metadata["declared"]) for each in own}


def field_names(*kinds: Any) -> set[str]:
    return {each.name for kind in kinds for each in fields(kind)}


def check_declared(settings: object, but: Collection[str] = ()) -> None:
    """Refuse any value that its declaration does not allow."""
    for name, declaration in declarations(settings).items():
        if name not in but:
            declaration.check(getattr(settings, name))


def documented(kind: type[S]) -> type[S]:
    """List a settings class's fields in its docstring, each with its flag."""
    lines = ["Parameters", "----------"]
    for name, each in declarations(kind).items():
        flag = f" Flag: ``{each.flag}``." if each.group else ""
        lines += [name, f"    {each.description[0].upper()}{each.description[1:]}.{flag}"]
    summary, heading, examples = inspect.cleandoc(kind.__doc__ or "").partition("Examples\n")
    kind.__doc__ = "\n".join([summary.rstrip(), "", *lines, "", heading + examples])
    return kind
