"""A data set's participants.tsv, and which of its columns hold the groups and the sites."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ...pipeline.core.errors import BadData, require
from ...pipeline.core.files import column_key, encoding_note, read_text_table

ID_COLUMN = "participant_id"
# The usual names, the likeliest first. spine-generic has pathology and institution_id.
GROUP_COLUMNS = ("group", "pathology", "diagnosis")
SITE_COLUMNS = ("site", "site_id", "institution_id", "institution", "centre", "center")


def bids_label(label: str, entity: str) -> str:
    """A subject's or session's name with its prefix, such as sub-01, however it was typed."""
    has_prefix = label.lower().startswith(f"{entity}-")
    return f"{entity}-{label[len(entity) + 1 :] if has_prefix else label}"


@dataclass(frozen=True)
class Participants:
    """``rows`` are by participant, without the empty cells. ``columns`` lacks participant_id."""

    columns: list[str] = field(default_factory=list)
    rows: dict[str, dict[str, str]] = field(default_factory=dict)
    group_column: str | None = None
    site_column: str | None = None
    note: str = ""

    def cell(self, participant: str, column: str | None) -> str | None:
        return self.rows.get(participant, {}).get(column or "")


def _column(columns: list[str], asked: str | None, usual: tuple[str, ...], flag: str) -> str | None:
    by_key = {column_key(name): name for name in columns}
    if asked is None:
        return next((by_key[key] for key in usual if key in by_key), None)
    require(
        column_key(asked) in by_key,
        f"{flag}: participants.tsv has no column {asked!r}; it has {', '.join(columns) or 'none'}",
    )
    return by_key[column_key(asked)]


def _read_rows(path: Path) -> tuple[list[str], dict[str, dict[str, str]]]:
    table = read_text_table(path)
    key = next((name for name in table.columns if column_key(name) == ID_COLUMN), None)
    if key is None:
        raise BadData(f"{path}: its first line must name the columns, {ID_COLUMN} among them")
    if not all(key in row for row in table.rows):
        raise BadData(f"{path}: a row has no {ID_COLUMN}; fill it in, or remove the row")
    names = [bids_label(row[key], "sub") for row in table.rows]
    for name, count in Counter(names).items():
        if count > 1:
            raise BadData(f"{path}: {name} has {count} rows; keep one for each participant")
    columns = [name for name in table.columns if name and name != key]
    return columns, dict(zip(names, table.rows, strict=True))


def read_participants(
    bids_dir: Path, group_column: str | None = None, site_column: str | None = None
) -> Participants:
    """Cells stay text, as they were written. A data set need not have the file."""
    path = bids_dir / "participants.tsv"
    is_there = path.exists() or path.is_symlink()
    columns, rows = _read_rows(path) if is_there else ([], {})
    return Participants(
        columns=columns,
        rows=rows,
        group_column=_column(columns, group_column, GROUP_COLUMNS, "--group-column"),
        site_column=_column(columns, site_column, SITE_COLUMNS, "--site-column"),
        note=encoding_note(path) if is_there else "",
    )
