"""Fit tensors to magnitude signals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.design_settings import B0_THRESHOLD
from ..core.errors import BadData, require, require_choice
from ..core.geometry import Array
from ..core.parallel import thread_map
from ..core.settings import ESTIMATORS, FIT_MODELS
from ..gradients.scheme import Scheme
from ..models.base import fractional_anisotropy
from ..models.magnitude import RICIAN_NOISE, NoiseDistribution
from ..models.tensor import axisymmetric_elements, log_design, tensor_signal, to_matrix
from .eigen import decompose
from .lanes import CONDITIONAL, GAUSSIAN, LOG_LINEAR, RICIAN
from .solver import fit_log_linear, minimise

# Over three times free water's: the signal has sunk into the noise, and the fit has run away.
RUNAWAY_DIFFUSIVITY = 1e-2
_CHUNK_VALUES = 2**17
_NOMINAL_SNR = 30.0
_LOSSES = {
    "ml": RICIAN,
    "cls": CONDITIONAL,
    "nls": GAUSSIAN,
    "lsc": GAUSSIAN,
    **dict.fromkeys(("wls", "ols", "iwls"), LOG_LINEAR),
}
_REWEIGHTINGS = {"ols": 0, "iwls": 2}


@dataclass(frozen=True, eq=False)
class Fit:
    """Arrays over the signals' leading axes, in the directions' frame and in mm²/s.

    ``elements`` are Dxx, Dyy, Dzz, Dxy, Dxz, Dyz. ``eigenvalues`` start with the one along
    ``axis``; they are not forced positive, as that would bias them. ``failed`` marks fits that
    did not converge or ran away: they hold the last estimate, or NaN if there was no signal.

    Examples
    --------
    >>> from dwiplan.pipeline import uniform_table
    >>> table = uniform_table()
    >>> signals = np.exp(-table.bvals * (0.3e-3 + 1.4e-3 * table.directions[:, 2] ** 2))
    >>> fit = fit_signals(signals, table.bvals, table.directions, estimator="wls")
    >>> round(float(fit.fa), 2), round(float(fit.axial), 4)
    (0.8, 0.0017)
    """

    s0: Array
    elements: Array
    eigenvalues: Array
    axis: Array
    failed: Array

    def __getitem__(self, voxels: Array) -> "Fit":
        parts = (self.s0, self.elements, self.eigenvalues, self.axis, self.failed)
        return Fit(*(part[voxels] for part in parts))

    @property
    def axial(self) -> Array:
        return self.eigenvalues[..., 0]

    @property
    def radial(self) -> Array:
        return np.asarray((self.eigenvalues[..., 1] + self.eigenvalues[..., 2]) / 2)

    @property
    def md(self) -> Array:
        return np.asarray((self.axial + 2 * self.radial) / 3)

    @property
    def fa(self) -> Array:
        return np.minimum(fractional_anisotropy(self.eigenvalues), 1.0)

    @property
    def tensor(self) -> Array:
        return to_matrix(self.elements)


def predict_signals(fit: Fit, scheme: Scheme) -> Array:
    """Noise-free signals (..., volumes)."""
    return fit.s0[..., None] * tensor_signal(fit.elements, scheme)


def _make_axisymmetric(states: Array) -> None:
    """Replace each tensor by its axial and radial diffusivity and its axis, in place."""
    eigenvalues, axes = np.empty((2, len(states), 3))
    decompose(states, eigenvalues, axes)
    states[:, 1] = eigenvalues[:, 0]
    states[:, 2] = (eigenvalues[:, 1] + eigenvalues[:, 2]) / 2
    states[:, 3:6] = axes


class Fitter:
    """One table, model and estimator, ready for any number of voxels."""

    def __init__(
        self,
        scheme: Scheme,
        model: str,
        estimator: str,
        fixed_s0: bool = False,
        noise: NoiseDistribution = RICIAN_NOISE,
    ) -> None:
        require_choice("model", model, FIT_MODELS)
        require_choice("estimator", estimator, ESTIMATORS)
        self.axisymmetric = model == "adti"
        self.estimator = estimator
        self.noise = noise
        self.first = int(fixed_s0)
        design = log_design(scheme)
        spectrum = np.linalg.svd(design[:, self.first :], compute_uv=False)
        if len(spectrum) < 7 - self.first or spectrum[-1] < 1e-6 * spectrum[0]:
            raise BadData(
                f"{scheme.describe()} cannot determine a tensor; it needs 6 distinct directions, "
                "and a b=0 volume or a given s0"
            )
        self.design = np.pad(design, ((0, -len(design) % 4), (0, 0)))
        self.products = np.ascontiguousarray(self.design.T[:, None] * self.design.T)

    def solve(self, signals: Array, sigma: Array | None, s0: Array | None = None) -> Fit:
        """Signals (voxels, volumes); ``sigma`` and ``s0`` are per voxel."""
        present = np.isfinite(signals)
        data = np.where(present, signals, np.float64(0))
        peak = data.max(axis=1)
        scale = np.maximum(peak / _NOMINAL_SNR if sigma is None else sigma, 1e-300)
        data /= scale[:, None]
        if self.estimator == "lsc":  # Gudbjartsson and Patz 1995
            data = np.sqrt(np.abs(data * data - (self.noise.added_power - 1)))
        elif self.estimator == "ml":
            np.maximum(data, 0, out=data)
        weights = present.astype(float)
        log_linear = _LOSSES[self.estimator] == LOG_LINEAR
        # A logarithm has no use for zeros; as a mere start, it is also kept off the noise floor.
        log_weights = (data > 0).astype(float) if log_linear else weights.copy()
        logs = np.maximum(
            data, 1e-30 if log_linear else np.minimum(0.3, 0.01 * peak / scale)[:, None]
        )
        states = np.zeros((len(data), 7))
        if s0 is not None:
            states[:, 0] = np.log(np.maximum(s0 / scale, 1e-30))
        table = (self.design, self.products, self.first)
        passes = self.estimator == "iwls", _REWEIGHTINGS.get(self.estimator, 1)
        fit_log_linear(logs, log_weights, *table, *passes, states)

        converged = np.ones(len(data), dtype=bool)
        if self.axisymmetric:
            _make_axisymmetric(states)
        if self.axisymmetric or not log_linear:
            values, used = (logs, log_weights) if log_linear else (data, weights)
            loss = _LOSSES[self.estimator]
            noise = self.noise.for_kernels()
            minimise(values, used, *table, loss, noise, self.axisymmetric, states, converged)
        states[~(peak > 0)] = np.nan
        return self._result(states, converged, scale)

    def _result(self, states: Array, converged: Array, scale: Array) -> Fit:
        """From the kernels' states and units to tensors in mm²/s."""
        if self.axisymmetric:
            eigenvalues, axes = states[:, [1, 2, 2]], states[:, 3:6]
            elements = axisymmetric_elements(states[:, 1], states[:, 2], axes)
        else:
            eigenvalues, axes = np.empty((2, len(states), 3))
            decompose(states, eigenvalues, axes)
            elements = states[:, 1:]
        sound = converged & (np.abs(eigenvalues) < 1e3 * RUNAWAY_DIFFUSIVITY).all(axis=1)
        s0 = scale * np.exp(np.minimum(states[:, 0], 100))
        return Fit(s0, 1e-3 * elements, 1e-3 * eigenvalues, axes, ~sound)


