"""The log-linear fits of DIPY, FSL and MRtrix, for many voxels at once and with their derivatives.

Arrays are (volumes, voxels) or (parameters, voxels). Tests tie these fits to the programs, and to
the compiled fit in ``solver``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.geometry import Array

# Whether the first pass is weighted by the measured signal², and how many passes follow it.
_PASSES = {"fsl": (False, 0), "dipy": (False, 1), "mrtrix": (True, 2)}
_FSL_FLOOR = 0.01  # of S0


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
        self.lower = lower = np.empty((size, size, weights.shape[1]), dtype=weights.dtype)
        for j in range(size):
            column = lower[j:, j]
            np.matmul((design[:, j:] * design[:, j, None]).T, weights, out=column)
            floor = 1e-7 * np.abs(column[0]) + 1e-20
            if j:
                column -= np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
            np.maximum(column[0], floor, out=column[0])
            column /= np.sqrt(column[0])

    def solve(self, right: Array) -> Array:
        lower, x = self.lower, right.copy()
        for j in range(len(x)):
            x[j] /= lower[j, j]
            x[j + 1 :] -= lower[j + 1 :, j] * x[j]
        for j in reversed(range(len(x))):
            x[j] /= lower[j, j]
            x[:j] -= lower[j, :j] * x[j]
        return x


class _Pass(NamedTuple):
    equations: NormalEquations
    weights: Array
    parameters: Array
    predicted: Array


def _least_squares(design: Array, logs: Array, program: str, present: Array | None) -> Solution:
    """Each pass after the first is weighted by the signal² that the pass before it predicts."""
    by_signal, reweightings = _PASSES[program]
    design, exponent = design.astype(logs.dtype), logs if by_signal else None
    passes: list[_Pass] = []
    for _ in range(1 + reweightings):
        weights = np.ones_like(logs[:, :1]) if exponent is None else np.exp(2 * exponent)
        weights = weights if present is None else weights * present
        equations = NormalEquations(design, weights)
        parameters = equations.solve(design.T @ (weights * logs))
        exponent = np.minimum(design @ parameters, 25)
        passes.append(_Pass(equations, weights, parameters, exponent))

    def pull_back(by_parameters: Array) -> FitGradient:
        by_logs, by_design = np.zeros_like(logs), np.zeros_like(design)
        for index, each in reversed(list(enumerate(passes))):
            adjoint = each.equations.solve(by_parameters)
            by_own_logs, residuals = each.weights * (design @ adjoint), logs - each.predicted
            by_logs += by_own_logs
            by_design += (each.weights * residuals) @ adjoint.T - by_own_logs @ each.parameters.T
            if index:  # the weights came from the pass before
                by_exponent = 2 * by_own_logs * residuals
                by_parameters = design.T @ by_exponent
                by_design += by_exponent @ passes[index - 1].parameters.T
            elif by_signal:
                by_logs += 2 * by_own_logs * residuals
        return FitGradient(by_logs, by_design)

    return Solution(parameters, pull_back)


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
