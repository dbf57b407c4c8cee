"""Stochastic descent on simulated fits, with the guards as prices that rise while they are broken.

Steps follow Adam (Kingma and Ba 2015), and the later half of them is averaged.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.geometry import Array, unit
from ...models.timing import sigma_at
from ...simulation.scan_time import Performance
from ..goal import Goal
from ..practical import allowed_separation, penalty
from .objective import FitObjective

# Aim inside the guards, by more than the search's and the last check's errors together.
_MARGINS = np.array([0.025] * 5 + [0.005] * 4)
_PRICE_RATES = np.array([0.12] * 5 + [1.5] * 4)
_FINES = np.array([1.0] * 5 + [4.0] * 4)  # for comparing tables that still break a guard
_SHARE_RATE, _TIE_BREAK = 0.4, 0.004
_MOMENTUM, _SCALE_MEMORY, _LARGEST_PULL = 0.8, 0.95, 3.0
_STRICTNESS = 0.15
_HIGHEST_LOWER_SHELL = 0.8  # of the way from the lowest b allowed to the highest shell


@dataclass(frozen=True, eq=False)
class Draft:
    """Volume v has b = lowest + (top - lowest) x heights[shell[v]]. The last height is 1.

    ``prices`` weigh the nine figures; ``cost`` is what the last descent saw.
    """

    directions: Array
    shell: Array
    heights: Array
    top: float
    prices: Array | None = None
    cost: float = np.inf


class Descent:
    """Over directions and b-values between ``low`` and ``high``, for tables of one length."""

    def __init__(
        self,
        goal: Goal,
        present: Performance,
        volumes: int,
        b_limits: tuple[float, float],
        rng: np.random.Generator,
        caution: float = 1.0,
    ) -> None:
        self.goal, (self.low, self.high) = goal, b_limits
        self.objective = FitObjective(goal, volumes, rng)
        self.named = np.append(goal.named, np.zeros(4, dtype=bool))
        self.origin = np.append(np.log(present.time), np.zeros(4))
        limits = np.append(np.log(goal.time_limits), goal.bias_limits(present))
        self.limits = limits - caution * _MARGINS
        knots = np.geomspace(0.99 * self.low, 1.01 * self.high, 9)
        sigmas = [sigma_at(float(b), goal.prior, goal.settings) for b in knots]
        self.log_sigma = np.polynomial.Polynomial.fit(np.log(knots), np.log(sigmas), 3)
        self.sigma_slope = self.log_sigma.deriv()

    def bvals(self, draft: Draft) -> Array:
        return np.asarray(self.low + (draft.top - self.low) * draft.heights[draft.shell])

    def _excess(self, figures: Array) -> Array:
        return np.asarray(np.append(figures[:5], np.abs(figures[5:])) - self.limits)

    def _repriced(self, prices: Array, figures: Array) -> Array:
        """The named quantities share a weight of 1, which flows to the worst of them."""
        shares = prices[self.named] * np.exp(_SHARE_RATE * np.clip(figures[self.named], -3, 3))
        shares = np.maximum(shares / shares.sum(), 0.01)
        # A bias may hardly yield, and then needs a high price soon.
        rates = _PRICE_RATES * (1 + prices * (np.arange(9) >= 5))
        broken = rates * np.clip(self._excess(figures), -0.3, 0.3)
        prices = np.clip(prices + broken, 0, 30 * _FINES)
        prices[self.named] = shares / shares.sum()
        return np.asarray(prices)

    def _cost(self, figures: Array, prices: Array) -> float:
        """What the table would reach once it met its guards exactly, to first order."""
        excess, guards = self._excess(figures), ~self.named
        far = np.maximum(excess - 2 * _MARGINS, 0)
        return float(
            prices[self.named] @ figures[self.named]
            + (prices * excess + _FINES * far)[guards].sum()
        )

    def tighten(self, found: Performance) -> bool:
        """Whether a longer simulation finds a guard too near; if so, its limit is drawn in."""
        figures = np.append(np.log(found.time), self.goal.bias(found)) - self.origin
        excess = np.where(self.named, -np.inf, self._excess(figures))
        near = excess > 0.4 * _MARGINS
        self.limits = self.limits - np.where(near, np.minimum(excess, _MARGINS), 0)
        return bool(near.any())

    def __call__(self, draft: Draft, steps: int, rate: float, free_b: bool = True) -> Draft:
        """``rate`` is the first step in radians; the last is a third of it."""
        count, lower = len(draft.directions), len(draft.heights) - 1
        separation = allowed_separation(count, self.goal.settings.min_separation)
        prices = self.named / self.named.sum() if draft.prices is None else draft.prices
        floor = np.append(np.zeros(lower), np.log(self.low))
        ceiling = np.full(lower + 1, _HIGHEST_LOWER_SHELL if free_b and lower < count else 1.0)
        ceiling[-1] = np.log(self.high)
        directions = draft.directions
        scalars = np.append(draft.heights[:-1], np.log(draft.top)).clip(floor, ceiling)
        velocity, scale, signs = np.zeros(3 * count + lower + 1), np.zeros(()), np.ones(9)
        trail = []
        self.objective.moments = None
        for step in range(steps):
            heights, top = np.append(scalars[:-1], 1.0), np.exp(scalars[-1])
            bvals = self.low + (top - self.low) * heights[draft.shell]
            weights = signs * prices + _TIE_BREAK * (np.arange(9) < 5)
            figures, slope, by_log_b, by_log_sigma = self.objective(
                directions, bvals, float(np.exp(self.log_sigma(scalars[-1]))), weights
            )
            figures = figures - self.origin
            signs[5:] = np.sign(figures[5:])
            prices = self._repriced(prices, figures)

            slope += _STRICTNESS * penalty(directions, separation)[1]
            slope -= (slope * directions).sum(axis=1, keepdims=True) * directions
            by_b = np.bincount(draft.shell, by_log_b / bvals, lower + 1)
            by_top = top * by_b @ heights + by_log_sigma * self.sigma_slope(scalars[-1])
            by_scalars = np.append((top - self.low) * by_b[:-1], by_top)
            gradient = np.nan_to_num(np.append(slope, by_scalars))
            # One scale for a direction's three components, so that no frame is favoured.
            squares = np.append(np.repeat((slope**2).sum(axis=1), 3), by_scalars**2) + 1e-20
            if step:  # a voxel near the noise floor can pull without bound
                gradient *= np.minimum(_LARGEST_PULL * np.sqrt(scale / squares), 1)
                squares = np.minimum(squares, _LARGEST_PULL**2 * scale)
            scale = scale + (squares - scale) * max(1 - _SCALE_MEMORY, 1 / (step + 1))
            velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * gradient
            move = rate * 3 ** (-step / steps) * velocity / np.sqrt(scale)
            directions = unit(directions - move[: 3 * count].reshape(-1, 3))
            scalars = (scalars - free_b * 0.7 * move[3 * count :]).clip(floor, ceiling)
            trail.append((directions, scalars, prices, figures))
        directions, scalars, prices, figures = (
            np.mean(part, axis=0) for part in zip(*trail[steps // 2 :], strict=True)
        )
        return replace(
            draft,
            directions=unit(directions),
            heights=np.append(scalars[:-1], 1.0),
            top=float(np.exp(scalars[-1])),
            prices=prices,
            cost=self._cost(figures, prices),
        )
