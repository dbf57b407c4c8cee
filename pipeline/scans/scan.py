"""A diffusion run, and the one reader that turns what users bring into it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import BadData, naming
from ..core.geometry import Array, voxel_sizes
from ..core.settings import ReadSettings
from ..gradients.formats.frames import ScannerFrame, frame_from_scan, phase_voxel_axis
from ..gradients.formats.fsl import read_bvals, read_bvecs, to_world
from ..gradients.scheme import Scheme, condition_number, name_volumes
from .images import Storage, open_image, read_values, slice_axis_of

_WORST_CONDITION = 100.0


class Unusable(BadData):
    """A sound run from which no tensor can be fitted. Beside others, it is skipped."""


@dataclass(frozen=True, eq=False)
class Scan:
    """``data`` is (x, y, slices, volumes) in working order; NaN marks what is missing.

    ``protocol`` is the table as acquired; ``volumes`` are the file's volumes that were kept.
    """

    name: str
    data: Array
    scheme: Scheme
    storage: Storage
    protocol: Scheme
    volumes: Array
    sidecar: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.data.ndim != 4 or self.data.shape[3] != len(self.scheme):
            raise BadData(
                f"{self.name}: data of shape {self.data.shape} for {len(self.scheme)} volumes"
            )

    @cached_property
    def affine(self) -> Array:
        return self.storage.working_affine

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def sizes(self) -> Array:
        return voxel_sizes(self.affine)

    @property
    def frame(self) -> ScannerFrame:
        return frame_from_scan(self.storage.affine, self.storage.slice_axis, self.sidecar)

    @property
    def main_shell(self) -> Array:
        """The shell with the most volumes; of equals, the highest."""
        return max(reversed(self.scheme.shells()), key=len)

    def phase_axis(self, override: str | None = None) -> int:
        """In working order. Unless stated, the in-plane axis nearest anterior-posterior."""
        stored = "ijk".index(override) if override else phase_voxel_axis(self.sidecar)
        if stored is not None and stored != self.storage.slice_axis:
            return int(self.storage.orientation[stored, 0])
        return int(np.argmax(np.abs(self.affine[1, :2]) / self.sizes[:2]))

    def mean(self, volumes: Array) -> Array:
        """The mean image of some volumes, without their missing values."""
        total, count = np.zeros((2, *self.shape), dtype=np.float32)
        for volume in np.arange(len(self.scheme))[volumes]:
            present = np.isfinite(self.data[..., volume])
            total += np.where(present, self.data[..., volume], 0)
            count += present
        return np.asarray(total / np.maximum(count, 1))


@dataclass(frozen=True)
class RunFiles:
    image: Path
    bval: Path
    bvec: Path
    sidecar: dict[str, Any] = field(default_factory=dict)


def _resolve_blank(image: Any, bvals: Array, blank: Array, threshold: float) -> tuple[Array, str]:
    """A weighted volume with no direction is a real b=0 (GE) or a computed trace image (Philips).

    Returns which are real b=0 volumes, told by their signal level.
    """
    data = np.nan_to_num(read_values(image))
    brightness = data.mean(axis=3)
    levels = data[brightness >= np.percentile(brightness, 90)].mean(axis=0)
    weighted = np.median(levels[(bvals > threshold) & ~blank])
    references = levels[bvals <= threshold]
    divide = (
        np.sqrt(max(weighted * np.median(references), 0)) if len(references) else 1.3 * weighted
    )
    real = blank & (levels > divide)
    parts = [f"{name_volumes(real)} as b=0 (bright)"] if real.any() else []
    parts += (
        [f"{name_volumes(blank & ~real)} as a computed trace image, left out"]
        if (blank & ~real).any()
        else []
    )
    return real, f"b > 0 with no direction: took {' and '.join(parts)}."


def _fits_tensor(directions: Array) -> bool:
    return condition_number(directions) < _WORST_CONDITION


def _tensor_volumes(protocol: Scheme, max_b: float) -> Array:
    """Shells up to ``max_b``; higher ones only as far as a tensor needs them."""
    if not protocol.weighted.any():
        raise Unusable("it has b=0 volumes only; a tensor needs 6 directions as well")
    if not _fits_tensor(protocol.directions[protocol.weighted]):
        raise Unusable(
            f"too few distinct directions ({protocol.describe()}); a tensor needs 6, not all in "
            "one plane"
        )
    if not protocol.b0_count:
        raise Unusable(
            f"no volume has b up to {protocol.b0_threshold:g} (the lowest is "
            f"{protocol.bvals.min():g}); add a b=0 volume, or raise --b0-threshold"
        )
    used = np.zeros(len(protocol), dtype=bool)
    for shell, b_value in zip(protocol.shells(), protocol.shell_values(), strict=True):
        if b_value > max_b and _fits_tensor(protocol.directions[used]):
            break
        used[shell] = True
    return np.asarray(used | ~protocol.weighted)


def read_protocol(files: RunFiles, settings: ReadSettings) -> tuple[Scheme, Array]:
    """The run's table in world axes, and the volumes it describes. Seldom reads voxels."""
    image = open_image(files.image)
    count = image.shape[3] if image.ndim > 3 else 1
    if count <= 3:
        raise Unusable(f"{files.image}: it has only {count} volume(s); a tensor needs 7")
    bvals, bvecs = read_bvals(files.bval), read_bvecs(files.bvec)
    if not count == len(bvals) == len(bvecs):
        raise BadData(
            f"{files.image}: {count} volumes, {len(bvals)} b-values ({files.bval.name}) and "
            f"{len(bvecs)} directions ({files.bvec.name}) disagree; convert the run again"
        )
    weighted = bvals > settings.b0_threshold
    blank = weighted & (np.linalg.norm(bvecs, axis=1) < 1e-3)
    kept, notes = np.ones(count, dtype=bool), []
    if blank.any():
        if (blank == weighted).all():
            raise Unusable(f"{files.bvec}: every direction is zero; convert the run again")
        real, note = _resolve_blank(image, bvals, blank, settings.b0_threshold)
        bvals, kept = np.where(blank, 0.0, bvals), real | ~blank
        notes.append(note)
    with naming(files.bvec):
        scheme = Scheme(
            bvals, bvecs @ to_world(image.affine).T, settings.b0_threshold, tuple(notes)
        )
    return scheme[kept], np.flatnonzero(kept)


