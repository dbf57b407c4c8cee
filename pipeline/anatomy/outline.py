"""The cord's outline in each cross-section, whether it looks healthy there or not.

A threshold on the weighted image, less what fluid leaves there, gives the outline. Disease can make
part of the cord as dim as fluid. But a cord changes its shape slowly, so a cross-section that comes
out too small is compared with its neighbours' shape, and gains the tissue that lies within that.

Arrays have the cord along their last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from .standard_contrast import StandardImages

MAX_SLOPE = 0.7  # mm sideways for each mm along the cord
MAX_RADIUS = 13.0  # mm
CORE_RADIUS = 2.5  # mm
FLUID = 2.05e-3  # mm²/s; no tissue diffuses faster
FREE_WATER = 3e-3  # mm²/s
_HEALTHY_DIFFUSIVITY = 0.9e-3  # mm²/s
_AREA_RANGE = (15.0, 260.0)  # mm²
_SMOOTHING = 0.5  # mm
_DARK = 0.5  # of the cord's signal at b=0; bone and ligament lie below it
_DARKEST_CORD = 0.25  # of the signal at b=0 near its centre, which may be that of a syrinx
# The rest were set on the patients of benchmarks/patients.py, with seeds from 100.
_EDGE_LEVEL = 0.68  # of the cord's signal; smoothing squared signals puts the true edge above half
_FIRST_LEVEL, _DIMMER_PERCENT = 0.5, 30
_FASTEST_LESION = 2.25e-3  # mm²/s; noise scatters a softened cord's 1.9 that far
_THINNEST_LESION = 2.3  # mm; the blurred edge of a healthy cord is thinner
_SIMILAR_STRETCH = 40.0  # mm
_WHOLE_AREAS = (0.9, 2.0)  # of the larger cross-sections' area there, and of the median one's
_THINNEST_CORD = 1 / 3  # of its neighbours' area
_NEIGHBOURS = 6
_LEAST_MATCH = 0.3  # a correlation with the neighbouring cross-section
_MATCHED_MARGIN = 4.0  # mm around the cord


def distances_from(centre: Array, shape: tuple[int, ...], sizes: Array) -> Array:
    """Each pixel's distance in mm."""
    x, y = ((np.arange(shape[axis]) - centre[axis]) * sizes[axis] for axis in (0, 1))
    return np.asarray(np.hypot(x[:, None], y))


def part_at(mask: Array, distance: Array, sizes: Array) -> Array:
    """The connected part of a mask that lies around the pixel at distance 0, with its holes."""
    if sizes[:2].max() < 1.6:  # cut off attached roots, but keep the wall of a syrinx
        mask = ndimage.binary_opening(ndimage.binary_fill_holes(mask))
    labels = ndimage.label(mask)[0]
    near = labels[(distance <= 3.0) & mask]
    if not len(near):
        return np.zeros_like(mask)
    return np.asarray(ndimage.binary_fill_holes(labels == np.bincount(near).argmax()))


def smooth_signals(images: StandardImages, sizes: Array) -> tuple[Array, Array]:
    """The signals at b=0 and in the weighted image, smoothed within each cross-section."""

    def signal(power: Array) -> Array:
        smooth = ndimage.gaussian_filter(power, (*(_SMOOTHING / sizes[:2]), 0), mode="nearest")
        return np.asarray(np.sqrt(np.maximum(smooth, 0)))

    return signal(images.reference), signal(images.weighted)


def has_cords_size(mask: Array, sizes: Array) -> bool:
    return bool(_AREA_RANGE[0] <= mask.sum() * sizes[0] * sizes[1] <= _AREA_RANGE[1])


def _centre(mask: Array) -> Array:
    return np.asarray(np.argwhere(mask).mean(axis=0))


def bridged(mask: Array) -> Array:
    """The mask with all that lies between two of its pixels in a row or a column."""

    def between(rows: Array) -> Array:
        return np.asarray((rows.cumsum(axis=1) > 0) & (rows[:, ::-1].cumsum(axis=1) > 0)[:, ::-1])

    return np.asarray(between(mask) | between(mask.T).T)


def _shifted(image: Array, shift: Array) -> Array:
    return np.asarray(ndimage.shift(image.astype(np.float32), shift, order=1, mode="constant"))


def _correlations(image: Array, pattern: Array, window: Array, reach: Array) -> Array:
    """For each shift within reach, how well the image fits the pattern inside its window."""
    x, y = np.nonzero(window)
    padded = np.pad(image, [(side, side) for side in reach], mode="edge")
    views = np.lib.stride_tricks.sliding_window_view(padded, tuple(2 * reach + 1))[x, y]
    views = views - views.mean(axis=0)
    own = pattern[x, y] - pattern[x, y].mean()
    norms = np.linalg.norm(views, axis=0) * np.linalg.norm(own)
    return np.asarray(np.tensordot(own, views, 1) / np.maximum(norms, 1e-30))


