"""Find the spinal cord without a mask or a trained model.

Where it is healthy, the cord is a blob of about a centimetre that is both bright in the mean
weighted image and anisotropic. Fat and discs are not anisotropic; nerve roots are thin, and do
not run on from slice to slice. That finds the cord; its outline is then traced without regard to
anisotropy, and through the cross-sections that do not look like this.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.errors import BadData
from ..core.geometry import Array, image_axes
from ..correction.floor import measure_background
from ..gradients.scheme import ORTHONORMAL, quadratic_terms
from ..scans.scan import Scan
from .outline import (
    CORE_RADIUS,
    FLUID,
    MAX_RADIUS,
    MAX_SLOPE,
    distances_from,
    has_cords_size,
    part_at,
    trace_outline,
)
from .standard_contrast import standard_images

SCALES = (2.0, 2.8, 4.0)  # mm
MIN_ANISOTROPY = 0.1  # directional scatter of the signal, over its mean
MIN_DIFFUSIVITY = 0.18e-3  # mm²/s
RIVAL_SHARE = 0.7
_NEAR_FLUID, _LEAST_FLUID_AROUND = 1.8e-3, 0.3  # mm²/s, and a share
_BLOB_LEVEL = 0.75  # of its core
_MIN_CONTRAST = 2.0  # of the cord above its surroundings, in their standard deviations
_MAX_BRIGHT_SURROUNDINGS = 0.15
_FLOOR_LEFT = 0.1
_MOST_COLUMNS = 4
_LEAST_SHOWN = 0.25


@dataclass(frozen=True, eq=False)
class _Column:
    """A run of blobs through the slices. ``mask`` holds those of a cord's size and contrast."""

    mask: Array
    strengths: Array
    strong: Array
    anisotropy: float
    diffusivity: float
    fluid_around: float

    @property
    def slices(self) -> int:
        return int(self.mask.any(axis=(0, 1)).sum())

    @property
    def could_be_cord(self) -> bool:
        """Moving fat passes for anisotropic, but it hardly diffuses.

        A cord that has lost all of its anisotropy is known by the fluid in which it lies.
        """
        lies_in_fluid = self.fluid_around > _LEAST_FLUID_AROUND and self.diffusivity < FLUID
        is_tissue = self.diffusivity >= MIN_DIFFUSIVITY
        return is_tissue and (self.anisotropy >= MIN_ANISOTROPY or lies_in_fluid)


def _variation(scan: Scan, volumes: Array) -> tuple[Array, Array]:
    """Five images of how these volumes vary with direction, as if all had the main b.

    Second comes the share of each that their directions show, beside uniform ones.
    """
    scheme = scan.scheme
    reference = np.maximum(scan.mean(~scheme.weighted), 1e-15)
    terms = quadratic_terms(scheme.directions[volumes]) * ORTHONORMAL
    basis, reach, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    shown = reach[:5] / np.sqrt(2 / 15 * len(volumes))
    variation = np.zeros((5, *scan.shape), dtype=np.float32)
    mean = scan.mean(scheme.main_shell)
    for volume, row in zip(volumes, basis[:, :5] / np.sqrt(len(volumes)), strict=True):
        image = scan.data[..., volume]
        if volume not in scheme.main_shell:
            left = np.clip(image / reference, 0, 1) ** (scheme.main_b / scheme.bvals[volume])
            image = reference * left
        variation += row[:, None, None, None] * np.nan_to_num(image - mean)
    return variation, np.clip(shown, _LEAST_SHOWN, 1).astype(np.float32)


def _variations(scan: Scan) -> Iterator[Array]:
    """Ways to see the anisotropy, which a tailored table's main shell may hide."""
    variation, shown = _variation(scan, scan.scheme.main_shell)
    is_hidden = shown.min() < 0.7
    if is_hidden and len(scan.scheme.contrasts()) > 1:
        yield _variation(scan, np.flatnonzero(scan.scheme.weighted))[0]
    yield variation
    if is_hidden:  # this raises artefacts too
        yield variation / shown[:, None, None, None]


def _fill_blank(mean: Array) -> Array:
    """Zero padding or masking would make every edge look like a blob."""
    blank = mean <= 0
    return np.where(blank, np.median(mean[~blank]) if not blank.all() else 0, mean)


