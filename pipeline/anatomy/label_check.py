"""Whether a mask or labels lie on the cord that the corrected scan shows."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.errors import BadData
from ..core.geometry import Array, closest_world_axes
from ..core.notices import Notice
from ..scans.scan import Scan
from .cord import find_cord
from .labels import Regions

_TOLERANCE = 1.25  # voxels; two honest outlines of one cord differ by less
_WHOLE_CORD = (0.7, 1.6)  # of its area
_REACH = 8  # voxels


def _between_centres(labels: Array, cord: Array) -> Array:
    def centres(mask: Array) -> Array:
        return np.array([ndimage.center_of_mass(plane) for plane in np.moveaxis(mask, 2, 0)])

    return np.median(centres(labels) - centres(cord), axis=0)


def _to_enclose(labels: Array, cord: Array) -> Array:
    """For a part of the cord, or more: the least shift that gives nearly the best overlap."""
    shifts = np.argwhere(np.ones((2 * _REACH + 1,) * 2)) - _REACH
    x, y, z = np.argwhere(labels).T + np.array([[_REACH], [_REACH], [0]])
    padded = np.pad(cord, ((_REACH, _REACH), (_REACH, _REACH), (0, 0)))
    overlaps = np.array([padded[x + dx, y + dy, z].sum() for dx, dy in shifts])
    good = shifts[overlaps >= 0.85 * overlaps.max()] if overlaps.any() else shifts[:1]
    return np.asarray(good[np.linalg.norm(good, axis=1).argmin()])


def offset_from_cord(scan: Scan, labels: Array) -> Array | None:
    """In voxels, within the slices. None if the scan shows no cord across them."""
    if closest_world_axes(scan.affine)[2] != 2:
        return None
    try:
        cord = find_cord(scan).mask
    except BadData:
        return None
    shared = labels.any(axis=(0, 1)) & cord.any(axis=(0, 1))
    if not shared.any():
        return None
    labels, cord = labels[..., shared], cord[..., shared]
    whole = _WHOLE_CORD[0] < labels.sum() / cord.sum() < _WHOLE_CORD[1]
    return _between_centres(labels, cord) if whole else _to_enclose(labels, cord)


def distance_from_cord(scan: Scan, labels: Array, anatomy: str) -> float | None:
    """The millimetres between labels and the cord. None for other tissue, which has no outline."""
    offset = offset_from_cord(scan, labels) if anatomy == "cord" else None
    return None if offset is None else round(float(np.linalg.norm(offset * scan.sizes[:2])), 2)


def misplacement(scan: Scan, distance: float | None, name: str) -> Notice | None:
    """A warning, if a mask or labels lie this many millimetres beside the cord."""
    voxels = (distance or 0) / scan.sizes[:2].mean()
    if voxels <= _TOLERANCE:
        return None
    return Notice(
        "off-cord",
        f"{name} lies {distance:.1f} mm ({voxels:.1f} voxels) off the cord that {scan.name} "
        "shows, so its values mix in other tissue. Draw it on that scan's first volumes.",
    )


def with_placement_check(regions: Regions, scan: Scan, anatomy: str) -> Regions:
    """The regions with a warning first, if they lie beside the cord."""
    if not (regions.outline and regions.outline[0].any()):
        return regions
    labels, name = regions.outline
    note = misplacement(scan, distance_from_cord(scan, labels, anatomy), name)
    return replace(regions, notes=(note, *regions.notes)) if note else regions
