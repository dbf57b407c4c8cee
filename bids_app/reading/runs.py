"""A session's images as runs: parts of one protocol are joined, and unusable ones set aside."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from ...pipeline.core.errors import DwiplanError
from ...pipeline.core.files import encode, file_digest
from ...pipeline.core.geometry import Array, grid_turn, transform_points
from ...pipeline.core.settings import Settings
from ...pipeline.gradients.formats.fsl import read_bvals
from ...pipeline.gradients.formats.vendors import vendor_of
from ...pipeline.gradients.repeats import passes_within
from ...pipeline.gradients.scheme import Scheme, tensor_volumes
from ...pipeline.scans.acquisition import Acquisition, differences
from ...pipeline.scans.images import Storage
from ...pipeline.scans.reader import (
    Unusable,
    on_same_grid,
    read_fittable,
    storage_of,
)
from ...pipeline.scans.runs import RunFiles, beside, entities_of, run_files
from .corrected_scans import files_of
from .dataset import Dataset
from .file_kinds import SortedFiles, looks_like_references, sort_files

PRELIMINARY_LABEL = "prelim"
_OTHER_TILT = 2.0  # degrees
_MOST_COMPARED = 30


@dataclass(frozen=True)
class Run:
    files: RunFiles
    uris: tuple[str, ...]
    protocol: Scheme
    passes: int

    @property
    def image(self) -> Path:
        return self.files.image

    @property
    def label(self) -> str | None:
        return entities_of(self.image).get("acq")

    @cached_property
    def storage(self) -> Storage:
        return storage_of(self.files)

    @property
    def gigabytes(self) -> float:
        return 4 * float(np.prod(self.storage.shape)) * len(self.protocol) / 2**30

    @property
    def acquisition(self) -> Acquisition:
        return Acquisition.of(
            self.image.name, self.protocol, self.files.sidecar, self.storage.affine
        )

    @cached_property
    def digest(self) -> str:
        """Of everything in the scan that a plan depends on."""
        return file_digest(*self.files.paths(), also=encode(self.files.sidecar.for_digest))


def overlap(storage: Storage, affine: Array, shape: tuple[int, ...]) -> float:
    """The share of a scan's field of view that lies within another grid."""
    steps = (np.moveaxis(np.indices((6, 6, 6)), 0, -1).reshape(-1, 3) + 0.5) / 6
    voxels = transform_points(np.linalg.inv(affine) @ storage.affine, steps * storage.shape - 0.5)
    return float(((voxels > -0.5) & (voxels < np.array(shape[:3]) - 0.5)).all(axis=1).mean())


def _alike(first: RunFiles, second: RunFiles) -> bool:
    nothing = Scheme(np.zeros(1), np.zeros((1, 3)))
    a, b = (
        Acquisition.of(f.image.name, nothing, f.sidecar, storage_of(f).affine)
        for f in (first, second)
    )
    return not differences(a, b)


def _b0_counts(files: RunFiles, settings: Settings) -> tuple[int, int]:
    """References, and weighted volumes."""
    weighted = read_bvals(files.bval) > settings.read.b0_threshold
    return int((~weighted).sum()), int(weighted.sum())


def _joined(found: SortedFiles, settings: Settings) -> Iterator[RunFiles]:
    """By MultipartID; and b=0 volumes go to a run if they have no table, or it has none of them."""
    tabled = found.series
    bare = [
        f.replace(bval=beside(f.image, ".bval"), bvec=beside(f.image, ".bvec"))
        for f in found.references
    ]
    is_alone = len(tabled) + len(bare) == 1
    counts = {f.image: (1, 1) if is_alone else _b0_counts(f, settings) for f in tabled}
    counts |= {files.image: (1, 0) for files in bare}

    def leading(files: RunFiles) -> tuple[bool, int]:
        marked = entities_of(files.image).get("acq") == PRELIMINARY_LABEL
        return not marked, -counts[files.image][1]

    def belongs(part: RunFiles, to: RunFiles) -> bool:
        name = part.sidecar.multipart_id
        runs = [entities_of(f.image).get("run") for f in (part, to)]
        if name and to.sidecar.multipart_id:
            return name == to.sidecar.multipart_id and _alike(part, to)
        wanted = part in bare or not (counts[part.image][1] or counts[to.image][0])
        fitting = wanted and counts[to.image][1] and runs[0] in (None, runs[1])
        if not (fitting and on_same_grid(part, to) and _alike(part, to)):
            return False
        return part not in bare or looks_like_references(part, to, settings.read.b0_threshold)

    wholes: list[RunFiles] = []
    for files in sorted([*tabled, *bare], key=leading):
        owners = [index for index, whole in enumerate(wholes) if belongs(files, whole)]
        if len(owners) == 1:
            whole = wholes[owners[0]]
            wholes[owners[0]] = whole.replace(parts=(*whole.parts, files))
        else:
            wholes.append(files)
    yield from sorted(wholes, key=lambda files: files.image)


def _bvec_doubts(files: RunFiles, root: Path) -> tuple[str, ...]:
    """Only GE's directions turn with the slices; anyone else's bvec holds for one tilt alone."""
    if files.bvec == beside(files.image, ".bvec") or vendor_of(files.sidecar.manufacturer) == "ge":
        return ()
    own = storage_of(files).affine
    for image in islice(files.bvec.parent.glob("**/sub-*_dwi.nii*"), _MOST_COMPARED):
        try:
            other = run_files(image, root)
            turn = grid_turn(own, storage_of(other).affine) if other.bvec == files.bvec else 0
        except DwiplanError:
            continue
        if turn > _OTHER_TILT:
            return (
                f"its gradient directions ({files.bvec.name}) are shared with {image.name}, whose "
                f"slices lie {turn:.0f}° away; give each scan its own bvec, or --trust-frame",
            )
    return ()


def gather_runs(
    images: list[Path], source: Dataset, raw: Dataset, settings: Settings
) -> dict[Path, Run | DwiplanError]:
    """By leading image. A fault is kept, as it matters only if that run is needed."""
    found = sort_files(images, lambda image: files_of(image, source.root, raw.root))
    results: dict[Path, Run | DwiplanError] = dict(found.set_aside)
    bare = [files.image for files in found.references]
    for whole in _joined(found, settings):
        try:
            if whole.image in bare and not whole.parts:
                raise Unusable(
                    f"{whole.image}: it has no table, and is no b=0 image of any single run"
                )
            protocol, _ = read_fittable(whole, settings.read)
            scheme = protocol[tensor_volumes(protocol, settings.read.max_b)]
            uris = tuple(source.uri(part.image) for part in (whole, *whole.parts))
            whole = whole.replace(doubts=_bvec_doubts(whole, source.root))
            results[whole.image] = Run(whole, uris, protocol, len(passes_within(scheme)))
        except DwiplanError as error:
            results[whole.image] = error
    return dict(sorted(results.items()))
