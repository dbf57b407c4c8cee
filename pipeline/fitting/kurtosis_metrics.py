"""Mean, axial and radial kurtosis as DIPY reports them, with their derivatives.

Mean kurtosis is DIPY's ``mkt()``, that of the tensor (Hansen et al. 2013). Axial and radial
kurtosis are those of Tabesh et al. (2011); the radial one is the mean across the fibre.
"""

import numpy as np

from ..core.geometry import Array
from ..gradients.scheme import COLUMNS, ROWS
from ..models.kurtosis import QUARTIC_AT
from ..models.tensor import to_matrix
from .tensor_metrics import Values, gradient_by_elements

_LOWEST, _HIGHEST = -3 / 7, 10.0  # DIPY's limits
_SMALLEST_EIGENVALUE = 2e-4  # in 1e-3 mm²/s; below it, DIPY gives no axial or radial kurtosis
_SMALLEST_GAP = 1e-3
# The pairs of eigenvectors, in the order of a tensor's six elements.
_11, _22, _33, _12, _13, _23 = range(6)
_TO_ELEMENTS = np.eye(15)[QUARTIC_AT.ravel()]


def _pair_products(axes: Array) -> Array:
    """For each pair of eigenvectors u and v, the terms that multiply a tensor to give uᵀ D v."""
    first, second = axes[:, ROWS], axes[:, COLUMNS]
    products = first[..., ROWS] * second[..., COLUMNS]
    products[..., 3:] += first[..., COLUMNS[3:]] * second[..., ROWS[3:]]
    return products


def _own_weight(a: Array, c: Array) -> tuple[Array, Array, Array]:
    """The weight of X₂₂₂₂ in radial kurtosis, and its derivatives by λ₂ = a² and λ₃ = c²."""
    weight = (2 * a + c) / (2 * a**3 * (a + c) ** 2)
    by_a, by_c = 2 / (2 * a + c) - 3 / a - 2 / (a + c), 1 / (2 * a + c) - 2 / (a + c)
    return weight, weight * by_a / (2 * a), weight * by_c / (2 * c)


class KurtosisMetrics:
    """From fitted tensors (6, voxels) and the elements of X (15, voxels)."""

    def __init__(self, tensors: Array, quartic: Array) -> None:
        finite = np.isfinite(tensors).all(axis=0)
        values, vectors = np.linalg.eigh(to_matrix(np.where(finite, tensors, 0).T.astype(float)))
        self.raw, self.axes = values[:, ::-1].T, vectors[..., ::-1].mT
        self.sound = self.raw[2] > _SMALLEST_EIGENVALUE
        self.products = _pair_products(self.axes)
        # X in the frame of the eigenvectors: x[_11, _23] is X₁₁₂₃.
        rotated = self.products @ quartic.T.astype(float)[:, QUARTIC_AT] @ self.products.mT
        self.x = x = np.moveaxis(rotated, 0, 2)
        self.mean = np.maximum(self.raw, 1e-7).mean(axis=0)
        self.axial, second, third = np.where(self.sound, self.raw, 1)
        self.a, self.c = a, c = np.sqrt(second), np.sqrt(third)
        self.second, self.third = _own_weight(a, c), _own_weight(c, a)
        self.mixed = 3 / (a * c * (a + c) ** 2)
        across = self.second[0] * x[_22, _22] + self.third[0] * x[_33, _33]
        self.unclipped = {
            "mk": x[:3, :3].sum(axis=(0, 1)) / (5 * self.mean**2),
            "ak": self.sound * x[_11, _11] / self.axial**2,
            "rk": self.sound * (across + self.mixed * x[_22, _33]),
        }

    def values(self) -> Values:
        return {name: each.clip(_LOWEST, _HIGHEST) for name, each in self.unclipped.items()}

    def directional_mean(self) -> Array:
        """DIPY's ``mk()``: the mean over all directions n of X(n) / D(n)².

        With 1/D² = ∫ t exp(-t D) dt and a Gaussian n, that is one integral over t.
        """
        logs = np.linspace(-9, 12, 43)
        times = np.exp(logs)[:, None, None]
        inverse = 1 / (1 + 2 * times * np.where(self.sound, self.raw, 1))
        weights = (logs[1] - logs[0]) * times[:, 0] ** 2 * np.sqrt(inverse.prod(axis=1))
        mean = 3 * np.einsum("tn,tin,tjn,ijn->n", weights, inverse, inverse, self.x[:3, :3])
        return np.asarray((self.sound * mean).clip(_LOWEST, _HIGHEST))

    def _by_eigenvalues(self, by_mean: Array, by_axial: Array, by_radial: Array) -> Array:
        x, a, c, mixed = self.x, self.a, self.c, self.mixed * self.x[_22, _33]
        second = self.second[1] * x[_22, _22] + self.third[2] * x[_33, _33]
        third = self.second[2] * x[_22, _22] + self.third[1] * x[_33, _33]
        own = [
            -2 * by_axial * self.unclipped["ak"] / self.axial,
            by_radial * (second - mixed * (1 / a + 2 / (a + c)) / (2 * a)),
            by_radial * (third - mixed * (1 / c + 2 / (a + c)) / (2 * c)),
        ]
        shared = -2 * by_mean * self.unclipped["mk"] / (3 * self.mean) * (self.raw > 0)
        return np.asarray(np.array(own) + shared)

    def _by_turns(self, by_x: Array, by_radial: Array) -> Array:
        """By D₁₂, D₁₃ and D₂₃ in the eigenvectors' frame, which turn those vectors."""
        x, a, c, turns = self.x, self.a, self.c, []
        for pair, own, other, value in ((_12, _22, _33, 1), (_13, _33, _22, 2)):
            gained = 4 * by_x[_11, _11] * x[_11, pair] - 4 * by_x[own, own] * x[own, pair]
            gained -= 2 * by_x[_22, _33] * x[other, pair]
            turns.append(gained / np.maximum(self.raw[0] - self.raw[value], _SMALLEST_GAP))
        # The gap between λ₂ and λ₃ cancels here, so equal ones do no harm.
        across = x[_22, _23] * (c + 3 * a) / a**2 + x[_33, _23] * (a + 3 * c) / c**2
        return np.array([*turns, -2 * by_radial * across / (a * c * (a + c) ** 3)])

    def pull_back(self, by_values: Values) -> Array:
        """Turn a cost's gradient by the kurtoses into one by D's and X's elements (21, voxels)."""
        by_mean, by_axial, by_radial = (
            by_values[name] * (each > _LOWEST) * (each < _HIGHEST)
            for name, each in self.unclipped.items()
        )
        by_axial, by_radial = by_axial * self.sound, by_radial * self.sound
        by_x = np.zeros_like(self.x)
        by_x[_11, _11], by_x[_22, _33] = by_axial / self.axial**2, by_radial * self.mixed
        by_x[_22, _22], by_x[_33, _33] = by_radial * self.second[0], by_radial * self.third[0]
        slopes = self._by_eigenvalues(by_mean, by_axial, by_radial)
        local = to_matrix(np.vstack([slopes, self._by_turns(by_x, by_radial) / 2]).T)
        by_tensors = gradient_by_elements(np.moveaxis(self.axes.mT @ local @ self.axes, 0, 2))
        by_x[:3, :3] += by_mean / (5 * self.mean**2)  # a trace, which no turn changes
        by_matrix = self.products.mT @ np.moveaxis(by_x, 2, 0) @ self.products
        return np.vstack([by_tensors, (by_matrix.reshape(-1, 36) @ _TO_ELEMENTS).T])
