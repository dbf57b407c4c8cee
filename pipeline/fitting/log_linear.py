"""The full-tensor fits that studies use, with their derivatives. Tests tie them to the programs.

Samples lie along the last axis. Parameters are log S0 and the tensor in 1e-3 mm²/s, as in
``log_design``. Each fit returns a ``pull_back``, which turns a cost's gradient by the parameters
into its gradients by the log signals and by the design matrix.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..core.geometry import Array, unit
from ..gradients.scheme import Scheme

PullBack = Callable[[Array], tuple[Array, Array]]
# Whether the first pass is weighted by the measured signal², and how many passes follow it.
_PASSES = {"fsl": (False, 0), "dipy": (False, 1), "mrtrix": (True, 2)}
_KNEE, _KNOTS = 4.0, 2**14


class _Solver:
    """Σ w x xᵀ of each sample, factorised. LAPACK would take them one by one, far more slowly."""

    def __init__(self, design: Array, weights: Array) -> None:
        products = (design[:, :, None] * design[:, None]).reshape(len(design), 49)
        lower = (products.T @ weights).reshape(7, 7, -1)
        floor = 1e-7 * np.abs(lower[range(7), range(7)]) + 1e-20
        for j in range(7):
            lower[j:, j] -= np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
            lower[j, j] = np.maximum(lower[j, j], floor[j])
            lower[j:, j] /= np.sqrt(lower[j, j])
        self.lower = lower

    def __call__(self, right: Array) -> Array:
        lower, x = self.lower, right.copy()
        for j in range(7):
            x[j] /= lower[j, j]
            x[j + 1 :] -= lower[j + 1 :, j] * x[j]
        for j in reversed(range(7)):
            x[j] /= lower[j, j]
            x[:j] -= lower[j, :j] * x[j]
        return x


def _log_linear(
    design: Array, logs: Array, name: str, present: Array | None
) -> tuple[Array, PullBack]:
    by_signal, reweightings = _PASSES[name]
    exponent, passes = logs if by_signal else None, []
    for _ in range(1 + reweightings):
        weights = np.ones_like(logs[:, :1]) if exponent is None else np.exp(2 * exponent)
        weights = weights if present is None else weights * present
        solver = _Solver(design, weights)
        parameters = solver(design.T @ (weights * logs))
        exponent = np.minimum(design @ parameters, 25)
        passes.append((solver, weights, parameters, exponent))

    def pull_back(by_parameters: Array) -> tuple[Array, Array]:
        by_logs, by_design = np.zeros_like(logs), np.zeros_like(design)
        for index in reversed(range(len(passes))):
            solver, weights, fitted, predicted = passes[index]
            pull = solver(by_parameters)
            along, residuals = weights * (design @ pull), logs - predicted
            by_logs += along
            by_design += (weights * residuals) @ pull.T - along @ fitted.T
            if index:
                by_exponent = 2 * along * residuals
                by_parameters = design.T @ by_exponent
                by_design += by_exponent @ passes[index - 1][2].T
            elif by_signal:
                by_logs += 2 * along * residuals
        return by_logs, by_design

    return parameters, pull_back


@cache
def _bessel_shortfall() -> Array:
    """(1 - I₁/I₀)(z + knee), on an even grid of z / (z + knee)."""
    from scipy.special import i0e, i1e

    position = (np.arange(_KNOTS) + 0.5) / _KNOTS
    z = _KNEE * position / (1 - position)
    return np.asarray((1 - i1e(z) / i0e(z)) * (z + _KNEE))


def _rician(design: Array, logs: Array, present: Array | None) -> tuple[Array, PullBack]:
    """The derivatives follow from the score being zero at the estimate."""
    from .fit import Fitter

    measured, used = np.exp(logs), 1 if present is None else present
    signals = measured if present is None else np.where(present, measured, np.nan)
    fitter = Fitter(_scheme_of(design), "dti", "ml")
    fit = fitter.solve(np.ascontiguousarray(signals.T), np.ones(logs.shape[1]))
    parameters = np.vstack([np.log(fit.s0), 1e3 * fit.elements.T]).astype(logs.dtype)
    parameters[:, fit.failed] = np.nan

    def pull_back(by_parameters: Array) -> tuple[Array, Array]:
        fitted = np.nan_to_num(parameters)
        signal = np.exp(design @ fitted)
        z = signal * measured
        knots = np.minimum((z / (z + _KNEE) * _KNOTS).astype(np.intp), _KNOTS - 1)
        shortfall = _bessel_shortfall().astype(z.dtype).take(knots) / (z + _KNEE)
        score = used * (signal * (signal - measured) + z * shortfall)
        coupling = used * z * z * shortfall * (2 - shortfall)
        curvature = np.where(fit.failed, 1, used * 2 * signal * signal - coupling).astype(z.dtype)
        pull = _Solver(design, curvature)(np.where(fit.failed, 0, by_parameters))
        along = design @ pull
        return along * coupling, -score @ pull.T - (curvature * along) @ fitted.T

    return parameters, pull_back


def _scheme_of(design: Array) -> Scheme:
    """The inverse of ``log_design``, up to each direction's sign."""
    outer = -design[:, [[1, 4, 5], [4, 2, 6], [5, 6, 3]]] * (0.5 + 0.5 * np.eye(3))
    longest = outer[np.arange(len(outer)), outer.diagonal(axis1=1, axis2=2).argmax(axis=1)]
    return Scheme(1e3 * np.abs(outer.trace(axis1=1, axis2=2)), unit(longest))


def fit_logs(
    design: Array, logs: Array, name: str, present: Array | None = None
) -> tuple[Array, PullBack]:
    """Parameters (7, samples) from log signals (volumes, samples), in units of the noise level.

    ``present`` marks the measurements to use. A fit that failed is NaN.
    """
    design = design.astype(logs.dtype)
    if name == "ml":
        return _rician(design, logs, present)
    return _log_linear(design, logs, name, present)
