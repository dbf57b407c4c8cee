"""Put results in the output folder: BIDS names, provenance, and nothing half-written."""

from pathlib import Path
from typing import Any

from ...pipeline.core.errors import DwiplanError, UsageError
from ...pipeline.core.files import json_text, read_json, read_record, update_file
from ...pipeline.core.version import VERSION
from ...pipeline.gradients.matching import match_tables
from ...pipeline.gradients.scheme import Scheme
from ..reading.names import PLAN, SCANNED_PLAN
from ..reports.methods import citation_markdown

BIDS_VERSION = "1.10.0"
GENERATED_BY = [{"Name": "dwiplan", "Version": VERSION}]
# What BIDS has no names for yet; dwimap follows the draft BEP016.
_IGNORED = (
    "*.html", "logs", "log", "figures", "group*", "*_dwimap.*", "*_prior.json", "*_scheme*",
    "*_validation.json", "*_timeseries.*", "*_tractography.*", "*_hypervolume.*", "*_ratio.*",
    "*_desc-corrected_dwi.bv*",
)  # fmt: skip
_RECORDS = ("prior.json", PLAN, "validation.json")


def require_own_folder(output_dir: Path) -> None:
    description = output_dir / "dataset_description.json"
    if description.exists() and "dwiplan" not in str(read_json(description).get("GeneratedBy")):
        raise UsageError(f"{output_dir}: it holds another data set; choose another OUTPUT_DIR")


def describe_dataset(output_dir: Path, links: dict[str, Path]) -> None:
    description = {
        "Name": "dwiplan: tailored diffusion gradient tables",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": GENERATED_BY,
        "HowToAcknowledge": "Cite the papers in logs/CITATION.md.",
        "DatasetLinks": {name: path.as_uri() for name, path in links.items()},
    }
    update_file(output_dir / "dataset_description.json", json_text(description))
    update_file(output_dir / ".bidsignore", "\n".join(_IGNORED) + "\n")
    update_file(output_dir / "logs" / "CITATION.md", citation_markdown())


def _content(source: Path, prefix: str, provenance: dict[str, Any]) -> str | bytes:
    if source.suffix != ".json":
        return source.read_bytes()
    record = read_json(source)
    for entry in record.get("Scanner", {}).values():
        entry["File"] = f"{prefix}_{entry['File']}"
    added = provenance if source.name in _RECORDS else {"Sources": provenance["Sources"]}
    return json_text({**record, **added, "GeneratedBy": GENERATED_BY})


def _publish(
    files: list[str], folder: Path, prefix: str, owned: str, provenance: dict[str, Any]
) -> None:
    """Files that match ``owned`` and are not renewed go: an old scanner file would be a trap."""
    targets = {folder / f"{prefix}_{Path(file).name}": Path(file) for file in files}
    for stale in set(folder.glob(owned)) - set(targets):
        stale.unlink(missing_ok=True)
    for target, source in sorted(targets.items(), key=lambda item: item[1].name in _RECORDS):
        update_file(target, _content(source, prefix, provenance))


def was_scanned(plan_file: Path, acquired: list[Any]) -> bool:
    """Whether any of the tables (as rows) came from this plan, however garbled."""
    try:
        table = Scheme.from_rows(read_record(plan_file)["TableRAS"])
    except (DwiplanError, KeyError):
        return False
    kinds = (match_tables(table, Scheme.from_rows(rows)).kind for rows in acquired)
    return any(kind not in ("count", "different") for kind in kinds)


def stored_plan(folders: list[Path], acquired: list[Any]) -> Path | None:
    """The plan that the runs were scanned with, else the first that is stored in these folders."""
    plans = [
        path
        for folder in folders
        for name in (PLAN, SCANNED_PLAN)
        for path in sorted(folder.glob(f"*_{name}"))
    ]
    return next(
        (path for path in plans if was_scanned(path, acquired)), plans[0] if plans else None
    )


def publish_plan(
    maps: list[str],
    prior: list[str],
    table: list[str],
    scan_figures: list[str],
    table_figures: list[str],
    folder: Path,
    figures: Path,
    prefix: str,
    provenance: dict[str, Any],
    acquired: list[Any],
) -> dict[str, Any]:
    """A table that has been scanned is kept beside its successor: validation needs it."""
    current, fresh = (
        folder / f"{prefix}_{PLAN}",
        next(Path(f) for f in table if Path(f).name == PLAN),
    )
    if was_scanned(current, acquired) and not was_scanned(fresh, acquired):
        update_file(folder / f"{prefix}_{SCANNED_PLAN}", current.read_bytes())
    _publish(scan_figures + table_figures, figures, prefix, f"{prefix}_desc-plan*", provenance)
    _publish(maps + prior + table, folder, prefix, f"{prefix}_desc-optimized_*", provenance)
    scanned = folder / f"{prefix}_{SCANNED_PLAN}"
    use_scanned = not was_scanned(current, acquired) and was_scanned(scanned, acquired)
    return {"plan_file": scanned if use_scanned else current}


def publish_validation(
    files: list[str],
    pictures: list[str],
    folder: Path,
    figures: Path,
    prefix: str,
    provenance: dict[str, Any],
) -> dict[str, Any]:
    _publish(pictures, figures, prefix, f"{prefix}_desc-validation*", provenance)
    _publish(files, folder, prefix, "*_desc-validation_*", provenance)
    return {"validation_file": folder / f"{prefix}_validation.json"}
