"""The default fit of a cord, a nerve or a muscle, whose voxels share the shape of their anisotropy.

Sorting a tensor's eigenvalues turns noise into FA, most of all where disease has lowered it. Here a
voxel takes a traceless tensor U of unit norm from its neighbours, and fits only three numbers:

    log S = log S0 - b MD - b A gᵀ U g

The amount A has a sign, so that isotropic tissue averages to an FA of zero.
"""

from typing import Self

import numpy as np

from ..core.analyses import ALIGNED, TENSOR
from ..core.geometry import Array, frame_of
from ..core.quantities import TENSOR_MEASURES
from ..gradients.scheme import COLUMNS, ROWS, Scheme
from ..models.magnitude import NoiseDistribution
from ..models.tensor import frame_products, log_design, to_matrix
from .analysis import BuiltInAnalysis, Linearised, Prediction, SlabMeans
from .shared_axis import fit_powers, shared_axes
from .tensor_analysis import TensorAnalysis
from .tensor_metrics import Values, eigenvalues_of

_IDENTITY = 1.0 * (ROWS == COLUMNS)


def _as_shapes(elements: Array) -> Array:
    """Tensors (voxels, 6) without their trace and at unit norm, as (6, voxels)."""
    traceless = elements - elements[:, :3].mean(axis=1, keepdims=True) * _IDENTITY
    norms = np.linalg.norm(to_matrix(traceless), axis=(1, 2))
    return np.asarray(traceless.T / np.maximum(norms, 1e-12))


class ShapeAnalysis(BuiltInAnalysis):
    """Conditional least squares, with shapes from a full tensor of the neighbours' signals.

    Its ``fibres`` are shapes (6, voxels), or the axes (3, voxels) of axisymmetric ones.
    """

    kind = TENSOR
    quantities = TENSOR_MEASURES

    def can_fit(self, scheme: Scheme) -> bool:
        return TensorAnalysis().can_fit(scheme)

    def design_matrix(self, scheme: Scheme) -> Array:
        return log_design(scheme)

    def fit_signal(
        self, signals: Array, scheme: Scheme, noise: NoiseDistribution | None = None
    ) -> Prediction:
        return TensorAnalysis().fit_signal(signals, scheme, noise)

    def shapes(self, powers: Array, scheme: Scheme, axes: Array | None) -> Array:
        if axes is None:
            return _as_shapes(fit_powers(log_design(scheme)[None], powers.T, self.noise)[:, 1:])
        # The tensors that have this axis: its two radial diffusivities are free to differ.
        frames = frame_of(axes.T)
        diagonal = (frames[:, :1] + frames[:, 1:2]) / np.sqrt(2)
        basis = frame_products(np.concatenate([frames, diagonal], axis=1))
        design = np.ones((len(basis), len(scheme), 5))
        design[..., 1:] = log_design(scheme)[:, 1:] @ basis.mT
        amounts = fit_powers(design, powers.T, self.noise)[:, 1:]
        return _as_shapes(np.einsum("nk,nke->ne", amounts, basis))

    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        shapes = fibres if len(fibres) == 6 else _as_shapes(frame_products(fibres.T))
        shared = np.column_stack([np.ones(len(scheme)), -1e-3 * scheme.bvals])
        own = log_design(scheme)[:, 1:] @ shapes
        fit = self.fit_magnitudes(shared, signals, present, own)
        _, md, amount = fit.parameters
        along = eigenvalues_of(np.moveaxis(to_matrix(shapes.T), 0, -1))[0]
        norm = np.sqrt(3 * md**2 + amount**2 + 1e-30)

        def pull_back(by_values: Values) -> Array:
            by_fa = by_values["fa"] * np.sqrt(1.5) * 3 * md / norm**3
            by_md = 1e-3 * (by_values["md"] + by_values["axial"] + by_values["radial"])
            by_amount = 1e-3 * along * (by_values["axial"] - by_values["radial"] / 2)
            by_parameters = [np.zeros_like(md), by_md - by_fa * amount, by_amount + by_fa * md]
            return fit.by_logs(np.array(by_parameters))

        values = {
            "fa": np.sqrt(1.5) * amount / norm,
            "md": 1e-3 * md,
            "axial": 1e-3 * (md + along * amount),
            "radial": 1e-3 * (md - along * amount / 2),
        }
        return Linearised(values, pull_back)


class AlignedShapeAnalysis(ShapeAnalysis):
    """The same fit for a kit's rings, which show a tilt poorly. A shape keeps its slab's axis."""

    kind = ALIGNED

    def pooled(self, slabs: SlabMeans, scheme: Scheme) -> tuple[Self, Array]:
        return self, shared_axes(slabs.squares, scheme, self.noise)

    def with_bend(self, bend: float) -> Self:
        """On a tilted ring a bend looks like unequal radial diffusivities, which a shape has."""
        return self

    def for_reference(self) -> Self:
        return self
