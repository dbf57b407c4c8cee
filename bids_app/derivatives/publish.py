"""Put results in the output folder: BIDS names, provenance, and nothing half-written."""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from ...pipeline.core.files import json_text, read_json, update_file
from ...pipeline.core.records import Program, Stored, fields_of
from ...pipeline.core.version import VERSION
from ...pipeline.scans.runs import DESCRIPTION, beside, is_nifti
from ..reports.methods import citation_markdown
from .names import EARLIER_PLANS, KIT

S = TypeVar("S", bound=Stored)
BIDS_VERSION = "1.10.0"
GENERATED_BY = (Program(name="dwiplan", version=VERSION),)
# What BIDS has no names for yet; dwimap follows the draft BEP016.
_IGNORED = (
    "*.html", "logs", "log", "figures", "group*", KIT, "*_dwimap.*", "*_prior.json", "*_scheme*",
    "*_validation.json", "*_timeseries.*", "*_tractography.*", "*_hypervolume.*", "*_ratio.*",
    "*_desc-corrected_dwi.bv*", "*_precision.*", "*_voxels.*", EARLIER_PLANS,
    "*_regions.*", "*_quality.json", "*_dwiref.*",
)  # fmt: skip


def describe_dataset(output_dir: Path, links: dict[str, Path]) -> None:
    description = {
        "Name": "dwiplan: tailored diffusion gradient tables",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": GENERATED_BY,
        "HowToAcknowledge": "Cite the papers in logs/CITATION.md.",
        "DatasetLinks": {name: path.as_uri() for name, path in links.items()},
    }
    update_file(output_dir / DESCRIPTION, json_text(description))
    update_file(output_dir / ".bidsignore", "\n".join(_IGNORED) + "\n")
    update_file(output_dir / "logs" / "CITATION.md", citation_markdown())


def with_provenance(record: S, provenance: Stored) -> S:
    """Settings that the record states itself are those that were really used."""
    values, used = fields_of(provenance), provenance.settings
    if used and record.settings:
        own = {name: part for name, part in fields_of(record.settings).items() if part is not None}
        values["settings"] = used.replace(**own)
    return record.replace(**{**values, "generated_by": GENERATED_BY})


def publish_files(
    files: Iterable[Path], folder: Path, prefix: str, provenance: Stored
) -> set[Path]:
    """Copies, each with its sidecar and its table. Returns their paths."""
    from ...pipeline.scans.images import compressed

    written = set()
    for source in files:
        target = folder / f"{prefix}_{source.name}"
        content = source.read_bytes()
        if source.suffix == ".nii":
            target = target.with_suffix(".nii.gz")
            content = compressed(content)
        written.add(update_file(target, content))
        sidecar = beside(source, ".json")
        if (is_nifti(source) or source.suffix == ".tsv") and sidecar.exists():
            added = {"Sources": provenance.sources, "GeneratedBy": GENERATED_BY}
            written.add(update_file(beside(target, ".json"), json_text(read_json(sidecar) | added)))
    return written


def publish_figures(figures: dict[str, bytes], folder: Path, prefix: str, stage: str) -> None:
    paths = {
        folder / f"{prefix}_desc-{stage}{name}_figure.png": png for name, png in figures.items()
    }
    for stale in set(folder.glob(f"{prefix}_desc-{stage}*")) - set(paths):
        stale.unlink(missing_ok=True)
    for path, png in paths.items():
        update_file(path, png)
