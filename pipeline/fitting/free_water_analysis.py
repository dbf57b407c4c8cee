"""The free-water tensor model (Hoy et al. 2014): our copy of DIPY's fit, and DIPY itself.

    S = S0 [(1 - w) exp(-b gᵀ D g) + w exp(-b D_free)]

The tensor's quantities are those of the tissue, without the free water w.
"""

from typing import Any

import numpy as np

from ..core.analyses import CLS, FREE_WATER
from ..core.geometry import Array
from ..gradients.scheme import Scheme, fits_tensor
from ..models.magnitude import NoiseDistribution
from ..models.tensor import log_design
from .analysis import (
    Analysis,
    BuiltInAnalysis,
    Linearised,
    Prediction,
)
from .log_linear import NormalEquations, fit_logs
from .tensor_analysis import DipyTensor
from .tensor_metrics import TensorMetrics, Values

_FREE, _ALL_WATER = 3.0, 2.7  # µm²/ms; from the second MD up, DIPY takes a voxel for pure water
_ROUNDS, _FIRST_SHARE, _LARGEST_SHARE = 7, 0.15, 0.98


class _LeastSquares:
    """Fits S = T + a F to signals (volumes, voxels), where a ≥ 0.

    T is the tissue's signal, whose logarithm is linear in ``tissue``, and F that of free water.
    With a ``noise``, it is the expected magnitude of S that is fitted to them.
    """

    def __init__(
        self,
        signals: Array,
        scheme: Scheme,
        present: Array | None,
        noise: NoiseDistribution | None = None,
    ) -> None:
        self.noise = noise
        self.design = log_design(scheme).astype(signals.dtype)
        self.free = np.exp(-1e-3 * _FREE * scheme.bvals).astype(signals.dtype)[:, None]
        self.used = np.ones_like(signals) if present is None else present.astype(signals.dtype)
        plain = fit_logs(self.design, np.log(np.maximum(signals, 1e-3)), "dipy", present).parameters
        self.is_water = plain[1:4].mean(axis=0) > _ALL_WATER
        self.water = _FIRST_SHARE * np.exp(np.minimum(plain[0], 20))
        rest = np.maximum(signals - self.water * self.free, 0.2 * np.abs(signals) + 1e-3)
        self.tissue = fit_logs(self.design, np.log(rest), "dipy", present).parameters
        for _ in range(_ROUNDS if noise is None else 2 * _ROUNDS):  # a floor shortens each step
            self._step(signals)

    def _linearised(self) -> tuple[Array, NormalEquations, Array, Array]:
        """T, its normal equations, how its parameters mimic F, and the part of F that they miss."""
        own = np.exp(np.clip(self.design @ self.tissue, -20, 20))
        normal = NormalEquations(self.design, self.used * own * own + np.float32(1e-4))
        mimic = normal.solve(self.design.T @ (self.used * own * self.free))
        return own, normal, mimic, self.used * (self.free - own * (self.design @ mimic))

    def _step(self, signals: Array) -> None:
        """Gauss-Newton. The water's step comes first, so that it can be held within its limits."""
        own, normal, mimic, missed = self._linearised()
        expected = own + self.water * self.free
        if self.noise is not None:
            expected = self.noise.mean(expected).astype(own.dtype)
        residuals = self.used * (signals - expected)
        total = self.water + np.exp(np.minimum(self.tissue[0], 20))
        step = (missed * residuals).sum(axis=0) / ((missed * missed).sum(axis=0) + 1e-6)
        step = np.clip(
            step,
            np.maximum(-self.water, -0.25 * total),
            0.3 * (_LARGEST_SHARE * total - self.water),
        )
        move = normal.solve(self.design.T @ (own * residuals)) - step * mimic
        self.water = self.water + step
        self.tissue = self.tissue + np.clip(move, -1, 1)

    @property
    def share(self) -> Array:
        return np.asarray(self.water / (self.water + np.exp(np.minimum(self.tissue[0], 20))))

    def by_signals(self, by_tensor: Array, by_share: Array) -> Array:
        """From a gradient by the tensor and by w to one by the signals, to first order."""
        own, normal, mimic, missed = self._linearised()
        share = self.share
        by_tissue = np.vstack([-by_share * share * (1 - share), by_tensor]).astype(own.dtype)
        by_water = by_share * (1 - share) ** 2 / np.exp(np.clip(self.tissue[0], -20, 20))
        by_water = (by_water - (by_tissue * mimic).sum(axis=0)) * (self.water > 0)
        through_water = missed * by_water / ((missed * missed).sum(axis=0) + 1e-6)
        return np.asarray(self.used * own * (self.design @ normal.solve(by_tissue)) + through_water)


class FreeWaterAnalysis(BuiltInAnalysis):
    """Nonlinear least squares, as in DIPY's ``FreeWaterTensorModel``, or conditional ones."""

    kind = FREE_WATER
    quantities = FREE_WATER.quantities
    batch_size = 1000

    def batches_for(self, voxels: int) -> tuple[int, int]:
        return max(voxels // (3 * self.batch_size), 2), self.batch_size

    def can_fit(self, scheme: Scheme) -> bool:
        shells = scheme.shell_values()
        several = scheme.b0_count > 0 and len(shells) > 1 and shells[-1] > 1.2 * shells[0]
        return several and fits_tensor(scheme.directions[scheme.weighted])

    def design_matrix(self, scheme: Scheme) -> Array:
        """The last column is free water's share of a typical signal."""
        return np.column_stack([log_design(scheme), np.exp(-2.2e-3 * scheme.bvals)])

    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        fit = _LeastSquares(signals, scheme, present, self.noise if self.name == CLS else None)
        metrics = TensorMetrics(fit.tissue[1:] * ~fit.is_water, fibres, self.name)

        def pull_back(by_values: Values) -> Array:
            by_signals = fit.by_signals(
                np.nan_to_num(metrics.pull_back(by_values)), by_values["fw"]
            )
            return np.asarray(by_signals * signals * ~fit.is_water)

        values = metrics.values() | {"fw": np.where(fit.is_water, 1.0, fit.share)}
        return Linearised(values, pull_back)

    def fit_signal(
        self, signals: Array, scheme: Scheme, noise: NoiseDistribution | None = None
    ) -> Prediction:
        present = np.isfinite(signals.T)
        measured = np.nan_to_num(signals.T).astype(float)
        if noise is not None:
            measured = np.sqrt(np.maximum(measured**2 - (noise.added_power - 1), 0.05))
        scale = np.maximum(measured.max(axis=0), 1e-30) / 30
        fit = _LeastSquares(measured / scale, scheme, present)

        def predict(table: Scheme) -> Array:
            tissue = np.exp(np.minimum(log_design(table) @ fit.tissue, 5))
            return np.asarray(
                (scale * (tissue + fit.water * np.exp(-1e-3 * _FREE * table.bvals)[:, None])).T
            )

        return predict

    def real_program(self) -> Analysis | None:
        return DipyFreeWater()


class DipyFreeWater(DipyTensor):
    """DIPY's own ``FreeWaterTensorModel``, which fits one voxel at a time."""

    quantities = FREE_WATER.quantities
    voxels = 1000

    def _fit_model(self, table: Any, signals: Array) -> Any:
        from dipy.reconst.fwdti import FreeWaterTensorModel

        return FreeWaterTensorModel(table).fit(signals)

    def _values(self, fit: Any) -> Values:
        return super()._values(fit) | {"fw": fit.f}
