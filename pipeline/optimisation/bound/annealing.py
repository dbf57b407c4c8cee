"""The dissertation's optimiser (Majumdar 2011, 5.4 and Appendix A).

At a fixed b: anneal for a fibre on the axis, gather the result into rings, and refine the rings
for the worst case. With b free, or a prior that has no single axis: anneal everything together.
"""

from dataclasses import replace

import numpy as np

from ...core.geometry import Array, frame_of, from_spherical, unit
from ...core.optimise import descend
from ...evaluation.practical import allowed_separation, penalty
from ...models.prior import Cone
from .problem import Candidate, Problem

RING_COUNTS = (3, 4, 5, 6, 7)
_TEMPERATURES = 40
_STRICTNESS = 0.3


def _penalised(problem: Problem, candidate: Candidate, sharpness: float = 1e5) -> float:
    """The criterion, plus a penalty for directions that crowd."""
    directions = candidate.directions
    separation = allowed_separation(len(directions), problem.settings.min_separation)
    value = problem.objective.smooth(problem.measurements(candidate), sharpness)
    return value + _STRICTNESS * penalty(directions, separation)[0]


def anneal(problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator) -> Candidate:
    """Simulated annealing, by Metropolis moves of one direction or of b.

    The step shrinks when too few moves are accepted. No single move can lower a hard maximum
    that several fibres share, so the maximum starts soft and hardens as the search cools.
    """
    count = len(start.directions)
    low, high = problem.settings.b_range
    trials = int(np.clip(12 * count, 120, 600))
    current = start
    step = 0.4
    temperatures = np.geomspace(1e-2, 3e-5, _TEMPERATURES) / count
    for temperature, sharpness in zip(
        temperatures, np.geomspace(5, 1000, _TEMPERATURES), strict=True
    ):
        value = _penalised(problem, current, sharpness)
        accepted = 0
        for _ in range(trials):
            if free_b and rng.random() < 0.1:
                b_value = current.b_value * np.exp(rng.normal(0, 0.03))
                trial = replace(current, b_value=float(np.clip(b_value, low, high)))
            else:
                directions = current.directions.copy()
                moved = rng.integers(count)
                reach = 1.0 if rng.random() < 0.1 else step  # a leap can reach another ring
                directions[moved] = unit(directions[moved] + rng.normal(0, reach, 3))
                trial = replace(current, directions=directions)
            trial_value = _penalised(problem, trial, sharpness)
            if trial_value - value < temperature * rng.exponential():
                current, value, accepted = trial, trial_value, accepted + 1
        step = min(0.6, step * (0.8 if accepted < 0.25 * trials else 1.1))
    return current


def _refine_rings(
    problem: Problem, start: Candidate, sizes: Array, angles: Array
) -> tuple[Candidate, Array]:
    """Optimise each ring's zenith and azimuthal offset for the worst fibre.

    ``angles`` is (2, rings). Returns the table, and its angles.
    """
    ring = np.repeat(np.arange(len(sizes)), sizes)
    spokes = np.concatenate([2 * np.pi * np.arange(size) / size for size in sizes])
    frame = frame_of(problem.prior.axis)
    separation = allowed_separation(len(ring), problem.settings.min_separation)

    def place(flat: Array, zenith_shift: float = 0.0) -> Array:
        zeniths, offsets = flat.reshape(2, -1)
        return from_spherical(zeniths[ring] + zenith_shift, offsets[ring] + spokes) @ frame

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
    best, angles = _refine_rings(problem, seed, sizes, angles)
    for ring in range(rings - 1):
        for sign in (1, -1):
            while True:
                moved = sizes.copy()
                moved[ring : ring + 2] += (sign, -sign)
                if moved.min() < 1:
                    break
                trial, trial_angles = _refine_rings(problem, seed, moved, angles)
                if _penalised(problem, trial) >= _penalised(problem, best):
                    break
                best, sizes, angles = trial, moved, trial_angles
    return best


def optimise_by_annealing(
    problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator
) -> Candidate:
    """The best table that annealing finds from this start."""
    if free_b or not problem.single_cone:
        return anneal(problem, start, free_b, rng)
    on_axis = replace(problem.prior, cones=(Cone(problem.prior.axis, 0.0),))
    seed = anneal(Problem(on_axis, replace(problem.settings, aggregate="worst")), start, False, rng)
    count = len(seed.directions)
    tables = [_best_rings(problem, seed, rings, rng) for rings in RING_COUNTS if rings <= count]
    return min(tables, key=lambda table: _penalised(problem, table))
