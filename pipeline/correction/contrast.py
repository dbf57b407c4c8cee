"""Join the b=0 images to the weighted ones, whose contrast is unlike theirs.

Mutual information does badly here: it centres a cord in its canal wherever cord and fluid are
equally bright, and it matches the brain's surface to that of the fluid around it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.optimise import descend
from ..scans.tissue import tissue_mask
from .alignment import align_alike, coarse_shift
from .interpolation import sample_linear
from .warps import Warp

_NATURAL_SCATTER = 0.03  # of the cord's b=0 signal, between grey and white matter
_DEPTH = 14.0  # mm below the surface
_DARK = 0.5  # of the structure's signal; fluid has more than 1
_WEAKEST_MATCH = 0.15  # correlation


def _align_smooth(
    warp: Warp, moving: Array, inside: Array, basis: Array, variances: Array, reach: float
) -> Array:
    """Place an image so that ``basis`` (G, P, n) explains it best at the points ``inside``."""
    counts = inside.sum(axis=1)
    shares = inside / np.maximum(counts, 1e-12)[:, None]
    evidence = np.where(counts >= 4, counts / warp.redundancy / 2, 0)
    spread = np.sqrt(variances)
    weighted = (basis * shares[..., None]).mT
    projector = np.linalg.pinv(weighted @ basis) @ weighted

    def misfit(scaled: Array) -> tuple[float, Array, Array]:
        points = warp.moved(scaled * spread)
        values = sample_linear(moving, points)
        level = np.maximum((shares * values).sum(axis=1, keepdims=True), 1e-30)
        relative = (values - (basis @ (projector @ values[..., None]))[..., 0]) / level
        scatter = (shares * relative**2).sum(axis=1, keepdims=True)
        floored = scatter + _NATURAL_SCATTER**2
        by_value = 2 * evidence[:, None] * shares * (relative - scatter) / (level * floored)
        return float(scaled @ scaled / 2 + evidence @ np.log(floored[:, 0])), by_value, points

    def cost(scaled: Array) -> tuple[float, Array]:
        value, by_value, points = misfit(scaled)
        nudges = 0.05 * np.eye(3)
        rises = [
            sample_linear(moving, points + n) - sample_linear(moving, points - n) for n in nudges
        ]
        by_move = np.stack(rises, axis=1) * by_value[:, None] / (0.1 * warp.sizes[:, None])
        local = (by_move @ warp.offsets).reshape(len(points), 12) @ warp.generators.reshape(
            -1, 12
        ).T
        return value, scaled + warp.gather(local) * spread

    steps = np.arange(-reach, reach + 0.1, 1.0)
    starts = [warp.shifted(np.array([x, y, 0]) / warp.sizes) / spread for x in steps for y in steps]
    return descend(cost, min(starts, key=lambda scaled: misfit(scaled)[0]), 40) * spread


def is_bare(b0: Array, region: Array) -> bool:
    """Whether a structure's surroundings are dark at b=0, and so hold no fluid."""
    in_plane = np.ones((3, 3, 1))
    rim = ndimage.binary_dilation(region, in_plane)
    around = b0[ndimage.binary_dilation(rim, in_plane) & ~rim]
    return len(around) > 0 and bool(np.percentile(around, 75) < _DARK * np.median(b0[region]))


def link_cord(
    warp: Warp, b0: Array, template: Array, region: Array, variances: Array, reach: float
) -> Array:
    """In place, the cord is smooth at b=0, whatever shows at its rim; shifted, it is not."""
    # Points off the grid: interpolation would otherwise reward half-voxel shifts with less noise.
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, warp.points.shape) * [1, 1, 0]
    warp = replace(warp, points=warp.points + jitter)
    values = sample_linear(warp.blurred(template, 0.7), warp.points)
    within = sample_linear(region, warp.points) > 0.5
    seen = warp.weights > 0
    levels = np.array(
        [np.median(v[w]) if w.any() else np.inf for v, w in zip(values, within, strict=True)]
    )
    ground = np.median(values[seen & ~within]) if (seen & ~within).any() else 0.0
    height = np.clip((values - ground) / np.maximum(levels - ground, 1e-30)[:, None], 0, 1)
    near = sample_linear(warp.blurred(region), warp.points) > 0.1
    inside = (near & seen) * np.clip((height - 0.4) / 0.2, 0, 1)
    x, y = warp.offsets[..., 0], warp.offsets[..., 1]
    rim = [(1 - height) * wave(k * np.arctan2(y, x)) for k in (1, 2) for wave in (np.cos, np.sin)]
    basis = np.stack([np.ones_like(x), x, y, 1 - height, *rim], axis=2)
    # Shrinking always looks smoother, so only shifts are sought.
    shifts = warp.mixing[:, warp.generators[:, :, 3].any(axis=1)].any(axis=(0, 1))
    return _align_smooth(
        warp, warp.blurred(b0, 0.65), inside, basis, np.where(shifts, variances, 1e-12), reach / 2
    )


def link_tissue(
    warp: Warp, b0: Array, template: Array, variances: Array, reach: float, sign: int
) -> Array:
    """Match the detail deep inside the tissue; ``sign`` is -1 where fluid makes that detail."""
    tissue = ndimage.binary_opening(tissue_mask(template, warp.sizes), iterations=2, border_value=1)
    deep = (
        sample_linear(ndimage.distance_transform_edt(tissue, sampling=warp.sizes), warp.points)
        > _DEPTH
    )
    if (deep & (warp.weights > 0)).sum() >= 500:
        warp = replace(warp, weights=warp.weights * deep)

    def detail(image: Array) -> Array:
        surround = np.maximum(warp.blurred(image, 2.0), 1e-6 * image.max())
        return np.asarray(warp.blurred(image, 0.7) / surround, dtype=np.float32)

    moving = detail(b0)
    target = sign * sample_linear(detail(template), warp.points)
    found, _ = align_alike(
        warp, moving, target, coarse_shift(warp, moving, target, reach), variances
    )
    used = warp.weights > 0
    match, in_place = (
        np.corrcoef(sample_linear(moving, points)[used], target[used])[0, 1]
        for points in (warp.moved(found), warp.points)
    )
    # Without fluid the detail is alike, not opposite, and the images already lie on each other.
    return found if match >= max(_WEAKEST_MATCH, -in_place) else np.zeros_like(found)