@dataclass(frozen=True, eq=False)
class _Sections:
    """The cord's smoothed signal at b=0, and its weighted signal without what fluid leaves there.

    ``diffusivity`` is the apparent one, in mm²/s.
    """

    reference: Array
    solid: Array
    diffusivity: Array
    sizes: Array

    @classmethod
    def of(cls, images: StandardImages, floor: float, haze: float, sizes: Array) -> "_Sections":
        reference, weighted = smooth_signals(images.less(floor), sizes)
        diffusivity = np.log((reference + 1e-9) / (weighted + 1e-20)) / images.b_value
        reference, weighted = smooth_signals(images.less(max(floor, haze)), sizes)
        solid = weighted - reference * np.exp(-images.b_value * FREE_WATER)
        return cls(reference, solid, diffusivity, sizes)

    @cached_property
    def is_solid(self) -> Array:
        """1 for tissue and 0 for fluid, which a lesion changes less than it does the signal."""
        return np.asarray(np.clip((FREE_WATER - self.diffusivity) / (FREE_WATER - FLUID), 0, 1))

    def around(self, centre: Array) -> Array:
        return distances_from(centre, self.solid.shape, self.sizes)

    def level(self, depth: int, mask: Array) -> float:
        """The signal of the dimmer tissue inside a mask."""
        inside = ndimage.binary_erosion(mask)
        return float(
            np.percentile(self.solid[inside if inside.any() else mask, depth], _DIMMER_PERCENT)
        )

    def healthy_level(self, masks: dict[int, Array]) -> float:
        """The level in the third of these cross-sections that diffuse most like a healthy cord."""

        def unusual(depth: int) -> float:
            found = np.median(self.diffusivity[masks[depth], depth])
            return abs(float(np.log(max(found, 1e-5) / _HEALTHY_DIFFUSIVITY)))

        depths = sorted(masks, key=unusual)[: 1 + len(masks) // 3]
        return float(np.median([self.level(depth, masks[depth]) for depth in depths] or [np.inf]))

    def bright_part(self, depth: int, centre: Array, highest: float = np.inf) -> Array:
        """What passes a generous threshold, and then one by the dimmer tissue inside that.

        The cord's level is taken to be at most ``highest``.
        """
        image, is_slow = self.solid[..., depth], self.diffusivity[..., depth] < FLUID
        reference, core = self.reference[..., depth], self.around(centre) <= 2 * CORE_RADIUS
        # When weighted, a dim lesion can be little brighter than the muscle around the canal.
        may_be_cord = is_slow & (reference > _DARKEST_CORD * np.percentile(reference[core], 25))
        level = _FIRST_LEVEL * np.percentile(image[core], 80)
        for _ in range(3):
            distance = self.around(centre)
            above = (image > _EDGE_LEVEL * min(level, highest)) & may_be_cord
            above &= distance <= MAX_RADIUS
            part = part_at(above, distance, self.sizes)
            if not (part & above).any():
                break
            centre, level = _centre(part), self.level(depth, part & above)
        # A dim lesion at the edge leaves a notch, which a cord does not have.
        return np.asarray(part | (bridged(part) & may_be_cord))

    def thick_parts(self, mask: Array) -> Array:
        sides = np.maximum(np.rint(_THINNEST_LESION / self.sizes[:2]), 2).astype(int)
        thick = ndimage.binary_opening(mask, np.ones(sides))
        return np.asarray(ndimage.binary_dilation(thick, iterations=2, mask=mask))

    def match(self, depth: int, neighbour: int, outline: Array, expected: Array) -> Array | None:
        """The cord's centre, by how this cross-section fits a neighbour with this ``outline``."""
        sizes = self.sizes
        away = min(MAX_SLOPE * sizes[2] * abs(depth - neighbour), 10.0)
        reach = np.ceil(max(away, 1.0) / sizes[:2]).astype(int)
        window = ndimage.distance_transform_edt(~outline, sampling=sizes[:2]) <= _MATCHED_MARGIN
        fits = [
            _correlations(image[..., depth], image[..., neighbour], window, reach)
            for image in (self.reference, self.is_solid)
        ]
        start = _centre(outline) - reach
        detour = distances_from(expected - start, fits[0].shape, sizes) / max(away, 1.0)
        score = sum(np.maximum(each, 0) ** 2 for each in fits) - 0.1 * detour**2
        best = np.array(np.unravel_index(np.argmax(score), fits[0].shape))
        if max(each[*best] for each in fits) < _LEAST_MATCH:
            return None
        return np.asarray(start + best + _peak_offset(np.asarray(score), best))


def _peak_offset(score: Array, peak: Array) -> Array:
    """Where a parabola through a maximum and its neighbours peaks, along each axis."""
    offset = np.zeros(2)
    for axis, line in enumerate((score[:, peak[1]], score[peak[0]])):
        if 0 < peak[axis] < len(line) - 1:
            before, top, after = line[peak[axis] - 1 : peak[axis] + 2]
            offset[axis] = (after - before) / (2 * (2 * top - before - after) + 1e-30)
    return offset


class _Tracer:
    """Outlines one cord. ``sound`` holds the outlines that need nothing from their neighbours."""

    def __init__(self, sections: _Sections, seeds: dict[int, Array]) -> None:
        self.sections, self.seeds = sections, seeds
        masks = {depth: sections.bright_part(depth, centre) for depth, centre in seeds.items()}
        areas = {d: mask.sum() for d, mask in masks.items() if has_cords_size(mask, sections.sizes)}
        levels = [np.median(sections.reference[masks[depth], depth]) for depth in areas]
        self.dark = _DARK * float(np.percentile(levels or [0], 25))  # lesions are bright at b=0

        def is_whole(depth: int) -> bool:
            """A swelling is no model for its neighbours."""
            reach = _SIMILAR_STRETCH / sections.sizes[2]
            near = np.array([area for other, area in areas.items() if abs(other - depth) <= reach])
            usual = near[near <= _WHOLE_AREAS[1] * np.median(near)]
            return bool(_WHOLE_AREAS[0] * np.percentile(usual, 75) <= areas[depth] <= usual.max())

        self.sound = {depth: masks[depth] for depth in areas if is_whole(depth)}
        self.healthy_level = sections.healthy_level({depth: masks[depth] for depth in areas})

    def _neighbours(self, depth: int) -> list[int]:
        others = sorted(self.sound.keys() - {depth}, key=lambda other: (abs(other - depth), other))
        return others[:_NEIGHBOURS]

    def _usual_shape(self, depth: int, centre: Array) -> Array:
        """The neighbours' mean outline, about this centre."""
        outlines = [self.sound[other] for other in self._neighbours(depth)]
        shares = np.mean([_shifted(each, centre - _centre(each)) for each in outlines], axis=0)
        area = round(float(np.median([each.sum() for each in outlines])))
        return np.asarray((shares > 0) & (shares >= np.sort(shares, axis=None)[-area]))

    def borrowed(self, depth: int, neighbour: int, outline: Array) -> Array | None:
        """The outline of a cross-section that is not sound, from that of a neighbour."""
        sections, depths = self.sections, sorted(self.sound)
        centres = np.array([_centre(self.sound[each]) for each in depths])
        expected = np.array([np.interp(depth, depths, x) for x in centres.T])
        is_between = depths[0] < depth < depths[-1]
        expected = expected if is_between else _centre(outline)
        centre = sections.match(depth, neighbour, outline, expected)
        if centre is None and not (is_between or depth in self.seeds):
            return None
        if centre is None:  # a tumour is unlike its neighbours
            centre = self.seeds.get(depth, expected)
        shape = self._usual_shape(depth, centre)
        has_signal = sections.reference[..., depth] > self.dark
        if has_signal[shape].mean() < _THINNEST_CORD:  # a void
            return None
        is_tissue = has_signal & (sections.diffusivity[..., depth] < _FASTEST_LESION)
        if is_tissue[sections.around(centre) <= CORE_RADIUS].mean() <= 0.5:  # a syrinx
            return np.asarray(shape & has_signal)
        # An infarct is twice as bright as the rest of its cross-section.
        bright = sections.bright_part(depth, centre, self.healthy_level)
        lesion = sections.thick_parts(shape & is_tissue & ~bright)
        own = ndimage.binary_fill_holes(bright | lesion)
        # Far less is one wall of a syrinx, which would hide it. Far more is the brain.
        is_cord = own.sum() >= _THINNEST_CORD * shape.sum() and has_cords_size(own, sections.sizes)
        return np.asarray(own) if is_cord else None


def trace_outline(
    images: StandardImages, floor: float, haze: float, seeds: dict[int, Array], sizes: Array
) -> Array:
    """The cord's mask. ``seeds`` are points in it, for the cross-sections where it was seen.

    It is followed from those into all others. Where it is lost, the mask is empty. ``floor``
    is what noise adds to a squared signal, and ``haze`` is all of the background's power.
    """
    tracer = _Tracer(_Sections.of(images, floor, haze, sizes), seeds)
    mask = np.zeros_like(images.weighted, dtype=bool)
    outlines = dict(tracer.sound)
    if not outlines:
        return mask
    others = set(range(mask.shape[2])) - set(outlines)
    for depth in sorted(others, key=lambda d: (min(abs(d - sound) for sound in tracer.sound), d)):
        neighbour = min(outlines, key=lambda other: (abs(other - depth), other not in tracer.sound))
        found = tracer.borrowed(depth, neighbour, outlines[neighbour])
        if found is not None and found.any():
            outlines[depth] = found
    for depth, outline in outlines.items():
        mask[..., depth] = outline
    return mask