def _per_voxel(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    if values is None:
        return None
    try:
        flat = np.broadcast_to(np.asarray(values, dtype=float), shape).ravel()
    except ValueError:
        raise BadData(f"{name} must be one number, or one per voxel {shape}") from None
    require(((flat > 0) & (flat < np.inf)).all(), f"{name} must be above 0, in the signals' units")
    return flat


def fit_scheme(
    signals: Array,
    scheme: Scheme,
    model: str,
    estimator: str,
    sigma: ArrayLike | None = None,
    s0: ArrayLike | None = None,
    threads: int | None = None,
    noise: NoiseDistribution = RICIAN_NOISE,
) -> Fit:
    """``fit_signals`` for a table that is already checked."""
    if signals.shape[-1:] != (len(scheme),):
        raise BadData(
            f"signals of shape {signals.shape} need {len(scheme)} volumes on the last axis"
        )
    fitter = Fitter(scheme, model, estimator, s0 is not None, noise)
    require(
        sigma is not None or estimator not in ("ml", "cls", "lsc"),
        f"the {estimator} estimator needs sigma, the noise level in the signals' units",
    )
    shape = signals.shape[:-1]
    flat = signals.reshape(-1, len(scheme))
    per_voxel = _per_voxel("sigma", sigma, shape), _per_voxel("s0", s0, shape)
    count = len(flat)
    size = max(256, _CHUNK_VALUES // len(scheme))
    outputs: list[Array] = [np.empty((count, *tail)) for tail in ((), (6,), (3,), (3,))]
    outputs.append(np.empty(count, dtype=bool))

    def solve(start: int) -> None:
        part = slice(start, start + size)
        given = (None if values is None else values[part] for values in per_voxel)
        fit = fitter.solve(np.ascontiguousarray(flat[part]), *given)
        for output, values in zip(outputs, vars(fit).values(), strict=True):
            output[part] = values

    thread_map(solve, range(0, count, size), threads)
    return Fit(*(output.reshape(shape + output.shape[1:]) for output in outputs))


def fit_signals(
    signals: ArrayLike,
    bvals: ArrayLike,
    directions: ArrayLike,
    model: str = "dti",
    estimator: str = "ml",
    sigma: ArrayLike | None = None,
    *,
    s0: ArrayLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    threads: int | None = None,
) -> Fit:
    """Fit a tensor to each voxel.

    Parameters
    ----------
    signals : (..., volumes)
        Magnitudes. NaN marks a measurement to leave out.
    bvals, directions : (volumes,), (volumes, 3)
        b in s/mm², and unit vectors (zero for b=0).
    model : "dti" or "adti"
        The full tensor, or the axisymmetric one.
    estimator : "ml", "cls", "nls", "lsc", "wls", "ols" or "iwls"
        Rician maximum likelihood; least squares on the expected magnitude (conditional), on the
        signal, or on a bias-corrected one; or weighted, ordinary or iterated log-linear least
        squares.
    sigma : one number, or one per voxel
        The noise level in signal units. "ml", "cls" and "lsc" need it.
    s0 : one number, or one per voxel
        Holds S0 at this value instead of fitting it.
    threads
        Default: the cores that this process may use.

    Examples
    --------
    >>> directions = [[0, 0, 0], *np.eye(3), [0.6, 0.8, 0], [0.6, 0, 0.8], [0, 0.6, 0.8]]
    >>> fit = fit_signals([1000] + [368] * 6, [0] + [1000] * 6, directions, estimator="wls")
    >>> round(float(fit.md), 5)
    0.001
    """
    scheme = Scheme(np.asarray(bvals), np.asarray(directions), b0_threshold)
    return fit_scheme(np.asarray(signals), scheme, model, estimator, sigma, s0, threads)
