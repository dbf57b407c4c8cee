"""The default optimiser: L-BFGS on a soft maximum that is sharpened in steps."""

from dataclasses import replace

import numpy as np

from ...core.geometry import Array, unit
from ...core.optimise import descend, through_normalisation
from ..practical import allowed_separation, penalty
from .problem import Candidate, Problem

# Sharpness of the soft maximum, weight of the penalty, iterations.
SCHEDULE = ((30.0, 0.02, 60), (300.0, 0.2, 100), (3000.0, 3.0, 200))
_SLIGHT_GAIN = 1e-5  # of log time
_DIFFERENCE = 1e-6


def refine(
    problem: Problem,
    start: Candidate,
    stage: tuple[float, float, int],
    *,
    free_b: bool = False,
    free_split: bool = False,
    free_directions: bool = True,
) -> Candidate:
    """One stage, over any of the directions, log b and the log of the b=0 count."""
    sharpness, strictness, iterations = stage
    objective, count = problem.objective, len(start.directions)
    separation = allowed_separation(count, problem.settings.min_separation)
    total = start.b0_volumes + start.weighted_volumes
    # Each direction carries 1/count of the information; this puts all variables on one scale.
    scale = np.sqrt(count)
    scalars, limits = [], []
    if free_b:
        scalars.append(start.b_value)
        limits.append(problem.settings.b_range)
    if free_split:
        scalars.append(start.b0_volumes)
        limits.append((1.0, total - 6))
    size = 3 * count if free_directions else 0

    def unpack(flat: Array) -> Candidate:
        candidate, values = start, np.exp(flat[size:] / scale)
        if free_directions:
            candidate = replace(candidate, directions=unit(flat[:size].reshape(-1, 3)))
        if free_b:
            candidate = replace(candidate, b_value=float(values[0]))
        if free_split:
            candidate = replace(
                candidate, b0_volumes=values[-1], weighted_volumes=total - values[-1]
            )
        return candidate

    def cost(flat: Array) -> tuple[float, Array]:
        candidate, gradient = unpack(flat), np.zeros_like(flat)
        value, slope = objective.smooth_with_gradient(problem.measurements(candidate), sharpness)
        for index in range(size, len(flat)):
            moved = unpack(flat + _DIFFERENCE * (np.arange(len(flat)) == index))
            gradient[index] = (
                objective.smooth(problem.measurements(moved), sharpness) - value
            ) / _DIFFERENCE
        if free_directions:
            excess, push = penalty(candidate.directions, separation)
            value += strictness * excess
            slope = slope[:count] + strictness * push
            gradient[:size] = through_normalisation(flat[:size].reshape(-1, 3), slope).ravel()
        return value, gradient

    flat = np.concatenate([start.directions.ravel()[:size], scale * np.log(scalars)])
    if not len(flat):
        return start
    box = np.array([(-np.inf, np.inf)] * size + [scale * np.log(limit) for limit in limits])
    return unpack(descend(cost, flat, iterations, box.T, _SLIGHT_GAIN))


def optimise_by_gradient(
    problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator
) -> Candidate:
    jitter = rng.normal(0, 0.3 / np.sqrt(len(start.directions)), start.directions.shape)
    candidate = replace(start, directions=unit(start.directions + jitter))
    for stage in SCHEDULE:
        candidate = refine(
            problem if stage is SCHEDULE[-1] else problem.coarse, candidate, stage, free_b=free_b
        )
    return candidate
