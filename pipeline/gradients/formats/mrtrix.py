"""MRtrix tables: rows of x y z b in world RAS."""

from pathlib import Path

import numpy as np

from ...core.errors import BadData
from ...core.files import content_lines, parse_matrix, read_text
from ..frame import ScannerFrame
from ..scheme import Scheme
from .common import NoBValue, Rendered, format_b, number_row, require_b_last, table_without_images


def read(path: Path, frame: ScannerFrame) -> Scheme:
    """Bare x y z rows, as papers print them, are one shell at the given b-value."""
    rows = parse_matrix(content_lines(read_text(path)))
    if rows.shape[1] == 3:
        if frame.b_value is None:
            raise NoBValue("the rows hold no b-value; give one with --table-b")
        rows = np.column_stack([rows, frame.b_value * rows.any(axis=1)])
    if rows.shape[1] != 4:
        raise BadData(f"rows have {rows.shape[1]} numbers; an MRtrix table has x y z b")
    require_b_last(rows)
    return table_without_images(rows[:, 3], rows[:, :3], frame)


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    rows = (f"{number_row(row[:3])} {format_b(row[3])}\n" for row in scheme.rows())
    return Rendered({"": "".join(rows)})
