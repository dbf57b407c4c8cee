"""The noise floor, measured in the darkest voxels around a structure."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..models.magnitude import MOST_COILS
from ..scans.scan import Scan

_REACH = 15.0  # mm; parallel imaging makes the noise differ further away
_DARKEST_PERCENT, _FEWEST_CANDIDATES, _MOST_VOXELS = 25, 200, 5000
_SLOWEST_TISSUE = 0.7e-3  # mm²/s, the mean diffusivity of white matter
_LEAST_FLOOR_SHARE = 0.4  # of the dark voxels' power; with less, they are tissue
_GLITCH = 4.0  # times the median magnitude; Rician noise exceeds that once in 65,000 values
# Real Rician scans give up to 1.05 by the error of σ alone (benchmarks/scanners.py).
_LEAST_RAISED = 1.15


class Background(NamedTuple):
    """The mean of the dark voxels' squared magnitudes, and its variance between volumes."""

    power: float
    variance: float

    def coils(self, sigma: float) -> float:
        """The number of coils whose sum of squares has this floor, at this noise level.

        A faint signal s adds to the power too, but it scatters more. For L coils, the power is
        s² + 2 L σ² and its variance is 4 σ² (s² + L σ²), which together give L.
        """
        from_noise = min(self.power, 2 * self.power - self.variance / (2 * sigma**2))
        coils = from_noise / (2 * sigma**2)
        return round(min(coils, MOST_COILS), 2) if coils >= _LEAST_RAISED else 1.0


def _darkest(scan: Scan, candidates: Array) -> Background | None:
    """Half of the volumes choose the voxels, and the others measure them.

    Choosing by the same values would pick low noise. None if those voxels hold mostly tissue.
    """
    if candidates.sum() < _FEWEST_CANDIDATES:
        return None
    scheme = scan.scheme
    measuring = np.flatnonzero(scheme.weighted)[1::2]
    choosing = ~np.isin(np.arange(len(scheme)), measuring)
    brightness = ndimage.uniform_filter(scan.mean(choosing), (3, 3, 1))
    limit = np.percentile(brightness[candidates], _DARKEST_PERCENT)
    voxels = np.argwhere(candidates & (brightness <= limit))
    values = scan.data[tuple(voxels[:: 1 + len(voxels) // _MOST_VOXELS].T)].astype(float)
    measured = values[:, measuring]
    measured = np.where(measured < _GLITCH * np.nanmedian(measured), measured, np.nan)
    is_usable = np.isfinite(measured).sum(axis=1) > 1
    if not is_usable.any():
        return None
    squares = measured[is_usable] ** 2
    power = float(np.nanmean(squares))
    # Tissue is brighter at b=0 than in the weighted volumes, and pure noise is not.
    left = np.exp(-2 * _SLOWEST_TISSUE * scheme.bvals[measuring].mean())
    from_tissue = left * (np.nanmean(values[:, ~scheme.weighted] ** 2) - power) / (1 - left)
    if not from_tissue < (1 - _LEAST_FLOOR_SHARE) * power:
        return None
    return Background(power, float(np.nanvar(squares, axis=1, ddof=1).mean()))


def measure_background(scan: Scan, region: Array) -> Background | None:
    """The background near a region, or failing that anywhere. None if it was masked away."""
    is_seen = ndimage.minimum_filter(scan.mean(scan.scheme.weighted), (3, 3, 1)) > 0
    near = ndimage.maximum_filter(region, size=2 * np.rint(_REACH / scan.sizes).astype(int) + 1)
    return _darkest(scan, is_seen & near & ~region) or _darkest(scan, is_seen)
