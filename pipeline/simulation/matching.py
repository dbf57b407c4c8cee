"""White matter that matches what was measured: two diffusivities, or several shells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..core.geometry import Array, frame_of
from ..core.missing import finite_mean
from ..fitting.tensor_analysis import TensorAnalysis
from ..gradients.scheme import Scheme
from ..models.magnitude import RICIAN_NOISE, NoiseDistribution
from ..models.prior import Cone
from ..models.white_matter import USUAL_AXONAL_FRACTION, WhiteMatter
from .tissue import Tissue
from .voxels import draw_frames

_LEAST_ACROSS = 0.1  # of D∥
_HIGH_SNR = 300.0
_SHARE_LIMITS = (0.2, 0.8)
_FAMILY_LIMITS = np.array([[-7.0, 3.0], [-1.5, 3.0]])  # of log_scale and roundness
_LEAST_LEVERAGE = 4.0  # 30 directions at each of b = 700 and 1400 have 5
_MOST_VOXELS = 400
# D∥ over Da. The usual value leaves an axial kurtosis near 0.1. A third gives about 0.5, as real
# white matter has.
USUAL_ALONG_RATIO, KURTOTIC_ALONG_RATIO = WhiteMatter.along / WhiteMatter.in_axons, 1 / 3


def _family(
    axon_share: float, log_scale: float, roundness: float, along_ratio: float = USUAL_ALONG_RATIO
) -> WhiteMatter:
    """The usual white matter with its axial diffusivities scaled, and any anisotropy.

    From a ``roundness`` of 0 to 1, D⊥ rises from a tenth of D∥ to all of it. Below 0, D⊥, free
    water and dispersion shrink together. Above 1, the axons disperse towards isotropy.
    """
    usual, scale = WhiteMatter(), math.exp(log_scale)
    sharper, rounder = math.exp(4 * min(roundness, 0)), math.exp(-4 * max(roundness - 1, 0))
    across = _LEAST_ACROSS + (1 - _LEAST_ACROSS) * min(max(roundness, 0), 1)
    along = scale * usual.along * (along_ratio / USUAL_ALONG_RATIO)
    return WhiteMatter(
        axon_share=axon_share,
        in_axons=scale * usual.in_axons,
        along=along,
        across=along * across * sharper,
        concentration=usual.concentration * rounder / sharper,
        free_water=usual.free_water * sharper,
    )


def _solve(residuals: Callable[[Array], Array], start: Sequence[float], limits: Array) -> Array:
    """Least squares, with steps of differencing that single precision can resolve."""
    from scipy.optimize import approx_fprime, least_squares

    def jacobian(point: Array) -> Array:
        return np.asarray(approx_fprime(point, residuals, 2e-3))

    return np.asarray(least_squares(residuals, start, jacobian, limits.T, xtol=1e-4, max_nfev=40).x)


@lru_cache(maxsize=8)
def _few_frames(cones: tuple[Cone, ...]) -> Array:
    return draw_frames(cones, 12, np.random.default_rng(0))


def fitted_diffusivities(tissue: Tissue, protocol: Scheme, cones: tuple[Cone, ...]) -> Array:
    """The axial and radial diffusivity that a tensor fit of noise-free signals gives."""
    frames = _few_frames(cones)
    signals = _HIGH_SNR * tissue.signals(protocol, frames).values[:, 0].astype(float)
    values = TensorAnalysis().fit(signals, protocol, frames[:, 2].T)
    return np.array([values["axial"].mean(), values["radial"].mean()])


@lru_cache(maxsize=128)
def matched_white_matter(
    axial: float,
    radial: float,
    axon_share: float,
    protocol: Scheme,
    cones: tuple[Cone, ...],
    along_ratio: float = USUAL_ALONG_RATIO,
    free_water: float = WhiteMatter.free_water,
) -> WhiteMatter:
    """White matter with this share of axons that fits to these diffusivities under a protocol."""

    def tissue(point: Array) -> WhiteMatter:
        own = _family(axon_share, float(point[0]), float(point[1]), along_ratio)
        return replace(own, free_water=own.free_water * (free_water / WhiteMatter.free_water))

    def residuals(point: Array) -> Array:
        fitted = fitted_diffusivities(tissue(point), protocol, cones)
        return np.asarray((fitted - [axial, radial]) / [axial, radial + 0.02 * axial])

    start = math.log(axial / 2e-3), min(2 * radial / axial, 1.2)
    return tissue(_solve(residuals, start, _FAMILY_LIMITS))


def shows_axon_share(scheme: Scheme, axis: Array) -> bool:
    """Whether the volumes across the fibre can tell water in axons from hindered water.

    That rests on how the log signal bends between the lowest and the highest shell. The bend grows
    with b (b - b_low), and its precision with the root of the number of volumes.
    """
    across = scheme.weighted & (np.abs(scheme.directions @ axis) < 0.5)
    if across.sum() < 12:
        return False
    shells = [1e-3 * scheme.bvals[across][each].mean() for each in scheme[across].contrasts()]
    return bool(shells[-1] * (shells[-1] - shells[0]) * np.sqrt(across.sum()) >= _LEAST_LEVERAGE)


def fit_axon_share(
    signals: Array,
    scheme: Scheme,
    fibres: Array,
    sigma: float,
    noise: NoiseDistribution = RICIAN_NOISE,
) -> float:
    """The intra-axonal fraction of the one white matter that best fits these voxels' magnitudes.

    ``signals`` are (voxels, volumes), with NaN where one is missing. Dispersion and free water are
    held at their usual values, so this is an effective share: it sets how far the signal across the
    fibre bends with b, which is what a table's gain depends on.
    """
    kept = slice(None, None, 1 + len(signals) // _MOST_VOXELS)
    measured = signals[kept].T / sigma
    frames = frame_of(fibres[kept])
    s0 = finite_mean(measured[~scheme.weighted], 0)
    s0 = np.maximum(noise.signal(s0), 1)

    def residuals(point: Array) -> Array:
        expected = noise.mean(s0 * _family(*point).signals(scheme, frames).values[:, 0])
        return np.asarray(np.nan_to_num((measured - expected) / s0).ravel())

    found = _solve(
        residuals, (USUAL_AXONAL_FRACTION, 0, 0.3), np.vstack([_SHARE_LIMITS, _FAMILY_LIMITS])
    )
    return round(float(found[0]), 2)
