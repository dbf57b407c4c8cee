"""The course of a structure: the fibre axis that each of its voxels shares with its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.geometry import Array, transform_points, unit, voxel_sizes
from ..core.missing import finite_mean, is_measured
from ..core.notices import Notice
from ..core.wording import listed
from ..correction.corrected import Corrected
from ..fitting.analysis import DifferentiableAnalysis, SlabMeans
from ..fitting.log_linear import fit_logs
from ..fitting.tensor_analysis import log_signals
from ..models.tensor import log_design, to_matrix
from .tract import joined

_FLUID = 2.2  # mean diffusivity, in µm²/ms
_THINNEST_SLAB, _FEWEST_IN_SLAB = 4.0, 30  # mm, and voxels
_REACH = 1.3  # slabs; the standard deviation of the smoothing along the structure
# The share of the anisotropy that must lie along the axis. Fibres 27° from it leave so much.
LEAST_AGREEMENT = 0.7


@dataclass(frozen=True, eq=False)
class Course:
    """``analysis`` is set up for the structure. ``axes`` lie at ``places``, in mm along ``axis``.

    ``tensors`` (voxels, 3, 3) are those of the ``tissue``, without its fluid.
    """

    analysis: DifferentiableAnalysis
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
    def _anisotropies(self) -> Array:
        """Each voxel's anisotropy along the shared axis, and along its own, on the grid.

        Tensors are averaged with their neighbours' first, or noise would pass for disagreement.
        """
        sizes = voxel_sizes(self.affine)
        window = np.where(sizes < 2 * sizes.min(), 3, 1)
        grid = np.zeros((*self.tissue.shape, 3, 3), dtype=np.float32)
        grid[self.tissue] = self.tensors
        tensors = ndimage.uniform_filter(grid, (*window, 1, 1))[self.tissue]
        axes = self.at(self.tissue)
        mean = np.trace(tensors, axis1=1, axis2=2) / 3
        found = np.zeros((2, *self.tissue.shape), dtype=np.float32)
        found[0][self.tissue] = np.einsum("in,nij,jn->n", axes, tensors, axes) - mean
        found[1][self.tissue] = np.linalg.eigvalsh(tensors)[:, -1] - mean
        return found

    def holds_in(self, weights: Array) -> bool:
        """Whether the fibres of a region, given as weights on the grid, follow the course."""
        along, own = (self._anisotropies * weights).sum(axis=(1, 2, 3))
        return bool(along >= LEAST_AGREEMENT * own)


def _slabs(places: Array) -> list[Array]:
    """Voxels by their place along the structure. Slabs are thicker where it is thin."""
    count = min(1 + np.ptp(places) // _THINNEST_SLAB, len(places) // _FEWEST_IN_SLAB)
    return np.array_split(np.argsort(places, kind="stable"), max(int(count), 1))


def _smoothed(places: Array, axes: Array) -> Array:
    """A straight line through each slab's neighbours, which follows a curve to its ends."""
    if len(places) < 3:
        return axes
    order = np.arange(len(places))
    kernels = np.exp(-(((order - order[:, None]) / _REACH) ** 2) / 4)  # roots of the weights
    lines = (
        np.polyfit(places - place, axes, 1, w=own)
        for place, own in zip(places, kernels, strict=True)
    )
    return unit([line[1] for line in lines])


def course_of(
    runs: Sequence[Corrected], structure: Array, analysis: DifferentiableAnalysis
) -> Course:
    """Find the course of a structure in these runs together. Its slices may lie any way."""
    signals, scheme, sigma = joined(runs, structure)
    signals = signals.astype(float) / sigma
    affine = runs[0].scan.affine
    logs = log_signals(np.nan_to_num(signals))
    present = is_measured(signals)
    fitted = fit_logs(log_design(scheme), logs.T.astype(float), "dipy", present.T).parameters
    tensors = np.nan_to_num(to_matrix(fitted[1:].T))
    means = np.trace(tensors, axis1=1, axis2=2) / 3
    kept = (means > 0) & (means < _FLUID) & (fitted[0] > np.log(2)) & (present.mean(axis=1) > 0.6)
    kept |= kept.sum() < 3  # in a water phantom, any axis will do
    tissue = np.zeros_like(structure)
    tissue[structure] = kept

    axis = np.linalg.eigh(tensors[kept].mean(axis=0))[1][:, -1]
    places = transform_points(affine, np.argwhere(tissue)) @ axis
    slabs = _slabs(places)
    logs = np.where(present, logs, np.nan)[kept]
    squares = signals[kept] ** 2
    slab_means = (np.array([finite_mean(x[slab], 0) for slab in slabs]) for x in (squares, logs))
    analysis, axes = analysis.pooled(SlabMeans(*slab_means), scheme)
    centres = np.array([places[slab].mean() for slab in slabs])
    axes = _smoothed(centres, axes * np.where(axes @ axis < 0, -1, 1)[:, None])
    return Course(analysis, axis, centres, axes, affine, tissue, tensors[kept])


def set_up(
    runs: Sequence[Corrected], structure: Array, mask: Array, analysis: DifferentiableAnalysis
) -> tuple[DifferentiableAnalysis, Array, Course | None]:
    """The fit for these runs, its ``fibres`` in a mask, and the course if it needs one."""
    if not analysis.shares_axis:
        return analysis, np.zeros((3, mask.sum())), None
    course = course_of(runs, structure, analysis)
    return course.analysis, course.at(mask), course


def no_shared_axis(regions: Sequence[str]) -> Notice:
    named = listed([f"the region {region}" for region in regions[:5]])
    return Notice(
        "no-shared-axis",
        f"The fibres of {named} share no axis with the structure, so no aligned values "
        "are stated there; pick one tract with --roi-label, or use --analysis tensor.",
    )
