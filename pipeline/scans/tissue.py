"""Tissue, as opposed to air."""

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from .scan import Scan


def _otsu(values: Array) -> float:
    counts, edges = np.histogram(values, 128)
    weight = np.cumsum(counts)[:-1]
    moment = np.cumsum(counts * edges[1:])
    between = (moment[-1] * weight / len(values) - moment[:-1]) ** 2 / np.maximum(
        weight * (len(values) - weight), 1
    )
    return float(edges[1:][between.argmax()])


def foreground(scan: Scan, within: Array | None = None) -> Array:
    return tissue_mask(scan.mean(scan.scheme.weighted), scan.sizes, within)


def tissue_mask(weighted_mean: Array, sizes: Array, within: Array | None = None) -> Array:
    """Where the weighted images hold signal."""
    image = ndimage.gaussian_filter(weighted_mean, 0.7 * sizes.min() / sizes)
    within = np.ones(image.shape, dtype=bool) if within is None else within
    values = np.minimum(image[within], np.percentile(image[within], 99))
    threshold = _otsu(np.sqrt(np.maximum(values, 0))) ** 2  # the root evens out coil sensitivity
    dim = values[values <= threshold]
    if not len(dim) or np.median(dim) > 0.7 * values.max():  # no air in sight
        return np.asarray(within & (image > 0))
    tissue = ndimage.binary_fill_holes(image > threshold, np.ones((3, 3, 1)))
    return np.asarray(tissue & within)
