"""The course of a structure: the fibre axis that each of its voxels shares with its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Array, transform_points, unit, voxel_sizes
from ..core.missing import finite_mean, is_measured
from ..core.notices import Notice
from ..core.wording import listed
from ..correction.corrected import Corrected
from ..fitting.analysis import BuiltInAnalysis, SharesAxis
from ..fitting.log_linear import determines_fit, fit_logs
from ..fitting.shared_axis import shared_axes, shared_bend
from ..fitting.tensor_analysis import log_signals
from ..gradients.scheme import Scheme
from ..models.tensor import log_design, to_matrix
from .tract import joined

_FLUID = 2.2  # mean diffusivity, in µm²/ms
_THINNEST_SLAB, _FEWEST_IN_SLAB = 4.0, 30  # mm, and voxels
# The share of the anisotropy that must lie along the axis. Fibres 27° from it leave so much.
LEAST_AGREEMENT = 0.7
_NOISE_ANISOTROPY = 0.2  # µm²/ms; what noise alone puts off the axis, at a cord's SNR
# Standard deviations that weigh a slab's own axis against its neighbours' and the centre line.
_BENDING = np.radians(0.16)  # per mm²: half of what an S-curve of 30° each way in 60 mm has
_OFF_CENTRE_LINE = np.radians(8.0)  # of a tube's fibres
_SHOT_ERROR = 0.035  # µm²/ms, of a slab's mean tensor; pulsation gives real cords that much
_THERMAL_ERROR = 2.5  # the same from noise, times the root of the slab's summed squared SNR
_ELONGATED = 2.0  # a tube is this many times as long as it is wide


@dataclass(frozen=True, eq=False)
class Course:
    """The fibre ``axes`` of the slabs at ``places``, which are in mm along ``axis``.

    ``tensors`` (voxels, 3, 3) are those of the ``tissue``, without its fluid. ``bend`` is how its
    signal departs from a tensor's; see ``shared_bend``.
    """

    bend: float
    axis: Array
    places: Array
    axes: Array
    affine: Array
    tissue: Array
    tensors: Array

    def at(self, mask: Array) -> Array:
        """The axes (3, voxels) of these voxels."""
        places = transform_points(self.affine, np.argwhere(mask)) @ self.axis
        return unit(np.column_stack([np.interp(places, self.places, x) for x in self.axes.T])).T

    @cached_property
    def smooth_tensors(self) -> Array:
        """Each tensor averaged with its neighbours', where anything but tissue counts as 0."""
        sizes = voxel_sizes(self.affine)
        window = np.where(sizes < 2 * sizes.min(), 3, 1)
        grid = np.zeros((*self.tissue.shape, 3, 3), dtype=np.float32)
        grid[self.tissue] = self.tensors
        return np.asarray(ndimage.uniform_filter(grid, (*window, 1, 1))[self.tissue])

    @cached_property
    def _anisotropies(self) -> Array:
        """Each voxel's anisotropy along the shared axis, and along its own, on the grid."""
        tensors = self.smooth_tensors  # or noise would pass for disagreement
        axes = self.at(self.tissue)
        mean = np.trace(tensors, axis1=1, axis2=2) / 3
        found = np.zeros((2, *self.tissue.shape), dtype=np.float32)
        found[0][self.tissue] = np.einsum("in,nij,jn->n", axes, tensors, axes) - mean
        found[1][self.tissue] = np.linalg.eigvalsh(tensors)[:, -1] - mean
        return found

    def holds_in(self, weights: Array) -> bool:
        """Whether the fibres of a region, given as weights on the grid, follow the course.

        Tissue that has lost its anisotropy has no fibres that could leave it.
        """
        along, own = (self._anisotropies * weights).sum(axis=(1, 2, 3))
        from_noise = _NOISE_ANISOTROPY * weights[self.tissue].sum()
        return bool(own - along <= max((1 - LEAST_AGREEMENT) * own, from_noise))


