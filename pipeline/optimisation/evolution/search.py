"""An evolution strategy over the family (after Hansen 2016), within a budget of time.

A surrogate model proposes, and is corrected by what the real fit finds of each proposal. If the
real fit is quick enough, it then searches on by itself. Only a table that it has evaluated can be
chosen.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ...core.forking import process_map
from ...core.geometry import Array, frame_of
from ...core.parallel import Progress, thread_map
from ...evaluation.decision import EarlyEnd
from ...evaluation.kept_shells import with_kept_volumes
from ...evaluation.monte_carlo import Outcome, require_response
from ...evaluation.practical import allowed_separation, make_practical
from ...evaluation.problem import SEARCH_STREAM, Case, DesignProblem
from ...evaluation.requirements import TIME, requirements_of
from ...evaluation.tracts import central_axis
from ...gradients.ordering import arrange
from ...gradients.scheme import Scheme
from ...simulation.scan_time import Performance, Sampling
from ...simulation.voxels import NoisyTable
from ..multipliers import Constraints
from .family import family_for
from .surrogates import Surrogate, surrogate_for

_POPULATION, _GENERATIONS, _FEWEST_GENERATIONS = 12, 42, 5
_FIRST_STEP, _REFINING_STEP, _LAST_STEP = 0.9, 0.5, 0.25
_TRIAL_VOXELS, _FEWEST_VOXELS, _CHECK_BATCHES = 4000, 500, 32
_PROPOSALS = 3
_FAILED = 5.0  # a figure that could not be found
_TIME_FOR_CHECKS = 2.5  # the last proposal's check and the final evaluation, in checks of one table

_DUAL_STEPS = 5  # of the multipliers, in each generation

# Each requirement's figure at each of these points, on the noise of one draw.
Trial = Callable[[Sequence[Array], int], Sequence[Array]]


class _OutOfTime(Exception):
    """The budget is spent."""


def _evolved(
    trial: Trial,
    constraints: Constraints,
    start: Array,
    step: float,
    generations: int,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """The best estimate after each generation, whose mirrored pairs get the same noise.

    Multipliers make the cost linear in the figures. A steep penalty would turn their noise into a
    wide margin.
    """
    weights = np.maximum(np.log(_POPULATION / 2 + 0.5) - np.log(np.arange(_POPULATION) + 1), 0)
    means = [start]
    multipliers = constraints.first_multipliers()
    for size in np.geomspace(step, _LAST_STEP, generations):
        moves = size * rng.normal(size=(_POPULATION // 2, len(start)))
        points = np.clip(means[-1] + np.vstack([moves, -moves]), -4, 4)
        figures = np.array(trial(list(points), int(rng.integers(2**31))))
        typical = np.median(figures, axis=0)
        for _ in range(_DUAL_STEPS):
            multipliers = constraints.updated(multipliers, typical)
        costs = figures @ constraints.weights(multipliers, typical)
        costs[(figures >= _FAILED).all(axis=1)] += 1e3
        means.append(weights @ points[np.argsort(costs)] / weights.sum())
        yield np.mean(means[-max(len(means) // 5, 1) :], axis=0)


class Search:
    """``best`` is the best point that the real fit has checked, with its score."""

    def __init__(
        self, problem: DesignProblem, seconds: float | None, progress: Progress | None
    ) -> None:
        self.started = time.monotonic()
        self.seconds = seconds
        self.progress = progress
        self.frame = frame_of(central_axis(problem.prior))
        self.problem = problem.rotated(self.frame)
        self.family = family_for(problem)
        self.rng = np.random.default_rng([problem.settings.seed, SEARCH_STREAM])
        self.checking = self.problem.sampling(_CHECK_BATCHES, SEARCH_STREAM)
        self.present = self._simulated(self.checking, None)
        self.check_seconds = time.monotonic() - self.started
        for own in self.present.values():
            require_response(own, problem.analysis)
        self.requirements = [
            each
            for case, own in self.present.items()
            for each in requirements_of(self.problem, case, own)
        ]
        self.best: tuple[float, Array] | None = None
        self.done = 0

    def _table_at(self, point: Array | None, case: Case) -> NoisyTable:
        """The family's table with the kept volumes. Without a point, the reference protocol."""
        problem = self.problem
        if point is None:
            return problem.reference_table(case)
        whole = with_kept_volumes(self.family.table(point), problem.protocol, problem.kept)
        return problem.with_noise(whole, case)

    def _simulated(self, sampling: Sampling, point: Array | None) -> dict[Case, Performance]:
        """By the real fit."""
        return {
            c: self.problem.simulate(self._table_at(point, c), c, sampling)
            for c in self.problem.cases
        }

    def _figures(self, ours: dict[Case, Performance], present: dict[Case, Performance]) -> Array:
        """Each requirement's figure. One that outliers carry counts as a loss."""
        figures = []
        for each in self.requirements:
            name = each.quantity.name
            outcome = Outcome(each.quantity, ours[each.case][name], present[each.case][name])
            is_blind = not all(
                np.any(x) for x in (outcome.ours.variances, *outcome.ours.responses.values())
            )
            value = np.nan if is_blind else each.value({name: outcome})
            is_unsteady = each.measure == TIME and outcome.has_outliers
            figures.append(max(value, 0.3) if is_unsteady else value)
        return np.nan_to_num(figures, nan=_FAILED)

    def _real_figures(self, sampling: Sampling, point: Array) -> Array:
        if self.problem.analysis.can_fit(self.family.table(point)):
            # The fit has taken the reference protocol, so what it raises now is this table's fault.
            with suppress(ValueError, ArithmeticError):
                return self._figures(self._simulated(sampling, point), self.present)
        return np.full(len(self.requirements), _FAILED)

    @property
    def seconds_left(self) -> float:
        """For the search, once the checks that must follow it are set aside."""
        spent = time.monotonic() - self.started
        return (self.seconds or np.inf) - spent - _TIME_FOR_CHECKS * self.check_seconds

    def _report(self, steps: int) -> None:
        self.done += steps
        if self.progress:
            spent = (time.monotonic() - self.started) / (self.seconds or np.inf)
            self.progress(min(max(self.done, round(100 * spent)), 90), 100)

    def _check(self, point: Array) -> Array:
        figures = self._real_figures(self.checking, point)
        score = self.constraints.score(figures)
        if (figures < _FAILED).any() and (self.best is None or score < self.best[0]):
            self.best = score, point
        self._report(2)
        return figures

    def _propose(self, surrogate: Surrogate) -> None:
        def simulated(point: Array | None, draw: int) -> dict[Case, Performance]:
            return {c: surrogate(self._table_at(point, c), c, draw) for c in self.problem.cases}

        def trial(offsets: Array, points: Sequence[Array], draw: int) -> list[Array]:
            present = simulated(None, draw)
            return [self._figures(simulated(point, draw), present) + offsets for point in points]

        point = np.zeros(self.family.size)
        offsets = [np.zeros(len(self.requirements))]
        step, generations = _FIRST_STEP, 2 * _GENERATIONS // 3
        for _ in range(_PROPOSALS):
            corrected = partial(trial, np.mean(offsets[1:] or offsets, axis=0))
            for estimate in _evolved(
                corrected, self.constraints, point, step, generations, self.rng
            ):
                point = estimate
                if self.seconds_left < 0:
                    break
            expected = [self._figures(simulated(point, k), simulated(None, k)) for k in range(6)]
            offsets.append(self._check(point) - np.mean(expected, axis=0))
            step, generations = _REFINING_STEP, _GENERATIONS // 5
            if self.seconds_left < 0:
                raise _OutOfTime
        self._check(0.6 * point)  # nearer today's protocol, for what the surrogate model cannot see

    def _search_by_fits(self) -> None:
        per_voxel = self.check_seconds / (self.checking.batches * self.checking.batch_size)
        affordable = 0.8 * (self.seconds_left - 2 * self.check_seconds) / per_voxel / _POPULATION
        voxels = int(np.clip(affordable / _GENERATIONS, _FEWEST_VOXELS, _TRIAL_VOXELS))
        generations = int(min(affordable / voxels, _GENERATIONS))
        if self.best and (generations < _GENERATIONS // 3 or voxels < 2 * _FEWEST_VOXELS):
            return  # so few fits would only blur the proposal
        spread_over = process_map if self.problem.forks else thread_map

        def trial(points: Sequence[Array], draw: int) -> list[Array]:
            sampling = Sampling(1, (self.problem.settings.seed, SEARCH_STREAM, draw), 1, voxels)
            figures_at = partial(self._real_figures, sampling)
            return spread_over(figures_at, points, self.checking.threads)

        start, step = np.zeros(self.family.size), _FIRST_STEP
        if self.best:
            start, step = self.best[1], _REFINING_STEP
        generations = max(generations, _FEWEST_GENERATIONS)
        points = _evolved(trial, self.constraints, start, step, generations, self.rng)
        for number, point in enumerate(points, 1):
            self._report(3)
            if number % 4 == 0 or number == generations or self.seconds_left < 0:
                self._check(point)
            if self.seconds_left < 0:
                raise _OutOfTime

    def run(self) -> EarlyEnd | None:
        """Search, and say what ended the search early, if anything did."""
        if not any(each.is_objective for each in self.requirements):
            return None
        self.constraints = Constraints(self.requirements, caution=1.2)
        try:
            if surrogate := surrogate_for(self.problem):
                self._propose(surrogate)
            self._search_by_fits()
        except _OutOfTime:
            return EarlyEnd.OUT_OF_TIME
        except KeyboardInterrupt:
            return EarlyEnd.INTERRUPTED
        return None

    def table(self) -> Scheme | None:
        """The best table in the order of acquisition, turned onto the prior's fibres."""
        if self.best is None:
            return None
        draft = self.family.table(self.best[1])
        own = draft[draft.bvals > 0]
        separation = allowed_separation(len(own), self.problem.settings.min_separation)
        directions = make_practical(own.directions, separation, self.rng)
        return arrange(directions, own.bvals, len(draft) - len(own), self.frame.T)
