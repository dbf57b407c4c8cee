"""How much of a structure a scan's values stand for, and how much else they take in."""

import numpy as np

from ..anatomy.outline import FLUID, bridged
from ..anatomy.region import FOUND, Region
from ..anatomy.standard_contrast import standard_images
from ..core.geometry import Array, closest_world_axes, image_axes
from ..correction.corrected import Corrected


def missed_slices(region: Region, affine: Array) -> Array:
    """Mark the axial slices that a cord crosses, but its region lacks.

    A user's mask ends where it is meant to, so only its gaps count.
    """
    has_region = np.asarray(region.mask.any(axis=(0, 1)))
    if closest_world_axes(affine)[2] != 2:
        return np.zeros_like(has_region)
    is_within = bridged(has_region[None])[0]
    return np.asarray(~has_region & (is_within | (region.source == FOUND)))


def slices_without_value(run: Corrected, structure: Array, has_value: Array) -> Array:
    """Mark the slices whose remaining volumes do not determine the fit in most of the structure."""
    sizes, valued = (each.sum(axis=(0, 1)) for each in (structure, structure & has_value))
    has_data = np.isfinite(run.scan.data).any(axis=(0, 1, 3))  # a void has its own warning
    return np.asarray((valued < sizes / 2) & has_data)


def fluid_fraction(run: Corrected, structure: Array) -> float:
    """The share of a cord's or a nerve's mask that is the fluid around it.

    Fluid between tissue is a syrinx. A mask that is too wide is so in all slices, and disease only
    in some, so the slices with the least fluid are the ones that count.
    """
    scan = run.scan
    images = standard_images(scan, image_axes(scan.affine)[:, 2])
    has_data, images = images.reference != 0, images.less(run.noise.added_power)
    is_solid = images.weighted > images.reference * np.exp(-2 * images.b_value * FLUID)
    shares = [
        1 - bridged(is_solid[..., depth] & inside)[inside].mean()
        for depth, inside in enumerate(np.moveaxis(structure & has_data, 2, 0))
        if inside.any()
    ]
    return round(float(np.percentile(shares or [0], 25)), 2)
