"""A cord's rim, whose voxels hold some of the fluid around it.

Fluid is several times as bright as the cord at b=0, so a little of it raises the diffusivities, and
more so in a thin cord. The rim is told by geometry: a fitted value would also select on disease.
"""

import numpy as np
from scipy import ndimage

from ..core.geometry import Array, closest_world_axes
from ..correction.corrected import Corrected
from .cord import Cord, outline_cord

_THINNEST_LAYER = 0.85  # mm; finer voxels than this come from interpolation
_TOO_WIDE = 0.45  # layers; exact masks of drawn cords lie up to 0.3 beyond the outline
_MOST_EXCESS_LAYERS = 2  # a wider mask is wrong, and its scan is set aside for its fluid


def _axis_of(affine: Array) -> int:
    """The axis of the grid that runs from head to foot."""
    return closest_world_axes(affine).index(2)


def _depths(mask: Array, sizes: Array, axis: int) -> Array:
    """Each voxel's depth in its cross-section, in layers. The outermost voxels have 1 or less."""
    sampling = np.minimum(np.delete(sizes, axis) / _THINNEST_LAYER, 1)
    planes = (
        ndimage.distance_transform_edt(plane, sampling)
        if plane.any() and not plane.all()
        else 99.0 * plane
        for plane in np.moveaxis(mask, axis, 0)
    )
    return np.stack(list(planes), axis)


def without_layers(mask: Array, affine: Array, sizes: Array, layers: int = 1) -> Array:
    """A cord's mask without its outer layers. A cross-section always keeps its deepest voxels."""
    axis = _axis_of(affine)
    depths = _depths(mask, sizes, axis)
    deepest = depths.max(axis=tuple(np.delete(range(3), axis)), keepdims=True)
    return np.asarray(mask & ((depths > layers + 0.1) | (depths == deepest)))


def tightened(mask: Array, run: Corrected) -> Array:
    """A given mask without the layers by which it is wider than the cord in most cross-sections.

    Disease can narrow the automatic outline in some of them, so the closest third decides.
    """
    scan, axis = run.scan, _axis_of(run.scan.affine)
    outline = outline_cord(scan, Cord(mask, axis), run.noise.added_power).mask

    def areas(each: Array) -> Array:
        return np.asarray(each.sum(axis=tuple(np.delete(range(3), axis))))

    is_shared = (areas(mask) > 0) & (areas(outline) > 0)
    for _ in range(_MOST_EXCESS_LAYERS if is_shared.any() else 0):
        tighter = without_layers(mask, scan.affine, scan.sizes)
        in_layers = (areas(mask) - areas(outline)) / np.maximum(areas(mask & ~tighter), 1)
        if np.percentile(in_layers[is_shared], 33) < _TOO_WIDE:
            break
        mask = tighter
    return mask
