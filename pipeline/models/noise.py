"""Noise models, as the Fisher information of one measurement about its log amplitude."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..core.geometry import Array

_LOW, _HIGH, _KNOTS = -7.0, 5.0, 361  # of log SNR


def _scaled_bessels(z: Array) -> tuple[Array, Array]:
    """exp(-z) I0(z) and exp(-z) I1(z) by their integrals, which is quicker than loading SciPy."""
    reach = np.minimum(10 / np.sqrt(z), np.pi)[..., None]
    cosine = np.cos(reach * (np.arange(16) + 0.5) / 16)
    terms = np.exp(z[..., None] * (cosine - 1)) * reach / np.pi
    return terms.mean(axis=-1), (terms * cosine).mean(axis=-1)


@cache
def _rician_spline() -> Array:
    """Cubic pieces of log w against log SNR: smooth, so the optimiser's gradients are exact."""
    snr = np.exp(np.linspace(_LOW, _HIGH, _KNOTS))[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(48)
    low = np.maximum(snr - 8, 0)
    half = (snr + 8 - low) / 2
    x = low + half * (nodes + 1)
    i0, i1 = _scaled_bessels(snr * x)
    density = x * np.exp(-((x - snr) ** 2) / 2) * i0
    score = x * i1 / i0 - snr
    values = np.log((score**2 * density * half) @ weights)
    slopes, rise = np.gradient(values), np.diff(values)
    start, end = slopes[:-1], slopes[1:]
    return np.array([values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise])


def rician_information(log_snr: Array) -> tuple[Array, Array]:
    """a² w(a) at a = exp(log_snr), and its logarithmic slope."""
    step = (_HIGH - _LOW) / (_KNOTS - 1)
    position = (np.clip(log_snr, _LOW, _HIGH - 1e-9) - _LOW) / step
    knot = position.astype(np.intp)
    t = position - knot
    c0, c1, c2, c3 = (row.take(knot) for row in _rician_spline())
    log_weight = c0 + t * (c1 + t * (c2 + t * c3)) + 2 * np.minimum(log_snr - _LOW, 0)
    return np.exp(2 * log_snr + log_weight), 2 + (c1 + t * (2 * c2 + 3 * t * c3)) / step


def gaussian_information(log_snr: Array) -> tuple[Array, Array]:
    return np.exp(2 * log_snr), np.full_like(log_snr, 2.0)


def add_rician_noise(signal: Array, sigma: float, rng: np.random.Generator) -> Array:
    real, imaginary = rng.normal(0, sigma, (2, *signal.shape))
    return np.asarray(np.hypot(signal + real, imaginary))


NOISE_MODELS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "rician": rician_information,
    "gaussian": gaussian_information,
}
