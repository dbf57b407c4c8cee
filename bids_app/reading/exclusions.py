"""The user's decisions on which scans count: a table, or a list like spine-generic's."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from ...pipeline.core.errors import BadData
from ...pipeline.core.files import column_key, read_text, read_text_table
from ...pipeline.group.inclusion import Override
from .participants import ID_COLUMN, bids_label

USUAL_NAMES = ("exclude.yml", "exclude.yaml", "exclude.tsv")
_NO_REASON = "no reason is given"
_ANSWERS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_TABLE_COLUMNS = (ID_COLUMN, "session_id", "include", "reason")
_DIFFUSION_KEY = re.compile(r"(^|[^a-z])(dti|dwi|dmri|diffusion)([^a-z]|$)", re.IGNORECASE)


def _table_overrides(path: Path) -> Iterator[Override]:
    table = read_text_table(path)
    if ID_COLUMN not in map(column_key, table.columns):
        raise BadData(f"{path}: its first line must name the columns: {', '.join(_TABLE_COLUMNS)}")
    for written in table.rows:
        row = {column_key(name): cell for name, cell in written.items()}
        if ID_COLUMN not in row:
            raise BadData(f"{path}: a row has no {ID_COLUMN}; fill it in, or remove the row")
        answer = row.get("include", "no")
        if answer.lower() not in _ANSWERS:
            raise BadData(f"{path}: include is {answer!r} for {row[ID_COLUMN]}; write yes or no")
        yield Override(
            who=bids_label(row[ID_COLUMN], "sub"),
            session=bids_label(row["session_id"], "ses") if "session_id" in row else None,
            include=_ANSWERS[answer.lower()],
            reason=row.get("reason", _NO_REASON),
        )


def _listed_override(entry: str, line: str) -> Override | None:
    """An entry is a subject, a session, a site or a file. Its comment is its reason."""
    name = entry.strip("/").rpartition("/")[2] if ".nii" in entry else entry.replace("/", "_")
    subject = re.match(r"sub-[^_.]+", name)
    session = re.search(r"_(ses-[^_.]+)", name)
    suffixes = [word for word in name.partition(".")[0].split("_") if "-" not in word]
    if subject and suffixes and "dwi" not in suffixes:  # an image of another contrast
        return None
    reason = line.partition(" #")[2].strip() or _NO_REASON
    return Override(subject[0] if subject else name, session[1] if session else None, False, reason)


def _yaml_overrides(path: Path) -> Iterator[Override]:
    """Of lists by metric, those of diffusion count. PyYAML's nodes know their lines."""
    text = read_text(path)
    try:
        document = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).split())[:120]
        raise BadData(f"{path}: invalid YAML ({cause}); correct it") from None
    lists = [document] if document else []
    if isinstance(document, yaml.MappingNode):
        lists = [node for key, node in document.value if _DIFFUSION_KEY.search(str(key.value))]
    lines = text.split("\n")
    for node in (node for node in lists if node.value):
        is_list = isinstance(node, yaml.SequenceNode)
        if not (is_list and all(isinstance(entry, yaml.ScalarNode) for entry in node.value)):
            raise BadData(
                f"{path}: line {node.start_mark.line + 1} does not start a list of subjects; write "
                'each as "- sub-01  # the reason"'
            )
        found = (_listed_override(e.value, lines[e.end_mark.line]) for e in node.value if e.value)
        yield from filter(None, found)


def exclusion_files(bids_dir: Path, given: Path | None) -> list[Path]:
    """The data set's own files, and then the given one, which so has the last word."""
    own = [bids_dir / name for name in USUAL_NAMES if (bids_dir / name).exists()]
    return [path for path in own if path != given] + ([given] if given else [])


def read_exclusions(path: Path) -> list[Override]:
    is_yaml = path.suffix.lower() in (".yml", ".yaml")
    return list(_yaml_overrides(path) if is_yaml else _table_overrides(path))
