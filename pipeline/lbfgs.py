"""L-BFGS with box limits, in NumPy alone: loading SciPy's takes a third of a design's time."""

from collections.abc import Callable

import numpy as np

from .geometry import Array

Cost = Callable[[Array], tuple[float, Array]]

_MEMORY, _TRIALS = 20, 25
_DECREASE, _CURVATURE = 1e-4, 0.9  # the weak Wolfe conditions
_FLAT, _LEVEL = 1e-9, 1e-13  # of the gradient, and of the relative fall


def _newton_step(gradient: Array, moves: Array, changes: Array) -> Array:
    """The two-loop recursion as two triangular systems, given past moves and gradient changes."""
    if not len(moves):
        return np.asarray(-gradient / np.linalg.norm(gradient))
    products = np.triu(moves @ changes.T)
    scale = products[-1, -1] / (changes[-1] @ changes[-1])
    first = np.linalg.solve(products, moves @ gradient)
    rest = scale * (gradient - first @ changes)
    second = np.linalg.solve(products.T, products.diagonal() * first - changes @ rest)
    return np.asarray(-rest - second @ moves)


def _line_search(
    cost: Cost, point: Array, value: float, gradient: Array, step: Array, limits: Array
) -> tuple[Array, float, Array]:
    """The start itself, if nothing along the step is lower."""
    found, slope = (point, value, gradient), gradient @ step
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(_TRIALS):
        wanted = point + length * step
        trial = wanted.clip(*limits)
        new_value, new_gradient = cost(trial)
        if new_value <= value + _DECREASE * min(gradient @ (trial - point), 0):
            found, short = (trial, new_value, new_gradient), length
            if new_gradient @ step >= _CURVATURE * slope or (trial != wanted).any():
                break
            length = min(4 * short, (short + long) / 2)
        else:
            long, excess = length, new_value - value - length * slope
            parabola = -slope * length / (2 * excess) if 0 < excess < np.inf else 0.0
            length = (short + long) / 2 if short else length * min(max(parabola, 0.1), 0.5)
    return found


def descend(
    cost: Cost, start: Array, iterations: int, limits: Array | None = None, slight: float = 0.0
) -> Array:
    """Minimise a cost that returns its value and gradient.

    ``limits`` are rows of low and high. The search ends once ten steps gain less than ``slight``.
    """
    limits = np.array([-np.inf, np.inf]) if limits is None else limits
    point = start.clip(*limits)
    value, gradient = cost(point)
    moves = changes = np.empty((0, len(point)))
    values = [np.inf] * 10
    for _ in range(iterations):
        if values[-10] - value < slight:
            break
        values.append(value)
        free = point != np.where(gradient > 0, *limits)
        if not np.abs(gradient * free).max() > _FLAT:
            break
        step = _newton_step(gradient * free, moves, changes) * free
        reached, new_value, new_gradient = _line_search(cost, point, value, gradient, step, limits)
        move, change = reached - point, (new_gradient - gradient) * free
        level = value - new_value <= _LEVEL * max(abs(value), 1)
        blocked = (((point + step).clip(*limits) != point + step) & free).any()
        point, value, gradient = reached, new_value, new_gradient
        if level and not (blocked and len(moves)):
            break
        if level:  # the remembered curvature points through a limit
            moves = changes = moves[:0]
        elif move @ change > 1e-12 * (change @ change):
            moves = np.concatenate([moves[1 - _MEMORY :], move[None]])
            changes = np.concatenate([changes[1 - _MEMORY :], change[None]])
    return point
