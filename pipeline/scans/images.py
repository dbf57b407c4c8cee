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
from ..core.files import atomic_file, require_file, write_atomic
from ..core.geometry import Array, closest_world_axes, same_grid
from .placement import SCANNER, in_millimetres, place, slice_axis_of
from .sidecar import Sidecar

MAX_VALUES = 1_000_000_000  # voxels x volumes: 4 GB in memory
MAX_SIDE = 2048
_PLACING_FIELDS = (
    "qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z",
    "sform_code", "srow_x", "srow_y", "srow_z", "xyzt_units", "dim_info",
)  # fmt: skip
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
        image: Any = nib.load(path, mmap=False)
    except _READ_ERRORS:
        raise BadData(f"{path}: truncated or not a NIfTI image; convert or copy it again") from None
    if not isinstance(image, nib.Nifti1Image) or image.get_data_dtype().kind not in "iuf":
        raise BadData(f"{path}: not a NIfTI image of real values; give the magnitude image")
    shape = image.shape
    values = math.prod(map(int, image.shape))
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
    if not (oriented and np.isfinite(affine).all() and np.linalg.det(affine) != 0):
        raise BadData(
            f"{path}: the header gives no usable orientation; convert it again with dcm2niix"
        )
    return image


def volume_count(path: Path) -> int:
    return int(math.prod(open_image(path).shape[3:]))


def read_values(image: Any) -> Array:
    """Scaled values as (x, y, z, volumes). Infinities become NaN, which means missing."""
    try:
        data = np.asarray(np.asanyarray(image.dataobj), dtype=np.float32).reshape(
            (*image.shape[:3], -1), order="F"
        )
    except _READ_ERRORS:
        raise BadData(f"{image.get_filename()}: the image is damaged; copy it again") from None
    data[np.isinf(data)] = np.nan
    return data


@dataclass(frozen=True, eq=False)
class Storage:
    """How an image lies on disk.

    In memory the slice axis is last and every axis runs towards R, A or S, so that the same scan
    gives the same arrays however it was stored. ``affine`` is the scanner's, in millimetres.
    Images that are written take their transforms, codes and units from ``header``.
    """

    affine: Array
    shape: tuple[int, ...]
    orientation: Array
    slice_axis: int
    header: Any = None

    @classmethod
    def of(cls, affine: Array, shape: tuple[int, ...], slice_axis: int, header: Any = None) -> Self:
        world = closest_world_axes(affine)
        order = sorted(range(3), key=lambda axis: (axis == slice_axis, world[axis]))
        signs = [1 if affine[world[axis], axis] >= 0 else -1 for axis in range(3)]
        orientation = np.column_stack([np.argsort(order), signs])
        return cls(affine, shape[:3], orientation, slice_axis, header)

    @classmethod
    def of_image(cls, image: Any, sidecar: Sidecar) -> Self:
        affine = place(image.header, sidecar).affine
        return cls.of(
            affine, image.shape, slice_axis_of(affine, image.header, sidecar), image.header
        )

    def voxels_in(self, image: Any) -> Array:
        """The map from our working voxels to those of another image, such as a mask.

        An image that does not know the scanner's space lies in the space that ours is shown in.
        """
        theirs, ours = (
            in_millimetres(header.get_best_affine(), header)
            for header in (image.header, self.header or image.header)
        )
        codes = (image.header["qform_code"], image.header["sform_code"])
        if self.header is None or (SCANNER in codes and not same_grid(theirs, ours)):
            theirs = place(image.header, Sidecar()).affine
            ours = self.affine
        return np.asarray(np.linalg.inv(theirs) @ ours @ inv_ornt_aff(self.orientation, self.shape))

    @property
    def working_affine(self) -> Array:
        return np.asarray(self.affine @ inv_ornt_aff(self.orientation, self.shape))

    @property
    def slice_numbers(self) -> Array:
        """The index in the stored image of each working slice."""
        step = int(self.orientation[self.slice_axis, 1])
        return np.arange(self.shape[self.slice_axis])[::step]

    def to_working(self, stored: Array) -> Array:
        return np.asarray(apply_orientation(stored, self.orientation))

    def to_stored(self, working: Array) -> Array:
        order = np.argsort(self.orientation[:, 0])
        return np.asarray(
            apply_orientation(working, np.column_stack([order, self.orientation[order, 1]]))
        )

    def write(self, path: Path, working: Array) -> Path:
        return write_image(path, self.to_stored(working), self.affine, self.header)


def write_image(path: Path, data: Array, affine: Array, like: Any = None) -> Path:
    """Equal data give equal bytes."""
    values = data.astype(np.uint8 if data.dtype == bool else np.float32, copy=False)
    image = nib.Nifti1Image(values, affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    if like is not None:
        image = nib.Nifti1Image(values, None)
        for name in _PLACING_FIELDS:
            image.header[name] = like[name]
        image.header["pixdim"][:4] = like["pixdim"][:4]
    if path.suffix == ".gz":
        return write_atomic(path, compressed(image.to_bytes()))
    with atomic_file(path) as stream:  # a whole run is not copied in memory
        image.to_stream(stream)
    return path


def compressed(content: bytes) -> bytes:
    return gzip.compress(content, 1, mtime=0)
