"""One call of the BIDS App."""

from dataclasses import dataclass, field
from pathlib import Path

from ..pipeline.core.defaults import given_names
from ..pipeline.core.notices import Notice
from ..pipeline.core.settings import Settings

Query = dict[str, object]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Labels have no ``sub-`` or ``ses-``; none means all. Paths are absolute.

    ``command`` is what is logged.
    """

    bids_dir: Path
    output_dir: Path
    work_dir: Path
    settings: Settings
    nprocs: int
    command: tuple[str, ...] = ()
    keep_work: bool = False
    stage: str = "auto"
    replan: bool = False
    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filters: dict[str, Query] = field(default_factory=dict)
    database_dir: Path | None = None
    derivatives: tuple[Path, ...] = ()
    roi_mask: Path | None = None
    regions: Path | None = None
    present: Path | None = None
    study_table: Path | None = None
    change: float = 5.0
    repositioning: float = 0.0
    validate_bids: bool = True
    omp_nthreads: int | None = None
    memory_gb: float | None = None
    plugin_file: Path | None = None
    write_graph: bool = False
    stop_on_first_crash: bool = False
    verbosity: int = 0
    notes: tuple[Notice, ...] = ()

    @property
    def given(self) -> frozenset[str]:
        """The names of the settings that a flag has set."""
        return given_names(self.settings)
