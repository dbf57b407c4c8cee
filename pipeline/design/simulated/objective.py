"""Quick estimates of a table's scan times and biases, with their gradients.

Each estimate meets other voxels and other noise. So it is noisy but unbiased, and a search cannot
fit the table to its own random numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.geometry import Array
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
    """What a scan time is made of. Each has an entry for each requirement on scan time."""

    variances: Array
    responses: Array


def _step_shares(requirement: Requirement) -> dict[str, float]:
    """The steps of tissue whose responses add up to this one's, to first order.

    Scaling both diffusivities by 10 % is half of the radial step plus the axial one.
    """
    if requirement.quantity.is_error:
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
        self.analysis, self.volumes, self.rng = analysis, volumes, rng
        self.case, self.names = requirements[0].case, [q.name for q in analysis.quantities]
        self.is_time = np.array([each.measure == TIME for each in requirements])
        times = [each for each in requirements if each.measure == TIME]
        others = [each for each in requirements if each.measure != TIME]
        shares = [_step_shares(each) for each in times]
        self.steps = list(dict.fromkeys(step for own in shares for step in own))
        self.is_error = np.array([each.quantity.is_error for each in times])
        self.present_times = np.array([present[r.quantity.name].scan_time(r.change) for r in times])
        self.is_bias = np.array([each.measure == BIAS for each in others])
        self.present_means = np.array([present[each.quantity.name].mean for each in others])
        # Rows that pick each requirement's quantity, and its steps of tissue.
        self.time_rows, self.mean_rows = (
            1.0 * np.equal.outer([each.quantity.name for each in kind], self.names)
            for kind in (times, others)
        )
        self.step_rows = np.array([[own.get(step, 0) for step in self.steps] for own in shares])
        self.frames = draw_frames(self.case.prior.cones, _POOL, rng)
        # Windows on one long row of noise serve as new noise, at a fraction of the cost.
        noise = draw_noise(1, 16 * _POOL, rng).ravel()
        self.noise_windows = np.lib.stride_tricks.sliding_window_view(noise, _VOXELS)
        self.running: _Moments | None = None

    def forget(self) -> None:
        """Drop the running moments, before a search goes on from another table."""
        self.running = None

    def _draw(self) -> Batch:
        start = self.rng.integers(_POOL - _VOXELS)
        windows = self.rng.integers(len(self.noise_windows), size=(2, self.volumes))
        frames = self.frames[start : start + _VOXELS]
        return Batch(frames, self.noise_windows[windows], self.steps, _RESPONDING)

    def _log_times(self, now: _Moments) -> tuple[Array, _Moments]:
        """The log ratios of scan time, and the running moments around which they are linear.

        The logarithm of this batch's own moments would be biased, and so would its gradient.
        """
        known = self.running or now
        self.running = _Moments(
            _MEMORY * known.variances + (1 - _MEMORY) * now.variances,
            _MEMORY * known.responses + (1 - _MEMORY) * now.responses,
        )
        times = self.volumes * known.variances / known.responses**2
        deviation = (now.variances / known.variances - 1) - 2 * (
            now.responses / known.responses - 1
        )
        return np.log(times / self.present_times) + deviation, known

    def _figures(self, batch: Batch, values: Array, weights: Array) -> tuple[Array, Array]:
        """Each requirement's figure, and the gradient of their weighted sum by the fitted values.

        ``values`` are (quantities, columns). Failed fits are left out.
        """
        finite = np.asarray(np.isfinite(values).all(axis=0))
        sound, columns = batch.split(finite), batch.split(np.where(finite, values, 0))
        count, exact_count = max(sound.unchanged.sum(), 2), max(sound.noise_free.sum(), 1)
        means = columns.unchanged.sum(axis=1) / count
        deviations = (columns.unchanged - means[:, None]) * sound.unchanged
        pairs = sound.changed.all(axis=1, keepdims=True)
        shares = pairs / np.maximum(pairs.sum(axis=2, keepdims=True), 1) * [[1], [-1]]
        responses = (columns.changed * shares).sum(axis=(2, 3))
        variances = self.time_rows @ (deviations**2).sum(axis=1) / (count - 1)
        figures = np.empty(len(weights))
        figures[self.is_time], known = self._log_times(
            _Moments(
                np.where(self.is_error, self.time_rows @ means, variances),
                (self.time_rows @ responses * self.step_rows).sum(axis=1) + self.is_error,
            )
        )
        noise_free = self.mean_rows @ columns.noise_free.sum(axis=1) / exact_count
        references = np.where(self.is_bias, noise_free, self.present_means)
        figures[~self.is_time] = self.mean_rows @ means / references - 1

        by_variance = weights[self.is_time] / known.variances
        by_response = -2 * weights[self.is_time] / known.responses
        by_mean = weights[~self.is_time] / references
        gradient = np.empty_like(values)
        by = batch.split(gradient)
        by.unchanged[:] = (2 * by_variance * ~self.is_error @ self.time_rows)[:, None] * deviations
        by.unchanged[:] += (
            by_variance * self.is_error @ self.time_rows + by_mean @ self.mean_rows
        )[:, None]
        by.unchanged[:] /= count
        by.changed[:] = (self.time_rows.T * by_response @ self.step_rows)[..., None, None] * shares
        by_reference = -by_mean * (1 + figures[~self.is_time]) * self.is_bias
        by.noise_free[:] = (by_reference @ self.mean_rows)[:, None] / exact_count
        return figures, gradient

    def estimate(self, table: NoisyTable, weights: Array) -> Estimate:
        batch = self._draw()
        signals = batch.scan(self.case.tissue, table)
        fitted = self.analysis.differentiate(signals.values, table.scheme, batch.fibres)
        values = np.array([fitted.values[name] for name in self.names])
        figures, by_values = self._figures(batch, values, weights)
        through_fit = fitted.pull_back(dict(zip(self.names, by_values, strict=True)))
        through_tissue, by_log_sigma = signals.pull_back(through_fit.by_logs)
        return Estimate(figures, through_fit.by_table + through_tissue, by_log_sigma)
