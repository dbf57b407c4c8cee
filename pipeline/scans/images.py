"""NIfTI files: checked before they are read, and written back on their stored grid."""

import gzip
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.orientations import apply_orientation, inv_ornt_aff
from nibabel.spatialimages import HeaderDataError

from ..core.errors import BadData
from ..core.files import require_file, write_atomic
from ..core.geometry import Array, voxel_sizes
from ..gradients.formats.frames import closest_world_axes

MAX_VALUES = 1_000_000_000  # voxels x volumes: 4 GB in memory
MAX_SIDE = 2048
_READ_ERRORS = (ImageFileError, HeaderDataError, OSError, EOFError, zlib.error, ValueError)


def _stored_bytes(path: Path, expected: int) -> int:
    if path.suffix != ".gz":
        return path.stat().st_size
    with path.open("rb") as raw:
        raw.seek(-4, 2)
        if int.from_bytes(raw.read(), "little") == expected % 2**32:  # gzip's own size record
            return expected
    size = 0
    with gzip.open(path) as stream:
        while size < expected and (block := stream.read(2**22)):
            size += len(block)
    return size


def open_image(path: Path) -> Any:
    """Read the header alone, and refuse a file that cannot be what it claims."""
    require_file(path)
    try:
        image: Any = nib.load(path)
    except _READ_ERRORS:
        raise BadData(f"{path}: truncated or not a NIfTI image; convert or copy it again") from None
    if not isinstance(image, nib.Nifti1Image) or image.get_data_dtype().kind not in "iuf":
        raise BadData(f"{path}: not a NIfTI image of real values; give the magnitude image")
    shape, values = image.shape, math.prod(map(int, image.shape))
    if values > MAX_VALUES or max(shape[:3]) > MAX_SIDE:
        raise BadData(
            f"{path}: the header claims {' x '.join(map(str, shape))} values, over the size limit "
            f"({MAX_VALUES:,} in all, {MAX_SIDE} a side); crop or split the image"
        )
    if len(shape) < 3 or min(shape) < 1 or values != math.prod(shape[:4]):
        raise BadData(f"{path}: the image has shape {shape}; expected 3 or 4 dimensions")
    expected = int(image.dataobj.offset) + values * image.get_data_dtype().itemsize  # type: ignore[attr-defined]
    try:
        complete = _stored_bytes(path, expected) >= expected
    except _READ_ERRORS:
        complete = False
    if not complete:
        raise BadData(f"{path}: the image is truncated; convert or copy it again")
    affine = image.affine
    oriented = image.header["sform_code"] or image.header["qform_code"]
    if not (oriented and np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 1e-9):
        raise BadData(
            f"{path}: the header gives no usable orientation; convert it again with dcm2niix"
        )
    return image


def read_values(image: Any) -> Array:
    """Scaled values as (x, y, z, volumes). Infinities become NaN, which means missing."""
    try:
        data = np.array(np.asanyarray(image.dataobj), dtype=np.float32).reshape(
            (*image.shape[:3], -1), order="F"
        )
    except _READ_ERRORS:
        raise BadData(f"{image.get_filename()}: the image is damaged; copy it again") from None
    data[np.isinf(data)] = np.nan
    return data


def slice_axis_of(image: Any, sidecar: dict[str, Any]) -> int:
    """From the sidecar, else the clearly thickest axis, else the header, else the third."""
    stated = {"i": 0, "j": 1, "k": 2}.get(str(sidecar.get("SliceEncodingDirection"))[:1])
    if stated is not None:
        return stated
    sizes = voxel_sizes(image.affine)
    if sizes.max() > 1.2 * np.median(sizes):
        return int(sizes.argmax())
    in_header = image.header.get_dim_info()[2]
    return 2 if in_header is None else int(in_header)


@dataclass(frozen=True, eq=False)
class Storage:
    """How an image lies on disk.

    In memory the slice axis is last and every axis runs towards R, A or S, so that the same scan
    gives the same arrays however it was stored.
    """

    affine: Array
    shape: tuple[int, ...]
    orientation: Array
    slice_axis: int

    @classmethod
    def of(cls, affine: Array, shape: tuple[int, ...], slice_axis: int) -> Self:
        world = closest_world_axes(affine)
        order = sorted(range(3), key=lambda axis: (axis == slice_axis, world[axis]))
        signs = [1 if affine[world[axis], axis] >= 0 else -1 for axis in range(3)]
        return cls(affine, shape[:3], np.column_stack([np.argsort(order), signs]), slice_axis)

    @property
    def working_affine(self) -> Array:
        return np.asarray(self.affine @ inv_ornt_aff(self.orientation, self.shape))

    def to_working(self, stored: Array) -> Array:
        return np.asarray(apply_orientation(stored, self.orientation))

    def to_stored(self, working: Array) -> Array:
        order = np.argsort(self.orientation[:, 0])
        return np.asarray(
            apply_orientation(working, np.column_stack([order, self.orientation[order, 1]]))
        )

    def write(self, path: Path, working: Array) -> Path:
        return write_image(path, self.to_stored(working), self.affine)


def write_image(path: Path, data: Array, affine: Array) -> Path:
    """Equal data give equal bytes."""
    values = data.astype(np.uint8 if data.dtype == bool else np.float32)
    image = nib.Nifti1Image(values, affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    content = image.to_bytes()
    return write_atomic(
        path, gzip.compress(content, 1, mtime=0) if path.suffix == ".gz" else content
    )
