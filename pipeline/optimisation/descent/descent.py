"""Stochastic descent over a draft's directions and b-values, within the constraints."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.geometry import Array, unit
from ...core.optimise import through_normalisation
from ...evaluation.kept_shells import with_kept_volumes
from ...evaluation.practical import allowed_separation, penalty, pushed_apart
from ...evaluation.problem import SEARCH_STREAM, Case, DesignProblem
from ...evaluation.requirements import TIME, Requirement, requirements_of
from ...fitting.analysis import DifferentiableAnalysis
from ...models.echo import pace_at, sigma_at
from ...simulation.scan_time import Performance
from ...simulation.voxels import NoisyTable
from ..multipliers import Constraints
from .adam import Adam
from .draft import Draft
from .objective import Objective

_CHECK_BATCHES = 32
_SEPARATION_WEIGHT = 0.15
_HIGHEST_LOWER_LEVEL = 0.8  # so that a lower shell stays apart from the highest
_B_RATE = 0.7  # of the directions' rate


class Stage(NamedTuple):
    """A run of steps. ``rate`` is the first step in radians; the last is a third of it.

    ``pushes`` move crowded directions apart after each step, so that the constraints are met by a
    table which keeps its least separation, as the final one must. A stage that ``holds_means``
    leaves the multipliers of biases and shifts as they are.
    """

    steps: int
    rate: float
    free_b: bool = True
    pushes: int = 0
    free_top: bool = True
    holds_means: bool = False


class _EchoCosts:
    """log σ and log pace as functions of the log of the highest b, which sets the echo time."""

    def __init__(self, problem: DesignProblem, case: Case, b_limits: tuple[float, float]) -> None:
        knots = np.geomspace(0.99 * b_limits[0], 1.01 * b_limits[1], 9)
        kept_b = problem.protocol.top_b if problem.kept[problem.protocol.bvals.argmax()] else 0
        sigmas = [sigma_at(max(float(b), kept_b), case.prior, problem.settings) for b in knots]
        self.log_sigma = np.polynomial.Polynomial.fit(np.log(knots), np.log(sigmas), 3)
        self.slope = self.log_sigma.deriv()
        # The pace has a corner at today's b, which no polynomial follows.
        fine = np.geomspace(knots[0], knots[-1], 60)
        paces = [pace_at(max(float(b), kept_b), case.prior, problem.settings) for b in fine]
        self.log_pace = partial(np.interp, xp=np.log(fine), fp=np.log(paces))
        slopes = np.gradient(np.log(paces), np.log(fine))
        self.pace_slope = partial(np.interp, xp=np.log(fine), fp=slopes)


class Descent:
    """For tables of ``volumes`` volumes, whose highest b lies within ``b_limits``."""

    def __init__(
        self,
        problem: DesignProblem,
        volumes: int,
        b_limits: tuple[float, float],
        rng: np.random.Generator,
        caution: float = 1.0,
        count_step: Callable[[], None] = lambda: None,
    ) -> None:
        assert isinstance(problem.analysis, DifferentiableAnalysis)
        self.problem, self.volumes, self.b_limits = problem, volumes, b_limits
        self.analysis, self.count_step = problem.analysis, count_step
        self.sampling = problem.sampling(_CHECK_BATCHES, SEARCH_STREAM)
        self.present: dict[Case, Performance] = {}
        self.requirements: list[Requirement] = []
        self.objectives: list[Objective] = []
        for case in problem.cases:
            present = problem.simulate(problem.reference_table(case), case, self.sampling)
            own = requirements_of(problem, case, present)
            self.present[case] = present
            self.requirements += own
            self.objectives.append(Objective(problem.analysis, own, present, volumes, rng))
        self.noise = {case: _EchoCosts(problem, case, b_limits) for case in problem.cases}
        self.constraints = Constraints(self.requirements, caution)

    def figures_of(self, draft: Draft, batches: int = _CHECK_BATCHES) -> Array:
        """Each requirement's figure, at length and for every draft on the same voxels."""
        table = with_kept_volumes(
            draft.scheme(self.volumes), self.problem.protocol, self.problem.kept
        )
        sampling = self.problem.sampling(batches, SEARCH_STREAM)
        by_tissue = {
            case: self.problem.evaluate(
                table, case, sampling, present=present, changes=case.detected
            )
            for case, present in self.present.items()
        }
        return np.array([each.value(by_tissue[each.case]) for each in self.requirements])

    def _gradient(self, draft: Draft, weights: Array) -> tuple[Array, Array]:
        """The figures, and the cost's gradient by the directions, lower levels and log of top b."""
        scheme = draft.scheme(self.volumes)
        count = len(draft.shell)
        log_top = np.log(draft.top_b)
        separation = allowed_separation(count, self.problem.settings.min_separation)
        _, by_directions = penalty(draft.directions, separation)
        by_directions *= _SEPARATION_WEIGHT
        by_log_b = np.zeros(count)
        by_log_top = 0.0
        figures = np.empty(0)
        for objective in self.objectives:
            noise = self.noise[objective.case]
            own = weights[len(figures) : len(figures) + len(objective.requirements)]
            sigma = np.exp(noise.log_sigma(log_top))
            real_valued = objective.case.prior.real_valued
            table = NoisyTable(scheme, sigma, real_valued, pace=np.exp(noise.log_pace(log_top)))
            found = objective.estimate(table, own)
            is_time = [each.measure == TIME for each in objective.requirements]
            by_log_top += own[is_time].sum() * noise.pace_slope(log_top)
            figures = np.append(figures, found.figures)
            by_directions += found.by_table.by_directions[:count]
            by_log_b += found.by_table.by_log_b[:count]
            by_log_top += found.by_log_sigma * noise.slope(log_top)
        by_shell_b = np.bincount(draft.shell, by_log_b / draft.bvals, len(draft.levels))
        by_levels = (draft.top_b - draft.lowest_b) * by_shell_b[:-1]
        by_log_top += draft.top_b * by_shell_b @ draft.levels
        tangent = through_normalisation(draft.directions, by_directions)
        return figures, np.concatenate([tangent.ravel(), by_levels, [by_log_top]])

    def _placed(self, draft: Draft, variables: Array, stage: Stage) -> Draft:
        """The draft with these variables, held within their limits."""
        count, lower = len(draft.shell), len(draft.levels) - 1
        highest = _HIGHEST_LOWER_LEVEL if stage.free_b and lower < count else 1.0
        directions = unit(variables[: 3 * count].reshape(-1, 3))
        separation = allowed_separation(count, self.problem.settings.min_separation)
        return replace(
            draft,
            directions=pushed_apart(directions, separation, stage.pushes),
            levels=np.append(variables[3 * count : -1].clip(0, highest), 1.0),
            top_b=float(np.exp(variables[-1]).clip(*self.b_limits)),
        )

    def run(self, draft: Draft, stage: Stage) -> Draft:
        """Descend, and return the mean of the later half of the steps, which has less noise."""
        count, constraints = len(draft.shell), self.constraints
        blocks = np.append(np.repeat(np.arange(count), 3), count + np.arange(len(draft.levels)))
        adam = Adam(blocks)
        rates = np.where(blocks < count, 1, _B_RATE * stage.free_b)
        if not stage.free_top:
            rates[-1] = 0
        multipliers = (
            constraints.first_multipliers() if draft.multipliers is None else draft.multipliers
        )
        draft = self._placed(draft, _variables(draft), stage)
        figures = np.zeros(len(multipliers))
        for objective in self.objectives:
            objective.running = None
        trail, held = [], ~constraints.is_time & stage.holds_means
        for step in range(stage.steps):
            weights = np.where(
                held, multipliers / constraints.scales, constraints.weights(multipliers, figures)
            )
            figures, gradient = self._gradient(draft, weights)
            multipliers = np.where(held, multipliers, constraints.updated(multipliers, figures))
            move = stage.rate * 3 ** (-step / stage.steps) * rates * adam.step(gradient)
            draft = self._placed(draft, _variables(draft) + move, stage)
            self.count_step()
            trail.append((_variables(draft), multipliers, figures))
        variables, multipliers, figures = (
            np.mean(part, axis=0) for part in zip(*trail[stage.steps // 2 :], strict=True)
        )
        cost = constraints.cost(multipliers, figures)
        return replace(self._placed(draft, variables, stage), multipliers=multipliers, cost=cost)


def _variables(draft: Draft) -> Array:
    """What the descent moves, as one vector: directions, lower levels, and the log of the top b."""
    return np.concatenate([draft.directions.ravel(), draft.levels[:-1], [np.log(draft.top_b)]])
