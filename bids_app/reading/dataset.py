"""Find a data set's files with pybids, and apply the inheritance principle."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...pipeline.core.errors import InvalidBids, MissingInput, UsageError
from ...pipeline.core.files import read_json
from ...pipeline.scans.scan import RunFiles
from ..running.environment import require_writable
from .names import entities_of, is_nifti, stem_of

_NOT_MAGNITUDE = ("phase", "real", "imag")


def subjects_in(root: Path) -> list[str]:
    return sorted(path.name[4:] for path in root.glob("sub-*") if path.is_dir())


def require_dataset(root: Path) -> None:
    if not root.is_dir():
        raise MissingInput(f"{root}: no such folder; check the path, or the container's mounts")


def _query(value: Any) -> Any:
    """Filter values as in fMRIPrep: null means absent, and * means present."""
    from bids.layout import Query

    if isinstance(value, list):
        return [_query(item) for item in value]
    if value is None or "Query.NONE" in str(value):
        return Query.NONE
    return Query.ANY if value == "*" or "Query.ANY" in str(value) else value


def _index(root: Path, subjects: list[str] | None, database: Path | None) -> Any:
    from bids import BIDSLayout, BIDSLayoutIndexer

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


def _inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """The files that apply to an image, the most specific last."""
    own = entities_of(image).items()
    folders = [folder for folder in image.parents if folder.is_relative_to(root)]
    files = [
        path
        for folder in folders
        for path in folder.glob(f"*dwi{extension}")
        if stem_of(path).rpartition("_")[2] == "dwi"
        and entities_of(path).items() <= own
        and not path.name.startswith(".")
    ]
    return sorted(files, key=lambda path: (len(path.parts), len(entities_of(path)), path))


def run_files(image: Path, root: Path) -> RunFiles:
    """An absent table is named where it belongs; the reader refuses it if it is needed."""
    sidecar: dict[str, Any] = {}
    for path in _inherited(image, root, ".json"):
        sidecar |= read_json(path)
    bval, bvec = (
        [image.with_name(stem_of(image) + extension), *_inherited(image, root, extension)][-1]
        for extension in (".bval", ".bvec")
    )
    return RunFiles(image, bval, bvec, sidecar)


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
        return cls(name, root, _stored_index(root, database))

    def files(self, subject: str | None, **query: Any) -> list[Path]:
        query = {key: _query(value) for key, value in {**query, "subject": subject}.items()}
        try:
            return sorted(map(Path, self.layout.get(return_type="filename", **query)))
        except (ValueError, TypeError) as error:
            cause = str(error).partition(" If you")[0]
            raise UsageError(
                f"--bids-filter-file: {cause} Use pybids' names, such as acquisition"
            ) from None

    def images(self, subject: str, query: dict[str, Any]) -> list[Path]:
        """Magnitude diffusion images."""
        found = self.files(subject, **{**query, "suffix": "dwi"})
        images = {
            (path.parent, stem_of(path)): path
            for path in found
            if is_nifti(path)
            and path.parent.name == "dwi"
            and entities_of(path).get("part") not in _NOT_MAGNITUDE
        }
        return list(images.values())

    def uri(self, path: Path) -> str:
        return f"bids:{self.name}:{path.relative_to(self.root).as_posix()}"


def _stored_index(root: Path, database: Path) -> Any:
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
    return layout
