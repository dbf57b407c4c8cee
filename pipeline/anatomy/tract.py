"""Fit, threshold and measure the cone (Majumdar 2011, Appendix A, step 4)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.errors import BadData
from ..core.geometry import Array, angle_between, mean_axis, transform_points, voxel_sizes
from ..core.settings import Thresholds
from ..fitting.fit import Fit, fit_scheme
from ..scans.scan import Scan
from .region import foreground

MIN_SNR = 3.0  # at b=0; below it, noise fits to an FA near 1
FEWEST_VOXELS = 5
_SLABS = 8
_THICK_SLICE = 3.0  # mm


@dataclass(frozen=True, eq=False)
class Maps:
    """Both models' fits, at the voxels of ``mask``."""

    mask: Array
    tensor: Fit
    axisymmetric: Fit

    def within(self, region: Array) -> "Maps":
        chosen = region[self.mask]
        return Maps(self.mask & region, self.tensor[chosen], self.axisymmetric[chosen])

    def volume(self, values: Array) -> Array:
        """Per-voxel values on the grid, with 0 elsewhere."""
        grid = np.zeros(self.mask.shape + values.shape[1:], dtype=values.dtype)
        grid[self.mask] = np.nan_to_num(values)
        return grid


def fit_maps(scan: Scan, region: Array, sigma: float, threads: int | None = None) -> Maps:
    """Rician maximum likelihood, in the region and all tissue around."""
    mask = ndimage.binary_dilation(region | foreground(scan), np.ones((3, 3, 1)), iterations=2)
    signals = scan.data[mask]
    return Maps(
        mask,
        *(
            fit_scheme(signals, scan.scheme, m, "ml", sigma, threads=threads)
            for m in ("dti", "adti")
        ),
    )


@dataclass(frozen=True, eq=False)
class Selection:
    """``structure`` voxels give the axis and cone; ``tract`` voxels give the diffusivities."""

    axis: Array
    cone: float
    angles: Array
    structure: Array
    tract: Array
    counts: dict[str, int]


def select_tract(maps: Maps, sigma: float, thresholds: Thresholds) -> Selection:
    """Refuses, with the count left after each threshold, when too few voxels pass."""
    fit, counts = maps.tensor, {"in the region": int(maps.mask.sum())}

    def narrow(kept: Array, passing: Array, label: str, remedy: str) -> Array:
        counts[label] = int((kept & passing).sum())
        if counts[label] < FEWEST_VOXELS:
            trail = ", ".join(f"{count} {name}" for name, count in counts.items())
            raise BadData(f"too few voxels pass the thresholds ({trail}); {remedy}")
        return np.asarray(kept & passing)

    sound = ~fit.failed & ~maps.axisymmetric.failed
    kept = narrow(
        sound, fit.s0 > MIN_SNR * sigma, "with signal and a sound fit", "check the region"
    )
    kept = narrow(
        kept, fit.fa > thresholds.fa, f"with FA > {thresholds.fa:g}", "lower --fa-threshold"
    )
    low_md = (fit.md < thresholds.md) & (fit.md > 0)
    structure = narrow(kept, low_md, f"with MD < {thresholds.md:g}", "raise --md-threshold")
    axis = mean_axis(fit.axis[structure])
    angles = angle_between(fit.axis, axis)
    cone = float(np.percentile(angles[structure], thresholds.cone_percentile))
    kept = narrow(structure, angles <= cone, "in the cone", "raise --cone-percentile")
    label = f"with tract FA > {thresholds.tract_fa:g}"
    tract = narrow(kept, fit.fa > thresholds.tract_fa, label, "lower --tract-fa-threshold")
    return Selection(axis, cone, angles, structure, tract, counts)


def slabs(mask: Array, affine: Array) -> Array:
    """A label for each voxel: a few slabs, each far thicker than the reach of correlated noise."""
    voxels = np.argwhere(mask)
    slices, position = np.unique(voxels[:, 2], return_inverse=True)
    if len(slices) >= 4 and voxel_sizes(affine)[2] >= _THICK_SLICE:  # a slice shares its artefacts
        return np.asarray(position * min(_SLABS, len(slices)) // len(slices))
    points = transform_points(affine, voxels)
    along = points @ mean_axis(points - points.mean(axis=0))
    return np.asarray(np.argsort(np.argsort(along, kind="stable")) * _SLABS // len(along))
