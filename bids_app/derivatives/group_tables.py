"""The study's two tables for the statistician, each with a sidecar that describes its columns."""

from pathlib import Path

from ...pipeline.core.files import column_key, json_text, tsv_text, update_file
from ...pipeline.core.records import fields_of
from ...pipeline.group.scans import StudyScan
from ...pipeline.group.study import Study
from ...pipeline.messages.columns import (
    GROUP_QUALITY_COLUMNS,
    GROUP_REGION_COLUMNS,
    IDENTITY_COLUMNS,
    Columns,
)
from ...pipeline.messages.quality import reasons_text
from ..reading.participants import Participants
from .names import GROUP_QUALITY, GROUP_REGIONS

Row = dict[str, object]


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def _identity(scan: StudyScan) -> Row:
    return {"participant_id": scan.participant, "session_id": scan.session}


def _participant_columns(participants: Participants) -> dict[str, str]:
    """Each column's name in the long table. One that the table has itself gets a prefix."""
    ours = {*IDENTITY_COLUMNS, *GROUP_REGION_COLUMNS}
    return {
        name: f"participants_{name}" if column_key(name) in ours else name
        for name in participants.columns
    }


def _region_rows(study: Study, participants: Participants) -> list[Row]:
    columns = _participant_columns(participants)
    rows = []
    for scan in study.scans:
        person = {ours: participants.cell(scan.participant, name) for name, ours in columns.items()}
        pooling = {"protocol": study.protocols.get(scan), "analysis": scan.analysis}
        shared = _identity(scan) | person | pooling
        for value, is_included in study.marked_values(scan):
            rows.append(shared | fields_of(value) | {"include": _yes_or_no(is_included)})
    return rows


def quality_row(study: Study, scan: StudyScan) -> Row:
    """One scan's cells, by the name of their column. A scan that failed lacks most."""
    decision = study.decisions[scan]
    row = _identity(scan) | {
        "scan": scan.name,
        "site": scan.site,
        "include": _yes_or_no(decision.include),
        "reason": reasons_text(decision.reasons) or None,
    }
    if (record := scan.record) is None:
        return row
    sidecar = record.source_metadata or {}
    scanner = (sidecar.get(key) for key in ("Manufacturer", "ManufacturersModelName"))
    row |= {
        "scanner": " ".join(filter(None, scanner)) or None,
        "protocol": study.protocols[scan],
        "analysis": scan.analysis,
        "echo_time": record.protocol.echo_time,
        "voxel_size": " x ".join(f"{side:.3g}" for side in record.protocol.voxel_size) or None,
        "reconstruction": "denoised" if record.is_denoised else "standard",
        "passes": record.passes,
        "warnings": ",".join(dict.fromkeys(each.code for each in record.warnings)) or None,
    }
    return row | (fields_of(record.quality) if record.quality else {})


def _write(path: Path, rows: list[Row], columns: Columns) -> None:
    """A table without rows is removed, so that none of an earlier run is left."""
    for file, text in (
        (path, tsv_text(rows, columns)),
        (path.with_suffix(".json"), json_text(columns)),
    ):
        if rows:
            update_file(file, text)
        else:
            file.unlink(missing_ok=True)


def write_study_tables(output_dir: Path, study: Study, participants: Participants) -> None:
    copied = {
        ours: {"Description": f"The column {name} of participants.tsv"}
        for name, ours in _participant_columns(participants).items()
    }
    regions = _region_rows(study, participants)
    _write(output_dir / GROUP_REGIONS, regions, IDENTITY_COLUMNS | copied | GROUP_REGION_COLUMNS)
    quality = [quality_row(study, scan) for scan in study.scans]
    _write(output_dir / GROUP_QUALITY, quality, IDENTITY_COLUMNS | GROUP_QUALITY_COLUMNS)
