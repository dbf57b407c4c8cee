"""What a study reports of a fitted tensor, as its program computes it, with the derivatives."""

from collections.abc import Callable

import numpy as np

from ..core.geometry import Array
from ..gradients.scheme import Scheme, log_design
from .log_linear import fit_logs

# Rows of the values: diffusivities in 1e-3 mm²/s, and the sin² of the angle to the true fibre.
REPORTED = ("fa", "md", "axial", "radial", "angle")
_ELEMENT_AT = np.array([[1, 4, 5], [4, 2, 6], [5, 6, 3]])
_SMALLEST_GAP = 1e-5


def _eigenvalues(tensors: Array) -> Array:
    """Descending, in closed form."""
    mean = tensors.trace() / 3
    xx, yy, zz = tensors[range(3), range(3)] - mean
    xy, xz, yz = tensors[0, 1], tensors[0, 2], tensors[1, 2]
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    cosine = np.cos(np.arccos(np.clip(determinant / (2 * spread * spread**2 + 1e-300), -1, 1)) / 3)
    top, gap = 2 * spread * cosine, spread * np.sqrt(3 * np.maximum(1 - cosine * cosine, 0))
    return np.asarray(mean + np.array([top, gap - top / 2, -gap - top / 2]))


def _times(tensors: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("ijn,jn->in", tensors, vectors))


def report(parameters: Array, fibres: Array, name: str) -> tuple[Array, Callable[[Array], Array]]:
    """Values (5, samples), and the map from a gradient by them to one by the parameters.

    DIPY alone sets negative eigenvalues to zero; FSL and MRtrix let FA pass 1.
    """
    tensors = parameters.astype(float)[_ELEMENT_AT]
    raw = _eigenvalues(tensors)
    first, second, third = raw
    values = np.maximum(raw, 0) if name == "dipy" else raw
    mean, norm = values.mean(axis=0), (values * values).sum(axis=0) + 1e-30
    fa = np.sqrt(1.5 * ((values - mean) ** 2).sum(axis=0) / norm)
    capped = (fa > 1) & (name == "ml")
    near, far = (np.maximum(first - other, _SMALLEST_GAP) for other in (second, third))
    partial = _times(tensors, fibres) - third * fibres
    along = (_times(tensors, partial) - second * partial) / (near * far)  # the fibre's part on e₁
    sine = np.clip(1 - (along * fibres).sum(axis=0), 0, 1)
    radial = (values[1] + values[2]) / 2

    def pull_back(by_values: Array) -> Array:
        by_fa, by_md, by_axial, by_radial, by_sine = by_values
        by_fa = by_fa * ~capped / (np.maximum(fa, 1e-6) * norm)
        slopes = by_fa * (1.5 * (values - mean) - fa * fa * values) + by_md / 3
        slopes += np.array([by_axial, by_radial / 2, by_radial / 2])
        slopes *= (raw > 0) | (name != "dipy")
        # The gradient is the polynomial in D that takes each eigenvalue to its slope.
        lower = (slopes[1] - slopes[2]) / np.maximum(second - third, 1e-9)
        bend = ((slopes[0] - slopes[1]) / near - lower) / far
        gradient = bend * np.einsum("ijn,jkn->ikn", tensors, tensors)
        gradient += (lower - bend * (second + third)) * tensors
        gradient[range(3), range(3)] += slopes[2] - lower * third + bend * second * third
        across = fibres - along
        turn = ((first - second - third) * across + _times(tensors, across)) / (near * far)
        gradient -= 2 * by_sine * turn[:, None] * along
        by_parameters = np.zeros_like(parameters)
        by_parameters[1:4] = gradient[range(3), range(3)]
        by_parameters[4:] = gradient[[0, 0, 1], [1, 2, 2]] + gradient[[1, 2, 2], [0, 0, 1]]
        return np.asarray(np.nan_to_num(by_parameters, copy=False))

    return np.array([np.where(capped, 1, fa), mean, values[0], radial, sine]), pull_back


def fit_reported(
    signals: Array, scheme: Scheme, fibres: Array, name: str, present: Array | None = None
) -> Array:
    """Values (5, samples) from signals (volumes, samples), in units of the noise level."""
    logs = np.log(np.maximum(signals, 1e-6))
    return report(fit_logs(log_design(scheme), logs, name, present)[0], fibres, name)[0]


def fit_by_dipy(signals: Array, scheme: Scheme, fibres: Array) -> Array:
    """The same, by DIPY itself."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    table = gradient_table(scheme.bvals, bvecs=scheme.directions, b0_threshold=scheme.b0_threshold)
    fit = TensorModel(table, fit_method="WLS").fit(signals.T.astype(float))
    sine = 1 - (fit.evecs[:, :, 0] * fibres.T).sum(axis=1) ** 2
    return np.array([fit.fa, 1e3 * fit.md, 1e3 * fit.ad, 1e3 * fit.rd, sine])
