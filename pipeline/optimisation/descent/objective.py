"""Quick estimates of a table's scan times and biases, with their gradients.

Each estimate draws other voxels and other noise. So it is noisy but unbiased, and a search cannot
fit the table to its own random numbers.
"""

from collections.abc import Sequence
from itertools import chain, cycle
from typing import NamedTuple

import numpy as np

from ...core.geometry import Array
from ...core.quantities import NO_CHANGE
from ...evaluation.requirements import BIAS, SPREAD_ALLOWANCE, TIME, Requirement
from ...fitting.analysis import DifferentiableAnalysis
from ...gradients.scheme import TableGradient
from ...simulation.scan_time import Performance
from ...simulation.voxels import Batch, NoisyTable, draw_frames, draw_noise
from .moments import Moments, simulate_moments

_VOXELS, _RESPONDING = 640, 64  # of each estimate
_DRAWS = 24  # sets of fibres that the estimates take in turn
_MEMORY = 0.9  # of the running moments


class Estimate(NamedTuple):
    """Each requirement's figure, and the gradient of their weighted sum."""

    figures: Array
    by_table: TableGradient
    by_log_sigma: float


def _step_shares(requirement: Requirement) -> dict[str, float]:
    """The steps of tissue whose responses add up to this one's, to first order.

    Scaling both diffusivities by 10 % is half of the radial step plus the axial one.
    """
    if requirement.change == NO_CHANGE:
        return {}
    step = requirement.quantity.step_for(requirement.change)
    return {"radial": 0.5, "axial": 1.0} if step == "both" else {step: 1.0}


class Objective:
    """The requirements of one case, for tables of one length."""

    def __init__(
        self,
        analysis: DifferentiableAnalysis,
        requirements: Sequence[Requirement],
        present: Performance,
        volumes: int,
        rng: np.random.Generator,
    ) -> None:
        self.analysis, self.requirements, self.present = analysis, requirements, present
        self.volumes, self.rng, self.case = volumes, rng, requirements[0].case
        self.names = [quantity.name for quantity in analysis.quantities]
        self.steps = list(dict.fromkeys(chain(*map(_step_shares, requirements))))
        self.tract = tract = self.case.tract
        self.frames = cycle([draw_frames(tract.cones, _VOXELS, rng) for _ in range(_DRAWS)])
        # Windows on one long row of noise serve as new noise, at a fraction of the cost.
        noise = draw_noise(1, 256 * _VOXELS, rng).ravel()
        self.noise_windows = np.lib.stride_tricks.sliding_window_view(noise, _VOXELS)
        self.running: Moments | None = None  # set it to None before going on from another table

    def _draw(self) -> Batch:
        windows = self.rng.integers(len(self.noise_windows), size=(2, self.volumes))
        frames = next(self.frames)
        noise = self.noise_windows[windows]
        return Batch(frames, noise, self.steps, _RESPONDING, self.tract.people)

    def _log_time(self, asked: Requirement, now: Moments, weight: float, by: Moments) -> float:
        """The log ratio of scan times. Its gradient, times ``weight``, is added to ``by``.

        The logarithm of one batch's moments would be biased, so it is taken of the running ones,
        and this batch enters to first order.
        """
        known = self.running or now
        row = self.names.index(asked.quantity.name)
        if asked.ignores_response:
            by.variances[row] += weight / known.variances[row]
            ratio = self.volumes * known.variances[row] / self.present[asked.quantity.name].spread
            more_variance = now.variances[row] / known.variances[row] - 1
            return float(np.log(ratio) + more_variance - SPREAD_ALLOWANCE)
        time = self.volumes / self.present[asked.quantity.name].scan_time(asked.change)
        if asked.quantity.is_error:
            by.means[row] += weight / known.means[row]
            return float(np.log(time * known.means[row]) + now.means[row] / known.means[row] - 1)
        shares = np.array([_step_shares(asked).get(step, 0) for step in self.steps])
        variance, response = known.variances[row], known.responses[row] @ shares
        by.variances[row] += weight / variance
        by.responses[row] -= 2 * weight / response * shares
        more_variance = now.variances[row] / variance - 1
        more_response = now.responses[row] @ shares / response - 1
        return float(np.log(time * variance / response**2) + more_variance - 2 * more_response)

    def _offset(self, asked: Requirement, now: Moments, weight: float, by: Moments) -> float:
        """A relative bias or shift. Its gradient, times ``weight``, is added to ``by``."""
        row = self.names.index(asked.quantity.name)
        reference = self.present[asked.quantity.name].mean
        if asked.measure == BIAS:
            reference = now.noise_free[row]
            by.noise_free[row] -= weight * now.means[row] / reference**2
        by.means[row] += weight / reference
        return float(now.means[row] / reference - 1)

    def estimate(self, table: NoisyTable, weights: Array) -> Estimate:
        now, pull_back = simulate_moments(self._draw(), self.tract, table, self.analysis)
        by_moments, figures = Moments(*map(np.zeros_like, now)), []
        for asked, weight in zip(self.requirements, weights, strict=True):
            if asked.measure == TIME:
                figures.append(self._log_time(asked, now, weight, by_moments) + np.log(table.pace))
            else:
                figures.append(self._offset(asked, now, weight, by_moments))
        pairs = zip(self.running or now, now, strict=True)
        self.running = Moments(*(_MEMORY * old + (1 - _MEMORY) * new for old, new in pairs))
        return Estimate(np.array(figures), *pull_back(by_moments))
