"""Fat or its ghost, lying across a cord.

Fat hardly diffuses, so it adds the same signal to every volume and lowers the diffusivities.
Within the cord that looks like an infarct. But a band of fat also crosses the fluid and goes on
beyond the canal, where it keeps its signal. A disc, a root or a tumour beside the cord does not.
A ghost can also darken the cord at b=0, until it seems to diffuse less than any infarct does.
"""

import numpy as np
from scipy import ndimage

from ..core.geometry import Array, closest_world_axes, image_axes
from ..core.notices import Notice
from ..core.wording import slices_text
from ..correction.corrected import Corrected
from ..correction.floor import measure_background
from .outline import FREE_WATER, smooth_signals
from .standard_contrast import standard_images

# Of the cord's signal at b=0. Beside the sound cords of benchmarks/scanners.py, nine voxels in ten
# stay below 0.1.
_BRIGHT = 0.15
_CHANCE = 1.5  # standard deviations of a squared signal's mean; smoothing makes that about three
_UNEVEN_NOISE = 0.2  # of its power, which parallel imaging raises in patches
_WIDEST_FAINT_BAND = 120.0  # mm²; a wider one is noise that a coil's profile has raised
_BESIDE, _REACH = (1.2, 2.5), 15.0  # mm from the cord
_FASTEST_FAT, _SLOWEST_TISSUE = 0.4e-3, 0.2e-3  # mm²/s
_SHARE_OF_CORD = 0.1  # of a cross-section, that must diffuse as no tissue does
_LEAST_AREA = 3.0  # mm², both beside the cord and of fat
_MOST_CROSSED = 0.25  # of the slices; with more, the others cannot be trusted either


def crossed_slices(run: Corrected, cord: Array) -> Array:
    """Mark the slices in which fat or a ghost reaches the cord. Only axial ones can show it."""
    scan, noise = run.scan, run.noise
    crossed = np.zeros(scan.shape[2], dtype=bool)
    if closest_world_axes(scan.affine)[2] != 2:
        return crossed
    background = measure_background(scan, cord)
    haze = max(noise.added_power, background.power if background else 0)
    images = standard_images(scan, image_axes(scan.affine)[:, 2])
    reference, weighted = smooth_signals(images.less(haze), scan.sizes)
    solid = weighted - reference * np.exp(-images.b_value * FREE_WATER)
    is_fat, is_no_tissue = (
        weighted > reference * np.exp(-images.b_value * limit)
        for limit in (_FASTEST_FAT, _SLOWEST_TISSUE)
    )
    by_chance = np.sqrt(_CHANCE * noise.sigma * np.sqrt(2 * haze / scan.scheme.weighted.sum()))
    by_chance = max(by_chance, np.sqrt(_UNEVEN_NOISE * haze))
    fewest = _LEAST_AREA / scan.sizes[:2].prod()
    for depth in np.flatnonzero(cord.any(axis=(0, 1))):
        away = ndimage.distance_transform_edt(~cord[..., depth], scan.sizes[:2])
        level = max(_BRIGHT * np.median(reference[cord[..., depth], depth]), by_chance)
        is_bright = solid[..., depth] > level
        bands, count = ndimage.label(is_bright & (away > _BESIDE[0]) & (away < _REACH))
        beside, fat = (
            np.bincount(bands[own], minlength=count + 1)[1:]
            for own in (away < _BESIDE[1], is_fat[..., depth])
        )
        power = ndimage.mean(solid[..., depth] ** 2, bands, np.arange(count) + 1)
        is_noise = (fat * scan.sizes[:2].prod() > _WIDEST_FAINT_BAND) & (power < 1.5 * haze)
        inside = (is_bright & is_no_tissue[..., depth])[cord[..., depth]]
        is_spoilt = inside.sum() >= max(_SHARE_OF_CORD * len(inside), fewest)
        crossed[depth] = is_spoilt or ((beside >= fewest) & (fat >= fewest) & ~is_noise).any()
    return crossed


def without_fat(run: Corrected, cord: Array) -> Corrected:
    """The run without the slices that fat crosses. If those are many, it is marked as spoilt."""
    crossed = crossed_slices(run, cord)
    if not crossed.any():
        return run
    numbers = run.scan.storage.slice_numbers[crossed]
    text = f"{run.scan.name}: fat or a ghost crosses the cord in {slices_text(numbers)}"
    if crossed.sum() > _MOST_CROSSED * cord.any(axis=(0, 1)).sum():
        remedy = (
            "which lowers the diffusivities; check the fat suppression and the saturation bands"
        )
        return run.noted(Notice("fat-across-cord", f"{text}, {remedy}."))
    return run.without(crossed, Notice("missing-slices", f"{text}, which the values leave out."))
