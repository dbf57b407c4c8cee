"""The cord's outline in each cross-section, whether it looks healthy there or not.

Healthy cord is brighter than its fluid in the weighted images, so its own edge gives its outline.
Disease can take that contrast away. But a cord changes its shape slowly, so such a cross-section
takes the shape of its neighbours, at the place where its surroundings match theirs.

Arrays have the cord along their last axis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from .standard_contrast import STANDARD_B, StandardImages

MAX_SLOPE = 0.7  # mm sideways for each mm along the cord
MAX_RADIUS = 13.0  # mm
AREA_RANGE = (15.0, 260.0)  # mm²
FLUID = 2.05e-3  # mm²/s; no tissue diffuses faster
_SMOOTHING = 0.5  # mm
_CORE_RADIUS = 2.5  # mm
# Fluid has about 0.3 of the cord's weighted signal, so a voxel at this level is two thirds cord. A
# level that was measured between the two would move with the noise floor.
_EDGE_LEVEL = 0.75
_MIN_CONTRAST = 2.0  # of the cord above its surroundings, in their standard deviations
_MAX_BRIGHT_SURROUNDINGS = 0.15
# The rest were set on the patients of benchmarks/patients.py that are made from the cord sub-01.
_DISEASED_EXCESS = 0.2e-3  # mm²/s, of a cross-section's diffusivity over the healthiest ones'
_DARK = 0.5  # of the healthy cord's signal at b=0; bone and ligament lie below it
_DIM_LEVEL = 0.5  # of the cord's weighted signal; oedema keeps about 0.6
_MILD_LESION, _LOCAL = 0.93, 1.0  # of that signal, averaged over so many mm
_THINNEST_LESION, _LESION_REACH = 2.3, 4.0  # mm
_LEAST_AREA, _SIMILAR_STRETCH = 0.7, 40.0  # of the usual area within so many mm
_THINNEST_CORD = 1 / 3  # of its neighbours' area
_NEIGHBOURS = 6
_LEAST_MATCH = 0.3  # a correlation with the neighbouring cross-section
_MATCHED_MARGIN = 4.0  # mm around the cord


class Blob(NamedTuple):
    """What is bright around a point. It ``is_apart`` unless its surroundings are bright too."""

    mask: Array
    stands_out: bool
    is_apart: bool


def distances_from(centre: Array, shape: tuple[int, ...], sizes: Array) -> Array:
    """Each pixel's distance in mm."""
    x, y = ((np.arange(shape[axis]) - centre[axis]) * sizes[axis] for axis in (0, 1))
    return np.asarray(np.hypot(x[:, None], y))


def blob_at(image: Array, distance: Array, sizes: Array, level: float | None = None) -> Blob:
    """The blob around the pixel at distance 0. Its ``level`` is that of its core, unless given."""
    core = np.median(image[distance <= max(_CORE_RADIUS, sizes[:2].max())])
    core = core if level is None else level
    around = image[(distance > 0.75 * MAX_RADIUS) & (distance < 1.4 * MAX_RADIUS)]
    nothing = np.zeros(image.shape, dtype=bool)
    if not len(around):
        return Blob(nothing, False, True)
    ground = np.median(around)
    edge = max(_EDGE_LEVEL * core, (core + ground) / 2)
    if (around > edge).mean() > _MAX_BRIGHT_SURROUNDINGS:
        return Blob(nothing, False, False)
    above = (image > edge) & (distance <= MAX_RADIUS)
    if sizes[:2].max() < 1.6:  # cut off attached roots, but keep the wall of a syrinx
        above = ndimage.binary_opening(ndimage.binary_fill_holes(above))
    labels = ndimage.label(above)[0]
    near = labels[(distance <= 3.0) & above]
    if not len(near):
        return Blob(nothing, False, True)
    scatter = 1.48 * np.median(np.abs(around - ground)) + 1e-6 * abs(core)
    mask = ndimage.binary_fill_holes(labels == np.bincount(near).argmax())
    return Blob(mask, bool(core - ground >= _MIN_CONTRAST * scatter), True)


