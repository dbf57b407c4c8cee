"""Slices and volumes whose signal the tensor cannot explain, mostly from pulsation."""

import numpy as np

from ..core.geometry import Array
from ..fitting.fit import fit_scheme, predict_signals
from ..gradients.scheme import Scheme, log_design
from ..scans.scan import Scan

THRESHOLD = 5.0  # robust standard deviations
SMALLEST_CHANGE = 0.15  # of the slice's expected signal
MOST_REJECTED = 0.25
_FEWEST_VOXELS = 8


def _slice_residuals(signals: Array, scheme: Scheme, missing: Array) -> tuple[Array, Array]:
    """Each volume's mean residual, corrected for leverage, and its expected mean signal."""
    values = np.where(missing, np.nan, signals)
    predicted = predict_signals(fit_scheme(values, scheme, "dti", "nls", threads=1), scheme)
    sound = np.isfinite(predicted) & np.isfinite(signals)
    counts = np.maximum(sound.sum(axis=0), 1)
    expected = np.where(sound, predicted, 0).sum(axis=0) / counts
    residuals = np.where(sound, signals - predicted, 0).sum(axis=0) / counts
    rows = (expected * ~missing)[:, None] * log_design(scheme)
    freedom = 1 - (rows @ np.linalg.pinv(rows.T @ rows) * rows).sum(axis=1)
    # A volume that the fit cannot do without, such as a lone b=0, is never an outlier.
    return np.where(freedom > 0.2, residuals / np.sqrt(np.maximum(freedom, 0.2)), 0), expected


def find_outliers(scan: Scan, region: Array) -> Array:
    """Flags (slices, volumes). A volume that fails in most slices is flagged in all."""
    volumes = len(scan.scheme)
    flags = np.zeros((scan.shape[2], volumes), dtype=bool)
    slices = np.flatnonzero(region.sum(axis=(0, 1)) >= _FEWEST_VOXELS)
    allowed = min(int(MOST_REJECTED * volumes), volumes - 10)
    if allowed < 1 or not len(slices):
        return flags
    for depth in slices:
        signals = scan.data[:, :, depth][region[:, :, depth]]
        signals = signals[:: 1 + len(signals) // 500]
        for _ in range(allowed):  # one at a time: an outlier drags its neighbours' residuals along
            residuals, expected = _slice_residuals(signals, scan.scheme, flags[depth])
            kept = ~flags[depth] & (residuals != 0)
            if not kept.any():
                break
            spread = 1.48 * np.median(np.abs(residuals[kept]))
            limit = np.maximum(THRESHOLD * spread, SMALLEST_CHANGE * expected) + 1e-30
            excess = np.abs(residuals) / limit * kept
            if excess.max() <= 1:
                break
            flags[depth, excess.argmax()] = True
    flags[:, flags[slices].mean(axis=0) > 0.5] = True
    return flags
