"""Images of a scan whose contrast does not depend on its gradient table."""

from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ..core.geometry import Array, frame_of, spiral_cap
from ..gradients.scheme import Scheme
from ..scans.scan import Scan

_STANDARD_B = 800.0  # s/mm², as in spine-generic
# The tissues for which any table must give the same image, in mm²/s: from white matter to fluid.
_AXIAL = (1.2e-3, 1.6e-3, 2.0e-3, 2.4e-3, 3.0e-3)
_RADIAL_SHARES = (0.1, 0.2, 0.35, 0.6, 1.0)
_TILTS = 12, 25.0  # how many fibre axes, and the degrees within which they lie
_GLITCH = 1.5  # times the next brightest value
_NOISE_PENALTY = 0.01  # on the squared weights, beside the mean squared error over the tissues


class StandardImages(NamedTuple):
    """Squared signals at b=0, and over the whole sphere at ``b_value``.

    ``weighted`` is a sum over the volumes, whose weights add up to ``total_weight``.
    """

    reference: Array
    weighted: Array
    b_value: float
    total_weight: float

    def less(self, power: float) -> Self:
        """The images without a power that is added to every squared signal, as by noise."""
        weighted = self.weighted - power * self.total_weight
        return self._replace(reference=self.reference - power, weighted=weighted)

    def transposed(self, order: list[int]) -> Self:
        reference, weighted = (each.transpose(order) for each in (self.reference, self.weighted))
        return self._replace(reference=reference, weighted=weighted)


def _squared_signals(bvals: Array, directions: Array, axis: Array) -> Array:
    """Those (tissues, volumes) of each of the standard tissues."""
    squared_cosines = (spiral_cap(*_TILTS) @ frame_of(axis) @ directions.T) ** 2
    diffusivities = [
        axial * (share + (1 - share) * squared_cosines)
        for axial, share in product(_AXIAL, _RADIAL_SHARES)
    ]
    return np.asarray(np.exp(-2 * bvals * np.vstack(diffusivities)))


def standard_weights(scheme: Scheme, axis: Array, b_value: float) -> Array:
    """The weights of a table's squared signals that best give their mean over all directions.

    The fibres lie near ``axis``. A weighted sum, unlike a fit, is not biased by noise.
    """
    sphere = spiral_cap(100)
    wanted = _squared_signals(np.full(len(sphere), b_value), sphere, axis).mean(axis=1)
    found = _squared_signals(scheme.bvals, scheme.directions, axis)[:, scheme.weighted]
    normal = found.T @ found / len(found) + _NOISE_PENALTY * np.eye(found.shape[1])
    weights = np.zeros(len(scheme))
    weights[scheme.weighted] = np.linalg.solve(normal, found.T @ wanted / len(found))
    return weights


def _weighted_power(scan: Scan, weights: Array) -> Array:
    """A dropped value is taken to be like the others, and a voxel without any is 0.

    Each voxel's brightest value is limited by its next, so that one faulty image counts little.
    """
    total, counted, brightest, second, own_weight = np.zeros((5, *scan.shape), dtype=np.float32)
    for volume in np.flatnonzero(weights):
        image = np.ascontiguousarray(scan.data[..., volume])
        squares = np.where(is_measured := np.isfinite(image), image**2, 0)
        total += weights[volume] * squares
        counted += abs(weights[volume]) * is_measured
        own_weight[squares > brightest] = weights[volume]
        np.maximum(second, np.minimum(squares, brightest), out=second)
        np.maximum(brightest, squares, out=brightest)
    total -= own_weight * np.maximum(brightest - _GLITCH**2 * second, 0) * (second > 0)
    return np.asarray(total * np.abs(weights).sum() / np.maximum(counted, 1e-9), dtype=np.float32)


def standard_images(scan: Scan, axis: Array) -> StandardImages:
    """The images for fibres near this axis. Their b-value lies within the table's range."""
    shells, references = scan.scheme.shell_values(), ~scan.scheme.weighted
    b_value = float(np.clip(_STANDARD_B, shells[0], shells[-1]))
    weights = standard_weights(scan.scheme, axis, b_value)
    return StandardImages(
        _weighted_power(scan, references / references.sum()),
        _weighted_power(scan, weights),
        b_value,
        float(weights.sum()),
    )