def read_scheme(files: RunFiles, settings: ReadSettings) -> tuple[Scheme, Scheme, Array]:
    """The protocol, the part of it that suits a tensor, and that part's volumes in the file."""
    protocol, volumes = read_protocol(files, settings)
    with naming(files.image):
        used = _tensor_volumes(protocol, settings.max_b)
    return protocol, protocol[used], volumes[used]


def read_scan(files: RunFiles, settings: ReadSettings) -> Scan:
    protocol, scheme, volumes = read_scheme(files, settings)
    notes = list(protocol.notes)
    if len(protocol.shells()) > 1:
        used, present = (", ".join(f"{b:g}" for b in s.shell_values()) for s in (scheme, protocol))
        notes.append(
            f"Of the shells at b = {present}, the tensor is fitted to b = {used} (--max-fit-b)."
        )
    image = open_image(files.image)
    storage = Storage.of(image.affine, image.shape, slice_axis_of(image, files.sidecar))
    stored = storage.to_working(read_values(image))
    data = np.empty((*stored.shape[:3], len(volumes)), dtype=np.float32, order="F")
    for index, volume in enumerate(volumes):
        data[..., index] = stored[..., volume]
    if not (data > 0).any():
        raise BadData(f"{files.image}: the image holds no signal; convert the run again")
    return Scan(
        files.image.name, data, scheme, storage, protocol, volumes, files.sidecar, tuple(notes)
    )
