"""The default optimiser: L-BFGS on a soft maximum that is sharpened in steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.geometry import Array, unit
from ...core.optimise import descend, through_normalisation
from ...evaluation.practical import allowed_separation, penalty
from .problem import Candidate, Problem

# Sharpness of the soft maximum, weight of the penalty, iterations.
SCHEDULE = ((30.0, 0.02, 60), (300.0, 0.2, 100), (3000.0, 3.0, 200))
_SLIGHT_GAIN = 1e-5  # of log time
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class _Variables:
    """Packs what is free in a candidate into one vector: directions, log b, log b=0 count."""

    start: Candidate
    free_directions: bool
    limits: dict[str, tuple[float, float]]  # of each free number, by its field's name

    @property
    def size(self) -> int:
        """How many of the variables are directions' components."""
        return self.start.directions.size if self.free_directions else 0

    @property
    def scale(self) -> float:
        """Each direction carries 1/count of the information; this puts all on one scale."""
        return float(np.sqrt(len(self.start.directions)))

    def first(self) -> Array:
        numbers = np.log([getattr(self.start, name) for name in self.limits])
        return np.concatenate([self.start.directions.ravel()[: self.size], self.scale * numbers])

    def box(self) -> Array:
        """Rows of the lowest and the highest values."""
        numbers = [self.scale * np.log(limit) for limit in self.limits.values()]
        return np.array([(-np.inf, np.inf)] * self.size + numbers).T

    def candidate(self, flat: Array) -> Candidate:
        start = self.start
        numbers = np.exp(flat[self.size :] / self.scale).tolist()
        changes: dict[str, Any] = dict(zip(self.limits, numbers, strict=True))
        if self.free_directions:
            changes["directions"] = unit(flat[: self.size].reshape(-1, 3))
        if "b0_volumes" in changes:
            total = start.b0_volumes + start.weighted_volumes
            changes["weighted_volumes"] = total - changes["b0_volumes"]
        return replace(start, **changes)


def refine(
    problem: Problem,
    start: Candidate,
    stage: tuple[float, float, int],
    *,
    free_b: bool = False,
    free_split: bool = False,
    free_directions: bool = True,
) -> Candidate:
    """Run one stage of the schedule, over any of the directions, b and the b=0 count."""
    sharpness, strictness, iterations = stage
    objective, count = problem.objective, len(start.directions)
    separation = allowed_separation(count, problem.settings.min_separation)
    limits = {"b_value": problem.settings.b_range} if free_b else {}
    if free_split:
        limits["b0_volumes"] = 1.0, start.b0_volumes + start.weighted_volumes - 6
    variables = _Variables(start, free_directions, limits)
    size = variables.size

    def cost(flat: Array) -> tuple[float, Array]:
        candidate = variables.candidate(flat)
        gradient = np.zeros_like(flat)
        value, slope = objective.smooth_with_gradient(problem.measurements(candidate), sharpness)
        for index in range(size, len(flat)):
            moved = variables.candidate(flat + _DIFFERENCE * (np.arange(len(flat)) == index))
            rise = objective.smooth(problem.measurements(moved), sharpness) - value
            gradient[index] = rise / _DIFFERENCE
        if free_directions:
            excess, push = penalty(candidate.directions, separation)
            value += strictness * excess
            slope = slope[:count] + strictness * push
            gradient[:size] = through_normalisation(flat[:size].reshape(-1, 3), slope).ravel()
        return value, gradient

    if not (size or limits):
        return start
    found = descend(cost, variables.first(), iterations, variables.box(), _SLIGHT_GAIN)
    return variables.candidate(found)


def optimise_by_gradient(
    problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator
) -> Candidate:
    """Run the whole schedule from a slightly shaken start."""
    jitter = rng.normal(0, 0.3 / np.sqrt(len(start.directions)), start.directions.shape)
    candidate = replace(start, directions=unit(start.directions + jitter))
    for stage in SCHEDULE:
        candidate = refine(
            problem if stage is SCHEDULE[-1] else problem.coarse, candidate, stage, free_b=free_b
        )
    return candidate
