"""Do the fitted fibres follow the structure? If not, a bvec axis may be flipped or swapped."""

import numpy as np

from ..core.geometry import Array, angle_between, mean_axis, transform_points, unit
from ..gradients.formats.frames import image_axes
from ..gradients.matching import IMAGE_AXES, axis_mistakes
from ..scans.scan import Scan
from .tract import Maps

_OFF_COURSE = 20.0  # degrees
_CLEARLY_BETTER = 3.0  # degrees
_MORE_COHERENT = 1.08


def _along_cord(mask: Array, fibres: Array, affine: Array) -> tuple[Array, Array] | None:
    """For each cross-section, the tangent of the centre line and the mean fibre."""
    voxels = np.argwhere(mask)
    points = transform_points(affine, voxels)
    spread = np.linalg.eigvalsh(np.cov(points.T))
    length = mean_axis(points - points.mean(axis=0))
    depth = voxels[:, np.abs(length @ image_axes(affine)).argmax()]
    levels = [level for level in np.unique(depth) if (depth == level).sum() >= 10]
    if len(levels) < 3 or spread[2] < 4 * spread[1]:
        return None
    centres = np.array([points[depth == level].mean(axis=0) for level in levels])
    steps = np.array(levels) - np.mean(levels)
    curve = np.polynomial.polynomial.polyfit(steps, centres, 2 if len(levels) > 3 else 1)
    tangents = np.polynomial.polynomial.polyval(steps, np.polynomial.polynomial.polyder(curve)).T
    return unit(tangents), np.array([mean_axis(fibres[depth == level]) for level in levels])


def _coherence(maps: Maps, fibres: Array, scan: Scan) -> float:
    """How often a step along a fibre lands on a like fibre (after Schilling et al. 2019)."""
    field = maps.volume(fibres * maps.tensor.fa[:, None])
    voxels, total = np.argwhere(maps.mask), 0.0
    step = 2 * scan.sizes.max() * fibres @ np.linalg.inv(scan.affine[:3, :3]).T
    for sign in (1, -1):
        landed = np.rint(voxels + sign * step).astype(int)
        inside = ((landed >= 0) & (landed < scan.shape)).all(axis=1)
        total += float(
            (((field[tuple(landed[inside].T)] * fibres[inside]).sum(axis=1)) ** 4).sum()
            / max(inside.mean(), 0.1)
        )
    return total


def course_warning(scan: Scan, structure: Maps, anatomy: str) -> str | None:
    """``structure`` holds the voxels that passed the thresholds."""
    axes, fibres = image_axes(scan.storage.affine), structure.tensor.axis
    mistakes = [(words, axes @ matrix.T @ axes.T) for _, words, matrix in axis_mistakes(IMAGE_AXES)]
    advice = "Check the bvec before scanning: a wrong one gives a wrong table."
    sections = _along_cord(structure.mask, fibres, scan.affine) if anatomy == "cord" else None
    if sections is not None:
        tangents, means = sections
        given = float(angle_between(tangents, means).mean())
        angles = np.array([angle_between(tangents, means @ undo.T).mean() for _, undo in mistakes])
        best = int(np.argmax(angles <= angles.min() + 1.0))  # the simplest that does as well
        found = f"The fitted fibres disagree with the cord's own course by {given:.0f}°"
        if angles[best] < min(given - _CLEARLY_BETTER, 0.6 * given):
            return (
                f"{found}, and would by {angles[best]:.0f}° if, in the bvec, "
                f"{mistakes[best][0]}. {advice}"
            )
        return f"{found}. {advice}" if given > _OFF_COURSE else None
    if len(fibres) < 500:
        return None
    scores = np.array([_coherence(structure, fibres @ undo.T, scan) for _, undo in mistakes])
    if scores.max() > _MORE_COHERENT * _coherence(structure, fibres, scan):
        return (
            "The fitted fibres disagree with the tracts' own course, as if in the bvec "
            f"{mistakes[scores.argmax()][0]}. {advice}"
        )
    return None
