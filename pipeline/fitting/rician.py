"""The Rician maximum-likelihood fit of a tensor, with its derivatives."""

from functools import cache

import numpy as np

from ..core.geometry import Array
from ..gradients.scheme import Scheme
from ..models.tensor import log_design
from .log_linear import FitGradient, NormalEquations, Solution

_KNEE, _KNOTS = 4.0, 2**14


@cache
def _bessel_shortfall() -> Array:
    """A table of (1 - I₁/I₀)(z + knee), on an even grid of z / (z + knee)."""
    from scipy.special import i0e, i1e

    position = (np.arange(_KNOTS) + 0.5) / _KNOTS
    z = _KNEE * position / (1 - position)
    return np.asarray((1 - i1e(z) / i0e(z)) * (z + _KNEE))


def fit_rician(scheme: Scheme, logs: Array, present: Array | None = None) -> Solution:
    """Fit log signals (volumes, voxels) in units of the noise level. A failed fit is NaN.

    The derivatives follow from the implicit function theorem: the score is zero at the estimate.
    """
    from .fit import Fitter

    design = log_design(scheme).astype(logs.dtype)
    measured = np.exp(logs)
    used = 1 if present is None else present
    signals = measured if present is None else np.where(present, measured, np.nan)
    fit = Fitter(scheme, "dti", "ml").solve(np.ascontiguousarray(signals.T), np.ones(logs.shape[1]))
    parameters = np.vstack([np.log(fit.s0), 1e3 * fit.elements.T]).astype(logs.dtype)
    parameters[:, fit.failed] = np.nan

    def pull_back(by_parameters: Array) -> FitGradient:
        fitted = np.nan_to_num(parameters)
        signal = np.exp(design @ fitted)
        z = signal * measured
        knots = np.minimum((z / (z + _KNEE) * _KNOTS).astype(np.intp), _KNOTS - 1)
        shortfall = _bessel_shortfall().astype(z.dtype).take(knots) / (z + _KNEE)
        score = used * (signal * (signal - measured) + z * shortfall)
        coupling = used * z * z * shortfall * (2 - shortfall)
        curvature = np.where(fit.failed, 1, used * 2 * signal * signal - coupling).astype(z.dtype)
        adjoint = NormalEquations(design, curvature).solve(np.where(fit.failed, 0, by_parameters))
        along = design @ adjoint
        return FitGradient(along * coupling, -score @ adjoint.T - (curvature * along) @ fitted.T)

    return Solution(parameters, pull_back)
