"""A run's files, and how they are found beside an image or above it."""

import re
from pathlib import Path

from ..core.files import read_json
from ..core.records import Value
from .sidecar import Sidecar

DESCRIPTION = "dataset_description.json"
_BIDS_NAME = r"([a-z]+-[^_.]+_)*[a-z]+"


class RunFiles(Value, frozen=True):
    """``parts`` are further files of the same protocol; a part with no table holds b=0 volumes.

    ``doubts`` are reasons why the bvec may not belong to this image.
    """

    image: Path
    bval: Path
    bvec: Path
    sidecar: Sidecar = Sidecar()
    parts: tuple["RunFiles", ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def world_table(self) -> Path | None:
        """QSIPrep's table in world axes. Its bvec follows DIPY's convention, and not BIDS'."""
        path = beside(self.image, ".b")
        is_there = path.exists() or path.is_symlink()
        return path if is_there and entities_of(self.image).get("desc") == "preproc" else None

    def paths(self) -> list[Path]:
        files = (self.image, self.bval, self.bvec, self.world_table)
        own = [path for path in files if path and path.exists()]
        return own + [path for part in self.parts for path in part.paths()]


def stem_of(path: Path) -> str:
    return re.sub(r"(\.nii)?\.[A-Za-z0-9]+$", "", path.name)


def entities_of(path: Path) -> dict[str, str]:
    """Keys as they are spelled in the name, such as ``acq``."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", stem_of(path)))


def is_nifti(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def beside(path: Path, ending: str) -> Path:
    return path.with_name(stem_of(path) + ending)


def image_beside(path: Path) -> Path | None:
    images = (beside(path, ending) for ending in (".nii.gz", ".nii"))
    return next((image for image in images if image.exists() or image.is_symlink()), None)


def dataset_root(image: Path) -> Path:
    """The data set that a file lies in, else its own folder."""
    return next((f for f in image.parents if (f / DESCRIPTION).exists()), image.parent)


def inherited(image: Path, root: Path, extension: str) -> list[Path]:
    """The files that apply to an image by the BIDS inheritance principle, the nearest last."""
    own = entities_of(image).items()
    suffix = stem_of(image).rpartition("_")[2]
    files = {
        path
        for folder in image.parents
        if folder.is_relative_to(root)
        for path in folder.glob(f"*{extension}")
        if stem_of(path).rpartition("_")[2] == suffix
        and entities_of(path).items() <= own
        and (stem_of(path) == stem_of(image) or re.fullmatch(_BIDS_NAME, stem_of(path)))
    }
    return sorted(files, key=lambda path: (len(path.parts), len(entities_of(path)), path))


def sidecar_of(image: Path, root: Path) -> Sidecar:
    metadata: dict[str, object] = {}
    for path in inherited(image, root, ".json"):
        metadata |= read_json(path)
    return Sidecar.of(metadata)


def _table_of(image: Path, root: Path, extension: str) -> Path:
    """A table that stands beside another image is inherited only by one as long."""
    from .images import volume_count

    for path in reversed(inherited(image, root, extension)):
        owner = image_beside(path)
        if owner is None or stem_of(owner) == stem_of(image):
            return path
        if volume_count(owner) == volume_count(image):
            return path
    return beside(image, extension)


def run_files(image: Path, root: Path | None = None) -> RunFiles:
    """An absent table is named where it belongs; the reader refuses it if it is needed."""
    root = root or dataset_root(image)
    bval, bvec = (_table_of(image, root, extension) for extension in (".bval", ".bvec"))
    return RunFiles(image, bval, bvec, sidecar_of(image, root))
