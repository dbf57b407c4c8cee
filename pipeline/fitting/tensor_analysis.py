"""The full-tensor fits that studies use: our copies with derivatives, and DIPY itself."""

from typing import Any

import numpy as np

from ..core.analyses import CLS, TENSOR
from ..core.geometry import Array
from ..core.quantities import Quantity
from ..gradients.scheme import Scheme, fits_tensor
from ..models.magnitude import NoiseDistribution
from ..models.tensor import log_design, weighting_gradient
from .analysis import (
    Analysis,
    DifferentiableAnalysis,
    Fitted,
    Linearised,
    Prediction,
    SignalGradient,
)
from .log_linear import fit_logs
from .rician import fit_rician
from .tensor_metrics import TensorMetrics, Values

_GAUSSIAN_LOG_SNR = 3.0


def log_signals(signals: Array) -> Array:
    return np.log(np.maximum(signals, 1e-6))


class TensorAnalysis(DifferentiableAnalysis):
    """The full tensor, as DIPY, FSL or MRtrix fit it, or by one of our own fits."""

    kind = TENSOR
    quantities = TENSOR.quantities

    def can_fit(self, scheme: Scheme) -> bool:
        return scheme.b0_count > 0 and fits_tensor(scheme.directions[scheme.weighted])

    def design_matrix(self, scheme: Scheme) -> Array:
        return log_design(scheme)

    def differentiate(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Fitted:
        logs = log_signals(signals)
        if self.name == "ml":
            # Far above the noise level, the Rician fit is that of least squares.
            raised = logs + _GAUSSIAN_LOG_SNR if self.real_valued else logs
            solution = fit_rician(scheme, raised, present)
        else:
            solution = fit_logs(log_design(scheme), logs, self.name, present)
        metrics = TensorMetrics(solution.parameters[1:], fibres, self.name)

        def pull_back(by_values: Values) -> SignalGradient:
            by_parameters = np.zeros_like(solution.parameters)
            by_parameters[1:] = metrics.pull_back(by_values)
            by_logs, by_design = solution.pull_back(np.nan_to_num(by_parameters, copy=False))
            by_table = weighting_gradient(1e-3 * scheme.bvals, scheme.directions, by_design[:, 1:])
            return SignalGradient(by_logs, by_table)

        return Fitted(metrics.values(), pull_back)

    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        if self.name != CLS:
            return super().linearise(signals, scheme, fibres, present)
        fit = self.fit_magnitudes(log_design(scheme), signals, present)
        metrics = TensorMetrics(fit.parameters[1:], fibres, self.name)

        def pull_back(by_values: Values) -> Array:
            return fit.by_logs(np.pad(metrics.pull_back(by_values), ((1, 0), (0, 0))))

        return Linearised(metrics.values(), pull_back)

    def fit_signal(
        self, signals: Array, scheme: Scheme, noise: NoiseDistribution | None = None
    ) -> Prediction:
        from .fit import fit_scheme, predict_signals  # loading Numba takes a second

        if noise is None:
            fit = fit_scheme(signals, scheme, "dti", "nls", threads=1)
        else:
            fit = fit_scheme(signals, scheme, "dti", noise.estimator, 1.0, threads=1, noise=noise)
        return lambda table: predict_signals(fit, table)

    def real_program(self) -> Analysis | None:
        return DipyTensor() if self.name == "dipy" else None


class DipyTensor(Analysis):
    """DIPY's own ``TensorModel``. It is twenty times slower than our copy."""

    quantities: tuple[Quantity, ...] = TENSOR.quantities
    voxels = 4000

    def __init__(self) -> None:
        from dipy import __version__ as version

        self.name = f"DIPY {version}"

    def _fit_model(self, table: Any, signals: Array) -> Any:
        from dipy.reconst.dti import TensorModel

        return TensorModel(table, fit_method="WLS").fit(signals)

    def _values(self, fit: Any) -> Values:
        return {"fa": fit.fa, "md": fit.md, "axial": fit.ad, "radial": fit.rd}

    def fit(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Values:
        from dipy.core.gradients import gradient_table

        threshold = scheme.b0_threshold
        table = gradient_table(scheme.bvals, bvecs=scheme.directions, b0_threshold=threshold)
        fit = self._fit_model(table, signals.T.astype(float))
        cosines = (fit.evecs[:, :, 0] * fibres.T).sum(axis=1)
        return {**self._values(fit), "angle": 1 - cosines**2}
