"""From a prior and settings to a table, its certificate and its uniform rival."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.design_settings import DesignSettings
from ...core.errors import require
from ...core.geometry import Z_AXIS, frame_of, spiral_cap
from ...evaluation.bound.precision import Evaluation
from ...evaluation.practical import allowed_separation, make_practical
from ...gradients.ordering import arrange
from ...gradients.scheme import B_STEP, Scheme
from ...gradients.uniform import minimum_energy
from ...models.prior import Cone, Prior
from .annealing import optimise_by_annealing
from .certificate import lower_bound
from .gradient import SCHEDULE, optimise_by_gradient, refine
from .problem import Candidate, Problem

Method = Callable[[Problem, Candidate, bool, np.random.Generator], Candidate]
OPTIMIZERS: dict[str, Method] = {
    "gradient": optimise_by_gradient,
    "annealing": optimise_by_annealing,
}
CLOSE_ENOUGH = 0.004  # of the criterion, above the bound
_STARTS_PER_RETRY = 5


@dataclass(frozen=True, eq=False)
class Design:
    """A table that minimises the bound, with its lower bound and its uniform rival.

    ``value`` and ``bound`` are in the criterion's units. ``uniform`` is the best minimum-energy
    table that had the same freedom in b and in the b=0 count.
    """

    scheme: Scheme
    uniform: Scheme
    prior: Prior
    settings: DesignSettings
    bound: float

    @cached_property
    def value(self) -> float:
        return Evaluation(self.scheme, self.prior, self.settings).value()


def _uniform(count: int, b_value: float, b0_volumes: int) -> Candidate:
    return Candidate(minimum_energy(count), b_value, b0_volumes, count)


def _starts(problem: Problem, tailored: bool) -> list[Candidate]:
    """Uniform tables with the given counts, or with the whole counts beside the best split."""
    settings = problem.settings
    if settings.volumes is None:
        return [_uniform(settings.directions, problem.first_b, settings.b0_volumes)]
    total = settings.volumes
    guess = float(np.clip(total / 6, 1, total - 6))
    relaxed = Candidate(spiral_cap(min(total - 1, 60)), problem.first_b, guess, total - guess)
    for stage in SCHEDULE[:2]:
        relaxed = refine(
            problem,
            relaxed,
            stage,
            free_b=problem.free_b,
            free_split=True,
            free_directions=tailored,
        )
    near = round(relaxed.b0_volumes, 6)
    counts = sorted({int(np.floor(near)), int(np.ceil(near))})
    return [_uniform(total - count, relaxed.b_value, count) for count in counts]


def _affordable_b(problem: Problem, candidate: Candidate) -> Candidate:
    """Round a free b-value, and lower it until the effective SNR meets its limit."""
    if not problem.free_b:
        return candidate
    low, high = problem.settings.b_range
    b_value = float(np.clip(B_STEP * round(candidate.b_value / B_STEP), low, high))
    while b_value > low:
        if problem.effective_snr(replace(candidate, b_value=b_value)) >= problem.settings.min_esnr:
            break
        b_value = max(low, b_value - B_STEP)
    return replace(candidate, b_value=b_value)


def _tailor(
    problem: Problem, start: Candidate, free_b: bool, rng: np.random.Generator
) -> Candidate:
    """Optimise from this start, and make the result a table that a console accepts."""
    optimise = OPTIMIZERS[problem.settings.optimizer]
    separation = allowed_separation(len(start.directions), problem.settings.min_separation)
    candidate = optimise(problem, start, free_b, rng)
    limited = _affordable_b(problem, candidate)
    if limited.b_value < candidate.b_value - B_STEP:
        candidate = optimise(problem, limited, False, rng)
    directions = make_practical(candidate.directions, separation, rng)
    return _affordable_b(problem, replace(candidate, directions=directions))


def _retries(settings: DesignSettings, count: int) -> int:
    """How often to search again. Few directions have deep local minima, and retry cheaply."""
    if settings.optimizer != "gradient" or count >= 64:
        return 0
    return 4 if count < 16 else 2


def _promising_start(problem: Problem, like: Candidate, rng: np.random.Generator) -> Candidate:
    """The best of several first stages, which settle how many directions each ring gets."""
    uniform = minimum_energy(len(like.directions))
    turned = (uniform @ frame_of(rng.normal(size=3)) for _ in range(_STARTS_PER_RETRY))
    starts = (refine(problem.coarse, replace(like, directions=d), SCHEDULE[0]) for d in turned)
    return min(starts, key=problem.log_time)


def _best_uniform(problem: Problem) -> Candidate:
    tuned = (
        refine(problem, start, SCHEDULE[1], free_b=problem.free_b, free_directions=False)
        for start in _starts(problem, tailored=False)
    )
    return min((_affordable_b(problem, c) for c in tuned), key=problem.log_time)


def _upright(prior: Prior, settings: DesignSettings) -> Problem:
    upright = prior.rotated(frame_of(prior.axis))
    cones = (Cone(Z_AXIS, prior.cones[0].angle), *upright.cones[1:])
    return Problem(replace(upright, cones=cones), settings)


def bound_for(scheme: Scheme, prior: Prior, settings: DesignSettings) -> float:
    """The criterion that no table of one shell with these counts and this b can go below."""
    problem, directions = _upright(prior, settings), scheme.directions[scheme.weighted]
    turned = directions @ frame_of(prior.axis).T
    bound = lower_bound(problem, Candidate(turned, scheme.top_b, scheme.b0_count, len(turned)))
    return float(np.exp(problem.objective.power * bound))


def minimise_bound(prior: Prior, settings: DesignSettings) -> Design:
    """Design the table with the lowest Cramér-Rao criterion for a prior.

    The search runs around z and its result is turned, so that the axis changes nothing else.
    """
    frame, problem = frame_of(prior.axis), _upright(prior, settings)
    rng = np.random.default_rng(settings.seed)

    starts = _starts(problem, tailored=True)
    best = min((_tailor(problem, s, problem.free_b, rng) for s in starts), key=problem.log_time)
    bound = lower_bound(problem, best)
    power = problem.objective.power
    for _ in range(_retries(settings, len(best.directions))):
        if power * (problem.log_time(best) - bound) < CLOSE_ENOUGH:
            break
        again = _tailor(problem, _promising_start(problem, best, rng), False, rng)
        if again.b_value == best.b_value:
            best = min(best, again, key=problem.log_time)

    reached = problem.effective_snr(best)
    require(
        reached >= settings.min_esnr,
        f"the effective SNR is {reached:.2f} at b = {best.b_value:g}, below --min-esnr "
        f"{settings.min_esnr:g}; lower that limit or the b-value, or average more",
    )
    uniform = _best_uniform(problem)
    # The rival's rotation is arbitrary; a tailored table that loses to it is no result.
    if problem.log_time(uniform) < problem.log_time(best) and (
        problem.effective_snr(uniform) >= settings.min_esnr
    ):
        best, bound = uniform, lower_bound(problem, uniform)

    def finished(candidate: Candidate) -> Scheme:
        return arrange(candidate.directions, candidate.b_value, int(candidate.b0_volumes), frame.T)

    return Design(finished(best), finished(uniform), prior, settings, float(np.exp(power * bound)))
