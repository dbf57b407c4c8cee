"""The one reader of text files, and the one writer of any file."""

import codecs
import json
import math
import os
import re
import unicodedata
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .errors import BadData, CannotWrite, MissingInput

FORMAT_VERSION = 1
MAX_TEXT_BYTES = 32 * 2**20
PARTIAL_SUFFIX = ".partial"
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)


def require_file(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise MissingInput(f"{path}: the link's content is absent; fetch it (datalad get)")
    if not path.is_file():
        raise MissingInput(f"{path}: no such file; check the path")
    if not os.access(path, os.R_OK):
        raise MissingInput(f"{path}: not readable by this user; check its permissions")


def read_text(path: Path) -> str:
    """Decode by byte-order mark, else as UTF-8, else as Windows-1252. Lines end in LF."""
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
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")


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


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise BadData(
            f"{path}: invalid JSON at line {error.lineno} ({error.msg}); fix it"
        ) from None
    if not isinstance(content, dict):
        raise BadData(f"{path}: expected a JSON object with keys and values")
    return content


def read_record(path: Path) -> dict[str, Any]:
    """A JSON file of ours. One written by hand may omit its version."""
    record = read_json(path)
    version = record.get("FormatVersion", FORMAT_VERSION)
    if str(version).partition(".")[0] != str(FORMAT_VERSION):
        raise BadData(
            f"{path}: FormatVersion {version!r} is unknown to this release; upgrade dwiplan"
        )
    return record


def plain(value: Any) -> Any:
    """Turn arrays, paths and non-finite numbers into what JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def json_text(content: dict[str, Any]) -> str:
    """Indented, with each list of numbers on one line."""
    text = json.dumps(plain(content), indent=2, ensure_ascii=False)
    return re.sub(r"\[\n[-+\d.e,\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def write_json(path: Path, content: dict[str, Any]) -> Path:
    return write_atomic(path, json_text(content))


def write_record(path: Path, record: dict[str, Any]) -> Path:
    return write_json(path, {"FormatVersion": FORMAT_VERSION, **record})


def _cell(value: Any) -> str:
    if value is None:
        return "n/a"
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else str(value).lower()
    text = " ".join(value.replace('"', "'").split())
    # A spreadsheet would run this as a formula.
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text or "n/a"


def tsv_text(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_cell(row.get(key)) for key in columns] for row in plain(rows))]
    return "".join("\t".join(line) + "\n" for line in lines)


def update_file(path: Path, content: str | bytes) -> Path:
    """An unchanged file keeps its time stamp."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    same = path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return path if same else write_atomic(path, data)


def write_atomic(path: Path, content: str | bytes) -> Path:
    """Readers, and a job that is killed, see the old file or the new one, never a part."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(
                content.encode(errors="replace") if isinstance(content, str) else content
            )
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise CannotWrite(
            f"{path}: cannot write ({error.strerror}); choose another place"
        ) from None
    return path
