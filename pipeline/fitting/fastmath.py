"""exp, log and Bessel functions without branches or calls, so that loops over voxels vectorise.

Each is good to about 1e-9, far below any noise.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import i0e, i1e

from ..core.compiled import inlined
from ..core.geometry import Array

_LN2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_KNEE = 4.0  # z / (z + _KNEE) maps every z onto [0, 1)
_DEGREE = 23


def _polynomial(function: Callable[[Array], Array]) -> tuple[float, ...]:
    """Coefficients in t = (z - _KNEE) / (z + _KNEE), lowest first."""
    series = Chebyshev.interpolate(lambda t: function(_KNEE * (1 + t) / (1 - t)), _DEGREE)
    return tuple(map(float, series.convert(kind=Polynomial).coef))


_RATIO = _polynomial(lambda z: (1 - i1e(z) / i0e(z)) * (z + _KNEE))
_SCALED_I0 = _polynomial(lambda z: i0e(z) ** 2 * (z + _KNEE))
_EXP = tuple(1 / math.factorial(n) for n in range(12))
_ATANH = tuple(2 / (2 * n + 1) for n in range(8))


@inlined
def _evaluate(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule in four interleaved chains, which the processor overlaps."""
    square = x * x
    fourth = square * square
    a = b = c = d = 0.0
    for block in range(len(coefficients) // 4):
        n = len(coefficients) - 4 * (block + 1)
        a = a * fourth + coefficients[n]
        b = b * fourth + coefficients[n + 1]
        c = c * fourth + coefficients[n + 2]
        d = d * fourth + coefficients[n + 3]
    return (a + b * x) + (c + d * x) * square


@inlined
def fast_exp(x: float) -> float:
    x = min(max(x, -80.0), 80.0)
    shifted = x * (1 / _LN2) + _ROUNDER
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return float(power * _evaluate(_EXP, x - (shifted - _ROUNDER) * _LN2))


@inlined
def fast_log(x: float) -> float:
    """For positive, normal x."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between √½ and √2
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return float(np.int32(exponent) * _LN2 + ratio * _evaluate(_ATANH, ratio * ratio))


@inlined
def expected_magnitude(log_signal: float, noise: tuple[float, ...]) -> tuple[float, float, float]:
    """A measurement's mean, its derivative by the log signal, and the measurement's variance.

    ``noise`` comes from ``NoiseDistribution.for_kernels``.
    """
    square = fast_exp(2 * log_signal)
    power = square + noise[0]
    share = noise[0] / power
    variance = by_share = 0.0
    for term in range(len(noise) - 1, 0, -1):
        by_share = by_share * share + variance
        variance = variance * share + noise[term]
    mean = math.sqrt(power - variance)
    slope = square * (1 + by_share * share / power) / mean
    return mean, slope, variance if noise[0] > 0 else 1.0


@inlined
def bessel_terms(z: float) -> tuple[float, float]:
    """1 - I₁(z)/I₀(z), and (exp(-z) I₀(z))², both without cancellation at large z."""
    inverse = 1 / (z + _KNEE)
    t = (z - _KNEE) * inverse
    return inverse * _evaluate(_RATIO, t), inverse * _evaluate(_SCALED_I0, t)
