"""The study's own fit of a scan. Maps, regional values and reports all come from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..anatomy.course import Course, set_up
from ..anatomy.neighbours import neighbourhood, neighbours_powers
from ..anatomy.tract import MIN_SNR, joined
from ..core.analyses import CLS
from ..core.geometry import Array
from ..core.missing import finite_mean
from ..correction.corrected import Corrected
from ..fitting.analysis import BuiltInAnalysis, SharesShape
from ..fitting.log_linear import determines_fit
from ..gradients.scheme import Scheme, concatenate

_CHUNK = 4000  # voxels
_FAINT_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class ScanFit:
    """Each quantity's map on the scan's working grid, with NaN where a voxel has no value.

    ``analysis`` has been set up for this scan. ``course`` is there if it fits along a shared axis,
    and ``shapes`` (voxels, 6) at the ``fitted`` voxels if it takes those from its neighbours.
    """

    analysis: BuiltInAnalysis
    maps: dict[str, Array]
    course: Course | None
    fitted: Array
    shapes: Array | None = None

    @property
    def has_value(self) -> Array:
        return np.isfinite(next(iter(self.maps.values())))

    def fibres(self, mask: Array) -> Array:
        """The shapes (6, voxels) or axes (3, voxels) of these voxels, or else zeros."""
        if self.shapes is not None:
            return np.asarray(self.shapes[mask[self.fitted]].T)
        return self.course.at(mask) if self.course else np.zeros((3, mask.sum()))

    def holds_in(self, weights: Array) -> bool:
        """Whether the fit's model suits a region, which is given as weights on the grid."""
        return self.course is None or self.course.holds_in(weights)


def surroundings(mask: Array, analysis: BuiltInAnalysis) -> Array:
    """The voxels to map. Another program's atlas may reach a little beyond our mask."""
    if analysis.kind.is_multi_shell:
        return mask
    return np.asarray(ndimage.binary_dilation(mask, np.ones((3, 3, 1)), iterations=2))


def _shapes(analysis: SharesShape, powers: Array, scheme: Scheme, axes: Array | None) -> Array:
    parts = (slice(start, start + _CHUNK) for start in range(0, powers.shape[1], _CHUNK))
    found = (
        analysis.shapes(powers[:, p], scheme, None if axes is None else axes[:, p]) for p in parts
    )
    return np.hstack(list(found)).T


def _above_noise(snr: Array, is_structure: Array) -> Array:
    """Mark the voxels whose signal at b=0 is more than noise, unlike that of a haemorrhage.

    It must also lie far below the structure's to fail, so that a noisy scan loses none by chance.
    """
    usual = np.median(np.nan_to_num(snr[is_structure]))
    return np.asarray(snr >= min(MIN_SNR, _FAINT_SHARE * usual))


def fit_scan(
    runs: Sequence[Corrected], structure: Array, mask: Array, analysis: BuiltInAnalysis
) -> ScanFit:
    """Fit all volumes of these runs together, in the voxels of ``mask``.

    The runs' signal levels, and any shared axis, are measured in the ``structure``.
    """
    fitted = [run.all_shells if analysis.kind.is_multi_shell else run for run in runs]
    signals, scheme, sigma, noise = joined(fitted, mask, structure)
    analysis, course = set_up(runs, structure, analysis)
    names = [quantity.name for quantity in analysis.measures]
    maps = {name: np.full(mask.shape, np.nan, np.float32) for name in names}
    fit = ScanFit(analysis, maps, course, mask)
    if isinstance(analysis, SharesShape):
        weighted = signals[structure[mask]][:, scheme.weighted] / sigma
        widths = neighbourhood(weighted, noise, runs[0].scan.sizes)
        powers = neighbours_powers(signals / sigma, mask, structure, widths)
        axes = course.at(mask) if course else None
        fit = replace(fit, shapes=_shapes(analysis, powers, scheme, axes))
    fibres = fit.fibres(mask)
    has_signal = np.ones(len(signals), dtype=bool)
    if analysis.name == CLS:  # another program's fit has a value wherever that program's has
        references = finite_mean(signals[:, ~scheme.weighted]) / sigma
        has_signal = _above_noise(noise.signal(references), structure[mask])
    voxels = np.flatnonzero(mask)
    design = analysis.design_matrix(scheme)
    for start in range(0, len(voxels), _CHUNK):
        part = slice(start, start + _CHUNK)
        values = signals[part].T.astype(float) / sigma
        present = analysis.usable_signals(values)
        found = analysis.fit(np.where(present, values, 1), scheme, fibres[:, part], present)
        has_value = determines_fit(present.T, design) & has_signal[part]
        has_value &= np.isfinite([found[name] for name in names]).all(axis=0)
        for name in names:
            fit.maps[name].flat[voxels[part]] = np.where(has_value, found[name], np.nan)
    return fit


def analysis_maps(
    runs: Sequence[Corrected], structure: Array, mask: Array, analysis: BuiltInAnalysis
) -> dict[str, Array]:
    """Each quantity's map within a mask, with 0 where a voxel has no value.

    There are none if the runs lack the shells for the fit or one signal level, or the structure an
    axis that it needs.
    """
    tables = [(run.all_shells if analysis.kind.is_multi_shell else run).scan.scheme for run in runs]
    if not analysis.can_fit(concatenate(tables)) or any(run.noise.level_doubt for run in runs):
        return {}
    fit = fit_scan(runs, structure, mask, analysis)
    if not fit.holds_in(structure):
        return {}
    return {name: np.nan_to_num(values) for name, values in fit.maps.items()}