def has_cords_size(mask: Array, sizes: Array) -> bool:
    return bool(AREA_RANGE[0] <= mask.sum() * sizes[0] * sizes[1] <= AREA_RANGE[1])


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
    """The cord's smoothed signals, at b=0 and at the standard b."""

    reference: Array
    weighted: Array
    sizes: Array

    @classmethod
    def of(cls, images: StandardImages, sizes: Array) -> "_Sections":
        widths = (*(_SMOOTHING / sizes[:2]), 0)
        smooth = (ndimage.gaussian_filter(each, widths, mode="nearest") for each in images)
        reference, weighted = (np.sqrt(np.maximum(each, 0)) for each in smooth)
        return cls(reference, weighted, sizes)

    def diffusivity(self, depth: int) -> Array:
        reference, weighted = (
            np.maximum(x[..., depth], 1e-20) for x in (self.reference, self.weighted)
        )
        return np.asarray(np.log(reference / weighted) / STANDARD_B)

    def blob(self, depth: int, centre: Array) -> Blob:
        """Found twice, the second time at the level of its whole interior and not of its core."""
        image = self.weighted[..., depth]
        distance = distances_from(centre, image.shape, self.sizes)
        blob = blob_at(image, distance, self.sizes)
        for _ in range(2):
            if not (interior := ndimage.binary_erosion(blob.mask)).any():
                break
            distance = distances_from(_centre(blob.mask), image.shape, self.sizes)
            blob = blob_at(image, distance, self.sizes, float(np.median(image[interior])))
        return blob

    def _level_inside(self, image: Array, outline: Array) -> Array:
        """For each pixel, the mean of the nearest part of an outline's interior."""
        interior = ndimage.binary_erosion(outline).astype(np.float32)
        total, weight = (
            ndimage.gaussian_filter(each, _LOCAL / self.sizes[:2])
            for each in (interior * image, interior)
        )
        return np.where(weight > 0.02, total / np.maximum(weight, 0.02), np.inf)

    def with_dim_lesion(self, depth: int, outline: Array) -> Array:
        """An outline with any lesion at its edge that is too dim to belong to it.

        The blurred edge of a healthy cord looks the same, but it is thin.
        """
        image = self.weighted[..., depth]
        is_near = ndimage.distance_transform_edt(~outline, self.sizes[:2]) <= _LESION_REACH
        is_dim = image > _DIM_LEVEL * np.median(image[outline])
        dim = is_dim & is_near & ~outline & (self.diffusivity(depth) < FLUID)
        sides = np.maximum(np.rint(_THINNEST_LESION / self.sizes[:2]), 2).astype(int)
        lesion = ndimage.binary_opening(dim, np.ones(sides))
        # A milder lesion lies inside the outline, and only its edge falls below the cord's level.
        inside = self._level_inside(image, outline)
        is_edge = (inside < _MILD_LESION * np.median(image[outline])) & (
            image > _EDGE_LEVEL * inside
        )
        grown = outline | (dim & (ndimage.binary_dilation(lesion) | is_edge))
        return np.asarray(
            ndimage.binary_fill_holes(ndimage.binary_propagation(outline, mask=grown))
        )

    def match(self, depth: int, neighbour: int, outline: Array, expected: Array) -> Array | None:
        """The cord's centre, by how this cross-section fits a neighbour with this ``outline``."""
        sizes = self.sizes
        away = min(MAX_SLOPE * sizes[2] * abs(depth - neighbour), 10.0)
        reach = np.ceil(max(away, 1.0) / sizes[:2]).astype(int)
        window = ndimage.distance_transform_edt(~outline, sampling=sizes[:2]) <= _MATCHED_MARGIN
        fits = [
            _correlations(image[..., depth], image[..., neighbour], window, reach)
            for image in (self.reference, self.weighted)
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
    """Outlines one cord. ``sound`` holds the outlines of its healthiest cross-sections."""

    def __init__(self, sections: _Sections, seeds: dict[int, Array]) -> None:
        self.sections = sections
        blobs = {depth: sections.blob(depth, centre) for depth, centre in seeds.items()}
        masks = {
            depth: sections.with_dim_lesion(depth, blob.mask)
            for depth, blob in blobs.items()
            if blob.stands_out and has_cords_size(blob.mask, sections.sizes)
        }
        typical = {d: float(np.median(sections.diffusivity(d)[mask])) for d, mask in masks.items()}
        self.healthy_diffusivity = float(np.percentile(list(typical.values()) or [0], 20))
        areas = {
            depth: mask.sum()
            for depth, mask in masks.items()
            if typical[depth] < self.healthy_diffusivity + _DISEASED_EXCESS
        }

        def is_whole(depth: int) -> bool:
            """One wall of a syrinx looks like a thin, healthy cord."""
            reach = _SIMILAR_STRETCH / sections.sizes[2]
            near = [area for other, area in areas.items() if abs(other - depth) <= reach]
            return bool(areas[depth] >= _LEAST_AREA * np.percentile(near, 75))

        self.sound = {depth: masks[depth] for depth in areas if is_whole(depth)}

    def _neighbours(self, depth: int) -> list[int]:
        others = sorted(self.sound.keys() - {depth}, key=lambda other: (abs(other - depth), other))
        return others[:_NEIGHBOURS]

    def _usual_shape(self, depth: int, centre: Array) -> Array:
        """The neighbours' mean outline, about this centre."""
        outlines = [self.sound[other] for other in self._neighbours(depth)]
        shares = np.mean([_shifted(each, centre - _centre(each)) for each in outlines], axis=0)
        area = round(float(np.median([each.sum() for each in outlines])))
        return np.asarray((shares > 0) & (shares >= np.sort(shares, axis=None)[-area]))

    def _is_tissue(self, depth: int) -> tuple[Array, Array]:
        """Mark what is not dark at b=0, as bone is, and what does not diffuse as fluid does."""
        reference = self.sections.reference
        nearest = self._neighbours(depth)[0]
        usual = np.median(reference[..., nearest][self.sound[nearest]])
        return reference[..., depth] > _DARK * usual, self.sections.diffusivity(depth) < FLUID

    def borrowed(self, depth: int, neighbour: int, outline: Array) -> Array | None:
        """The outline of a cross-section that is not sound, from that of a neighbour."""
        sections, depths = self.sections, sorted(self.sound)
        centres = np.array([_centre(self.sound[each]) for each in depths])
        expected = np.array([np.interp(depth, depths, x) for x in centres.T])
        expected = expected if depths[0] < depth < depths[-1] else _centre(outline)
        if (centre := sections.match(depth, neighbour, outline, expected)) is None:
            return None
        shape = self._usual_shape(depth, centre)
        has_signal, is_solid = self._is_tissue(depth)
        looks_healthy = (
            np.median(sections.diffusivity(depth)[shape])
            < self.healthy_diffusivity + _DISEASED_EXCESS
        )
        if has_signal[shape].mean() < 0.3 or (
            looks_healthy and not sections.blob(depth, centre).is_apart
        ):
            return None  # a void, or the brain stem
        is_core = distances_from(centre, shape.shape, sections.sizes) <= _CORE_RADIUS
        if is_solid[is_core].sum() <= is_core.sum() / 2:  # a syrinx
            return np.asarray(shape & has_signal)
        # The cord may be thinner here.
        image = sections.weighted[..., depth]
        is_bright = image > _EDGE_LEVEL * np.median(
            image[is_core | ndimage.binary_erosion(shape, iterations=2)]
        )
        solid = ndimage.binary_opening(bridged(shape & is_bright & is_solid))
        if solid.any():
            solid = sections.with_dim_lesion(depth, solid) & shape
        # Far less is one wall of a syrinx, whose healthy values would hide it.
        return np.asarray(solid) if solid.sum() >= _THINNEST_CORD * shape.sum() else None


def trace_outline(images: StandardImages, seeds: dict[int, Array], sizes: Array) -> Array:
    """The cord's mask. ``seeds`` are points in it, for the cross-sections where it was seen.

    It is followed from those into all others. Where it is lost, the mask is empty.
    """
    tracer = _Tracer(_Sections.of(images, sizes), seeds)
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
