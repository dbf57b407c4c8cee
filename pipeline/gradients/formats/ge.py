"""GE tensor files, in the logical axes of the slices: frequency, phase, slice."""

import re
from pathlib import Path

import numpy as np

from ...core.errors import BadData
from ...core.files import content_lines, parse_matrix, parse_numbers, read_text
from ...core.geometry import Z_AXIS, Array, angle_between, closest_world_axes, frame_of, image_axes
from ..frame import ScannerFrame
from ..scheme import Scheme
from ..uniform import icosahedral
from .common import (
    FOR_ANY_SLICES,
    Rendered,
    from_scaled_vectors,
    heading,
    number_row,
    pick_block,
    scaled_vectors,
    shell_advice,
    stated_b_value,
)

FEWEST_ROWS, MOST_ROWS = 6, 300
_NEAR_TOP = 0.94
LARGEST_SLICE_TILT = 45.0  # degrees; beyond it, slices across the fibres are no longer axial


def _slice_axes(frame: ScannerFrame) -> Array:
    """Rows R', A', S': the slices' axes that lie closest to R, A and S."""
    if frame.affine is None:
        return np.eye(3)
    world_axes = closest_world_axes(frame.affine)
    if world_axes[frame.slice_axis] != 2:
        raise BadData(
            "the GE frame is known for axial slices only; plan the main scan axial, and "
            "give an image with its slices as --image"
        )
    axes = image_axes(frame.affine).T[np.argsort(world_axes)]
    return np.asarray(axes * np.sign(np.diag(axes))[:, None])


def _to_logical(frame: ScannerFrame) -> tuple[Array, tuple[str, ...]]:
    right, anterior, superior = _slice_axes(frame)
    notes = []
    if frame.affine is None:
        notes.append("No image is given: untilted axial slices are assumed.")
    if frame.frequency_axis is None:
        notes.append("The frequency direction is not given: R/L is assumed.")
    if frame.frequency_axis == "AP":
        notes.append("The frame for frequency A/P is documented, but has not been measured.")
    if frame.patient_position not in (None, "HFS", "FFS"):
        notes.append("The frame is known for a supine patient only; it is assumed to hold.")
    rows = (-anterior, right) if frame.frequency_axis == "AP" else (right, anterior)
    return np.array([*rows, superior]), tuple(notes)


def _blocks(text: str) -> list[Array]:
    lines, blocks, at = content_lines(text), [], 0
    while at < len(lines):
        number, line = lines[at]
        header = parse_numbers(line, number)
        if len(header) != 1 or not header[0].is_integer() or header[0] < 1:
            raise BadData(f"line {number} should hold the row count of a block; correct it")
        count = int(header[0])
        if at + count >= len(lines):
            raise BadData(f"the block of {count} rows at line {number} is cut short; copy it again")
        blocks.append(parse_matrix(lines[at + 1 : at + 1 + count], columns=3))
        at += 1 + count
    return blocks


def _with_stated_geometry(text: str, frame: ScannerFrame) -> ScannerFrame:
    """Our own files say which slices they were made for, which fixes what their rows mean."""
    axes = re.search(r"#\s*slice axes \(RAS\):(.*)", text)
    if axes:
        values = parse_numbers(axes[1].strip(), text.count("\n", 0, axes.start()) + 1)
        if len(values) != 9:
            raise BadData("the comment on slice axes needs nine numbers; correct or remove it")
        affine = np.eye(4)
        affine[:3, :3] = np.reshape(values, (3, 3)).T
        frame = frame.replace(grid=ScannerFrame.of(affine).grid, slice_axis=2)
    frequency = re.search(r"#\s*frequency direction:\s*(RL|AP)", text)
    return frame.replace(frequency_axis=frequency[1] if frequency else frame.frequency_axis)


def read(path: Path, frame: ScannerFrame) -> Scheme:
    text = read_text(path)
    blocks = _blocks(text)
    stated = re.search(r"#.*number of directions[^:\n]*:\s*(\d+)", text, re.IGNORECASE)
    count = frame.count or (int(stated[1]) if stated else None)
    if count is None and len(blocks) == 2 and len(blocks[0]) == FEWEST_ROWS:
        count = len(blocks[1])
    matrix, notes = _to_logical(_with_stated_geometry(text, frame))
    vectors = pick_block(blocks, count) @ matrix
    return from_scaled_vectors(vectors, frame.b_value or stated_b_value(text), frame, notes)


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    if frame.normal_axis:  # for any slices, so as for untilted ones
        if angle_between(np.array(frame.normal_axis), Z_AXIS) > LARGEST_SLICE_TILT:
            raise BadData(
                "GE's table turns with the slices, and its frame is known for axial ones only, "
                "which cannot lie across these fibres; make the kit for another --scanner"
            )
        frame = frame.replace(grid=ScannerFrame.of(np.eye(4)).grid, slice_axis=2)
    matrix, assumptions = _to_logical(frame)
    if not FEWEST_ROWS <= len(scheme) <= MOST_ROWS:
        assumptions += (
            f"GE's own files hold {FEWEST_ROWS} to {MOST_ROWS} rows; this may not load.",
        )
    lower = np.array(scheme.shell_values()[:-1])
    if (lower > _NEAR_TOP * scheme.b_max).any():
        assumptions += ("A shell lies so near the highest that dcm2niix may report it as that.",)
    frequency = frame.frequency_axis or "RL"
    axes = _slice_axes(frame)
    geometry = f"# slice axes (RAS): {number_row(axes.ravel())}"
    tilt = np.degrees(np.arccos(min(axes[2, 2], 1.0)))
    slices = f"Copy the planned slices exactly (axial, tilted {tilt:.1f}°)"
    if frame.normal_axis:
        matrix = matrix @ frame_of(frame.normal_axis)
        geometry = FOR_ANY_SLICES
        slices = "Set axial slices across the fibres"
    lines = [
        *heading(scheme),
        f"# number of directions: {len(scheme)}",
        f"# frequency direction: {frequency}",
        geometry,
        *(f"# {assumption}" for assumption in assumptions),
    ]
    # A six-row block before the wanted one is the smallest layout known to run.
    padding = [icosahedral(FEWEST_ROWS)] if len(scheme) > FEWEST_ROWS else []
    for block in (*padding, scaled_vectors(scheme) @ matrix.T):
        lines += [str(len(block)), *map(number_row, block)]
    console = (
        f"Diffusion direction TENSOR, number of directions {len(scheme)}, b-value "
        f"{scheme.b_max:g} s/mm².",
        *shell_advice(scheme),
        "Name the file tensorNNN.dat with a free number NNN, and enter NNN in CV11.",
        f"{slices}, with frequency {'/'.join(frequency)}: the table turns with them.",
        "The scanner adds its own T2 (b=0) volumes first; ask for the fewest.",
    )
    return Rendered({"": "\n".join(lines) + "\n"}, console, assumptions)
