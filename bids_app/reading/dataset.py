"""Find a data set's files with pybids."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...pipeline.core.errors import InvalidBids, MissingInput, NothingMatched, UsageError
from ...pipeline.core.files import read_json
from ...pipeline.scans.runs import DESCRIPTION, entities_of, is_nifti, stem_of
from ..environment import require_writable
from ..options import Query

_NOT_MAGNITUDE = ("phase", "real", "imag")


def subjects_in(root: Path) -> list[str]:
    return sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir())


def select_subjects(root: Path, labels: tuple[str, ...]) -> list[str]:
    present = subjects_in(root)
    unknown = [f"sub-{label}" for label in labels if label not in present]
    if unknown or not present:
        listed = ", ".join(present[:8]) + (", …" if len(present) > 8 else "")
        missing = f"no {', '.join(unknown)}" if unknown else "no subject"
        remedy = f"--participant-label can be {listed}" if present else "check the path"
        raise NothingMatched(f"{root}: it holds {missing}; {remedy}")
    return list(labels) or present


def require_dataset(root: Path) -> None:
    if not root.is_dir():
        raise MissingInput(f"{root}: no such folder; check the path, or the container's mounts")


def require_own_folder(output_dir: Path) -> None:
    if (description := output_dir / DESCRIPTION).exists():
        content = read_json(description)
        if "dwiplan" not in str(content.get("GeneratedBy")) or content.get("DatasetType") == "raw":
            raise UsageError(f"{output_dir}: it holds another data set; choose another OUTPUT_DIR")


def _query(value: Any) -> Any:
    """Filter values as in fMRIPrep: null means absent, and * means present."""
    from bids.layout import Query as Special

    if isinstance(value, list):
        return [_query(item) for item in value]
    if value is None or "Query.NONE" in str(value):
        return Special.NONE
    return Special.ANY if value == "*" or "Query.ANY" in str(value) else value


def _release_earlier_indexes() -> None:
    """pybids caches some properties by instance, which keeps every index alive while we watch."""
    from bids.layout import BIDSFile, BIDSLayout
    from bids.layout.db import ConnectionManager

    for kind in (BIDSFile, BIDSLayout, ConnectionManager):
        for member in vars(kind).values():
            if isinstance(member, property) and (
                clear := getattr(member.fget, "cache_clear", None)
            ):
                clear()


def _index(root: Path, subjects: list[str] | None, database: Path | None) -> Any:
    from bids import BIDSLayout, BIDSLayoutIndexer

    _release_earlier_indexes()
    wanted = "[^/]+" if subjects is None else "|".join(map(re.escape, subjects))
    # Every other folder is left unopened: a name without a dot, at the top, is a folder.
    ignore = [re.compile(rf"^/(?!sub-({wanted})(/|$))([^/.]+$|[^/]+/)"), re.compile(r"/\.")]
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return BIDSLayout(
                root,
                validate=False,
                config=["bids", "derivatives"],
                indexer=indexer,
                database_path=database,
            )
        except ValueError as error:
            raise InvalidBids(
                f"{root}: cannot be indexed ({str(error).splitlines()[0]}); correct it"
            ) from None


@dataclass(frozen=True)
class Dataset:
    """``name`` is its key in BIDS URIs."""

    name: str
    root: Path
    layout: Any

    @classmethod
    def open(
        cls, name: str, root: Path, subjects: list[str], database: Path | None = None
    ) -> "Dataset":
        """A stored index covers every subject, since other jobs will read it."""
        if database is None:
            return cls(name, root, _index(root, subjects, None))
        return cls(name, root, _stored_index(root, database, subjects))

    def files(self, subject: str | None, **query: Any) -> list[Path]:
        query = {key: _query(value) for key, value in {**query, "subject": subject}.items()}
        try:
            return sorted(map(Path, self.layout.get(return_type="filename", **query)))
        except (ValueError, TypeError) as error:
            cause = str(error).partition(" If you")[0]
            raise UsageError(
                f"--bids-filter-file: {cause} Use pybids' names, such as acquisition"
            ) from None

    def images(self, subject: str, query: Query) -> list[Path]:
        """Magnitude diffusion images."""
        found = self.files(subject, **{**query, "suffix": "dwi"})
        images = {
            (path.parent, stem_of(path)): path
            for path in found
            if is_nifti(path)
            and path.parent.name == "dwi"
            and stem_of(path).endswith("_dwi")
            and entities_of(path).get("part") not in _NOT_MAGNITUDE
        }
        return list(images.values())

    @property
    def realigned(self) -> bool:
        """QSIPrep turns the head, so nothing of its output lies where the raw scan does."""
        description = self.root / DESCRIPTION
        return description.exists() and "qsiprep" in str(read_json(description)).lower()

    def uri(self, path: Path) -> str:
        return f"bids:{self.name}:{path.relative_to(self.root).as_posix()}"


def _is_current(layout: Any, root: Path, subjects: list[str]) -> bool:
    """Whether the index lists the diffusion images that these subjects have now."""
    listed = layout.get(return_type="filename", subject=subjects, extension=[".nii", ".nii.gz"])
    found = (path for s in subjects for path in (root / f"sub-{s}").glob("**/dwi/sub-*_dwi.nii*"))
    indexed = {path for path in map(Path, listed) if path.match("dwi/sub-*_dwi.nii*")}
    return indexed == set(filter(is_nifti, found))


def _stored_index(root: Path, database: Path, subjects: list[str]) -> Any:
    """One that is out of date is left for the jobs that use it, and these subjects indexed anew."""
    from bids import BIDSLayout
    from filelock import FileLock

    index, unfinished = database / "layout_index.sqlite", database / ".indexing"
    if not index.exists() or unfinished.exists():
        require_writable(database)
        with FileLock(database / ".lock"):
            if not index.exists() or unfinished.exists():
                unfinished.touch()
                index.unlink(missing_ok=True)
                _index(root, None, database)
                unfinished.unlink()
    layout = BIDSLayout.load(database)
    if Path(layout.root) != root:
        raise UsageError(
            f"{database}: it indexes {layout.root}, not {root}; give another --bids-database-dir"
        )
    return layout if _is_current(layout, root, subjects) else _index(root, subjects, None)
