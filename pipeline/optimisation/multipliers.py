"""Lagrange multipliers, which turn several objectives and constraints into one cost to descend.

The objectives share a weight of 1, which flows to the worst of them. A constraint's multiplier
grows while the constraint is broken, and shrinks to zero while it holds (dual ascent).

A bias or shift is limited on both sides, so its multiplier has a sign. Overshooting to the other
side then lowers it; an unsigned one would grow with every swing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.geometry import Array
from ..evaluation.requirements import TIME, Requirement


class _Tuning(NamedTuple):
    """For one kind of constraint."""

    margin: float  # how far inside the limit to stay, which must exceed the simulation's errors
    rate: float  # of the multiplier, for each unit of excess
    penalty: float  # for each unit of excess, when tables that break a constraint are compared


_FOR_TIMES, _FOR_MEANS = _Tuning(0.025, 0.12, 1.0), _Tuning(0.005, 1.5, 4.0)
_WEIGHT_RATE, _SMALLEST_WEIGHT = 0.4, 0.01
_COHORT_SOFTNESS = 1.0  # an objective whose log ratio is lower by this much keeps 1/e of the weight
_LARGEST_EXCESS, _LARGEST_MULTIPLIER = 0.3, 30.0  # the second in penalties
_STEPS_AHEAD = 50  # the present excess weighs as much as if it had lasted so many steps
_NEAR, _STEEPNESS = 0.4, 5.0  # of a margin; in penalties
_EVENNESS = 0.15  # the weight of the mean objective, beside the worst
_TIE_BREAK = 0.004  # a little weight on every scan time, so that none is given away for nothing


class Constraints:
    """Arrays here have an entry for each requirement. ``caution`` widens the margins."""

    def __init__(
        self, requirements: Sequence[Requirement], caution: float = 1.0, is_short: bool = False
    ) -> None:
        # People differ in which change is the worst for them, so a cohort's gain in each counts.
        # How short a table may be, however, depends on its worst change alone.
        is_soft = requirements[0].case.prior.people and not is_short
        self.softness = _COHORT_SOFTNESS if is_soft else 0.0
        self.is_objective = np.array([each.is_objective for each in requirements])
        self.is_time = np.array([each.measure == TIME for each in requirements])
        tunings = [_FOR_TIMES if is_time else _FOR_MEANS for is_time in self.is_time]
        self.margins, self.rates, self.penalties = np.array(tunings).T
        self.scales = np.array([each.scale for each in requirements])
        limits = np.array([each.limit for each in requirements]) / self.scales
        # A small limit on a shift must not vanish in its margin.
        self.limits = np.maximum(
            limits - caution * self.margins, np.where(self.is_time, -1, limits / 2)
        )

    def first_multipliers(self) -> Array:
        return np.asarray(self.is_objective / self.is_objective.sum())

    def _excess(self, figures: Array) -> Array:
        """How far each figure lies beyond its limit. A bias or shift counts in either direction."""
        return np.asarray(
            np.where(self.is_time, figures, np.abs(figures)) / self.scales - self.limits
        )

    def _moved(self, multipliers: Array, figures: Array, steps: int = 1) -> Array:
        """The constraints' multipliers, once these figures have lasted so many steps."""
        # A bias may hardly yield, so its multiplier grows faster the larger it is.
        rates = steps * self.rates * (1 + np.abs(multipliers) * ~self.is_time)
        excess = np.clip(self._excess(figures), -_LARGEST_EXCESS, _LARGEST_EXCESS)
        for_times = np.maximum(multipliers + rates * excess, 0)
        pushed = multipliers + rates * np.sign(figures) * (self.limits + excess)
        for_means = np.sign(pushed) * np.maximum(np.abs(pushed) - rates * self.limits, 0)
        return np.asarray(np.where(self.is_time, for_times, for_means))

    def weights(self, multipliers: Array, figures: Array) -> Array:
        """The derivative of the cost with respect to each figure, given the last step's figures.

        A constraint on a mean also weighs its present excess (an augmented Lagrangian). With the
        multiplier alone, a b-value would swing around the one that just meets the constraint.
        """
        ahead = self._moved(multipliers, figures, _STEPS_AHEAD)
        return np.where(self.is_time, multipliers + _TIE_BREAK, ahead / self.scales)

    def updated(self, multipliers: Array, figures: Array) -> Array:
        """The multipliers for the next step."""
        objectives = self.is_objective
        shares = multipliers[objectives] ** (1 - _WEIGHT_RATE * self.softness)
        shares *= np.exp(_WEIGHT_RATE * np.clip(figures[objectives], -3, 3))
        shares = np.maximum(shares / shares.sum(), _SMALLEST_WEIGHT)
        largest = _LARGEST_MULTIPLIER * self.penalties
        multipliers = np.clip(self._moved(multipliers, figures), -largest, largest)
        multipliers[objectives] = shares / shares.sum()
        return multipliers

    def cost(self, multipliers: Array, figures: Array) -> float:
        """The log scan time of a table if it met its constraints exactly, to first order."""
        excess, objectives = self._excess(figures), self.is_objective
        far_beyond = np.maximum(excess - 2 * self.margins, 0)
        penalties = np.abs(multipliers) * excess + self.penalties * far_beyond
        return float(multipliers[objectives] @ figures[objectives] + penalties[~objectives].sum())

    def score(self, figures: Array) -> float:
        """The log scan time of a finished table, with a steep penalty for nearing a constraint."""
        objectives = figures[self.is_objective]
        evenness = 1 if self.softness else _EVENNESS
        beyond = np.maximum(self._excess(figures) - _NEAR * self.margins, 0)
        penalty = _STEEPNESS * (self.penalties * beyond)[~self.is_objective].sum()
        return float(evenness * objectives.mean() + (1 - evenness) * objectives.max() + penalty)

    def tighten(self, figures: Array) -> bool:
        """Draw in each limit that these more exact figures come near; say whether any does."""
        excess = np.where(self.is_objective, -np.inf, self._excess(figures))
        near = excess > _NEAR * self.margins
        self.limits = self.limits - np.where(near, np.minimum(excess, self.margins), 0)
        return bool(near.any())
