"""FSL and BIDS tables: components along the image axes, the first negated if det > 0."""

from pathlib import Path

import numpy as np

from ...core.errors import BadData, naming
from ...core.files import content_lines, parse_matrix, parse_numbers, read_text
from ...core.geometry import Array, image_axes
from ..frame import ScannerFrame
from ..scheme import Scheme
from .common import Rendered, format_b, number_row, table_without_images

NO_IMAGE = "A bvec means nothing without its image: an untilted axial one is assumed (see --image)."


def to_world(affine: Array | None) -> Array:
    """The matrix that takes a bvec to world RAS."""
    axes = np.eye(3) if affine is None else image_axes(affine)
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def read_bvals(path: Path) -> Array:
    with naming(path):
        rows = [parse_numbers(line, number) for number, line in content_lines(read_text(path))]
        if not rows or (len(rows) > 1 and len(set(map(len, rows))) == 1 and len(rows[0]) > 1):
            raise BadData("expected one row or one column of b-values; export it again")
        return np.concatenate(rows)


def read_bvecs(path: Path) -> Array:
    """(volumes, 3), from either layout."""
    with naming(path):
        matrix = parse_matrix(content_lines(read_text(path)))
        if 3 not in matrix.shape:
            raise BadData(
                f"it has {len(matrix)} rows of {matrix.shape[1]}; expected 3 x N or N x 3"
            )
        return np.asarray(np.nan_to_num(matrix.T if len(matrix) == 3 else matrix, posinf=np.inf))


def pair_of(path: Path) -> tuple[Path, Path]:
    """The bval and bvec files, given either."""
    for ending in ("bvecs", "bvals", "bvec", "bval"):
        if path.name.endswith(ending):
            stem, plural = path.name.removesuffix(ending), ending[4:]
            return path.with_name(f"{stem}bval{plural}"), path.with_name(f"{stem}bvec{plural}")
    return path.with_name(path.name + ".bval"), path.with_name(path.name + ".bvec")


def read(path: Path, frame: ScannerFrame) -> Scheme:
    bval_path, bvec_path = pair_of(path)
    bvals, bvecs = read_bvals(bval_path), read_bvecs(bvec_path)
    if len(bvals) != len(bvecs):
        raise BadData(f"{len(bvals)} b-values but {len(bvecs)} directions; export both again")
    notes = (NO_IMAGE,) if frame.affine is None else ()
    return table_without_images(bvals, bvecs @ to_world(frame.affine).T, frame, notes)


def render(scheme: Scheme, frame: ScannerFrame) -> Rendered:
    bvecs = scheme.directions @ to_world(frame.affine)
    texts = {
        ".bvec": "".join(number_row(row) + "\n" for row in bvecs.T),
        ".bval": " ".join(map(format_b, scheme.bvals)) + "\n",
    }
    return Rendered(texts, assumptions=(NO_IMAGE,) if frame.affine is None else ())


def row_change(rows: str) -> Array:
    """The matrix that gives a bvec these rows, such as "j,-i,k"."""
    picked = [(-1 if row[0] == "-" else 1, "ijk".index(row[-1])) for row in rows.split(",")]
    return np.array([sign * np.eye(3)[axis] for sign, axis in picked])


def name_rows(change: Array) -> str:
    """The inverse of ``row_change``. A bvec's overall sign means nothing, so the first is +."""
    change = change * np.sign(change[0].sum())
    return ",".join(("-" if row.sum() < 0 else "") + "ijk"[np.abs(row).argmax()] for row in change)
