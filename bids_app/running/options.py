"""One call of the BIDS App, apart from the settings that decide results."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...pipeline.core.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Options:
    """Labels have no ``sub-`` or ``ses-``; none means all. Paths are absolute."""

    bids_dir: Path
    output_dir: Path
    work_dir: Path
    keep_work: bool
    stage: str
    subjects: tuple[str, ...]
    sessions: tuple[str, ...]
    filters: dict[str, dict[str, Any]]
    database_dir: Path | None
    derivatives: tuple[Path, ...]
    roi_mask: Path | None
    validate_bids: bool
    nprocs: int
    omp_nthreads: int | None
    memory_gb: float | None
    plugin_file: Path | None
    write_graph: bool
    stop_on_first_crash: bool
    verbosity: int
    settings: Settings
