"""Typed results, and how they are stored as JSON. msgspec makes and checks them."""

from pathlib import Path
from types import GenericAlias
from typing import Any, Self, TypeVar, get_args, get_origin

import msgspec

from .by_quantity import ByQuantity
from .design_settings import DesignSettings
from .errors import BadData
from .files import encode, json_text, read_json, update_file
from .geometry import Array
from .notices import Notice
from .scenarios import flatten_scenarios, gather_scenarios
from .settings import (
    CorrectionSettings,
    ReadSettings,
    RegionSettings,
    ScannerSettings,
    Thresholds,
    ValidationSettings,
)
from .upgrades import upgrade

T = TypeVar("T")
FORMAT_VERSION = 1
_ACRONYMS = {"ras", "sd", "fa", "md", "ci", "snr", "id"}

Vector = tuple[float, ...]
Rows = tuple[Vector, ...]
Interval = tuple[float | None, ...]


def _key(name: str) -> str:
    """``axis_ras`` is stored as ``AxisRAS``."""
    words = name.split("_")
    return "".join(word.upper() if word in _ACRONYMS else word.capitalize() for word in words)


class Value(msgspec.Struct, frozen=True):
    """A frozen struct."""

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        return msgspec.structs.replace(self, **changes)


class Record(Value, frozen=True, kw_only=True, omit_defaults=True, rename=_key):
    """A field has a default so that older files still open. An empty one is not stored."""


def always_stored(default: T) -> T:
    """The default of a number or a name in a ``Record``.

    msgspec leaves out a value that is the very same object as its default. A copy from another
    process is not, so a plain default would make a file depend on how its workflow was run.
    """
    return msgspec.field(default_factory=lambda: default)


class UsedSettings(Value, frozen=True, kw_only=True):
    """The parts of the settings that a result depends on."""

    read: ReadSettings | None = None
    region: RegionSettings | None = None
    correction: CorrectionSettings | None = None
    thresholds: Thresholds | None = None
    design: DesignSettings | None = None
    validation: ValidationSettings | None = None
    scanner: ScannerSettings | None = None
    sigma: float | None = None


class Program(Record, frozen=True, kw_only=True):
    name: str
    version: str


class Stored(Record, frozen=True, kw_only=True):
    """A record that is a file of its own, with where it came from."""

    format_version: float | None = None
    sources: tuple[str, ...] | None = None
    source_digest: str | None = None
    mask_digest: str | None = None
    source_metadata: dict[str, str] | None = None
    settings: UsedSettings | None = None
    generated_by: tuple[Program, ...] | None = None


S = TypeVar("S", bound=Stored)


def as_rows(matrix: Array) -> Rows:
    return tuple(map(tuple, matrix.tolist()))


def fields_of(record: msgspec.Struct) -> dict[str, Any]:
    """For building a record that extends this one."""
    return msgspec.structs.asdict(record)


def _decode(kind: Any, stored: Any) -> object:
    """Build the types that msgspec does not know."""
    if kind is Notice and isinstance(stored, str):
        return stored if isinstance(stored, Notice) else Notice("other", stored)
    if get_origin(kind) is not ByQuantity:
        raise TypeError(f"expected {kind.__name__}")
    values = GenericAlias(dict, (str, *get_args(kind)))
    return ByQuantity.from_json(msgspec.convert(stored, values, strict=False, dec_hook=_decode))


def _to_content(record: object) -> dict[str, Any]:
    """A record as JSON's own types. Its warnings' codes stand in a list of their own."""
    content: dict[str, Any] = msgspec.json.decode(encode(record))
    flatten_scenarios(content)
    if notices := getattr(record, "warnings", None) or getattr(record, "notes", None):
        content["WarningCodes"] = [getattr(notice, "code", "other") for notice in notices]
    return content


def _from_content(content: dict[str, Any], kind: type[T]) -> T:
    key = "Warnings" if "Warnings" in content else "Notes"
    codes = content.get("WarningCodes")
    if isinstance(codes, list) and len(codes) == len(content.get(key) or ()):
        content[key] = list(map(Notice, codes, content.get(key) or ()))
    gather_scenarios(content)
    return msgspec.convert(content, kind, strict=False, dec_hook=_decode)


def checked(record: T) -> T:
    """A record as it would be read back: arrays are tuples, and every type is checked."""
    return _from_content(_to_content(record), type(record))


def record_text(record: Stored) -> str:
    """The text of a record's JSON file."""
    return json_text(_to_content(record.replace(format_version=FORMAT_VERSION)))


def read_record(path: Path, kind: type[S]) -> S:
    """A JSON file of ours. One written by hand may omit its version."""
    content = read_json(path)
    version = content.pop("FormatVersion", FORMAT_VERSION)
    if str(version).partition(".")[0] != str(FORMAT_VERSION):
        raise BadData(
            f"{path}: FormatVersion {version!r} is unknown to this release; upgrade dwiplan"
        )
    try:
        return _from_content(upgrade(content), kind)
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object missing required field", "it lacks the key")
        raise BadData(f"{path}: {cause}; correct it, or give the right file") from None


def write_record(path: Path, record: Stored) -> Path:
    return update_file(path, record_text(record))