def _cordness(mean: Array, variation: Array, sizes: Array) -> Array:
    def blur(image: Array, scale: float) -> Array:
        return np.asarray(ndimage.gaussian_filter(image, (*(scale / sizes[:2]), 0), mode="nearest"))

    best = np.zeros(mean.shape, dtype=np.float32)
    for scale in SCALES:
        blob = np.maximum(blur(mean, scale) - blur(mean, 2 * scale), 0)
        anisotropy = np.sqrt(np.sum([blur(image, scale) ** 2 for image in variation], axis=0))
        best = np.maximum(best, np.sqrt(blob * np.maximum(anisotropy - np.median(anisotropy), 0)))
    return best


def _best_path(score: Array, sizes: Array) -> Array:
    """The voxel in each slice along the path of highest total score (dynamic programming)."""
    reach = np.ceil(np.clip(MAX_SLOPE * sizes[2], 1.0, 10.0) / sizes[:2]).astype(int)
    # No single bright slice may draw the path away.
    score = np.minimum(score, 1.5 * np.median(score.max(axis=(0, 1))[score.any(axis=(0, 1))]))
    totals = [score[..., 0]]
    for depth in range(1, score.shape[2]):
        totals.append(score[..., depth] + ndimage.maximum_filter(totals[-1], 2 * reach + 1))
    path = [np.array(np.unravel_index(totals[-1].argmax(), score.shape[:2]))]
    for total in totals[-2::-1]:
        low = np.maximum(path[-1] - reach, 0)
        window = total[low[0] : path[-1][0] + reach[0] + 1, low[1] : path[-1][1] + reach[1] + 1]
        path.append(low + np.unravel_index(window.argmax(), window.shape))
    return np.column_stack([path[::-1], np.arange(score.shape[2])])


def _blob_at(image: Array, distance: Array, sizes: Array) -> Array:
    """What is bright around the pixel at distance 0. It is empty unless it stands out."""
    core = np.median(image[distance <= max(CORE_RADIUS, sizes[:2].max())])
    around = image[(distance > 0.75 * MAX_RADIUS) & (distance < 1.4 * MAX_RADIUS)]
    nothing = np.zeros(image.shape, dtype=bool)
    if not len(around):
        return nothing
    ground = np.median(around)
    edge = max(_BLOB_LEVEL * core, (core + ground) / 2)
    scatter = 1.48 * np.median(np.abs(around - ground)) + 1e-6 * abs(core)
    if (around > edge).mean() > _MAX_BRIGHT_SURROUNDINGS or core - ground < _MIN_CONTRAST * scatter:
        return nothing
    return part_at((image > edge) & (distance <= MAX_RADIUS), distance, sizes)


def _columns(
    mean: Array, variation: Array, adc: Array, sizes: Array, allowed: Array
) -> Iterator[_Column]:
    """Along the last axis, the likeliest first."""
    filled = _fill_blank(mean)
    score = _cordness(filled, variation, sizes) * allowed
    smooth = ndimage.gaussian_filter(filled, (*(0.6 / sizes[:2]), 0), mode="nearest")
    while score.any():
        path = _best_path(score, sizes)
        strengths = score[tuple(path.T)]
        strong = strengths > 0.35 * np.percentile(strengths[strengths > 0], 75)
        mask, found = np.zeros(mean.shape, dtype=bool), []
        for *centre, depth in path:
            distance = distances_from(np.array(centre), mean.shape, sizes)
            score[distance < 1.2 * MAX_RADIUS, depth] = 0
            blob = _blob_at(smooth[..., depth], distance, sizes)
            if not (strong[depth] and blob.any()):
                continue
            # A moving edge varies too, but that cancels over the whole blob.
            scatter = np.linalg.norm(variation[:, blob, depth].mean(axis=1))
            around = adc[ndimage.binary_dilation(blob, iterations=2) & ~blob, depth]
            anisotropy = scatter / mean[blob, depth].mean()
            found.append((anisotropy, np.median(adc[blob, depth]), np.mean(around > _NEAR_FLUID)))
            if has_cords_size(blob, sizes):
                mask[..., depth] = blob & allowed[..., depth]
        anisotropies, diffusivities, fluid = np.transpose(found or [(0, 0, 0)])
        healthiest = np.percentile(anisotropies, 75)
        typical = np.median([diffusivities, fluid], axis=1)
        yield _Column(mask, strengths, strong, healthiest, *typical)


