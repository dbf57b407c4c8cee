"""Minimisation by SciPy's L-BFGS-B, in a box or over unit vectors."""

from collections.abc import Callable

import numpy as np

from .geometry import Array, frame_of, unit

Cost = Callable[[Array], tuple[float, Array]]
_PATIENCE = 10


def descend(
    cost: Cost, start: Array, iterations: int, limits: Array | None = None, slight: float = 0.0
) -> Array:
    """Minimise a cost that returns its value and gradient.

    ``limits`` are rows of low and high. The search ends once ten steps gain less than ``slight``.
    """
    from scipy.optimize import Bounds, OptimizeResult, minimize

    values = [np.inf] * _PATIENCE

    def watch(intermediate_result: OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if values[-1 - _PATIENCE] - values[-1] < slight:
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": 20, "ftol": 1e-13, "gtol": 1e-9}
    bounds = None if limits is None or np.isinf(limits).all() else Bounds(*limits)
    found = minimize(
        cost, start, method="L-BFGS-B", jac=True, bounds=bounds, callback=watch, options=options
    )
    return np.asarray(found.x)


def through_normalisation(vectors: Array, gradient: Array) -> Array:
    """Turn a gradient for ``unit(vectors)`` into one for ``vectors``."""
    lengths = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
    directions = vectors / lengths
    along = (gradient * directions).sum(axis=1, keepdims=True)
    return np.asarray((gradient - along * directions) / lengths)


def descend_on_sphere(cost: Cost, start: Array, iterations: int) -> Array:
    """Minimise a cost of unit vectors (n, 3)."""

    def flat_cost(flat: Array) -> tuple[float, Array]:
        vectors = flat.reshape(-1, 3)
        value, gradient = cost(unit(vectors))
        return value, through_normalisation(vectors, gradient).ravel()

    return unit(descend(flat_cost, start.ravel(), iterations).reshape(-1, 3))


def climb(
    score: Callable[[Array], Array],
    starts: Array,
    step: float,
    confine: Callable[[Array], Array] = unit,
) -> tuple[Array, Array]:
    """Pattern search from each start to its local maximum; ``step`` is in degrees."""
    turns = np.arange(6) * np.pi / 3
    pattern = np.vstack([np.zeros(2), np.column_stack([np.cos(turns), np.sin(turns)])])
    points, rows = starts, np.arange(len(starts))
    for radius in np.radians(step) * 0.65 ** np.arange(11):
        trials = points[:, None] + radius * pattern @ frame_of(points)[:, :2]
        trials = confine(unit(trials).reshape(-1, 3))
        scores = score(trials).reshape(len(points), -1)
        best = scores.argmax(axis=1)
        points = trials.reshape(len(points), -1, 3)[rows, best]
    return points, scores[rows, best]
