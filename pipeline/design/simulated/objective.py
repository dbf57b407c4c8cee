"""Quick estimates of a table's scan times and biases, with their gradients.

Each estimate meets other voxels and other noise. So it is noisy but unbiased, and a search cannot
fit the table to its own random numbers.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...core.geometry import Array
from ...core.quantities import NO_CHANGE
from ...fitting.analysis import DifferentiableAnalysis
from ...gradients.scheme import TableGradient
from ...simulation.scan_time import Performance
from ...simulation.voxels import Batch, NoisyTable, draw_frames, draw_noise
from ..requirements import BIAS, TIME, Requirement

_VOXELS, _RESPONDING = 640, 64  # of each estimate
_POOL = 16 * _VOXELS
_MEMORY = 0.9  # of the running moments


class Estimate(NamedTuple):
    """Each requirement's figure, and the gradient of their weighted sum."""

    figures: Array
    by_table: TableGradient
    by_log_sigma: float


class _Moments(NamedTuple):
    """The statistics of a batch's fits, or a cost's gradient by them. Rows are quantities."""

    means: Array
    noise_free: Array
    variances: Array
    responses: Array  # a column for each step of tissue


def _moments(batch: Batch, values: Array) -> tuple[_Moments, Callable[[_Moments], Array]]:
    """The moments of fitted values (quantities, columns), and their pull-back to those values."""
    finite = np.asarray(np.isfinite(values).all(axis=0))
    sound, columns = batch.split(finite), batch.split(np.where(finite, values, 0))
    count = max(sound.unchanged.sum(), 2)
    exact_count = max(sound.noise_free.sum(), 1)
    means = columns.unchanged.sum(axis=1) / count
    deviations = (columns.unchanged - means[:, None]) * sound.unchanged
    # A response is the mean of up minus down, over the voxels in which both fits succeed.
    pairs = sound.changed.all(axis=1, keepdims=True)
    signed_shares = pairs / np.maximum(pairs.sum(axis=2, keepdims=True), 1) * [[1], [-1]]

    def pull_back(by: _Moments) -> Array:
        gradient = np.empty_like(values)
        parts = batch.split(gradient)
        parts.unchanged[:] = (by.means[:, None] + 2 * by.variances[:, None] * deviations) / count
        parts.noise_free[:] = by.noise_free[:, None] / exact_count
        parts.changed[:] = by.responses[..., None, None] * signed_shares
        return gradient

    return _Moments(
        means=means,
        noise_free=columns.noise_free.sum(axis=1) / exact_count,
        variances=(deviations**2).sum(axis=1) / (count - 1),
        responses=(columns.changed * signed_shares).sum(axis=(2, 3)),
    ), pull_back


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
        self.frames = draw_frames(self.case.prior.cones, _POOL, rng)
        # Windows on one long row of noise serve as new noise, at a fraction of the cost.
        noise = draw_noise(1, 16 * _POOL, rng).ravel()
        self.noise_windows = np.lib.stride_tricks.sliding_window_view(noise, _VOXELS)
        self.running: _Moments | None = None  # set it to None before going on from another table

    def _draw(self) -> Batch:
        start = self.rng.integers(_POOL - _VOXELS)
        windows = self.rng.integers(len(self.noise_windows), size=(2, self.volumes))
        frames = self.frames[start : start + _VOXELS]
        return Batch(frames, self.noise_windows[windows], self.steps, _RESPONDING)

    def _log_time(self, asked: Requirement, now: _Moments, weight: float, by: _Moments) -> float:
        """The log ratio of scan times. Its gradient, times ``weight``, is added to ``by``.

        The logarithm of one batch's moments would be biased, so it is taken of the running ones,
        and this batch enters to first order.
        """
        known, row = self.running or now, self.names.index(asked.quantity.name)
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

    def _offset(self, asked: Requirement, now: _Moments, weight: float, by: _Moments) -> float:
        """A relative bias or shift. Its gradient, times ``weight``, is added to ``by``."""
        row, reference = (
            self.names.index(asked.quantity.name),
            self.present[asked.quantity.name].mean,
        )
        if asked.measure == BIAS:
            reference = now.noise_free[row]
            by.noise_free[row] -= weight * now.means[row] / reference**2
        by.means[row] += weight / reference
        return float(now.means[row] / reference - 1)

    def estimate(self, table: NoisyTable, weights: Array) -> Estimate:
        batch = self._draw()
        signals = batch.scan(self.case.tissue, table)
        fitted = self.analysis.differentiate(signals.values, table.scheme, batch.fibres)
        now, pull_back = _moments(batch, np.array([fitted.values[name] for name in self.names]))
        by_moments = _Moments(*map(np.zeros_like, now))
        figures = [
            (self._log_time if each.measure == TIME else self._offset)(
                each, now, weight, by_moments
            )
            for each, weight in zip(self.requirements, weights, strict=True)
        ]
        pairs = zip(self.running or now, now, strict=True)
        self.running = _Moments(*(_MEMORY * old + (1 - _MEMORY) * new for old, new in pairs))
        through_fit = fitted.pull_back(dict(zip(self.names, pull_back(by_moments), strict=True)))
        through_tissue, by_log_sigma = signals.pull_back(through_fit.by_logs)
        return Estimate(np.array(figures), through_fit.by_table + through_tissue, by_log_sigma)
