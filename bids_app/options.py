"""One call of the BIDS App."""

import argparse
import re
from dataclasses import dataclass, field
from pathlib import Path

from ..pipeline.core.declarations import Group, Range, check_declared, setting
from ..pipeline.core.defaults import given_names
from ..pipeline.core.kit_settings import KitSettings
from ..pipeline.core.notices import Notice
from ..pipeline.core.settings import Settings
from .derivatives.names import KIT_STEM

Query = dict[str, object]


def gigabytes(text: str) -> float:
    """A bare number is megabytes, as in fMRIPrep."""
    size = re.fullmatch(r"(\d+\.?\d*)\s*([KMGT]?)(I?B)?", text.upper())
    if not size or not float(size[1]):
        raise argparse.ArgumentTypeError("give megabytes, or a size such as 8G")
    return float(size[1]) * {"K": 1e-6, "M": 1e-3, "": 1e-3, "G": 1.0, "T": 1e3}[size[2]]


def table_or_kit(text: str) -> Path:
    """A kit's folder stands for its plan."""
    return Path(text, f"{KIT_STEM}.json") if Path(text).is_dir() else Path(text)


def derivatives_path(text: str) -> Path:
    """fMRIPrep also takes NAME=PATH."""
    return Path(text if Path(text).exists() else re.sub(r"^[\w-]+=", "", text))


# fmt: off
@dataclass(frozen=True, kw_only=True)
class Options:
    """Labels have no ``sub-`` or ``ses-``, and paths are absolute. ``command`` is logged."""

    bids_dir: Path
    output_dir: Path
    settings: Settings
    command: tuple[str, ...] = ()
    kit: KitSettings = field(default_factory=KitSettings)
    keep_work: bool = False
    filters: dict[str, Query] = field(default_factory=dict)
    notes: tuple[Notice, ...] = ()

    stage: str = setting(
        "auto", "plan a table from a preliminary scan, fit each scan, validate with repeated "
        "scans, or each that the data allow", Group.SELECTION,
        choices=("auto", "plan", "fit", "validate"))
    subjects: tuple[str, ...] = setting(
        (), "with or without sub-", Group.SELECTION, usually="all", action="extend",
        flag="--participant-label --participant_label", metavar="LABEL")
    sessions: tuple[str, ...] = setting(
        (), "with or without ses-", Group.SELECTION, usually="all", action="extend",
        flag="--session-label --session_label", metavar="LABEL")
    filter_file: Path | None = setting(
        None, "JSON of pybids queries: dwi limits the runs, and prelim picks the preliminary one",
        Group.SELECTION, flag="--bids-filter-file")
    database_dir: Path | None = setting(
        None, "a pybids index to reuse; it is created if absent", Group.SELECTION,
        flag="--bids-database-dir", metavar="DIR")
    validate_bids: bool = setting(
        True, "do not run the BIDS validator", Group.SELECTION,
        flag="--skip-bids-validation --skip_bids_validation", action="store_false")
    replan: bool = setting(
        False, "plan or fit anew, even if the stored result would stay", Group.SELECTION)
    roi_mask: Path | None = setting(
        None, "the structure, on any grid; with no region, a cord is found automatically",
        Group.REGION)
    derivatives: tuple[Path, ...] = setting(
        (), "folders with masks, lesion masks or label folders (Spinal Cord Toolbox), or "
        "preprocessed scans (QSIPrep)", Group.REGION, flag="--derivatives -d",
        type=derivatives_path, action="extend", metavar="DIR")
    use_moco: bool = setting(
        False, "fit the *_dwi_moco scans of Spinal Cord Toolbox in --derivatives, in place of the "
        "raw ones", Group.VALIDATION)
    atlas: str | None = setting(
        None, "the seg- label of the QSIRecon atlas in --derivatives whose regions to report",
        Group.VALIDATION, usually="the first", metavar="LABEL")
    present: Path | None = setting(
        None, "the protocol to beat", Group.IMPROVE, metavar="TABLE",
        usually="the preliminary scan's, else 30 directions + 5 b=0")
    study_table: Path | None = setting(
        None, "design nothing, and use this kit: dwiplan checks and fits the scans by it, and "
        "study writes it for another site. A plan's table is turned onto the subject's axis",
        Group.VENDORS, type=table_or_kit)
    regions: Path | None = setting(
        None, "report values for the labels of a segmentation, or of a Spinal Cord Toolbox "
        "label folder", Group.VALIDATION, usually="those of the mask", metavar="PATH")
    fixed_table: bool = setting(
        False, "design one table for everyone from the planned subjects, into OUTPUT_DIR/kit",
        Group.GROUP)
    follow_slices: bool = setting(
        False, "make the kit's table for fibres along the slice normal, as GE's always is; no scan "
        "has confirmed this on Siemens", Group.KIT)
    repositioning: float = setting(
        0.0, "standard deviation that a new visit adds to a mean", Group.GROUP, unit="percent",
        within=Range(0, 100), usually="what subjects with several sessions show")
    exclusions: Path | None = setting(
        None, "scans to set aside or to include, with the reasons: a TSV, or YAML as in "
        "spine-generic", Group.GROUP, flag="--exclude",
        usually="exclude.yml or exclude.tsv in BIDS_DIR")
    group_column: str | None = setting(
        None, "the column of participants.tsv with each person's group", Group.GROUP,
        usually="group, pathology or diagnosis", metavar="NAME")
    site_column: str | None = setting(
        None, "the column with each person's site", Group.GROUP,
        usually="site, institution_id or the like", metavar="NAME")
    nprocs: int = setting(
        None, "cores for all processes and threads", Group.TERMINAL, within=Range(1),
        flag="--nprocs --nthreads --n-cpus --n_cpus", usually="those that this job may use")
    verbosity: int = setting(
        0, "print every figure and warning; twice for Nipype's log, and three times to debug",
        Group.TERMINAL, flag="-v --verbose", action="count", usually="the verdict alone")
    omp_nthreads: int | None = setting(
        None, "most threads for one step", Group.RUNNING, within=Range(1),
        usually="the cores per subject, up to 8")
    memory_gb: float | None = setting(
        None, "memory for all steps that run at once, in MB or such as 8G", Group.RUNNING,
        flag="--mem --mem-mb --mem_mb", type=gigabytes, metavar="SIZE")
    work_dir: Path = setting(
        None, "keeps every step's result, for later runs", Group.RUNNING, flag="-w --work-dir",
        usually="OUTPUT_DIR/.work, removed on success", metavar="DIR")
    plugin_file: Path | None = setting(
        None, "YAML with a Nipype plugin and its plugin_args", Group.RUNNING,
        flag="--use-plugin --nipype-plugin-file")
    write_graph: bool = setting(
        False, "write each subject's workflow graph to the work folder", Group.RUNNING)
    stop_on_first_crash: bool = setting(
        False, "do not go on with other steps and subjects", Group.RUNNING)
    reports_only: bool = setting(
        False, "only rebuild the reports from existing outputs", Group.RUNNING)
    notrack: bool = setting(
        False, "changes nothing: dwiplan never uses the network", Group.RUNNING)

    def __post_init__(self) -> None:
        check_declared(self)

    @property
    def given(self) -> frozenset[str]:
        """The names of the settings that a flag has set."""
        return given_names(self.settings)
# fmt: on
