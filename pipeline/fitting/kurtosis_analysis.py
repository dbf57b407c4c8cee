"""The kurtosis fit that studies use: our copy of DIPY's with derivatives, and DIPY itself."""

from typing import Any, NamedTuple

import numpy as np

from ..core.analyses import CLS, KURTOSES, KURTOSIS
from ..core.geometry import Array, spiral_cap, unit
from ..gradients.scheme import Scheme
from ..models.kurtosis import (
    TENSOR_PARAMETERS,
    kurtosis_condition,
    kurtosis_design,
    kurtosis_design_gradient,
)
from ..models.magnitude import NoiseDistribution
from .analysis import (
    Analysis,
    DifferentiableAnalysis,
    Fitted,
    Linearised,
    Prediction,
    SignalGradient,
)
from .kurtosis_metrics import KurtosisMetrics
from .log_linear import NormalEquations, Solution, fit_logs
from .tensor_analysis import DipyTensor, log_signals
from .tensor_metrics import TensorMetrics, Values

_WORST_CONDITION = 100.0
_LEAST_SQUARES_ROUNDS = 5


def _whitening(design: Array) -> Array:
    """The change of parameters that makes the columns orthogonal, as single precision needs."""
    normal = design.T @ design / len(design)
    return np.linalg.inv(np.linalg.cholesky(normal + 1e-12 * np.eye(len(normal)))).T


class _Solved(NamedTuple):
    """A fit in whitened parameters."""

    whitening: Array
    solution: Solution


def _solve(signals: Array, scheme: Scheme, program: str, present: Array | None) -> _Solved:
    design = kurtosis_design(scheme)
    whitening = _whitening(design)
    return _Solved(whitening, fit_logs(design @ whitening, log_signals(signals), program, present))


class _Metrics:
    """The quantities of the diffusion and fourth-order tensors that whitened parameters give."""

    def __init__(self, whitening: Array, whitened: Array, fibres: Array, program: str) -> None:
        _, elements, quartic = np.split(whitening @ whitened, [1, TENSOR_PARAMETERS])
        self.whitening = whitening
        self.tensor = TensorMetrics(elements, fibres, program)
        self.kurtosis = KurtosisMetrics(elements, quartic)

    def values(self) -> Values:
        return self.tensor.values() | self.kurtosis.values()

    def pull_back(self, by_values: Values) -> Array:
        """Turn a cost's gradient by the values into its gradient by the whitened parameters."""
        by_parameters = self.kurtosis.pull_back(by_values)
        by_parameters[:6] += self.tensor.pull_back(by_values)
        return np.asarray(self.whitening[1:].T @ np.nan_to_num(by_parameters))


class KurtosisAnalysis(DifferentiableAnalysis):
    """The weighted log-linear fit of DIPY's ``DiffusionKurtosisModel``, or that model by cls."""

    kind = KURTOSIS
    quantities = KURTOSIS.quantities
    batch_size = 1000  # DIPY fits a whole batch again, and is slow at kurtosis

    def first_draft(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Two even layers, because kurtosis needs two b-values in every direction."""
        high = round(0.4 * count)
        directions = np.vstack([spiral_cap(high), spiral_cap(count - high)])
        directions = unit(directions + rng.normal(0, 0.02, (count, 3)))
        return directions, np.where(np.arange(count) < high, 1, 0.45 - 0.25 * directions[:, 2] ** 2)

    def can_fit(self, scheme: Scheme) -> bool:
        several = scheme.b0_count > 0 and len(scheme.shells()) > 1
        return several and kurtosis_condition(scheme) < _WORST_CONDITION

    def design_matrix(self, scheme: Scheme) -> Array:
        return kurtosis_design(scheme)

    def differentiate(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Fitted:
        whitening, solution = _solve(signals, scheme, self.name, present)
        metrics = _Metrics(whitening, solution.parameters, fibres, self.name)

        def pull_back(by_values: Values) -> SignalGradient:
            by_whitened = metrics.pull_back(by_values)
            by_logs, by_design = solution.pull_back(by_whitened.astype(signals.dtype))
            by_table = kurtosis_design_gradient(scheme, by_design @ whitening.T)
            return SignalGradient(by_logs, by_table)

        return Fitted(metrics.values(), pull_back)

    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        if self.name != CLS:
            return super().linearise(signals, scheme, fibres, present)
        design = kurtosis_design(scheme)
        whitening = _whitening(design)
        fit = self.fit_magnitudes(design @ whitening, signals, present)
        metrics = _Metrics(whitening, fit.parameters, fibres, self.name)
        return Linearised(metrics.values(), lambda by: fit.by_logs(metrics.pull_back(by)))

    def fit_signal(
        self, signals: Array, scheme: Scheme, noise: NoiseDistribution | None = None
    ) -> Prediction:
        whitening = _whitening(kurtosis_design(scheme))
        present = np.isfinite(signals.T)
        design = kurtosis_design(scheme) @ whitening
        measured = np.nan_to_num(signals.T)
        scale = np.maximum(measured.max(axis=0), 1e-30)
        measured = measured / scale
        # A mean magnitude is close to √(signal² + floor²).
        floor = (0 if noise is None else noise.mean(np.zeros(()))) / scale
        logs = np.log(np.maximum(measured, 0.01))
        parameters = fit_logs(design, logs, "dipy", present).parameters
        for _ in range(_LEAST_SQUARES_ROUNDS):  # Gauss-Newton, in steps of limited size
            clean = np.exp(np.clip(design @ parameters, -7, 1))
            expected = np.hypot(clean, floor)
            slopes = clean * clean / expected
            steps = np.clip((measured - expected) / slopes, -2, 2)
            weights = present * slopes**2
            parameters += NormalEquations(design, weights + 1e-7).solve(
                design.T @ (weights * steps)
            )

        def predict(table: Scheme) -> Array:
            logs = np.minimum(kurtosis_design(table) @ whitening @ parameters, 1)
            return np.asarray((scale * np.exp(logs)).T)

        return predict

    def real_program(self) -> Analysis | None:
        return DipyKurtosis()

    def other_definitions(self) -> Analysis:
        return _DirectionalMean()


class _DirectionalMean(Analysis):
    """What most of DIPY's users call mean kurtosis."""

    name = "DIPY's mk()"
    quantities = KURTOSES[:1]

    def fit(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Values:
        whitening, solution = _solve(signals, scheme, "dipy", present)
        metrics = _Metrics(whitening, solution.parameters, fibres, "dipy")
        return {"mk": metrics.kurtosis.directional_mean()}


class DipyKurtosis(DipyTensor):
    """DIPY's own ``DiffusionKurtosisModel``, which fits one voxel at a time."""

    quantities = KURTOSIS.quantities
    voxels = 1000

    def _fit_model(self, table: Any, signals: Array) -> Any:
        from dipy.reconst.dki import DiffusionKurtosisModel

        return DiffusionKurtosisModel(table, fit_method="WLS").fit(signals)

    def _values(self, fit: Any) -> Values:
        return super()._values(fit) | {"mk": fit.mkt(), "ak": fit.ak(), "rk": fit.rk()}
