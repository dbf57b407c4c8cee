"""Shots that pulsation or swallowing has dimmed, found from each slice's mean signal.

A quarter of a slice's volumes may be dimmed, and by chance far more. So the expected signal is
fitted to the bright side of the data, and leans on the slices around. Disease makes a slice unlike
those, so it is also fitted by itself; if any tissue explains it better, that tissue is expected.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.design_settings import MAX_TENSOR_B
from ..core.geometry import Array
from ..gradients.scheme import Scheme
from ..models.magnitude import RICIAN_NOISE
from ..models.tensor import log_design, to_matrix
from ..scans.scan import Scan
from .noise import Noise

SMALLEST_CHANGE = 0.15  # of the slice's expected signal
THRESHOLD, BRIGHT_THRESHOLD = 3.0, 5.0  # standard deviations
# Chance alone gives a few shots that pass. One must lie this far out, or this many must pass.
_BEYOND_CHANCE, _MORE_THAN_CHANCE = 5.4, 0.02
_FEWEST_VOXELS, _FEWEST_KEPT = 30, 10
_NEIGHBOURS = 5  # slices on either side
_ROUNDS = 12
_ENVELOPE = 0.85  # the quantile that the first fit follows
_OWN_SPREAD = 0.25  # of a slice's mean tensor about its neighbours', in 1e-3 mm²/s
_ANY_SPREAD = 5.0  # the same, for a slice that is fitted by itself
# What tissue cannot do, in 1e-3 mm²/s: diffuse faster than free water, or gain this much along its
# fibres and little across them. A loss of signal in the volumes along the fibres mimics both.
_FASTEST, _LONE_AXIAL_RISE = 3.4, 0.4
_HEALTHY_AXIAL = 2.0  # that of the cervical cord's preset
_INFARCTED_AXIAL = 1.35  # the noise floor alone does not lower a healthy cord's that far
_OWN_FIT_COST = 18.0  # squared standard deviations: those of two outliers
_FINEST = 0.02  # no model of a slice's mean is better than this


def _watched(region: Array, scan: Scan) -> Array:
    """A slice's region, widened where it is too small for a steady mean."""
    watched = region.copy()
    for _ in range(4):
        small = watched.sum(axis=(0, 1)) < _FEWEST_VOXELS
        watched |= ndimage.binary_dilation(watched, np.ones((3, 3, 1))) & small
    return watched & (scan.mean(scan.scheme.weighted) > 0)


def _slice_means(scan: Scan, watched: Array, slices: Array) -> tuple[Array, Array]:
    """Mean signals (slices, volumes), and the thermal noise of each slice's means."""
    means, errors = [], []
    for depth in slices:
        values = scan.data[:, :, depth][watched[:, :, depth]].astype(float)
        present = np.isfinite(values)
        seen = present.mean(axis=0) > 0.8
        whole = present[:, seen].all(axis=1)
        values = np.nan_to_num(values[whole]) if whole.any() else np.zeros_like(values)
        means.append(np.where(seen, values.mean(axis=0), np.nan))
        # Differences between volumes of like brightness hold little but noise.
        steps = np.diff(values[:, np.argsort(values.mean(axis=0))], axis=1)
        errors.append(np.median(np.abs(steps)) / np.sqrt(len(values)))
    return np.array(means), np.array(errors)


def _above_floor(means: Array, errors: Array, noise: Noise) -> tuple[Array, Array]:
    """The mean signals (slices, volumes) as one coil would have measured them, and their errors.

    A raised floor hides a loss of signal. The Rician floor stays, to keep each logarithm finite.
    """
    means, errors = means / noise.sigma, errors[:, None] / noise.sigma
    if noise.coils == 1:
        return means, errors
    with_one_coil = RICIAN_NOISE.mean(noise.distribution.signal(means))
    return with_one_coil, errors * np.nan_to_num(means / with_one_coil, nan=1)


def _terms(scheme: Scheme) -> Array:
    """The tensor's, and with several shells one for a mixture's slower decay at high b."""
    design = log_design(scheme)
    bend = (scheme.bvals / scheme.b_max) ** 2
    bends = len(scheme.shells()) > (2 if scheme.up_to(MAX_TENSOR_B).all() else 1)
    return np.column_stack([design, bend]) if bends else design


def _fit(terms: Array, logs: Array, weights: Array, centre: Array, pull: Array) -> Array:
    """Each slice's parameters, drawn towards ``centre``."""
    weighted = (weights[..., None] * terms).mT
    right = weighted @ logs[..., None] + (pull * centre)[..., None]
    return np.linalg.solve(weighted @ terms + np.diag(pull), right)[..., 0]


def _envelope_weights(residuals: Array) -> Array:
    """Quantile regression, as reweighted least squares."""
    side = np.where(residuals > 0, _ENVELOPE, 1 - _ENVELOPE)
    return side / (0.1 * np.maximum(np.abs(residuals), 0.03))


def _scatter(residuals: Array, thermal: Array, seen: Array) -> Array:
    """From the bright side alone, which dimming does not reach."""
    scales = np.hypot(thermal, _FINEST)
    above = (residuals > 0) & seen
    excess = 1.48 * np.median((residuals / scales)[above]) if above.any() else 1
    return scales * max(float(excess), 1)


class _Expected(NamedTuple):
    """Each slice's parameters, its log signals without dimming, and the scatter about them."""

    parameters: Array
    logs: Array
    spread: Array


