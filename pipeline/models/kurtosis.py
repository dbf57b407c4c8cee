"""The signal of diffusional kurtosis imaging (Jensen et al. 2005).

    log S = log S0 - b gᵀ D g + b² X(g) / 6

X is the kurtosis tensor times MD². It is fully symmetric, so it has 15 distinct elements.
"""

from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from ..core.geometry import Array, spiral_cap
from ..gradients.ordering import spread_references
from ..gradients.scheme import COLUMNS, ROWS, Scheme, TableGradient
from .tensor import log_design, weighting_gradient

_INDICES = list(combinations_with_replacement(range(3), 4))
_POWERS = np.array([np.bincount(index, minlength=3) for index in _INDICES])
_MULTIPLICITY = np.array([24 / np.prod([factorial(p) for p in powers]) for powers in _POWERS])
_PAIRS = list(zip(ROWS.tolist(), COLUMNS.tolist(), strict=True))
# Where each element stands when X is written as a 6 x 6 matrix, between two symmetric tensors.
QUARTIC_AT = np.array([[_INDICES.index(tuple(sorted(a + b))) for b in _PAIRS] for a in _PAIRS])
# The tensor's parameters come first: log S0, and the six elements of D.
TENSOR_PARAMETERS = 7


def _monomials(directions: Array, powers: Array) -> Array:
    return np.asarray(np.prod(directions[:, None] ** powers, axis=2))


def kurtosis_design(scheme: Scheme) -> Array:
    """The 22 columns of the log-linear fit, for D in 1e-3 mm²/s and X in the square of that."""
    weights = (1e-3 * scheme.bvals[:, None]) ** 2 / 6 * _MULTIPLICITY
    return np.hstack([log_design(scheme), weights * _monomials(scheme.directions, _POWERS)])


def kurtosis_design_gradient(scheme: Scheme, by_design: Array) -> TableGradient:
    """Turn a cost's gradient by that design matrix into its gradient by the table."""
    bvals, directions = 1e-3 * scheme.bvals, scheme.directions
    by_terms = by_design[:, TENSOR_PARAMETERS:] * bvals[:, None] ** 2 / 6 * _MULTIPLICITY
    by_directions = np.column_stack([
        by_terms * _monomials(directions, np.maximum(_POWERS - step, 0)) @ (_POWERS @ step)
        for step in np.eye(3, dtype=int)
    ])  # fmt: skip
    quartic = TableGradient(by_directions, (by_directions * directions).sum(axis=1) / 2)
    return quartic + weighting_gradient(bvals, directions, by_design[:, 1:TENSOR_PARAMETERS])


def kurtosis_condition(scheme: Scheme) -> float:
    """How much worse than under two even shells the least certain parameter is determined.

    The even shells lie at this table's highest b and at half of it. Unlike the plain condition
    number of the design matrix, this ratio of deviations depends on no unit and no frame.
    """
    bvals = np.repeat([0.5, 1.0], 30) * scheme.b_max
    even = spread_references(np.tile(spiral_cap(30), (2, 1)), np.maximum(bvals, 51), 5)
    whitening = np.linalg.inv(np.linalg.qr(kurtosis_design(even) / np.sqrt(len(even)), mode="r"))
    rows = kurtosis_design(scheme) @ whitening
    smallest = np.linalg.eigvalsh(rows.T @ rows / len(scheme))[0]
    return float(1 / np.sqrt(max(smallest, 1e-30)))
