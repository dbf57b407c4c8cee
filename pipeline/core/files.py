"""The one reader of text files, and the one writer of any file."""

import codecs
import hashlib
import json
import os
import re
import unicodedata
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from io import BufferedWriter
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from .by_quantity import ByQuantity
from .errors import BadData, CannotWrite, MissingInput

T = TypeVar("T")
MAX_TEXT_BYTES = 32 * 2**20
PARTIAL_SUFFIX = ".partial"
# What a clone holds in place of a file whose content was never fetched.
_POINTER = re.compile(rb"[./]*(git/)?annex/objects/|(?P<lfs>version \S*git-lfs)")
_LONGEST_POINTER = 1024  # bytes
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)


def require_file(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise MissingInput(f"{path}: the link's content is absent; fetch it (datalad get)")
    if not path.is_file():
        raise MissingInput(f"{path}: no such file; check the path")
    if not os.access(path, os.R_OK):
        raise MissingInput(f"{path}: not readable by this user; check its permissions")
    if path.stat().st_size < _LONGEST_POINTER and (pointer := _POINTER.match(path.read_bytes())):
        command = "git lfs pull" if pointer["lfs"] else "datalad get, or git annex get"
        raise MissingInput(f"{path}: it only points to its content; fetch that ({command})")


def _decoded(path: Path) -> tuple[str, bool]:
    """The text, and whether its encoding had to be guessed."""
    require_file(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise BadData(f"{path}: over {MAX_TEXT_BYTES >> 20} MB; this is no table or sidecar")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        return raw.decode(encoding), False
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace"), True


def read_text(path: Path) -> str:
    """Decode by byte-order mark, else as UTF-8, else as Windows-1252. Lines end in LF."""
    text = re.sub(r"\r+\n?", "\n", _decoded(path)[0])
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0")


def encoding_note(path: Path) -> str:
    """For a file whose words are shown; its numbers are the same in any code page."""
    guessed = _decoded(path)[1]
    return (
        f"{path.name} is not UTF-8, so its names are read as Western European." if guessed else ""
    )


def _cells_of(line: str, separator: str) -> list[str]:
    """A cell is quoted only if its quote closes at its end. Any other quote is part of the text."""
    mark = re.escape(separator)
    cells = re.finditer(rf' *(?:"((?:[^"]|"")*)" *|([^{mark}]*))(?:{mark}|\Z)', line.rstrip())
    texts = [
        cell[2] if cell[1] is None else cell[1].replace('""', '"') for cell in cells if cell[0]
    ]
    return [text.strip(" \t\0\u200b") for text in texts]


def split_cells(lines: list[str]) -> list[list[str]]:
    """By the first line's separator, whichever a spreadsheet has chosen.

    Each line is a row, unless it only continues a quoted cell, as its lack of separators shows.
    """
    separator = next((mark for mark in "\t;," if lines and mark in lines[0]), " ")
    width = lines[0].rstrip(" ").count(separator) if lines else 0
    opens = re.compile(rf'(^|{separator})"(?:[^"]|"")*$')
    rows, start = [], 0
    while start < len(lines):
        end = start + 1
        if opens.search(lines[start]):
            end = _end_of_quote(lines, start, separator, width)
        rows.append(_cells_of(" ".join(lines[start:end]), separator))
        start = end
    return rows


def _end_of_quote(lines: list[str], start: int, separator: str, width: int) -> int:
    """The line after the one that closes a quote, if those lines together are one row."""
    for end in range(start + 1, len(lines)):
        if lines[end].count('"') % 2:
            cells = _cells_of(" ".join(lines[start : end + 1]), separator)
            has_rows = all(each.count(separator) >= width for each in lines[start : end + 1])
            return end + 1 if len(cells) <= width + 1 and not has_rows else start + 1
    return start + 1


def content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines without comments, blanks or typographic spaces and minus signs."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")
    lines = enumerate((line.partition("#")[0].strip() for line in plain.split("\n")), start=1)
    return [(number, line) for number, line in lines if line.strip(",;\t ")]


def parse_numbers(line: str, line_number: int) -> list[float]:
    """Numbers separated by spaces, tabs, commas or semicolons."""
    if re.search(r"\d,\d", line) and re.search(r"\d[\s;]+[+-]?\d", line):
        raise BadData(f"line {line_number} seems to use commas inside numbers; write 1234.5")
    if re.search(r"[,;]\s*[,;]", line.strip(",; \t")):
        raise BadData(f"line {line_number} has an empty field; give every value")
    words = [word.strip("\"'") for word in re.split(r"[\s,;]+", line) if word]
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise BadData(
                f"line {line_number}: {word[:30]!r} is not a number; correct or remove it"
            )
    return [float(word.lower().replace("d", "e")) for word in words]


def parse_matrix(lines: list[tuple[int, str]], columns: int | None = None) -> np.ndarray[Any, Any]:
    """Rows of equal length."""
    if not lines:
        raise BadData("it holds no numbers; export the table again")
    rows = [parse_numbers(line, number) for number, line in lines]
    expected = columns or len(rows[0])
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != expected:
            raise BadData(f"line {number} has {len(row)} numbers, not {expected}; correct it")
    return np.array(rows)


def read_json(path: Path) -> dict[str, object]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise BadData(
            f"{path}: invalid JSON at line {error.lineno} ({error.msg}); fix it"
        ) from None
    if not isinstance(content, dict):
        raise BadData(f"{path}: expected a JSON object with keys and values")
    return content


def _native(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, ByQuantity):
        return value.to_json()
    for kind in (float, int, str):
        if isinstance(value, kind):
            return kind(value)
    if isinstance(value, Path):
        return str(value)
    raise NotImplementedError(type(value))


def encode(value: object) -> bytes:
    """As JSON. Arrays become lists, and what is not finite becomes null."""
    return msgspec.json.encode(value, enc_hook=_native)


def json_text(content: object) -> str:
    """Indented, with each list of numbers on one line."""
    text = msgspec.json.format(encode(content), indent=2).decode()
    return re.sub(r"\[\n[-+\d.e,\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def write_json(path: Path, content: object) -> Path:
    return write_atomic(path, json_text(content))


def file_digest(*paths: Path, also: bytes = b"") -> str:
    """A short hash of the files' content."""
    digest = hashlib.sha256(also)
    for path in paths:
        require_file(path)
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:16]


def _cell(value: Any) -> str:
    if value is None:
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else str(value).lower()
    text = " ".join(value.replace('"', "'").split())
    is_formula = text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text or "n/a"  # a spreadsheet would run a formula


def tsv_text(rows: Sequence[object], columns: Iterable[str] = ()) -> str:
    """Rows are structs or mappings. Their keys name the columns that follow these ``columns``."""
    cells = msgspec.json.decode(encode(rows))
    names = list(dict.fromkeys([*columns, *(key for row in cells for key in row)]))
    lines = [names, *([row.get(name) for name in names] for row in cells)]
    return "".join("\t".join(map(_cell, line)) + "\n" for line in lines)


class TextTable(NamedTuple):
    """A table as it was written. Each row maps a column's name to its cell, if that is filled."""

    columns: list[str]
    rows: list[dict[str, str]]


def column_key(name: str) -> str:
    """A column's name as BIDS would spell it."""
    return name.lower().replace(" ", "_")


def read_text_table(path: Path) -> TextTable:
    """A table whose first line names its columns. Spreadsheets may have changed the separator."""
    lines = [line for line in read_text(path).split("\n") if line.strip(",;\t ")]
    if lines and lines[0].lower().startswith("sep="):
        lines = lines[1:]
    columns, *rows = split_cells(lines) or [[]]
    for number, row in enumerate(rows, start=2):
        if any(row[len(columns) :]):
            raise BadData(
                f"{path}: row {number} has more cells than the first has names; separate the "
                "columns by tabs"
            )
    if repeated := [key for key, n in Counter(map(column_key, columns)).items() if key and n > 1]:
        raise BadData(f"{path}: two columns are named {repeated[0]}; rename one")
    named = (zip(columns, row, strict=False) for row in rows)
    filled = [{name: cell for name, cell in row if cell not in ("", "n/a")} for row in named]
    return TextTable(columns, filled)


def read_tsv(path: Path, kind: type[T]) -> list[T]:
    """Rows as structs, however the columns' names are capitalised."""
    rows = read_text_table(path).rows
    cells = [{column_key(name): cell for name, cell in row.items()} for row in rows]
    try:
        return msgspec.convert(cells, list[kind], strict=False)  # type: ignore[valid-type]
    except msgspec.ValidationError as error:
        raise BadData(
            f"{path}: {error}, counting rows from 0; the first line must name the columns"
        ) from None


def _as_bytes(content: str | bytes) -> bytes:
    return content.encode(errors="replace") if isinstance(content, str) else content


def update_file(path: Path, content: str | bytes) -> Path:
    """An unchanged file keeps its time stamp."""
    data = _as_bytes(content)
    same = path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return path if same else write_atomic(path, data)


@contextmanager
def atomic_file(path: Path) -> Iterator[BufferedWriter]:
    """Readers, and a job that is killed, see the old file or the new one, never a part."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CannotWrite(
            f"{path}: cannot write ({error.strerror}); choose another place"
        ) from None


def write_atomic(path: Path, content: str | bytes) -> Path:
    with atomic_file(path) as stream:
        stream.write(_as_bytes(content))
    return path


def update_files(files: Mapping[Path, bytes]) -> None:
    """All are written before any takes its place, so that a full disk leaves the old set whole."""
    with ExitStack() as stack:
        for path, content in reversed(list(files.items())):
            if not (path.is_file() and path.read_bytes() == content):
                stream = stack.enter_context(atomic_file(path))
                stream.write(content)
                stream.flush()
