"""The numbers of a fit whose scatter is measured."""

import numpy as np

from ..core.geometry import Array
from ..models.base import fractional_anisotropy
from .fit import Fit

# Columns of the features whose covariance is kept. Angles are radians in the tangent plane.
FEATURES = {
    "axial": [0],
    "radial": [1],
    "orientation": [2, 3],
    "fa": [4],
    "md": [5],
    "diffusivities": [0, 1],
    "tensor": [6, 7, 8, 9, 10, 11],
}


def target_columns(model: str, target: str) -> list[int]:
    if target == "all":
        return FEATURES["tensor"] if model == "dti" else [0, 1, 2, 3]
    return FEATURES[target]


def features(fit: Fit, frame: Array) -> Array:
    """(samples, 12). The axis is measured in the frame's tangent plane, after aligning its sign."""
    local = fit.axis @ frame.T
    sine = np.hypot(local[:, 0], local[:, 1])
    scale = np.copysign(
        np.arctan2(sine, np.abs(local[:, 2])) / np.maximum(sine, 1e-300), local[:, 2]
    )
    angles = local[:, :2] * scale[:, None]
    return np.column_stack(
        [
            fit.axial,
            fit.radial,
            angles,
            fractional_anisotropy(fit.eigenvalues),
            fit.md,
            fit.elements,
        ]
    )
