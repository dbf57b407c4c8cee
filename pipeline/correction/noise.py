"""The noise level, measured in the tissue itself.

The background may be masked, filtered or raised by many coils, and one b=0 volume has no repeat,
so neither is relied on.
"""

from functools import lru_cache

import msgspec
import numpy as np
from scipy import ndimage, special

from ..core.errors import BadData
from ..core.geometry import Array
from ..core.notices import Notice
from ..core.records import Record, always_stored
from ..core.wording import percent
from ..fitting.analysis import BuiltInAnalysis
from ..fitting.tensor_analysis import TensorAnalysis
from ..gradients.scheme import Scheme
from ..scans.scan import Scan
from .noise_checks import clipped_share, is_real_valued, sign_of_denoising

MOST_VOXELS = 20_000
RAISED_FLOOR = 1.5  # effective coils
CLIPPED, BADLY_CLIPPED = 0.01, 0.05
GIVEN_SIGMA = "given by --noise-sigma"
_FEWEST_DEGREES = 4


class Noise(Record, frozen=True, kw_only=True):
    """``sigma`` and ``floor`` (the mean magnitude without signal) are in image units.

    ``coils`` is the noncentral chi distribution's effective count: 1 is Rician. ``denoised`` says
    what shows that the scan was, and ``clipped`` is the share of the region's b=0 values that are.
    """

    sigma: float
    method: str
    floor: float | None
    coils: float = msgspec.field(name="EffectiveCoils")
    real_valued: bool = False
    denoised: str | None = None
    clipped: float = always_stored(0.0)
    level_doubt: str | None = None

    @property
    def estimator(self) -> str:
        """Maximum likelihood: for Gaussian noise, that is least squares."""
        return "nls" if self.real_valued else "ml"

    @property
    def added_power(self) -> float:
        """What the noise adds to the mean of a squared signal."""
        return (1 if self.real_valued else 2) * self.sigma**2

    @property
    def is_sound(self) -> bool:
        """Whether residuals and simulations can tell how precise the scan is."""
        return not (self.denoised or self.level_doubt or self.clipped > BADLY_CLIPPED)


@lru_cache(maxsize=8)
def _magnitude_moments(coils: float) -> tuple[Array, Array]:
    """A table of a magnitude's mean over σ, and of its variance over σ²."""
    snr = np.linspace(0, 40, 400)
    scale = np.sqrt(2) * np.exp(special.gammaln(coils + 0.5) - special.gammaln(coils))
    means = scale * special.hyp1f1(-0.5, coils, -(snr**2) / 2)
    return means, 2 * coils + snr**2 - means**2


def magnitude_variance(mean_over_sigma: Array, coils: float = 1.0) -> Array:
    """Variance of a magnitude over σ², given its mean (Koay and Basser 2006)."""
    return np.interp(mean_over_sigma, *_magnitude_moments(coils))


def fit_residuals(
    signals: Array, scheme: Scheme, analysis: BuiltInAnalysis | None = None
) -> tuple[Array, Array, Array]:
    """A least-squares fit's prediction, residuals and leverages; NaN where missing.

    The model is the analysis', else a tensor.
    """
    analysis = analysis or TensorAnalysis()
    predicted = analysis.fit_signal(signals, scheme)(scheme)
    present = np.isfinite(signals) & np.isfinite(predicted)
    rows = np.where(present, predicted, 0)[..., None] * analysis.design_matrix(scheme)
    normal = rows.mT @ rows
    ridge = (1e-12 * normal[:, :1, :1] + 1e-30) * np.eye(rows.shape[2])
    leverage = ((rows @ np.linalg.inv(normal + ridge)) * rows).sum(axis=2)
    return predicted, signals - predicted, np.where(present, leverage, np.nan)


