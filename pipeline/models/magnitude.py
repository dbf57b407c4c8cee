"""How noise turns a signal into a measured value. Everything is in units of the noise level, σ."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..core.geometry import Array

MOST_COILS = 32.0
_POLYNOMIAL_TERMS = 9  # they follow the variance to 1e-3


class _Moments(NamedTuple):
    snr: Array
    means: Array
    variances: Array


@lru_cache(maxsize=16)
def _moments(coils: float) -> _Moments:
    """A table of the noncentral chi distribution's moments (Koay and Basser 2006)."""
    from scipy import special

    snr = np.append(np.linspace(0, 12, 480, endpoint=False), np.geomspace(12, 1000, 120))
    scale = np.sqrt(2) * np.exp(special.gammaln(coils + 0.5) - special.gammaln(coils))
    means = scale * special.hyp1f1(-0.5, coils, -(snr**2) / 2)
    return _Moments(snr, means, 2 * coils + snr**2 - means**2)


@lru_cache(maxsize=16)
def _variance_polynomial(coils: float) -> Array:
    snr, _, variances = _moments(coils)
    floor_shares = 2 * coils / (2 * coils + snr**2)
    return np.polynomial.polynomial.polyfit(floor_shares, variances, _POLYNOMIAL_TERMS - 1)


@dataclass(frozen=True)
class NoiseDistribution:
    """The root sum of squares of so many ``coils``, or Gaussian noise if ``real_valued``.

    One coil gives Rician noise. The count need not be whole: it is the one that gives the measured
    floor, which also describes magnitudes that were averaged or interpolated.

    Examples
    --------
    >>> NoiseDistribution(coils=4).mean(np.array([0.0, 30.0])).round(2).tolist()
    [2.74, 30.12]
    """

    coils: float = 1.0
    real_valued: bool = False

    @property
    def added_power(self) -> float:
        """What the noise adds to the mean of a squared signal."""
        return 1.0 if self.real_valued else 2 * self.coils

    @property
    def estimator(self) -> str:
        """The best fit of single voxels: the likelihood's, if that is known.

        A raised floor may come from coils or from averaging. Both have the same expected magnitude,
        but not the same likelihood.
        """
        if self.real_valued:
            return "nls"
        return "cls" if self.coils > 1 else "ml"

    def mean(self, snr: Array) -> Array:
        """The expected value of a measurement of these true signals."""
        if self.real_valued:
            return snr
        table = _moments(self.coils)
        variances = np.interp(snr, table.snr, table.variances)
        return np.asarray(np.sqrt(snr**2 + self.added_power - variances))

    def variance(self, mean: Array) -> Array:
        """The variance of a measurement whose expected value is ``mean``."""
        if self.real_valued:
            return np.ones_like(mean)
        table = _moments(self.coils)
        return np.asarray(np.interp(mean, table.means, table.variances))

    def signal(self, mean: Array) -> Array:
        """The true signal whose measurements have this mean. It is 0 below the floor."""
        if self.real_valued:
            return mean
        return np.asarray(np.sqrt(np.maximum(mean**2 + self.variance(mean) - self.added_power, 0)))

    def for_kernels(self) -> tuple[float, ...]:
        """The added power, then the variance as a polynomial in that power's share of the whole."""
        if self.real_valued:
            return (0.0,) * (1 + _POLYNOMIAL_TERMS)
        return (float(self.added_power), *_variance_polynomial(self.coils).tolist())

    def draw(self, snr: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Measurements of these true signals, and the noisy real parts that they came from."""
        real = snr + rng.standard_normal(snr.shape, dtype=np.float32)
        if self.real_valued:
            return real, real
        others = 2 * rng.standard_gamma(self.coils - 0.5, snr.shape, dtype=np.float32)
        return np.sqrt(real * real + others), real


RICIAN_NOISE = NoiseDistribution()
