"""Where the structure is: from a mask, a box, or the scan alone."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..core.errors import BadData
from ..core.geometry import Array, voxel_sizes
from ..core.settings import RegionSettings
from ..scans.images import open_image, read_values
from ..scans.scan import Scan
from .cord import find_cord


@dataclass(frozen=True, eq=False)
class Region:
    """``mask`` is on the scan's working grid."""

    mask: Array
    source: str
    notes: tuple[str, ...] = ()


def _otsu(values: Array) -> float:
    counts, edges = np.histogram(values, 128)
    weight, moment = np.cumsum(counts)[:-1], np.cumsum(counts * edges[1:])
    between = (moment[-1] * weight / len(values) - moment[:-1]) ** 2 / np.maximum(
        weight * (len(values) - weight), 1
    )
    return float(edges[1:][between.argmax()])


def foreground(scan: Scan, within: Array | None = None) -> Array:
    return tissue_mask(scan.mean(scan.scheme.weighted), scan.sizes, within)


def tissue_mask(weighted_mean: Array, sizes: Array, within: Array | None = None) -> Array:
    """Tissue, as opposed to air: where the weighted images hold signal."""
    image = ndimage.gaussian_filter(weighted_mean, 0.7 * sizes.min() / sizes)
    within = np.ones(image.shape, dtype=bool) if within is None else within
    values = np.minimum(image[within], np.percentile(image[within], 99))
    threshold = _otsu(np.sqrt(np.maximum(values, 0))) ** 2  # the root evens out coil sensitivity
    dim = values[values <= threshold]
    if not len(dim) or np.median(dim) > 0.7 * values.max():  # no air in sight
        return np.asarray(within & (image > 0))
    tissue = ndimage.binary_fill_holes(image > threshold, np.ones((3, 3, 1)))
    return np.asarray(tissue & within)


def _read_mask(path: Path, scan: Scan, labels: tuple[int, ...]) -> Region:
    image = open_image(path)
    values, notes = np.nan_to_num(read_values(image)), []
    if values.shape[3] != 1:
        raise BadData(
            f"{path}: a mask has one volume, not {values.shape[3]}; extract the right one"
        )
    values = values[..., 0]
    present = np.unique(values[values > 0])
    if not len(present):
        raise BadData(f"{path}: the mask is empty; draw the region again, or leave the mask out")
    whole = np.allclose(present, np.rint(present), atol=1e-3)
    if labels:
        inside = np.isin(np.rint(values), labels)
        if not inside.any():
            listed = ", ".join(f"{label:g}" for label in present[:12])
            raise BadData(
                f"{path}: the region is empty, as the mask has labels {listed}; change --roi-label"
            )
    elif whole and len(present) <= 100:
        inside = values > 0
        if len(present) > 1:
            notes.append(
                f"The mask has {len(present)} labels and all are used; --roi-label picks some."
            )
    else:
        inside = values >= present[-1] / 2
        notes.append(f"The mask is soft; it is thresholded at {present[-1] / 2:.3g}.")

    to_mask = np.linalg.inv(image.affine) @ scan.affine
    # Average over each scan voxel, which may be far larger than the mask's.
    widths = np.maximum(np.rint(np.abs(to_mask[:3, :3]).max(axis=1)).astype(int), 1)
    finer = voxel_sizes(image.affine) < scan.sizes.max()
    share = ndimage.uniform_filter(
        inside.astype(np.float32), np.where(finer, widths - 1 + widths % 2, 1), mode="nearest"
    )
    mask = (
        ndimage.affine_transform(
            share, to_mask, output_shape=scan.shape, order=1, mode="grid-constant"
        )
        >= 0.499
    )
    if not mask.any():
        raise BadData(
            f"{path}: the region is empty, as the mask lies outside {scan.name}; check its affine"
        )
    return Region(mask, f"mask {path.name}", tuple(notes))


def _box_mask(scan: Scan, box: tuple[int, ...]) -> Array:
    stored = np.zeros(scan.storage.shape, dtype=bool)
    stored[
        tuple(
            slice(max(low, 0), max(high, 0)) for low, high in zip(box[::2], box[1::2], strict=True)
        )
    ] = True
    if not stored.any():
        raise BadData(
            f"{scan.name}: the region is empty; --roi-box takes I0 I1 J0 J1 K0 K1, each pair "
            f"rising, within {' x '.join(map(str, stored.shape))} voxels"
        )
    return scan.storage.to_working(stored)


def locate_region(scan: Scan, mask_file: Path | None, settings: RegionSettings) -> Region:
    box = _box_mask(scan, settings.box) if settings.box else None
    if mask_file is not None:
        region = _read_mask(mask_file, scan, settings.labels)
        if box is not None and not (region.mask & box).any():
            raise BadData(f"{mask_file}: the region is empty, as the mask lies outside --roi-box")
        return (
            region
            if box is None
            else Region(region.mask & box, f"{region.source}, in a box", region.notes)
        )
    if settings.anatomy != "cord":
        if box is not None:
            return Region(box, "box")
        note = "No region was given, so all tissue is used; to plan for one tract, give --roi-mask."
        return Region(foreground(scan), "all tissue", (note,))
    if box is None:
        return Region(find_cord(scan), "found automatically")
    try:
        return Region(find_cord(scan, box), "found in the box")
    except BadData:
        note = "No cord stood out in the box, so everything in it that holds signal is used."
        return Region(foreground(scan, box), "box", (note,))