def interior(region: Array) -> Array:
    """Away from the edge, where motion and pulsation pass for noise; thinned if large."""
    inner = ndimage.binary_erosion(region, np.ones((3, 3, 1)))
    chosen = np.array(inner if inner.sum() >= max(30, 0.1 * region.sum()) else region)
    voxels = np.argwhere(chosen)
    chosen[tuple(voxels[np.arange(len(voxels)) % (1 + len(voxels) // MOST_VOXELS) != 0].T)] = False
    return chosen


def _background(scan: Scan, region: Array) -> tuple[float | None, float]:
    """The floor and the effective coil count, from the darkest unmasked voxels near the region."""
    near = ndimage.maximum_filter(region, size=2 * np.ceil(20 / scan.sizes).astype(int) + 1)
    b0 = ndimage.uniform_filter(scan.mean(~scan.scheme.weighted), (3, 3, 1))
    candidates = (
        near
        & ~region
        & ndimage.binary_erosion(scan.mean(scan.scheme.weighted) > 0, np.ones((3, 3, 1)))
    )
    if candidates.sum() < 200:
        return None, 1.0
    dark = candidates & (b0 <= np.percentile(b0[candidates], 15))
    values = scan.data[dark][:MOST_VOXELS, scan.scheme.weighted].astype(float)
    values = values[np.isfinite(values).all(axis=1)]
    # Tissue is brighter at b=0 than in the weighted images; pure noise is not.
    if not len(values) or b0[dark].mean() > 1.15 * values.mean() or not values.std(axis=1).all():
        return None, 1.0
    squares = values**2
    coils = (squares.mean(axis=1) ** 2).mean() / squares.var(
        axis=1, ddof=1
    ).mean() - 1 / squares.shape[1]
    return float(values.mean()), float(np.clip(coils, 1, 32))


def _from_neighbours(scan: Scan, region: Array) -> tuple[Array, Array, Array]:
    """With no spare volumes: differences between nearby voxels, less their mean over volumes.

    Anatomy only adds to them, so the axis along which they are smallest is taken. In a slice,
    next neighbours may share noise, so voxels two apart are compared.
    """
    voxels, found = np.argwhere(interior(region)), []
    for step in np.diag([2, 2, 1]):
        near = voxels[(voxels >= step).all(axis=1)]
        near = near[region[tuple((near - step).T)]]
        first, second = (
            scan.data[tuple(at.T)][:, scan.scheme.weighted] for at in (near, near - step)
        )
        residuals = (first - second) / np.sqrt(2)
        residuals -= residuals.mean(axis=1, keepdims=True)
        size = np.median(np.nansum(residuals**2, axis=1)) if len(near) >= 10 else np.inf
        found.append((size, (first + second) / 2, residuals))
    _, means, residuals = min(found, key=lambda entry: entry[0])
    return means, residuals, np.full(residuals.shape, 1 / residuals.shape[1])


def estimate_noise(scan: Scan, region: Array, signals: Array, scheme: Scheme) -> Noise:
    """``signals`` (voxels, volumes) must not have been interpolated."""
    floor, coils = _background(scan, region)
    if len(scheme) - 7 >= _FEWEST_DEGREES:
        method = "residuals of a tensor fit in the region"
        parts = fit_residuals(signals, scheme)
    else:
        method = "differences between nearby voxels"
        parts = _from_neighbours(scan, region)
    predicted, residuals, leverage = parts
    squares, degrees = np.nansum(residuals**2, axis=1), np.nansum(1 - leverage, axis=1)
    usable = (degrees >= 2) & (squares > 0)
    if not usable.any():
        raise BadData(
            f"{scan.name}: the region holds no signal to measure noise in; check the region, or "
            "give --noise-sigma"
        )
    predicted, squares, degrees, leverage = (
        x[usable] for x in (predicted, squares, degrees, leverage)
    )
    # The median over voxels ignores those that the model does not fit.
    typical = special.chdtri(degrees, 0.5) / degrees
    sigma = float(np.sqrt(np.median(squares / degrees / typical)))
    if is_real_valued(scan, sigma):
        return Noise(sigma=sigma, method=method, floor=None, coils=1.0, real_valued=True)
    for _ in range(6):
        expected = np.nansum((1 - leverage) * magnitude_variance(predicted / sigma, coils), axis=1)
        sigma = float(np.sqrt(np.median(squares / expected / typical)))
    return Noise(sigma=sigma, method=method, floor=floor, coils=coils)


def given_noise(scan: Scan, sigma: float) -> Noise:
    real_valued = is_real_valued(scan, sigma)
    return Noise(sigma=sigma, method=GIVEN_SIGMA, floor=None, coils=1.0, real_valued=real_valued)


def with_faults(noise: Noise, scan: Scan, region: Array) -> Noise:
    """Add what breaks the noise model in this scan, which must not have been resampled by us."""
    clipped = clipped_share(scan, interior(region))
    return noise.replace(
        denoised=sign_of_denoising(scan),
        clipped=round(clipped, 3) if clipped > CLIPPED else 0.0,
        level_doubt=scan.level_doubt,
    )


def noise_faults(noise: Noise, name: str) -> list[Notice]:
    """Each cause with its remedy, as a clause."""
    denoised = (
        f"{name} was denoised ({noise.denoised}), so its own noise level cannot be measured; use "
        "the raw scan, or for the precision of regions a repeat"
    )
    clipped = (
        f"{percent(noise.clipped)} of the region's b=0 values in {name} are clipped at the top of "
        "the scale, which lowers diffusivities and raises FA; scan again with less gain"
    )
    found = [Notice("unclear-gain", noise.level_doubt)] if noise.level_doubt else []
    if noise.clipped:
        found.append(Notice("clipped", clipped))
    if noise.denoised:
        found.append(Notice("denoised", denoised))
    return found
