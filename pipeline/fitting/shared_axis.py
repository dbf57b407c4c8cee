"""What a structure's voxels share: each slab's fibre axis, and how the signal bends with angle."""

import numpy as np

from ..core.geometry import Array
from ..gradients.scheme import Scheme
from ..models.magnitude import RICIAN_NOISE, NoiseDistribution
from ..models.tensor import log_design, to_matrix

_FAINTEST = 0.04  # a squared signal, in units of the noise level
_USUAL_BEND = 0.5  # µm²/ms; the standard deviation of its prior


def _weighted_fit(design: Array, logs: Array, weights: Array) -> Array:
    weighted = (design * weights[..., None]).mT
    normal = weighted @ design
    normal += (1e-9 * normal[:, :1, :1] + 1e-12) * np.eye(design.shape[-1])
    return np.linalg.solve(normal, weighted @ logs[..., None])[..., 0]


def fit_powers(design: Array, power: Array, noise: NoiseDistribution) -> Array:
    """Parameters (groups, P) from mean squared signals (groups, volumes), without the noise floor.

    ``design`` is (groups or 1, volumes, P), and NaN marks a missing shot. Each logarithm is
    weighted by its precision, first as measured and then as that fit predicts it.
    """
    is_measured = np.isfinite(power)
    squares = np.maximum(np.nan_to_num(power).astype(float) - noise.added_power, _FAINTEST)
    logs = np.log(squares) / 2
    for _ in range(2):
        weights = is_measured * squares**2 / (squares + noise.added_power / 2)
        parameters = _weighted_fit(design, logs, weights)
        squares = np.exp(2 * np.clip((design @ parameters[..., None])[..., 0], -3, 20))
    return parameters


def shared_axes(power: Array, scheme: Scheme, noise: NoiseDistribution = RICIAN_NOISE) -> Array:
    """Axes (groups, 3) from mean squared signals (groups, volumes), in units of the noise level.

    Noise adds to a squared magnitude. Left in, that floor would pull the axis toward the table's
    own. The axis is a full tensor's, because an axisymmetric fit would take unequal radial
    diffusivities for a tilt. NaN marks a missing shot.
    """
    tensors = fit_powers(log_design(scheme)[None], power, noise)[:, 1:]
    return np.asarray(np.linalg.eigh(to_matrix(tensors))[1][..., -1])


def bend_shape(b: Array, squared_cosines: Array) -> Array:
    """The log signal of a bend of 1. It adds to the slope by c² only near c = 0."""
    rest = (1 - squared_cosines) ** 2
    return np.asarray(-b * squared_cosines * rest * rest)


def shared_bend(logs: Array, scheme: Scheme, axes: Array) -> float:
    """How much faster than a tensor's the log signal falls, as a gradient leaves the cross-section.

    Axons and the noise floor both cause this. Unless it is taken out, a tilt raises the radial
    diffusivity, by 2 % at 20°. ``logs`` (slabs, volumes) are mean log signals, and the result is in
    µm²/ms. Where a table has no such gradients the data cannot show it, and it tends to zero.
    """
    b, squares = 1e-3 * scheme.bvals, (axes @ scheme.directions.T) ** 2
    design = np.stack(np.broadcast_arrays(np.ones_like(squares), -b, -b * squares), axis=2)
    weights, logs = np.nan_to_num(np.exp(2 * logs)), np.nan_to_num(logs)
    shape, residuals = (
        values - (design @ _weighted_fit(design, values, weights)[..., None])[..., 0]
        for values in (bend_shape(b, squares), logs)
    )
    variance = (weights * residuals**2).sum() / max(np.count_nonzero(weights) - 5 * len(logs), 1)
    information = (weights * shape**2).sum() + variance / _USUAL_BEND**2
    # Neither cause can make it negative. Unequal radial diffusivities on a tilted ring can.
    return max(float((weights * shape * residuals).sum() / (information + 1e-30)), 0.0)