def _robust_fit(logs: Array, errors: Array, terms: Array, seen: Array, freedom: float) -> _Expected:
    """``freedom`` is the standard deviation of a slice's tensor about its neighbours'."""
    count, size = len(logs), terms.shape[1]
    near = 1.0 * (np.abs(np.subtract.outer(range(count), range(count))) <= _NEIGHBOURS)
    origin, free = np.zeros(size), np.full(size, 1e-6)
    pull = np.append(1e-6, np.full(size - 1, freedom**-2.0))

    def refit(parameters: Array, weights: Array) -> Array:
        around = near @ weights + 1e-12
        shared = _fit(
            terms, near @ (weights * (logs - parameters[:, :1])) / around, around, origin, free
        )
        return _fit(terms, logs, weights, shared, pull)

    parameters = _fit(terms, logs, 1.0 * seen, origin, free)
    for _ in range(_ROUNDS):
        parameters = refit(parameters, seen * _envelope_weights(logs - parameters @ terms.T))
    residuals = logs - parameters @ terms.T
    parameters[:, 0] += np.median(residuals[seen & (residuals > -0.3)])  # down to the middle
    for _ in range(_ROUNDS):
        residuals = logs - parameters @ terms.T
        spread = _scatter(residuals, errors / np.exp(logs - residuals), seen)
        low = -np.maximum(2.5 * spread, 0.7 * SMALLEST_CHANGE)
        high = np.maximum(BRIGHT_THRESHOLD * spread, SMALLEST_CHANGE)
        sound = np.where((residuals > low) & (residuals < high), 1, 1e-4)
        parameters = refit(parameters, seen * sound / spread**2)
    return _Expected(parameters, parameters @ terms.T, spread)


def _could_be_tissue(parameters: Array) -> Array:
    """Mark the slices whose mean tensor is one that healthy or diseased tissue can have."""
    eigenvalues = np.linalg.eigvalsh(to_matrix(parameters[:, 1:7]))
    axial, radial = eigenvalues[:, 2], eigenvalues[:, :2].mean(axis=1)
    usual_axial, usual_radial = float(np.median(axial)), float(np.median(radial))
    if usual_radial > usual_axial / 2 or usual_axial < _INFARCTED_AXIAL:
        # Most slices may be diseased, and a healthy one is then no rise.
        usual_axial = max(usual_axial, _HEALTHY_AXIAL)
    axial_rise, radial_rise = axial - usual_axial, radial - usual_radial
    is_lone_rise = (axial_rise > _LONE_AXIAL_RISE) & (radial_rise < axial_rise / 3)
    return np.asarray((axial < _FASTEST) & ~is_lone_rise)


def _expected(logs: Array, errors: Array, terms: Array, seen: Array) -> tuple[Array, Array]:
    """The log signals without dimming, and the scatter about them."""
    usual = _robust_fit(logs, errors, terms, seen, _OWN_SPREAD)
    own = _robust_fit(logs, errors, terms, seen, _ANY_SPREAD)
    spread = np.minimum(usual.spread, own.spread)

    def misfit(fit: _Expected) -> Array:
        return np.asarray(
            (seen * np.minimum(((logs - fit.logs) / spread) ** 2, THRESHOLD**2)).sum(1)
        )

    is_own = (misfit(own) + _OWN_FIT_COST < misfit(usual)) & _could_be_tissue(own.parameters)
    chosen = is_own[:, None]
    return np.where(chosen, own.logs, usual.logs), np.where(chosen, own.spread, usual.spread)


def find_outliers(scan: Scan, region: Array, noise: Noise) -> Array:
    """Flags (slices, volumes). A volume that fails in most slices is flagged in all."""
    scheme, watched = scan.scheme, _watched(region, scan)
    flags = np.zeros((scan.shape[2], len(scheme)), dtype=bool)
    slices = np.flatnonzero(watched.sum(axis=(0, 1)) >= _FEWEST_VOXELS // 3)
    if len(scheme) <= _FEWEST_KEPT or not len(slices):
        return flags
    means, errors = _slice_means(scan, watched, slices)
    means, errors = _above_floor(means, errors, noise)
    seen = np.isfinite(means) & (np.nan_to_num(means) > 0).any(axis=1, keepdims=True)
    if not seen.any():
        return flags
    logs = np.log(np.maximum(np.nan_to_num(means), 1e-3 * np.nanmax(means)))
    expected, spread = _expected(logs, errors, _terms(scheme), seen)
    dim = (expected - logs) / np.maximum(THRESHOLD * spread, -np.log(1 - SMALLEST_CHANGE))
    bright = (logs - expected) / np.maximum(BRIGHT_THRESHOLD * spread, 2 * SMALLEST_CHANGE)
    excess = np.maximum(dim, bright) * seen
    # Without half of its b=0 volumes, or with too few in all, a slice could not be fitted.
    references = np.flatnonzero(~scheme.weighted)
    for row in excess:
        row[references[np.argsort(row[references])[: (len(references) + 1) // 2]]] = 0
        row[np.argsort(row)[: max(_FEWEST_KEPT, len(scheme) // 3)]] = 0
    is_sure = (excess > 1) & (np.abs(expected - logs) > _BEYOND_CHANCE * spread)
    if is_sure.any() or (excess > 1).sum() > 2 + _MORE_THAN_CHANCE * seen.sum():
        flags[slices] = excess > 1
    corrupt = flags[slices].sum(axis=0) > max(0.8 * len(slices), 2)
    flags[:, corrupt] = True
    return flags
