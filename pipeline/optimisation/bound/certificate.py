"""A lower bound on the criterion of every table with given counts and b-value.

Let the directions be any weights on the sphere. exp(-log time) is then concave and of degree one
in the information M, so for any reference weights with slope W = -d(log time)/dM:

    log time(M) >= log time(reference) - log tr(W M)

Averaging over tissues with any shares, and giving every volume the direction of highest
sensitivity, bounds every table. The bound holds whatever the reference and shares; solving the
relaxed problem only makes it tight.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.geometry import Array, frame_of, from_spherical, spiral_cap
from ...core.optimise import climb, descend
from ...evaluation.bound.cases import MEAN_REFINEMENT, eigenvalue_cases, tissue_cases, tissues_at
from ...evaluation.bound.objective import Measurements, Objective, invert, soften
from ...models.base import Tissues
from .problem import Candidate, Problem

_AZIMUTHS = 24
_SAFETY = 2e-5  # log time; covers what the search for the highest sensitivity can leave
_SLIGHT_GAIN = 1e-6
_MOST_CASES = 400


class _Relaxation:
    """The convex problem in which directions are weights on the sphere.

    With ``symmetric``, a direction stands for its whole ring around the prior's axis.
    """

    def __init__(
        self, problem: Problem, candidate: Candidate, tissues: Tissues, symmetric: bool
    ) -> None:
        settings = problem.settings
        if settings.criterion == "trace-ols":  # never better than weighted least squares
            settings = replace(settings, criterion="trace-wls")
        self.objective = Objective(tissues, settings)
        self.candidate, self.cases = candidate, len(tissues)
        self.sigma = problem.measurements(candidate).sigma
        self.frame = frame_of(problem.prior.axis) if symmetric else None
        self.references = candidate.b0_volumes * self._outer(np.zeros((1, 3)), 0.0)[:, 0]

    def _rows(self, directions: Array, b_value: float) -> Array:
        ones = np.ones(len(directions))
        _, rows, weights, _ = self.objective.rows(
            Measurements(b_value * ones, directions, ones, self.sigma)
        )
        return rows * np.sqrt(weights)[..., None]

    def _outer(self, directions: Array, b_value: float) -> Array:
        rows = self._rows(directions, b_value)
        return rows[..., :, None] * rows[..., None, :]

    def atoms(self, directions: Array) -> Array:
        """The Fisher information of a table whose weighted volumes all take one direction.

        Each direction has a row, with the matrices of all cases flattened into it.
        """
        if self.frame is None:
            outer = self._outer(directions, self.candidate.b_value)
        else:
            zeniths = np.arccos(np.clip(directions @ self.frame[2], -1, 1))
            turns = 2 * np.pi * (np.arange(_AZIMUTHS) + 0.25) / _AZIMUTHS
            rings = (from_spherical(zeniths[:, None], turns) @ self.frame).reshape(-1, 3)
            rows = self._rows(rings, self.candidate.b_value)
            rows = rows.reshape(self.cases, len(directions), _AZIMUTHS, -1)
            outer = rows.mT @ rows / _AZIMUTHS
        flat = outer.swapaxes(0, 1).reshape(len(directions), -1)
        return self.candidate.weighted_volumes * flat

    def linearise(self, information: Array) -> tuple[Array, Array]:
        """Each case's log time, and its slope W (cases, p, p) by the information."""
        covariance = invert(information.reshape(self.references.shape) + self.references)
        log_times, by_covariance = self.objective.score(covariance)
        return log_times, covariance @ by_covariance @ covariance

    def solve(self, atoms: Array, roots: Array, sharpness: float, iterations: int) -> Array:
        """Optimise the directions' weights, as the square roots that keep them positive."""

        def cost(trial: Array) -> tuple[float, Array]:
            weights = trial**2 / (trial @ trial)
            log_times, slopes = self.linearise(weights @ atoms)
            value, shares = soften(log_times, sharpness)
            sensitivity = atoms @ (slopes * shares[:, None, None]).ravel()
            return value, -2 * trial * (sensitivity - weights @ sensitivity) / (trial @ trial)

        roots = descend(cost, roots, iterations, slight=_SLIGHT_GAIN)
        return np.asarray(roots / np.linalg.norm(roots))

    def sensitivity(self, slopes: Array) -> Callable[[Array], Array]:
        """A function that gives Σ share tr(W M) for a table of only the given direction."""
        fixed = float((slopes * self.references).sum())
        size = max(1, 30_000 // (self.cases * (1 if self.frame is None else _AZIMUTHS)))

        def along(directions: Array) -> Array:
            parts = (directions[i : i + size] for i in range(0, len(directions), size))
            return np.concatenate([fixed + self.atoms(part) @ slopes.ravel() for part in parts])

        return along


def _local_peaks(grid: Array, sensitivities: Array, spacing: float) -> Array:
    """Grid points near the top that no close neighbour exceeds."""
    top = np.flatnonzero(sensitivities >= 0.97 * sensitivities.max())
    close = np.abs(grid[top] @ grid.T) > np.cos(np.radians(1.3 * spacing))
    return np.asarray(grid[top[sensitivities[top] >= (close * sensitivities).max(axis=1)]])


def _cases(problem: Problem, symmetric: bool) -> Tissues:
    """The tissues that the bound is proved on. In a symmetric problem, one meridian will do."""
    prior, settings = problem.prior, problem.settings
    if symmetric:
        meridian = from_spherical(np.radians(np.linspace(0, prior.cones[0].angle, 19)), 0)
        return tissues_at(meridian @ frame_of(prior.axis), eigenvalue_cases(prior, settings))
    tissues = tissue_cases(prior, settings, 1.0 if settings.worst_case else MEAN_REFINEMENT)
    if settings.worst_case and len(tissues) > _MOST_CASES:  # any subset gives a true bound
        return tissues[np.random.default_rng(0).permutation(len(tissues))[:_MOST_CASES]]
    return tissues


def lower_bound(problem: Problem, candidate: Candidate) -> float:
    """A log time that no table with the candidate's counts and b-value can beat."""
    prior, settings = problem.prior, problem.settings
    symmetric = problem.single_cone and settings.worst_case and not prior.radial_split
    frame = frame_of(prior.axis)
    tissues = _cases(problem, symmetric)
    if symmetric:
        support = from_spherical(np.radians(np.arange(0, 90.1, 2)), 0) @ frame
        grid = from_spherical(np.radians(np.arange(0, 90.1, 1)), 0) @ frame
    else:
        support = np.vstack([spiral_cap(150) @ frame, candidate.directions[:150]])
        grid = spiral_cap(2300) @ frame
    spacing = 1.0 if symmetric else 3.0  # of the grid, in degrees
    relaxed = _Relaxation(problem, candidate, tissues, symmetric)
    atoms = relaxed.atoms(support)
    roots = np.full(len(support), len(support) ** -0.5)
    best = -np.inf
    for wanted in (100.0, 1000.0, 3000.0):
        sharpness = relaxed.objective.sharpness(wanted)
        roots = relaxed.solve(atoms, roots, sharpness, 150)
        log_times, slopes = relaxed.linearise(roots**2 @ atoms)
        softened, shares = soften(log_times, sharpness)
        # For a mean, Σ share x log time less the shares' divergence from uniform is `softened`.
        level = float(shares @ log_times) if settings.worst_case else softened
        along = relaxed.sensitivity(slopes * shares[:, None, None])
        peaks, sensitivities = climb(along, _local_peaks(grid, along(grid), spacing), spacing / 2)
        best = max(best, level - float(np.log(sensitivities.max())) - _SAFETY)
        peaks = peaks[np.argsort(-sensitivities)[:40]]
        atoms = np.vstack([atoms, relaxed.atoms(peaks)])
        roots = np.append(np.maximum(np.abs(roots), 3e-3), np.full(len(peaks), 0.03))
    return best
