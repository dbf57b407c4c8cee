"""The statistics of one batch of simulated fits, and their gradient by the table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.geometry import Array
from ...fitting.analysis import DifferentiableAnalysis
from ...gradients.scheme import TableGradient
from ...simulation.voxels import Batch, NoisyTable, Tract


class Moments(NamedTuple):
    """The statistics of a batch's fits, or a cost's gradient by them. Rows are quantities."""

    means: Array
    noise_free: Array
    variances: Array
    responses: Array  # a column for each step of tissue


def _moments(batch: Batch, values: Array) -> tuple[Moments, Callable[[Moments], Array]]:
    """The moments of fitted values (quantities, columns), and their pull-back to those values."""
    finite = np.asarray(np.isfinite(values).all(axis=0))
    sound, columns = batch.split(finite), batch.split(np.where(finite, values, 0))
    count = max(sound.unchanged.sum(), 2)
    exact_count = max(sound.noise_free.sum(), 1)
    means = columns.unchanged.sum(axis=1) / count
    deviations = np.nan_to_num(
        batch.deviations(np.where(sound.unchanged, columns.unchanged, np.nan))
    )
    # A response is the mean of up minus down, over the voxels in which both fits succeed.
    pairs = sound.changed.all(axis=1, keepdims=True)
    signed_shares = pairs / np.maximum(pairs.sum(axis=2, keepdims=True), 1) * [[1], [-1]]

    def pull_back(by: Moments) -> Array:
        gradient = np.empty_like(values)
        parts = batch.split(gradient)
        parts.unchanged[:] = (by.means[:, None] + 2 * by.variances[:, None] * deviations) / count
        parts.noise_free[:] = by.noise_free[:, None] / exact_count
        parts.changed[:] = by.responses[..., None, None] * signed_shares
        return gradient

    return Moments(
        means=means,
        noise_free=columns.noise_free.sum(axis=1) / exact_count,
        variances=(deviations**2).sum(axis=1) / max(count - batch.people, 1),
        responses=(columns.changed * signed_shares).sum(axis=(2, 3)),
    ), pull_back


def simulate_moments(
    batch: Batch, tract: Tract, table: NoisyTable, analysis: DifferentiableAnalysis
) -> tuple[Moments, Callable[[Moments], tuple[TableGradient, float]]]:
    """Scan and fit a batch. The pull-back gives a cost's gradients by the table and by log σ."""
    names = [q.name for q in analysis.quantities]
    signals = batch.scan(tract.tissue, table)
    fitted = analysis.differentiate(signals.values, table.scheme, batch.fibres)
    moments, to_values = _moments(batch, np.array([fitted.values[name] for name in names]))

    def pull_back(by: Moments) -> tuple[TableGradient, float]:
        through_fit = fitted.pull_back(dict(zip(names, to_values(by), strict=True)))
        through_tissue, by_log_sigma = signals.pull_back(through_fit.by_logs)
        return through_fit.by_table + through_tissue, by_log_sigma

    return moments, pull_back