def _search(columns: Iterator[_Column]) -> Array | str:
    """The cord's mask, or the reason for doubt."""
    candidates = (c for c in islice(columns, _MOST_COLUMNS) if c.could_be_cord)
    best = next(candidates, None)
    if best is None:
        return "nothing is both bright and anisotropic"
    if best.slices < max(0.6 * best.strong.sum(), 1):
        return (
            f"only {best.slices} of {best.strong.sum()} slices show a blob of a cord's size and "
            "contrast"
        )
    level = RIVAL_SHARE * np.median(best.strengths[best.strong])
    for rival in candidates:
        if np.median(rival.strengths[best.strong]) <= level:
            break
        if rival.slices > best.slices / 4 and rival.anisotropy > RIVAL_SHARE * best.anisotropy:
            return "several structures look equally like a cord"
    return best.mask


class Cord(NamedTuple):
    """A cord's mask on the scan's working grid, and the axis of that grid along which it runs."""

    mask: Array
    axis: int


def _with_last(axis: int) -> list[int]:
    return [other for other in range(3) if other != axis] + [axis]


def outline_cord(scan: Scan, seen: Cord, floor: float | None = None) -> Cord:
    """Trace a cord's outline from where it was ``seen``, which stays if that finds nothing.

    ``floor`` is what noise adds to a squared signal. Until that is known, the background shows it.
    """
    background = measure_background(scan, seen.mask)
    haze = background.power if background else 0.0
    order = _with_last(seen.axis)
    along = image_axes(scan.affine)[:, seen.axis]
    images = standard_images(scan, along).transposed(order)
    planes = enumerate(np.moveaxis(seen.mask, seen.axis, 0))
    seeds = {depth: np.argwhere(plane).mean(axis=0) for depth, plane in planes if plane.any()}
    mask = trace_outline(images, haze if floor is None else floor, haze, seeds, scan.sizes[order])
    mask = mask.transpose(np.argsort(order))
    return Cord(mask, seen.axis) if mask.any() else seen


def _diffusivity_above_floor(scan: Scan, mean: Array, allowed: Array) -> Array:
    """Each voxel's apparent diffusivity. A high floor would make fluid look like tissue.

    A little of the floor stays in, or the darkest voxels would have no value.
    """
    background = measure_background(scan, allowed)
    floor = background.power if background else 0.0
    reference, weighted = (
        np.maximum(image**2 - floor, _FLOOR_LEFT * floor + 1e-30)
        for image in (scan.mean(~scan.scheme.weighted), mean)
    )
    return np.asarray(np.log(reference / weighted) / (2 * scan.scheme.main_b))


def find_cord(scan: Scan, allowed: Array | None = None) -> Cord:
    """Find the cord within ``allowed``, and outline it. Refuses when unsure."""
    allowed = np.ones(scan.shape, dtype=bool) if allowed is None else allowed
    mean = scan.mean(scan.scheme.main_shell)
    adc = _diffusivity_above_floor(scan, mean, allowed)
    # Slices mostly cross the cord; in sagittal or coronal ones it runs along the head-foot axis.
    upright = int(np.argmax(np.abs(scan.affine[2, :3]) / scan.sizes))
    doubts = []
    for axis, variation in product(dict.fromkeys([upright, 2]), _variations(scan)):
        order = _with_last(axis)
        turned = variation.transpose(0, *(1 + a for a in order))
        image, apparent, within = (each.transpose(order) for each in (mean, adc, allowed))
        found = _search(_columns(image, turned, apparent, scan.sizes[order], within))
        if not isinstance(found, str):
            cord = outline_cord(scan, Cord(found.transpose(np.argsort(order)), axis))
            return Cord(cord.mask & allowed, axis)
        doubts.append(found)
    raise BadData(
        f"{scan.name}: no cord found with confidence ({doubts[0]}); give a region with "
        "--roi-mask, --roi-box or --derivatives"
    )
