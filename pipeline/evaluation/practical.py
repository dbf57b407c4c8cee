"""What a table needs besides precision: distinct directions, and a fittable full tensor."""

import numpy as np

from ..core.geometry import Array, unit
from ..core.optimise import descend_on_sphere
from ..gradients.scheme import (
    B_STEP,
    ORTHONORMAL,
    condition_number,
    quadratic_terms,
    smallest_separation,
)
from ..models.tensor import to_matrix

MAX_CONDITION = 15.0
LEAST_SHELL_GAP = 150.0  # FSL's eddy takes shells up to 100 apart for one
# Aim a little inside the limits, because a penalty only nears its own.
_SEPARATION_SLACK = 1.03
# The least eigenvalue of the tensor fit's mean normal matrix. Even directions have 0.13 or more.
_SMALLEST_MOMENT = 0.006
_MOMENT_WEIGHT = 0.1


def allowed_separation(count: int, wanted: float) -> float:
    """The least angle between directions to ask for, in degrees.

    It is less than ``wanted`` if so many directions would fill the sphere.
    """
    densest_packing = np.degrees(np.sqrt(4 * np.pi / (np.sqrt(3) * count)))
    return float(min(wanted, 0.75 * densest_packing))


def penalty(directions: Array, separation: float) -> tuple[float, Array]:
    """A penalty for close directions and a poorly conditioned tensor, with its gradient.

    It is zero for a practical table, and grows smoothly.
    """
    count = len(directions)
    value, gradient = 0.0, np.zeros_like(directions)
    if separation > 0:
        limit = np.radians(separation * _SEPARATION_SLACK)
        cosines = directions @ directions.T
        np.fill_diagonal(cosines, 0)
        first, second = np.nonzero(np.abs(cosines) > np.cos(limit))
        cosine = cosines[first, second]
        angle = np.arccos(np.minimum(np.abs(cosine), 1 - 1e-14))
        overlap = 1 - angle / limit
        push = 4 * overlap * np.sign(cosine) / (limit * np.sin(angle) * count)
        value += float(overlap @ overlap) / count
        np.add.at(gradient, first, push[:, None] * directions[second])
    rows = quadratic_terms(directions) * ORTHONORMAL
    moments, modes = np.linalg.eigh(rows.T @ rows / count)
    shortfall = np.maximum(1 - moments / _SMALLEST_MOMENT, 0)
    if shortfall.any():
        value += _MOMENT_WEIGHT * float(shortfall @ shortfall)
        by_rows = (
            rows
            @ (modes * shortfall)
            @ modes.T
            * (-4 * _MOMENT_WEIGHT / (_SMALLEST_MOMENT * count))
        )
        gradient += 2 * (to_matrix(by_rows * ORTHONORMAL) @ directions[:, :, None])[:, :, 0]
    return value, gradient


def _are_apart(directions: Array, separation: float) -> bool:
    return smallest_separation(directions) >= separation * 1.002  # survives rounding in files


def is_practical(directions: Array, separation: float) -> bool:
    return _are_apart(directions, separation) and condition_number(directions) <= MAX_CONDITION


def pushed_apart(directions: Array, separation: float, most_steps: int = 300) -> Array:
    """Directions that lie too close, moved apart by little."""
    # A line search would throw two close directions far apart.
    step = 0.06 * len(directions) * np.radians(separation) ** 2
    for _ in range(most_steps):
        if _are_apart(directions, separation):
            break
        directions = unit(directions - step * penalty(directions, separation)[1])
    return directions


def make_practical(directions: Array, separation: float, rng: np.random.Generator) -> Array:
    """Move directions, by little, until the table meets the limits."""
    directions = pushed_apart(directions, separation)
    for _ in range(5):
        if is_practical(directions, separation):
            break
        nudged = directions + rng.normal(0, 1e-3, directions.shape)  # off any symmetric saddle
        directions = descend_on_sphere(lambda d: penalty(d, separation), nudged, 300)
    return directions


def console_b_values(bvals: Array) -> Array:
    """The nearest b-values that a console takes. One too near a higher shell joins it."""
    rounded = np.maximum(B_STEP * np.round(bvals / B_STEP), 2 * B_STEP)
    above = np.inf
    for b_value in np.unique(rounded)[::-1]:
        if above - b_value < LEAST_SHELL_GAP:
            rounded[rounded == b_value] = above
        else:
            above = b_value
    return rounded


def console_b(b_value: float) -> float:
    return float(console_b_values(np.array([b_value]))[0])
