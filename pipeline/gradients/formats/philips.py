"""Philips dti_vectors_input.txt: a title, then rows of x y z b in patient axes (LPS)."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from ...core.errors import UsageError
from ...core.files import content_lines, parse_matrix, read_text
from ...core.geometry import spiral_cap, unit
from ..frame import ScannerFrame
from ..scheme import Scheme
from .common import Rendered, format_b, number_row, require_b_last, table_without_images

LPS = np.array([-1.0, -1.0, 1.0])


def read(path: Path, frame: ScannerFrame) -> Scheme:
    lines = content_lines(read_text(path))
    if lines and not re.match(r"[-+.\d]", lines[0][1]):
        lines = lines[1:]
    rows = parse_matrix(lines, columns=4)
    require_b_last(rows)
    # The scanner normalises each row and keeps its b. At b = 0 a direction is only a placeholder.
    directions = unit(rows[:, :3]) * LPS * (rows[:, 3:] > 0)
    return table_without_images(rows[:, 3], directions, frame)


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    if frame.follows_slices:
        raise UsageError(
            "no Philips table is known to turn with the slices; leave out --follow-slices"
        )
    assumptions = [
        "Patient axes were measured head-first supine; gradient overplus is assumed not to turn "
        "them."
    ]
    if frame.patient_position not in (None, "HFS"):
        assumptions.append(
            "The patient is not head-first supine; patient axes are assumed to hold."
        )
    title = f"dwiplan_LPS_assumes_HFS_{scheme.id}"
    if scheme.b0_count and scheme.weighted[0]:
        first = int(np.argmin(scheme.weighted))
        scheme = scheme[[first, *np.delete(np.arange(len(scheme)), first)]]
        assumptions.append("A b=0 row was moved to the top, where the scanner requires it.")
    directions = scheme.directions * LPS
    # Repeated b=0 rows need different directions, and a zero vector may be refused.
    blank = ~directions.any(axis=1)
    directions[blank] = spiral_cap(int(blank.sum()))
    lines = [title]
    seen: Counter[tuple[str, float]] = Counter()
    for direction, b_value in zip(directions, scheme.bvals, strict=True):
        row = (number_row(direction), b_value)
        lines.append(f"{row[0]} {format_b(b_value + 0.001 * seen[row])}")  # no identical rows
        seen[row] += 1
    console = (
        "Name the file dti_vectors_input.txt, and set directional resolution to From File.",
        f"It holds {len(scheme)} volumes with their b-values, up to {scheme.b_max:g} s/mm².",
    )
    return Rendered({"": "\r\n".join(lines) + "\r\n"}, console, tuple(assumptions))
