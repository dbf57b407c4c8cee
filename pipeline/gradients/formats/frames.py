"""What a gradient file needs from the scan it is for, and what reading or writing one yields."""

import re
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, Self

import numpy as np

from ...core.errors import BadData, UsageError
from ...core.geometry import Array, nearest_rotation, unit
from ...core.settings import B0_THRESHOLD, ScannerSettings
from ..scheme import Scheme, name_volumes


class NoBValue(UsageError):
    """The file leaves b to the console."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScannerFrame:
    """None means unknown: a format that needs the fact then states its assumption, or refuses.

    ``slice_axis`` is an axis of ``affine``. ``b_value`` and ``count`` are console settings, for
    reading files that hold no b-values, or several tables.
    """

    affine: Array | None = None
    slice_axis: int = 2
    patient_position: str | None = None
    frequency_axis: str | None = None
    b_value: float | None = None
    count: int | None = None
    b0_threshold: float = B0_THRESHOLD

    def overridden(self, settings: ScannerSettings) -> Self:
        return replace(
            self,
            patient_position=settings.patient_position or self.patient_position,
            frequency_axis=settings.frequency_axis or self.frequency_axis,
        )

    def record(self) -> dict[str, Any]:
        return {
            "Affine": self.affine,
            "SliceAxis": self.slice_axis,
            "PatientPosition": self.patient_position,
            "FrequencyDirection": self.frequency_axis,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(
            affine=None if record["Affine"] is None else np.array(record["Affine"], dtype=float),
            slice_axis=record["SliceAxis"],
            patient_position=record["PatientPosition"],
            frequency_axis=record["FrequencyDirection"],
        )


@dataclass(frozen=True)
class Rendered:
    """File contents by suffix ("" is the named file), with what the operator must know."""

    texts: dict[str, str]
    console: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()


def image_axes(affine: Array) -> Array:
    """Unit voxel axes as columns, without any shear."""
    return nearest_rotation(unit(affine[:3, :3].T).T)


def closest_world_axes(affine: Array) -> tuple[int, ...]:
    """For each voxel axis, the world axis (0 R, 1 A, 2 S) that it runs along."""
    size = np.abs(image_axes(affine))
    return max(permutations(range(3)), key=lambda order: size[order, range(3)].sum())


def phase_voxel_axis(sidecar: dict[str, Any]) -> int | None:
    code = sidecar.get("PhaseEncodingDirection") or sidecar.get("PhaseEncodingAxis")
    return {"i": 0, "j": 1, "k": 2}.get(str(code)[:1])


def frame_from_scan(affine: Array, slice_axis: int, sidecar: dict[str, Any]) -> ScannerFrame:
    phase = phase_voxel_axis(sidecar)
    frequency = {"COL": "RL", "ROW": "AP"}.get(
        str(sidecar.get("InPlanePhaseEncodingDirectionDICOM"))
    )
    if phase is not None:
        frequency = {1: "RL", 0: "AP"}.get(closest_world_axes(affine)[phase])
    position = sidecar.get("PatientPosition")
    return ScannerFrame(
        affine=affine,
        slice_axis=slice_axis,
        patient_position=str(position).upper() if position else None,
        frequency_axis=frequency,
    )


def number_row(values: Array, separator: str = " ") -> str:
    return separator.join(f"{value:.6f}" for value in np.round(values, 6) + 0.0)


def format_b(b_value: float) -> str:
    return f"{b_value:.10g}"


def table_without_images(
    bvals: Array, directions: Array, frame: ScannerFrame, notes: tuple[str, ...] = ()
) -> Scheme:
    """Only its image can tell a weighted row with no direction from a b=0, so it is dropped."""
    blank = (bvals > frame.b0_threshold) & ~directions.any(axis=1)
    if blank.any():
        notes += (f"Left out {name_volumes(blank)}: b > 0 with no direction.",)
    return Scheme(bvals[~blank], directions[~blank], frame.b0_threshold, notes)


def scaled_vectors(scheme: Scheme) -> Array:
    """Siemens and GE set b by length: b = console b x length²."""
    if not scheme.weighted.any():
        raise BadData("the table has no weighted volume, so there is nothing for a scanner to play")
    return np.asarray(scheme.directions * np.sqrt(scheme.bvals / scheme.b_max)[:, None])


def from_scaled_vectors(
    vectors: Array, b_value: float | None, frame: ScannerFrame, notes: tuple[str, ...]
) -> Scheme:
    if b_value is None:
        raise NoBValue("it holds no b-values; give the console's b-value with --table-b")
    squares = (vectors**2).sum(axis=1)
    if not abs(squares.max() - 1) <= 0.01:
        notes += (
            f"The longest vector has length {np.sqrt(squares.max()):.3g}, not 1. How consoles "
            "scale such a file is not known; b = console b x length² is assumed.",
        )
    # Files round their vectors, which would otherwise scatter a full-strength shell.
    squares = np.where(np.abs(squares - 1) < 3e-3, 1.0, squares)
    return Scheme(np.round(b_value * squares, 2), unit(vectors), frame.b0_threshold, notes)


def pick_block(blocks: list[Array], count: int | None) -> Array:
    """One of a file's tables, by its number of rows."""
    if not blocks:
        raise BadData("it holds no table; export it again")
    matching = [block for block in blocks if count in (None, len(block))]
    if len(matching) != 1:
        sizes = sorted(len(block) for block in blocks)
        listed = ", ".join(map(str, sizes)) if len(sizes) < 9 else f"{sizes[0]} to {sizes[-1]}"
        raise BadData(f"it holds tables of {listed} rows; pick one with --table-rows")
    return matching[0]


def stated_b_value(text: str) -> float | None:
    """The console's b-value, where a comment gives it."""
    stated = re.search(r"^\s*#.*\bb-value:\s*(\d+\.?\d*)", text, re.IGNORECASE | re.MULTILINE)
    return float(stated[1]) if stated else None
