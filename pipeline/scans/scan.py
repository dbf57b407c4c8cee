"""A diffusion run in memory."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..core.errors import BadData
from ..core.geometry import Array, voxel_sizes
from ..core.notices import Notice
from ..core.records import Record
from ..gradients.frame import ScannerFrame
from ..gradients.scheme import Scheme
from ..models.prior import ScanFacts
from .images import Storage
from .sidecar import Sidecar


class BvecCheck(Record, frozen=True, kw_only=True):
    """``verdict`` is agrees, disagrees or unchecked. ``fix`` is the value for --fix-bvec."""

    verdict: str
    message: str
    fix: str | None = None


@dataclass(frozen=True, eq=False)
class Scan:
    """``data`` is (x, y, slices, volumes) in working order; NaN marks what is missing.

    ``protocol`` is the table as acquired; ``volumes`` are the file's volumes that were kept.
    They are those that suit a tensor. If there are more, ``with_high_shells`` holds them all.
    """

    name: str
    data: Array
    scheme: Scheme
    storage: Storage
    protocol: Scheme
    volumes: Array
    sidecar: Sidecar = field(default_factory=Sidecar)
    notes: tuple[Notice, ...] = ()
    frame: ScannerFrame = field(default_factory=ScannerFrame.of)
    bvec_check: BvecCheck | None = None
    with_high_shells: "Scan | None" = None
    level_doubt: str | None = None  # a change of gain that could not be taken out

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
    def all_shells(self) -> "Scan":
        return self.with_high_shells or self

    @property
    def tensor_part(self) -> Array:
        """Marks this scan's volumes among those of ``all_shells``."""
        return np.isin(self.all_shells.volumes, self.volumes)

    @property
    def sizes(self) -> Array:
        return voxel_sizes(self.affine)

    @property
    def facts(self) -> ScanFacts:
        """Its length and timing. A time that no diffusion scan has counts as unknown."""
        sidecar = self.sidecar
        echo_time = round(1e3 * (sidecar.echo_time or 0), 3)
        repetition_time = round(1e3 * (sidecar.repetition_time or 0), 3)
        shots = math.ceil(self.shape[2] / max(sidecar.multiband_acceleration_factor or 1, 1))
        return ScanFacts(
            volumes=len(self.protocol),
            b_value=self.protocol.top_b,
            echo_time=echo_time if 10 <= echo_time <= 300 else None,
            repetition_time=repetition_time if 100 <= repetition_time <= 60_000 else None,
            shots=shots,
            bipolar=sidecar.is_bipolar,
            # Only a scan that takes a few slices in each heartbeat states so short a TR.
            gated=sidecar.names_gating or 0 < repetition_time < shots * echo_time,
            minutes=sidecar.minutes(len(self.protocol)),
        )

    @property
    def fingerprint(self) -> str:
        """A hash of the noise, which a copy shares however it was stored, named or scaled."""
        sample = self.data[::2, ::2]
        rises = np.packbits(sample[..., 1:] > sample[..., :-1])
        return hashlib.sha256(rises.tobytes()).hexdigest()[:16]

    def noted(self, *notes: Notice) -> "Scan":
        return replace(self, notes=(*self.notes, *notes))

    def phase_axis(self) -> int:
        """In working order. Unless stated, the in-plane axis nearest anterior-posterior."""
        stored = self.sidecar.phase_axis
        if stored is not None and stored != self.storage.slice_axis:
            return int(self.storage.orientation[stored, 0])
        return int(np.argmax(np.abs(self.affine[1, :2]) / self.sizes[:2]))

    def mean(self, volumes: Array) -> Array:
        """The mean image of some volumes, without their missing values."""
        total = np.zeros_like(self.data[..., 0], dtype=np.float32)  # in the data's memory order
        count = np.zeros_like(total)
        for volume in np.arange(len(self.scheme))[volumes]:
            present = np.isfinite(self.data[..., volume])
            total += np.where(present, self.data[..., volume], 0)
            count += present
        return np.ascontiguousarray(total / np.maximum(count, 1))