def _slabs(places: Array) -> list[Array]:
    """Voxels by their place along the structure. A slice is never split between two slabs."""
    order = np.argsort(places, kind="stable")
    count = int(max(min(1 + np.ptp(places) // _THINNEST_SLAB, len(places) // _FEWEST_IN_SLAB), 1))
    steps = np.flatnonzero(np.diff(places[order]) > 1e-3) + 1
    if not len(steps):
        return [order]
    if len(steps) < count:
        return np.split(order, steps)
    even = np.arange(1, count) * len(places) / count
    return np.split(order, np.unique(steps[np.abs(steps - even[:, None]).argmin(axis=1)]))


def _centre_line(points: Array, slabs: list[Array], places: Array) -> Array | None:
    """The direction of a tube at each slab. Any other shape says nothing of its fibres."""
    centres = np.array([points[slab].mean(axis=0) for slab in slabs])
    widths = [4 * np.sqrt(np.linalg.eigvalsh(np.cov(points[slab].T, ddof=0))[-1]) for slab in slabs]
    if len(slabs) < 3 or np.ptp(places) < _ELONGATED * np.median(widths):
        return None
    return unit(np.gradient(centres, places, axis=0))


def _smoothed(places: Array, axes: Array, precisions: Array) -> Array:
    """The curve that best fits axes of these inverse variances and bends least: a spline."""
    count = len(places)
    slopes = np.diff(np.eye(count), axis=0) / np.diff(places)[:, None]
    bends = np.diff(slopes, axis=0) / ((places[2:] - places[:-2]) / 2)[:, None]
    normal = np.diag(precisions) + bends.T @ bends / _BENDING**2
    return unit(np.linalg.solve(normal, precisions[:, None] * axes))


class _Voxels(NamedTuple):
    """A structure's signals in units of the noise, and its tensors. Fluid is no ``tissue``."""

    signals: Array
    tensors: Array
    is_tissue: Array


def _fitted_voxels(signals: Array, scheme: Scheme) -> _Voxels:
    present = is_measured(signals)
    logs = log_signals(np.nan_to_num(signals))
    fitted = fit_logs(log_design(scheme), logs.T, "dipy", present.T).parameters
    tensors = np.nan_to_num(to_matrix(fitted[1:].T))
    means = np.trace(tensors, axis1=1, axis2=2) / 3
    kept = (means > 0) & (means < _FLUID) & (fitted[0] > np.log(2))
    kept &= determines_fit(present, log_design(scheme))
    kept |= kept.sum() < 3  # in a water phantom, any axis will do
    return _Voxels(signals, tensors, kept)


def _precision(voxels: _Voxels, members: Array, direction: Array, scheme: Scheme) -> float:
    """The inverse variance of a slab's own axis. Its error is the tensor's over the anisotropy."""
    if not len(members):
        return 0.0
    tensor = voxels.tensors[members].mean(axis=0)
    anisotropy = max(1.5 * (direction @ tensor @ direction) - 0.5 * np.trace(tensor), 0)
    energy = np.nansum(voxels.signals[members][:, scheme.weighted] ** 2)
    return float(anisotropy**2 / (_SHOT_ERROR**2 + _THERMAL_ERROR**2 / max(energy, 1e-9)))


def course_of(runs: Sequence[Corrected], structure: Array) -> Course:
    """Find the course of a structure in these runs together. Its slices may lie any way.

    A slab with little anisotropy takes its axis from its neighbours and from the centre line.
    """
    signals, scheme, sigma, noise = joined(runs, structure)
    voxels = _fitted_voxels(signals.astype(float) / sigma, scheme)
    affine = runs[0].scan.affine
    points = transform_points(affine, np.argwhere(structure))
    fibres = np.linalg.eigh(voxels.tensors[voxels.is_tissue].mean(axis=0))[1][:, -1]
    normal = unit(np.cross(affine[:3, 0], affine[:3, 1]))
    crosses_slices = abs(normal @ fibres) > np.cos(np.radians(45))
    axis = normal * np.sign(normal @ fibres) if crosses_slices else fibres
    slabs = _slabs(points @ axis)
    places = np.array([(points[slab] @ axis).mean() for slab in slabs])

    members = [slab[voxels.is_tissue[slab]] for slab in slabs]
    logs = np.where(is_measured(voxels.signals), log_signals(np.nan_to_num(voxels.signals)), np.nan)
    squares, mean_logs = (
        np.array([finite_mean(values[own], 0) for own in members])
        for values in (voxels.signals**2, logs)
    )
    own_axes = shared_axes(squares, scheme, noise)
    own_axes *= np.where(own_axes @ axis < 0, -1, 1)[:, None]
    line = _centre_line(points, slabs, places)
    expected = np.tile(fibres * np.sign(fibres @ axis), (len(slabs), 1)) if line is None else line
    precisions = np.array(
        [_precision(voxels, *pair, scheme) for pair in zip(members, expected, strict=True)]
    )
    trust = 1e-3 if line is None else _OFF_CENTRE_LINE**-2
    blended = (precisions[:, None] * own_axes + trust * expected) / (precisions + trust)[:, None]
    axes = _smoothed(places, blended, precisions + trust)

    tissue = np.zeros_like(structure)
    tissue[structure] = voxels.is_tissue
    bend = shared_bend(mean_logs, scheme, axes)
    return Course(bend, axis, places, axes, affine, tissue, voxels.tensors[voxels.is_tissue])


def set_up(
    runs: Sequence[Corrected], structure: Array, analysis: BuiltInAnalysis
) -> tuple[BuiltInAnalysis, Course | None]:
    """The fit for these runs, and the structure's course if it needs one."""
    analysis = analysis.with_noise(joined(runs, structure).noise)
    if not isinstance(analysis, SharesAxis):
        return analysis, None
    course = course_of(runs, structure)
    return analysis.with_bend(course.bend), course


def no_shared_axis(regions: Sequence[str]) -> Notice:
    named = listed([f"the region {region}" for region in regions[:5]])
    return Notice(
        "no-shared-axis",
        f"The fibres of {named} share no axis with the structure, so no aligned values "
        "are stated there; pick one tract with --roi-label, or use --analysis tensor.",
    )
