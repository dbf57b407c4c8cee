"""The full tensor (DTI) and the axisymmetric one (ADTI)."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..core.geometry import Array
from ..gradients.scheme import COLUMNS, ROWS, Scheme, TableGradient, quadratic_terms
from .base import Model, Response, eigenvalue_targets, identity_per_case

ELEMENT_AT = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def to_matrix(elements: Array) -> Array:
    """From (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz) to symmetric matrices."""
    return elements[..., ELEMENT_AT]


def weighting(bvals: Array, directions: Array) -> Array:
    """Rows that multiply a tensor's six elements to give log(S/S0) = -b gᵀ D g.

    Design, fitting and simulation all take the tensor's signal from here.
    """
    return -bvals[:, None] * quadratic_terms(directions)


def weighting_gradient(bvals: Array, directions: Array, by_rows: Array) -> TableGradient:
    """Turn a cost's gradient by the rows of ``weighting`` into its gradient by the table."""
    by_directions = -2 * bvals[:, None] * (to_matrix(by_rows) @ directions[:, :, None])[:, :, 0]
    return TableGradient(by_directions, (by_directions * directions).sum(axis=1) / 2)


def log_design(scheme: Scheme) -> Array:
    """The design matrix of a log-linear fit, for log S0 and the tensor in 1e-3 mm²/s."""
    rows = weighting(1e-3 * scheme.bvals, scheme.directions)
    return np.column_stack([np.ones(len(scheme)), rows])


def frame_products(frames: Array) -> Array:
    """The elements (..., 3, 6) of v vᵀ for each row v. Eigenvalues times these give the tensor."""
    return frames[..., ROWS] * frames[..., COLUMNS]


def axisymmetric_elements(axial: ArrayLike, radial: ArrayLike, axes: Array) -> Array:
    """The six elements of tensors that are symmetric about these axes (..., 3)."""
    along = np.asarray(axial)[..., None]
    across = np.asarray(radial)[..., None]
    return np.asarray((along - across) * frame_products(axes) + across * (ROWS == COLUMNS))


def tensor_signal(elements: Array, scheme: Scheme) -> Array:
    """S/S0 as (..., volumes), for tensors (..., 6) in mm²/s. A runaway fit does not overflow."""
    exponent = elements @ weighting(scheme.bvals, scheme.directions).T
    return np.asarray(np.exp(np.minimum(exponent, 20)))


class _TensorModel(Model):
    """log E = -b gᵀ D g, with D a function of the parameters."""

    @abstractmethod
    def _local(self) -> tuple[Array, Array]:
        """Eigenvalues (cases, 3), and dD/dparameter (cases, parameters, 6) in the fibre's frame."""

    @cached_property
    def _world(self) -> tuple[Array, Array]:
        eigenvalues, slopes = self._local()
        frames = self.tissues.frames
        tensors = (frames.mT * eigenvalues[:, None]) @ frames
        turned = frames.mT[:, None] @ to_matrix(slopes) @ frames[:, None]
        return tensors[:, ROWS, COLUMNS], np.ascontiguousarray(turned[..., ROWS, COLUMNS].mT)

    def respond(self, bvals: Array, directions: Array) -> Response:
        tensors, slopes = self._world
        terms = weighting(bvals, directions)

        def pull_back(by_log_signal: Array, by_jacobian: Array) -> Array:
            by_terms = by_log_signal.T @ tensors + (by_jacobian @ slopes.mT).sum(axis=0)
            return weighting_gradient(bvals, directions, by_terms).by_directions

        return Response(tensors @ terms.T, terms @ slopes, pull_back)


class AxisymmetricTensor(_TensorModel):
    """Parameters: D∥, D⊥, and small rotations of the fibre towards each tangent."""

    def _local(self) -> tuple[Array, Array]:
        axial, radial = self.tissues.axial, self.tissues.radial
        slopes = np.zeros((len(axial), 4, 6))
        slopes[:, 0, 2] = slopes[:, 1, 0] = slopes[:, 1, 1] = 1
        slopes[:, 2, 4] = slopes[:, 3, 5] = axial - radial
        return np.column_stack([radial, radial, axial]), slopes

    def derivatives(self) -> dict[str, Array]:
        eigenvalues, slopes = self._local()
        identity = identity_per_case(len(slopes), 4)
        frobenius = np.sqrt(slopes**2 @ [1, 1, 1, 2, 2, 2])
        return {
            **eigenvalue_targets(eigenvalues, slopes[:, :, :3]),
            "all": identity,
            "diffusivities": identity[:, :, :2],
            "orientation": identity[:, :, 2:],
            "error": identity * frobenius[:, None],
        }


class FullTensor(_TensorModel):
    """Parameters: the six elements in the fibre's frame, regular even at equal eigenvalues."""

    def _local(self) -> tuple[Array, Array]:
        return self.tissues.eigenvalues, identity_per_case(len(self.tissues), 6)

    def derivatives(self) -> dict[str, Array]:
        eigenvalues, identity = self._local()
        targets = eigenvalue_targets(eigenvalues, identity[:, :, :3])
        # Two equal eigenvalues have no separate derivatives: only their mean can be a target.
        distinct = np.all(np.abs(eigenvalues[:, 0] - eigenvalues[:, 1]) > 1e-12)
        pair = np.concatenate([targets["axial"], targets["radial"]], axis=2)
        gaps = eigenvalues[:, 2:] - eigenvalues[:, :2]
        return {
            **targets,
            "all": identity,
            "tensor": identity,
            "diffusivities": identity[:, :, :3] if distinct else pair,
            "orientation": identity[:, :, 4:] / gaps[:, None],
            "error": identity * np.sqrt([1, 1, 1, 2, 2, 2]),
        }
