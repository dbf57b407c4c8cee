"""The dissertation's optimiser (Majumdar 2011, 5.4 and Appendix A).

At a fixed b: anneal for a fibre on the axis, gather the result into rings, and refine the rings
for the worst case. With b free, or a prior that has no single axis: anneal everything together.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..geometry import Array, frame_of, from_spherical, unit
from ..sphere_search import descend
from .practical import allowed_separation, penalty
from .prior import Cone
from .problem import Candidate, Problem

RING_COUNTS = (3, 4, 5, 6, 7)
_TEMPERATURES = 40
_STRICTNESS = 0.3


def _penalised(problem: Problem, count: int) -> Callable[[Candidate], float]:
    separation = allowed_separation(count, problem.settings.min_separation)
    return lambda c: problem.log_time(c) + _STRICTNESS * penalty(c.directions, separation)[0]


def anneal(problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator) -> Candidate:
    """Metropolis moves of one direction, or of b. The step shrinks when too few are accepted."""
    count = len(start.directions)
    cost = _penalised(problem, count)
    trials = int(np.clip(8 * count, 120, 600))
    current, value, step = start, cost(start), 0.4
    best = (value, current)
    for temperature in np.geomspace(3e-2, 3e-5, _TEMPERATURES) / count:
        accepted = 0
        for _ in range(trials):
            if free_b and rng.random() < 0.1:
                b_value = current.b_value * np.exp(rng.normal(0, step / 4))
                trial = replace(current, b_value=float(np.clip(b_value, *problem.settings.b_range)))
            else:
                directions, moved = current.directions.copy(), rng.integers(count)
                directions[moved] = unit(directions[moved] + rng.normal(0, step, 3))
                trial = replace(current, directions=directions)
            trial_value = cost(trial)
            if trial_value - value < temperature * rng.exponential():
                current, value, accepted = trial, trial_value, accepted + 1
                best = min(best, (value, current), key=lambda pair: pair[0])
        step = min(0.6, step * (0.8 if accepted < 0.25 * trials else 1.1))
    return best[1]


def _refine_rings(
    problem: Problem, start: Candidate, sizes: Array, angles: Array
) -> tuple[Candidate, Array]:
    """Minimax over each ring's zenith and azimuthal offset; ``angles`` is (2, rings)."""
    ring = np.repeat(np.arange(len(sizes)), sizes)
    spokes = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    frame = frame_of(problem.prior.axis)
    separation = allowed_separation(len(ring), problem.settings.min_separation)

    def place(flat: Array, zenith_shift: float = 0.0) -> Array:
        zeniths, offsets = flat.reshape(2, -1)
        return np.asarray(
            from_spherical(zeniths[ring] + zenith_shift, offsets[ring] + spokes) @ frame
        )

    def cost(flat: Array) -> tuple[float, Array]:
        directions = place(flat)
        table = problem.measurements(replace(start, directions=directions))
        value, slope = problem.objective.smooth_with_gradient(table, 1000.0)
        excess, push = penalty(directions, separation)
        slope = slope[:-1] + _STRICTNESS * push
        tangents = place(flat, np.pi / 2), np.cross(frame[2], directions)
        by_angle = [np.bincount(ring, (slope * tangent).sum(axis=1)) for tangent in tangents]
        return value + _STRICTNESS * excess, np.concatenate(by_angle)

    flat = descend(cost, angles.ravel(), 50)
    return replace(start, directions=place(flat)), flat.reshape(2, -1)


def _best_rings(
    problem: Problem, seed: Candidate, rings: int, rng: np.random.Generator
) -> Candidate:
    """Start from the seed's zeniths, then move directions between neighbouring rings."""
    zeniths = np.sort(np.arccos(np.minimum(np.abs(seed.directions @ problem.prior.axis), 1)))
    groups = np.array_split(zeniths, rings)
    sizes = np.array([len(group) for group in groups])
    angles = np.array([[group.mean() for group in groups], rng.uniform(0, 2 * np.pi, rings)])
    cost = _penalised(problem, len(zeniths))
    best, angles = _refine_rings(problem, seed, sizes, angles)
    for ring in range(rings - 1):
        for sign in (1, -1):
            while True:
                moved = sizes.copy()
                moved[ring : ring + 2] += (sign, -sign)
                if moved.min() < 1:
                    break
                trial, trial_angles = _refine_rings(problem, seed, moved, angles)
                if cost(trial) >= cost(best):
                    break
                best, sizes, angles = trial, moved, trial_angles
    return best


def optimise_by_annealing(
    problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator
) -> Candidate:
    if free_b or not problem.single_cone:
        return anneal(problem, start, free_b, rng)
    on_axis = replace(problem.prior, cones=(Cone(problem.prior.axis, 0.0),))
    seed = anneal(Problem(on_axis, replace(problem.settings, aggregate="worst")), start, False, rng)
    count = len(seed.directions)
    tables = [_best_rings(problem, seed, rings, rng) for rings in RING_COUNTS if rings <= count]
    return min(tables, key=_penalised(problem, count))
