"""The aligned fit: S0 and two diffusivities in each voxel, along an axis that its slice shares.

It is the axisymmetric model of Majumdar (2011), with the orientation pooled as by Wheeler-Kingshott
and Cercignani (2009).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.analyses import ALIGNED
from ..core.geometry import Array
from ..gradients.scheme import Scheme
from ..models.magnitude import NoiseDistribution
from .analysis import BuiltInAnalysis, Linearised, Prediction, SlabMeans
from .shared_axis import bend_shape, shared_axes, shared_bend
from .tensor_analysis import TensorAnalysis, log_signals
from .tensor_metrics import Values


class _Pass:
    """A weighted fit of log S = p0 - b p1 - q p2, where q = b c² differs from voxel to voxel.

    Arrays are (volumes, voxels), and b is a column.
    """

    def __init__(self, b: Array, q: Array, logs: Array, weights: Array) -> None:
        self.b, self.q, self.weights = b, q, weights
        normal = np.array([self.projected(weights * column) for column in (1, -b, -q)], dtype=float)
        normal += (1e-9 * normal[0, 0] + 1e-20) * np.eye(3)[..., None]
        self.inverse = np.linalg.inv(normal.T).T
        self.parameters = self._solve(self.projected(weights * logs))
        self.predicted = self._expanded(self.parameters)
        self.residuals = logs - self.predicted

    def projected(self, values: Array) -> Array:
        along = np.einsum("vn,vn->n", self.q, values)
        return np.array([values.sum(axis=0), -self.b[:, 0] @ values, -along])

    def _expanded(self, parameters: Array) -> Array:
        return np.asarray(parameters[0] - self.b * parameters[1] - self.q * parameters[2])

    def _solve(self, right: Array) -> Array:
        return np.asarray(np.einsum("ijn,jn->in", self.inverse, right), dtype=self.q.dtype)

    def pull_back(self, by_parameters: Array) -> Array:
        """The gradient by the log signals, at fixed weights."""
        return np.asarray(self.weights * self._expanded(self._solve(by_parameters)))


def _anisotropy(axial: Array, radial: Array) -> tuple[Array, Array]:
    """The FA and the norm of an axisymmetric tensor."""
    norm = np.sqrt(axial**2 + 2 * radial**2 + 1e-30)
    return np.abs(axial - radial) / norm, norm


def _by_diffusivities(axial: Array, radial: Array, by_values: Values) -> tuple[Array, Array]:
    """Take a gradient by FA, MD and the diffusivities back to those two, in µm²/ms."""
    fa, norm = _anisotropy(axial, radial)
    by_fa, sign = by_values["fa"] / norm, np.sign(axial - radial)
    by_axial = by_fa * (sign - fa * axial / norm)
    by_axial += 1e-3 * (by_values["axial"] + by_values["md"] / 3)
    by_radial = by_fa * (-sign - 2 * fa * radial / norm)
    by_radial += 1e-3 * (by_values["radial"] + 2 * by_values["md"] / 3)
    return np.where(axial > 0, by_axial, 0), np.where(radial > 0, by_radial, 0)


@dataclass(frozen=True)
class AlignedAnalysis(BuiltInAnalysis):
    """Weighted log-linear least squares, with DIPY's weights. ``fibres`` are the shared axes."""

    bend: float = 0.0  # see ``shared_bend``

    kind = ALIGNED
    quantities = ALIGNED.quantities

    def can_fit(self, scheme: Scheme) -> bool:
        """Each slab's axis is that of a full tensor."""
        return self.for_reference().can_fit(scheme)

    def design_matrix(self, scheme: Scheme) -> Array:
        return self.for_reference().design_matrix(scheme)

    def fit_signal(
        self, signals: Array, scheme: Scheme, noise: NoiseDistribution | None = None
    ) -> Prediction:
        return self.for_reference().fit_signal(signals, scheme, noise)

    def for_reference(self) -> TensorAnalysis:
        return TensorAnalysis(self.name, self.real_valued)

    def pooled(self, slabs: SlabMeans, scheme: Scheme) -> tuple[Self, Array]:
        axes = shared_axes(slabs.squares, scheme, self.noise)
        return replace(self, bend=shared_bend(slabs.logs, scheme, axes)), axes

    def with_bend(self, bend: float) -> Self:
        return replace(self, bend=bend)

    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        logs = log_signals(signals)
        b = (1e-3 * scheme.bvals[:, None]).astype(logs.dtype)
        cosines = (scheme.directions @ fibres).astype(logs.dtype)
        q = b * cosines**2
        used = np.ones_like(logs) if present is None else present.astype(logs.dtype)
        logs -= self.bend * bend_shape(b, cosines**2)
        first = _Pass(b, q, logs, used)
        second = _Pass(b, q, logs, used * np.exp(2 * np.minimum(first.predicted, 25)))
        _, across, excess = second.parameters.astype(float)
        axial, radial = np.maximum(across + excess, 0), np.maximum(across, 0)

        def pull_back(by_values: Values) -> Array:
            by_axial, by_radial = _by_diffusivities(axial, radial, by_values)
            by_logs = second.pull_back(
                np.array([np.zeros_like(by_axial), by_axial + by_radial, by_axial])
            )
            # The first pass acts through the weights of the second.
            by_predicted = 2 * by_logs * second.residuals
            return np.asarray(by_logs + first.pull_back(first.projected(by_predicted)))

        fa, md = _anisotropy(axial, radial)[0], (axial + 2 * radial) / 3
        values = {"fa": fa, "md": 1e-3 * md, "axial": 1e-3 * axial, "radial": 1e-3 * radial}
        return Linearised(values, pull_back)
