"""The log-linear fits of DIPY, FSL and MRtrix, for many voxels at once and with their derivatives.

Arrays are (volumes, voxels) or (parameters, voxels). Tests tie these fits to the programs, and to
the compiled fit in ``solver``.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.geometry import Array

# Whether the first pass is weighted by the measured signal², and how many passes follow it.
_PASSES = {"fsl": (False, 0), "dipy": (False, 1), "mrtrix": (True, 2)}
_FSL_FLOOR = 0.01  # of S0
# A voxel has a value only if its remaining measurements predict every volume of the table with at
# most this variance, in units of one measurement's. A complete table stays below 1.
_LARGEST_PREDICTION_VARIANCE = 4.0


class FitGradient(NamedTuple):
    """The gradient of a cost with respect to the log signals and to the design matrix."""

    by_logs: Array
    by_design: Array


class Solution(NamedTuple):
    """Fitted parameters. ``pull_back`` carries a cost's gradient by them back through the fit."""

    parameters: Array
    pull_back: Callable[[Array], FitGradient]


class NormalEquations:
    """The matrix Σ w x xᵀ of each voxel, factorised by Cholesky's method for all voxels together.

    LAPACK would take the voxels one by one, far more slowly.
    """

    def __init__(self, design: Array, weights: Array) -> None:
        size = design.shape[1]
        # Column j of every voxel's factor, from its diagonal down; and 1 over that diagonal.
        self.lower = lower = np.empty((size, size, weights.shape[1]), dtype=weights.dtype)
        self.scales = np.empty_like(lower[0])
        products = (design[:, :, None] * design[:, None]).T
        for j in range(size):
            column = np.matmul(products[j, j:], weights, out=lower[j, j:])
            floor = 1e-7 * np.abs(column[0]) + 1e-20
            if j:
                column -= np.einsum("kin,kn->in", lower[:j, j:], lower[:j, j])
            self.scales[j] = 1 / np.sqrt(np.maximum(column[0], floor))
            column *= self.scales[j]

    def solve(self, right: Array) -> Array:
        lower, x = self.lower, right.copy()
        for j in range(len(x)):
            if j:
                x[j] -= np.einsum("kn,kn->n", lower[:j, j], x[:j])
            x[j] *= self.scales[j]
        for j in reversed(range(len(x))):
            if j + 1 < len(x):
                x[j] -= np.einsum("kn,kn->n", lower[j, j + 1 :], x[j + 1 :])
            x[j] *= self.scales[j]
        return x


class _Pass:
    """One weighted least-squares fit. Without weights, one small inverse serves all voxels."""

    def __init__(self, design: Array, logs: Array, weights: Array | None) -> None:
        self.design, self.logs, self.weights = design, logs, weights
        if weights is None:
            normal = design.T.astype(float) @ design
            normal += 1e-12 * np.trace(normal) * np.eye(len(normal))
            self.solve: Callable[[Array], Array] = np.linalg.inv(normal).astype(logs.dtype).dot
        else:
            self.solve = NormalEquations(design, weights).solve
        self.parameters = self.solve(design.T @ self._weighted(logs))

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    @cached_property
    def predicted(self) -> Array:
        return self.design @ self.parameters

    def pull_back(self, by_parameters: Array) -> tuple[FitGradient, Array]:
        """The gradients at fixed weights, and the residuals, which the weights act through."""
        adjoint = self.solve(by_parameters)
        residuals = self.logs - self.predicted
        by_logs = self._weighted(self.design @ adjoint)
        by_design = self._weighted(residuals) @ adjoint.T - by_logs @ self.parameters.T
        return FitGradient(by_logs, by_design), residuals


def _least_squares(design: Array, logs: Array, program: str, present: Array | None) -> Solution:
    """Each pass after the first is weighted by the signal² that the pass before it predicts."""
    by_signal, reweightings = _PASSES[program]
    design = design.astype(logs.dtype)
    mask = None if present is None else present.astype(logs.dtype)

    def weights_from(log_signals: Array) -> Array:
        weights = np.exp(2 * np.minimum(log_signals, 25))
        return np.asarray(weights if mask is None else weights * mask)

    passes = [_Pass(design, logs, weights_from(logs) if by_signal else mask)]
    for _ in range(reweightings):
        passes.append(_Pass(design, logs, weights_from(passes[-1].predicted)))

    def pull_back(by_parameters: Array) -> FitGradient:
        own, residuals = passes[-1].pull_back(by_parameters)
        by_logs, by_design = own
        for earlier in reversed(passes[:-1]):
            by_predicted = 2 * own.by_logs * residuals
            own, residuals = earlier.pull_back(design.T @ by_predicted)
            by_logs = by_logs + own.by_logs
            by_design += own.by_design + by_predicted @ earlier.parameters.T
        if by_signal:
            by_logs = by_logs + 2 * own.by_logs * residuals
        return FitGradient(by_logs, by_design)

    return Solution(passes[-1].parameters, pull_back)


def _as_dtifit(design: Array, logs: Array, present: Array | None) -> Solution:
    """FSL's dtifit fits twice. The first fit gives S0, and the second raises signals to 0.01 S0.

    Where that S0 lies below the mean signal, dtifit takes the brightest signal in its place.
    """
    first = _least_squares(design, logs, "fsl", present)
    signals = np.exp(logs) if present is None else np.exp(logs) * present
    counts = len(logs) if present is None else np.maximum(present.sum(axis=0), 1)
    too_low = first.parameters[0] < np.log(signals.sum(axis=0) / counts + 1e-30)
    log_s0 = np.where(too_low, np.log(signals.max(axis=0) + 1e-30), first.parameters[0])
    floor = log_s0 + math.log(_FSL_FLOOR)
    second = _least_squares(design, np.maximum(logs, floor), "fsl", present)

    def pull_back(by_parameters: Array) -> FitGradient:
        by_logs, by_design = second.pull_back(by_parameters)
        by_first = np.zeros_like(by_parameters)
        by_first[0] = (by_logs * (logs < floor)).sum(axis=0) * ~too_low
        through_s0 = first.pull_back(by_first)
        by_logs = by_logs * (logs >= floor) + through_s0.by_logs
        return FitGradient(by_logs, by_design + through_s0.by_design)

    return Solution(second.parameters, pull_back)


def fit_logs(design: Array, logs: Array, program: str, present: Array | None = None) -> Solution:
    """Fit log signals as this program does. ``present`` marks the measurements to use."""
    if program == "fsl":
        return _as_dtifit(design, logs, present)
    return _least_squares(design, logs, program, present)


def determines_fit(present: Array, design: Array) -> Array:
    """Mark the rows of ``present`` (voxels, volumes) whose measurements determine the model."""
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    determined = np.asarray(present.all(axis=1))
    patterns, pattern_of = np.unique(present[~determined], axis=0, return_inverse=True)
    information = (patterns[:, None] * basis.T) @ basis + 1e-9 * np.eye(basis.shape[1])
    variances = ((basis @ np.linalg.inv(information)) * basis).sum(axis=2)
    is_enough = variances.max(axis=1) <= _LARGEST_PREDICTION_VARIANCE
    determined[~determined] = is_enough[pattern_of.ravel()]
    return determined
