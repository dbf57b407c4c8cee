"""The output folder must be ours."""

from pathlib import Path

from ...pipeline.core.errors import UsageError
from ...pipeline.core.files import read_json
from ...pipeline.scans.runs import DESCRIPTION


def require_own_folder(output_dir: Path) -> None:
    description = output_dir / DESCRIPTION
    if description.exists():
        content = read_json(description)
        if "dwiplan" not in str(content.get("GeneratedBy")) or content.get("DatasetType") == "raw":
            raise UsageError(f"{output_dir}: it holds another data set; choose another OUTPUT_DIR")
