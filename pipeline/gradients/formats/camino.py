"""Camino BVECTOR schemes. Camino defines no frame; like fsl2scheme, we keep the bvec's."""

import re
from pathlib import Path

import numpy as np

from ...core.design_settings import MAX_B_VALUE
from ...core.errors import BadData
from ...core.files import content_lines, parse_matrix, read_text
from ..frame import ScannerFrame
from ..scheme import Scheme
from .common import Rendered, format_b, number_row, table_without_images
from .fsl import NO_IMAGE, to_world

PER_SQUARE_METRE = 1e6
FRAME = "Camino defines no frame: directions are taken to be those of the image's FSL bvec."


def _assumptions(frame: ScannerFrame) -> tuple[str, ...]:
    return (FRAME, NO_IMAGE) if frame.affine is None else (FRAME,)


def read(path: Path, frame: ScannerFrame) -> Scheme:
    lines = content_lines(read_text(path))
    if not lines or not re.fullmatch(r"VERSION:\s*BVECTOR", lines[0][1], re.IGNORECASE):
        raise BadData("only schemes that start with VERSION: BVECTOR are read; convert it")
    rows = parse_matrix(lines[1:], columns=4)
    # The two units lie a million apart, so no real table is ambiguous.
    bvals = rows[:, 3] / (PER_SQUARE_METRE if np.max(rows[:, 3]) > MAX_B_VALUE else 1)
    directions = rows[:, :3] @ to_world(frame.affine).T
    return table_without_images(bvals, directions, frame, _assumptions(frame))


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    lines = ["# b in s/m^2", *(f"# {note}" for note in _assumptions(frame)), "VERSION: BVECTOR"]
    for row, b_value in zip(scheme.directions @ to_world(frame.affine), scheme.bvals, strict=True):
        lines.append(f"{number_row(row)} {format_b(b_value * PER_SQUARE_METRE)}")
    return Rendered({"": "\n".join(lines) + "\n"}, assumptions=_assumptions(frame))
