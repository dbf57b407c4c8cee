"""A run's noise: its level, measured in the tissue itself, and its floor.

The background may be masked, filtered or raised by many coils, and one b=0 volume has no repeat,
so the level relies on neither.
"""

from collections.abc import Sequence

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
from ..models.magnitude import NoiseDistribution
from ..scans.scan import Scan
from .floor import Background, measure_background
from .noise_checks import clipped_share, is_real_valued, sign_of_denoising

MOST_VOXELS = 20_000
CLIPPED, BADLY_CLIPPED = 0.01, 0.05
GIVEN_SIGMA = "given by --noise-sigma"
_FEWEST_DEGREES = 4
_FEWEST_IN_SHOT = 8  # voxels; fewer cannot tell a shot's gain from their own noise
_ROUNDS = 6  # σ, the floor and the variance of a magnitude depend on each other


class Noise(Record, frozen=True, kw_only=True):
    """``sigma`` and ``floor`` (the mean magnitude without signal) are in image units.

    ``coils`` is the noncentral chi distribution's count for that floor: 1 is Rician. It is also 1
    if the scan has no background to show a floor. ``denoised`` says what shows that the scan was,
    and ``clipped`` is the share of the region's b=0 values that are.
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
    def distribution(self) -> NoiseDistribution:
        return NoiseDistribution(self.coils, self.real_valued)

    @property
    def added_power(self) -> float:
        """What the noise adds to the mean of a squared signal."""
        return self.distribution.added_power * self.sigma**2

    @property
    def is_sound(self) -> bool:
        """Whether residuals and simulations can tell how precise the scan is."""
        return not (self.denoised or self.level_doubt or self.clipped > BADLY_CLIPPED)


def pooled_noise(noises: Sequence[Noise], gains: Array) -> tuple[float, NoiseDistribution]:
    """The σ and the distribution of several runs together, once each is scaled by its gain."""
    variances = (gains * [noise.sigma for noise in noises]) ** 2
    coils = round(float(np.average([noise.coils for noise in noises], weights=variances)), 2)
    return float(np.sqrt(variances.mean())), NoiseDistribution(coils, noises[0].real_valued)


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


def without_shot_gains(expected: Array, residuals: Array, shares: Array) -> tuple[Array, Array]:
    """One slice's residuals (voxels, ...) without whatever scales a whole shot, such as pulsation.

    ``shares`` say how much of the noise variance each residual holds. They come back reduced.
    """
    energy = (expected**2).sum(axis=0) + 1e-30
    gains = (expected * residuals).sum(axis=0) / energy
    return residuals - expected * gains, shares * (1 - expected**2 / energy)


def _from_residuals(signals: Array, scheme: Scheme, depths: Array) -> tuple[Array, Array, Array]:
    """A tensor fit's prediction, its residuals, and the share of the noise that each holds."""
    predicted, residuals, leverage = fit_residuals(signals, scheme)
    is_sound = np.isfinite(residuals) & np.isfinite(leverage)
    predicted, residuals, shares = (
        np.where(is_sound, each, 0) for each in (predicted, residuals, 1 - leverage)
    )
    for depth in np.flatnonzero(np.bincount(depths) >= _FEWEST_IN_SHOT):
        own = depths == depth
        residuals[own], shares[own] = without_shot_gains(
            predicted[own], residuals[own], shares[own]
        )
    return predicted, residuals, shares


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
    shares = np.isfinite(residuals) * (1 - 1 / residuals.shape[1])
    return np.nan_to_num(means), np.nan_to_num(residuals), shares


def _noise_at(sigma: float, method: str, scan: Scan, background: Background | None) -> Noise:
    """The noise of this level, with the floor that the background then has."""
    if is_real_valued(scan, sigma):
        return Noise(sigma=sigma, method=method, floor=None, coils=1.0, real_valued=True)
    if background is None:
        return Noise(sigma=sigma, method=method, floor=None, coils=1.0)
    coils = background.coils(sigma)
    floor = sigma * float(NoiseDistribution(coils).mean(np.zeros(())))
    return Noise(sigma=sigma, method=method, floor=floor, coils=coils)


def estimate_noise(
    scan: Scan, region: Array, signals: Array, scheme: Scheme, depths: Array
) -> Noise:
    """Measure σ and the floor of a run that has not been interpolated.

    ``signals`` (voxels, volumes) are some of the region's, aligned by whole voxels, and ``depths``
    are their slices.
    """
    if len(scheme) - 7 >= _FEWEST_DEGREES:
        method = "residuals of a tensor fit in the region"
        predicted, residuals, shares = _from_residuals(signals, scheme, depths)
    else:
        method = "differences between nearby voxels"
        predicted, residuals, shares = _from_neighbours(scan, region)
    squares, degrees = (residuals**2).sum(axis=1), shares.sum(axis=1)
    usable = (degrees >= 2) & (squares > 0)
    if not usable.any():
        raise BadData(
            f"{scan.name}: the region holds no signal to measure noise in; check the region, or "
            "give --noise-sigma"
        )
    predicted, squares, degrees, shares = (x[usable] for x in (predicted, squares, degrees, shares))
    # The median over voxels ignores those that the model does not fit.
    typical = special.chdtri(degrees, 0.5) / degrees
    sigma = float(np.sqrt(np.median(squares / degrees / typical)))
    background = measure_background(scan, region)
    noise = _noise_at(sigma, method, scan, background)
    for _ in range(0 if noise.real_valued else _ROUNDS):
        expected = (shares * noise.distribution.variance(predicted / noise.sigma)).sum(axis=1)
        sigma = float(np.sqrt(np.median(squares / expected / typical)))
        noise = _noise_at(sigma, method, scan, background)
    return noise


def given_noise(scan: Scan, region: Array, sigma: float) -> Noise:
    return _noise_at(sigma, GIVEN_SIGMA, scan, measure_background(scan, region))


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
