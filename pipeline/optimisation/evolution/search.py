"""An evolution strategy over the family (after Hansen 2016), within a budget of time.

A surrogate model proposes, and is corrected by what the real fit finds of each proposal. If the
real fit is quick enough, it then searches on by itself. Only a table that it has evaluated can be
chosen.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ...core.errors import UsageError
from ...core.forking import process_map
from ...core.geometry import Array, frame_of
from ...core.parallel import Progress, thread_map
from ...evaluation.decision import EarlyEnd
from ...evaluation.practical import allowed_separation, make_practical
from ...evaluation.problem import SEARCH_STREAM, Case, DesignProblem
from ...evaluation.tracts import central_axis
from ...gradients.ordering import arrange
from ...gradients.scheme import Scheme
from ...simulation.scan_time import Performance, Sampling
from ..multipliers import Constraints
from ..rings import RingFamily, Rings
from ..scoring import FAILED, Scoring
from .family import family_for
from .surrogates import Surrogate, surrogate_for

_POPULATION, _GENERATIONS, _FEWEST_GENERATIONS = 12, 42, 5
_FIRST_STEP, _REFINING_STEP, _LAST_STEP = 0.9, 0.5, 0.25
_TRIAL_VOXELS, _FEWEST_VOXELS, _CHECK_BATCHES = 4000, 500, 32
_PROPOSALS = 3
_CHECKS_FOR_RINGS = 10  # with time for fewer, it is better spent on the family
_SHARES_ALONG = (0.34, 0.0)  # of the first ring tables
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
        costs[(figures >= FAILED).all(axis=1)] += 1e3
        means.append(weights @ points[np.argsort(costs)] / weights.sum())
        yield np.mean(means[-max(len(means) // 5, 1) :], axis=0)


class Search:
    """``best`` is the best table that the real fit has checked: a point of the family, or rings."""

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
        self.scoring = Scoring(self.problem, self.checking)
        self.check_seconds = time.monotonic() - self.started
        self.best: tuple[float, Array | Rings] | None = None
        self.done = 0

    def _table_at(self, place: Array | Rings) -> Scheme:
        if isinstance(place, Rings):
            return place.for_simulation(self.problem.settings.min_separation)
        return self.family.table(place)

    def _real_figures(self, sampling: Sampling, place: Array | Rings) -> Array:
        return self.scoring.figures(self._table_at(place), sampling)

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

    def _check(self, place: Array | Rings) -> Array:
        figures = self._real_figures(self.checking, place)
        score = self.constraints.score(figures)
        if (figures < FAILED).any() and (self.best is None or score < self.best[0]):
            self.best = score, place
        self._report(2)
        return figures

    def _propose(self, surrogate: Surrogate) -> None:
        def simulated(point: Array | None, draw: int) -> dict[Case, Performance]:
            table = None if point is None else self.family.table(point)
            return {c: surrogate(self.scoring.noisy(table, c), c, draw) for c in self.problem.cases}

        def trial(offsets: Array, points: Sequence[Array], draw: int) -> list[Array]:
            present = simulated(None, draw)
            return [
                self.scoring.compared(simulated(point, draw), present) + offsets for point in points
            ]

        point = np.zeros(self.family.size)
        offsets = [np.zeros(len(self.scoring.requirements))]
        step, generations = _FIRST_STEP, 2 * _GENERATIONS // 3
        for _ in range(_PROPOSALS):
            corrected = partial(trial, np.mean(offsets[1:] or offsets, axis=0))
            for estimate in _evolved(
                corrected, self.constraints, point, step, generations, self.rng
            ):
                point = estimate
                if self.seconds_left < 0:
                    break
            expected = [
                self.scoring.compared(simulated(point, k), simulated(None, k)) for k in range(6)
            ]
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
        if self.best and not isinstance(self.best[1], Rings):
            start, step = self.best[1], _REFINING_STEP
        generations = max(generations, _FEWEST_GENERATIONS)
        points = _evolved(trial, self.constraints, start, step, generations, self.rng)
        for number, point in enumerate(points, 1):
            self._report(3)
            if number % 4 == 0 or number == generations or self.seconds_left < 0:
                self._check(point)
            if self.seconds_left < 0:
                raise _OutOfTime

    def _try_rings(self) -> None:
        """A fit that is told the fibres' axis gains most from rings, which the family only nears.

        Rings cannot serve a fit that has to tell several shells apart.
        """
        is_slow = self.seconds_left < _CHECKS_FOR_RINGS * self.check_seconds
        if is_slow or len(self.family.b_values) > 2 or len(self.problem.reference.shells()) > 1:
            return
        try:
            rings = RingFamily.of(self.problem)
        except UsageError:  # a user's fit may ask for b-values that the rings' layout refuses
            return

        def scores(tables: Sequence[Rings]) -> list[float]:
            found = []
            for table in tables:
                if self.seconds_left < self.check_seconds:
                    raise _OutOfTime
                found.append(self.constraints.score(self._check(table)))
            return found

        self._check(np.zeros(self.family.size))  # a surrogate model may have led away from both
        starts = list(dict.fromkeys(map(rings.start, _SHARES_ALONG)))
        scores(starts)
        if self.best and isinstance(self.best[1], Rings):
            list(rings.walk(self.best[1], scores))

    def run(self) -> EarlyEnd | None:
        """Search, and say what ended the search early, if anything did."""
        if not self.scoring.has_objective:
            return None
        self.constraints = Constraints(self.scoring.requirements, caution=1.2)
        try:
            if surrogate := surrogate_for(self.problem):
                self._propose(surrogate)
            self._try_rings()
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
        if isinstance(place := self.best[1], Rings):
            return place.as_acquired(self.problem.settings.min_separation, self.frame.T)
        draft = self.family.table(place)
        own = draft[draft.bvals > 0]
        separation = allowed_separation(len(own), self.problem.settings.min_separation)
        directions = make_practical(own.directions, separation, self.rng)
        return arrange(directions, own.bvals, len(draft) - len(own), self.frame.T)
