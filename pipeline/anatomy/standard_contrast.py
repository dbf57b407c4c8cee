"""Images of a scan whose contrast depends neither on its gradient table nor on its noise level."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.geometry import Array, frame_of, spiral_cap
from ..gradients.scheme import Scheme
from ..scans.scan import Scan

STANDARD_B = 800.0  # s/mm², as in spine-generic
# The tissues for which any table must give the same image, in mm²/s: from white matter to fluid.
_AXIAL = (1.2e-3, 1.6e-3, 2.0e-3, 2.4e-3, 3.0e-3)
_RADIAL_SHARES = (0.1, 0.2, 0.35, 0.6, 1.0)
_TILTS = 12, 25.0  # how many fibre axes, and the degrees within which they lie
_NOISE_PENALTY = 0.01  # on the squared weights, beside the mean squared error over the tissues


class StandardImages(NamedTuple):
    """Squared signals without the noise floor: at b=0, and over the sphere at the standard b."""

    reference: Array
    weighted: Array


def _squared_signals(bvals: Array, directions: Array, axis: Array) -> Array:
    """Those (tissues, volumes) of each of the standard tissues."""
    squared_cosines = (spiral_cap(*_TILTS) @ frame_of(axis) @ directions.T) ** 2
    diffusivities = [
        axial * (share + (1 - share) * squared_cosines)
        for axial, share in product(_AXIAL, _RADIAL_SHARES)
    ]
    return np.asarray(np.exp(-2 * bvals * np.vstack(diffusivities)))


def standard_weights(scheme: Scheme, axis: Array) -> Array:
    """The weights of a table's squared signals that best give their mean over all directions.

    The fibres lie near ``axis``. A weighted sum, unlike a fit, is not biased by noise.
    """
    sphere = spiral_cap(100)
    wanted = _squared_signals(np.full(len(sphere), STANDARD_B), sphere, axis).mean(axis=1)
    found = _squared_signals(scheme.bvals, scheme.directions, axis)[:, scheme.weighted]
    normal = found.T @ found / len(found) + _NOISE_PENALTY * np.eye(found.shape[1])
    weights = np.zeros(len(scheme))
    weights[scheme.weighted] = np.linalg.solve(normal, found.T @ wanted / len(found))
    return weights


def _weighted_power(scan: Scan, weights: Array, floor: float) -> Array:
    """A dropped value is taken to be like the others. A voxel without any is 0."""
    total, counted = np.zeros((2, *scan.shape), dtype=np.float32)
    for volume in np.flatnonzero(weights):
        image = scan.data[..., volume]
        total += weights[volume] * np.nan_to_num(image**2 - floor)
        counted += abs(weights[volume]) * np.isfinite(image)
    return np.asarray(total * np.abs(weights).sum() / np.maximum(counted, 1e-9), dtype=np.float32)


def standard_images(scan: Scan, axis: Array, floor: float = 0.0) -> StandardImages:
    """``floor`` is what noise adds to a squared signal: 2 σ² for magnitudes."""
    references = ~scan.scheme.weighted
    return StandardImages(
        _weighted_power(scan, references / references.sum(), floor),
        _weighted_power(scan, standard_weights(scan.scheme, axis), floor),
    )
