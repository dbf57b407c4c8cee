"""What a gradient file needs to know of the scan that it is for."""

from typing import Self

import msgspec
import numpy as np

from ..core.design_settings import B0_THRESHOLD
from ..core.geometry import Array, closest_world_axes, image_axes
from ..core.records import Record, Rows, Vector, always_stored, as_rows
from ..core.settings import ScannerSettings


class ScannerFrame(Record, frozen=True, kw_only=True):
    """None means unknown: a format that needs the fact then states its assumption, or refuses.

    ``grid`` is the scan's affine in world RAS, and ``slice_axis`` one of its axes. With any
    ``doubts`` about the frame, no console file is written. ``b_value`` and ``count`` are console
    settings, for reading files that hold no b-values, or several tables. A table that is for any
    slices has their normal along its ``normal_axis``.
    """

    grid: Rows | None = msgspec.field(name="Affine")
    slice_axis: int
    patient_position: str | None
    frequency_axis: str | None = msgspec.field(name="FrequencyDirection")
    vendor: str | None = None
    doubts: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    b_value: float | None = None
    count: int | None = None
    b0_threshold: float = always_stored(B0_THRESHOLD)
    normal_axis: Vector | None = None
    follows_slices: bool = False  # also on Siemens; GE's tables always do

    @classmethod
    def of(
        cls,
        affine: Array | None = None,
        slice_axis: int = 2,
        patient_position: str | None = None,
        frequency_axis: str | None = None,
        b_value: float | None = None,
        count: int | None = None,
    ) -> Self:
        return cls(
            grid=None if affine is None else as_rows(affine),
            slice_axis=slice_axis,
            patient_position=patient_position,
            frequency_axis=frequency_axis,
            b_value=b_value,
            count=count,
        )

    @property
    def affine(self) -> Array | None:
        return None if self.grid is None else np.array(self.grid)

    def overridden(self, settings: ScannerSettings) -> Self:
        return self.replace(
            patient_position=settings.patient_position or self.patient_position,
            frequency_axis=settings.frequency_axis or self.frequency_axis,
        )

    @property
    def slice_axes(self) -> Array:
        """Rows in the world: two right-handed axes within the slices, and their normal."""
        if self.affine is None:
            return np.eye(3)
        world_axes = closest_world_axes(self.affine)
        axes = image_axes(self.affine).T
        axes = axes * np.sign(axes[range(3), world_axes])[:, None]
        first = min((k for k in range(3) if k != self.slice_axis), key=world_axes.__getitem__)
        normal = axes[self.slice_axis]
        return np.array([axes[first], np.cross(normal, axes[first]), normal])
