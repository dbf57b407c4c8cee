"""FA, MD, the two diffusivities and the angle of fitted tensors, with their derivatives.

Voxels lie on the last axis. Tensors come in as (6, voxels), in 1e-3 mm²/s.
"""

import numpy as np

from ..core.geometry import Array
from ..gradients.scheme import COLUMNS, ROWS
from ..models.tensor import ELEMENT_AT

Values = dict[str, Array]
_SMALLEST_GAP = 1e-5  # between eigenvalues; the angle's derivative divides by it


def eigenvalues_of(tensors: Array) -> Array:
    """The eigenvalues of tensors (3, 3, voxels), descending, by the trigonometric formula."""
    mean = (tensors[0, 0] + tensors[1, 1] + tensors[2, 2]) / 3
    xx, yy, zz = tensors[0, 0] - mean, tensors[1, 1] - mean, tensors[2, 2] - mean
    xy, xz, yz = tensors[0, 1], tensors[0, 2], tensors[1, 2]
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    cosine = np.cos(np.arccos(np.clip(determinant / (2 * spread * spread**2 + 1e-300), -1, 1)) / 3)
    top = 2 * spread * cosine
    gap = spread * np.sqrt(3 * np.maximum(1 - cosine * cosine, 0))
    return np.asarray(mean + np.array([top, gap - top / 2, -gap - top / 2]))


def _times(tensors: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("ijn,jn->in", tensors, vectors))


def gradient_by_elements(by_matrix: Array) -> Array:
    """From a gradient by the nine entries of a symmetric matrix to one by its six elements."""
    gradient = by_matrix[ROWS, COLUMNS]
    gradient[3:] += by_matrix[COLUMNS[3:], ROWS[3:]]
    return np.asarray(gradient)


class TensorMetrics:
    """What a program reports of its fitted tensors. ``fibres`` (3, voxels) are the true axes.

    DIPY alone sets negative eigenvalues to zero. FSL and MRtrix let FA pass 1; our own fits cap it.
    """

    def __init__(self, elements: Array, fibres: Array, program: str) -> None:
        self.tensors = elements.astype(float)[ELEMENT_AT]
        self.fibres = fibres
        self.raw = first, second, third = eigenvalues_of(self.tensors)
        self.clips = program == "dipy"
        self.eigenvalues = values = np.maximum(self.raw, 0) if self.clips else self.raw
        self.mean = values.mean(axis=0)
        self.norm = (values * values).sum(axis=0) + 1e-30
        self.fa = np.sqrt(1.5 * ((values - self.mean) ** 2).sum(axis=0) / self.norm)
        self.capped = (self.fa > 1) & (program in ("ml", "cls"))
        self.near, self.far = (np.maximum(first - each, _SMALLEST_GAP) for each in (second, third))
        # Sylvester's formula: (D - λ₂)(D - λ₃) projects onto the principal axis.
        partial = _times(self.tensors, fibres) - third * fibres
        self.along = (_times(self.tensors, partial) - second * partial) / (self.near * self.far)

    def values(self) -> Values:
        """By the quantity's name, with diffusivities in mm²/s."""
        first, second, third = 1e-3 * self.eigenvalues
        return {
            "fa": np.where(self.capped, 1, self.fa),
            "md": 1e-3 * self.mean,
            "axial": first,
            "radial": (second + third) / 2,
            "angle": np.clip(1 - (self.along * self.fibres).sum(axis=0), 0, 1),
        }

    def _eigenvalue_slopes(self, by_values: Values) -> Array:
        by_fa = by_values["fa"] * ~self.capped / (np.maximum(self.fa, 1e-6) * self.norm)
        slopes = by_fa * (1.5 * (self.eigenvalues - self.mean) - self.fa**2 * self.eigenvalues)
        slopes += 1e-3 / 3 * by_values["md"]
        slopes[0] += 1e-3 * by_values["axial"]
        slopes[1:] += 1e-3 / 2 * by_values["radial"]
        return np.asarray(slopes * (self.raw > 0) if self.clips else slopes)

    def pull_back(self, by_values: Values) -> Array:
        """Turn a cost's gradient by the values into its gradient by the tensors' elements."""
        tensors, (first, second, third) = self.tensors, self.raw
        slopes = self._eigenvalue_slopes(by_values)
        # The gradient is the polynomial in D that takes each eigenvalue to its slope (Newton form).
        linear = (slopes[1] - slopes[2]) / np.maximum(second - third, 1e-9)
        quadratic = ((slopes[0] - slopes[1]) / self.near - linear) / self.far
        gradient = quadratic * np.einsum("ijn,jkn->ikn", tensors, tensors)
        gradient += (linear - quadratic * (second + third)) * tensors
        gradient[range(3), range(3)] += slopes[2] - linear * third + quadratic * second * third
        # First-order perturbation of the principal axis.
        across = self.fibres - self.along
        turn = (first - second - third) * across + _times(tensors, across)
        gradient -= 2 * by_values["angle"] / (self.near * self.far) * turn[:, None] * self.along
        return gradient_by_elements(gradient)
