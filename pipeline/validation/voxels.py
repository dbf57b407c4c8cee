"""The voxels that all runs share, and which of them are scored."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..anatomy.measure import axonal_fraction_of
from ..anatomy.tract import (
    FEWEST_VOXELS,
    Maps,
    b0_levels,
    fit_maps,
    select_tract,
    sound_fits,
    threshold_structure,
)
from ..core.defaults import is_given
from ..core.errors import BadData
from ..core.geometry import Array
from ..core.settings import Thresholds, ValidationSettings
from ..correction.corrected import Corrected
from ..measurement.repeats import RepeatSet

_FEWEST_INNER = 30
_IN_VIEW = 0.5  # of a run's volumes; dropouts may take many of the rest


@dataclass(frozen=True, eq=False)
class AlignedScans:
    """The runs of a validation on one grid, with the voxels that they are compared in.

    ``maps`` is the fit of all runs together, and ``scales`` take each set of repeats to its
    signal level.
    """

    repeat_sets: dict[str, RepeatSet]
    scales: dict[str, float]
    maps: Maps
    structure: Array
    tract: Array
    scored: Array

    @property
    def runs(self) -> list[Corrected]:
        return [run for repeat_set in self.repeat_sets.values() for run in repeat_set.runs]

    @cached_property
    def axon_share(self) -> float | None:
        """Of the scored voxels, if the runs have shells that show it."""
        fibres = self.maps.within(self.scored).axisymmetric.axis
        return axonal_fraction_of(self.runs, self.scored, fibres)

    def sigma(self, name: str) -> float:
        """The noise of one set of repeats, at the level of the pooled fit."""
        return self.scales[name] * self.repeat_sets[name].sigma


def _inside_rim(structure: Array) -> Array:
    """The structure without its rim, where slight misregistration is as large as the noise.

    That error is no property of a table, and all slabs share it, so no interval would cover it.
    """
    in_plane = np.ones((3, 3, 1))
    return np.asarray(
        ndimage.binary_erosion(
            ndimage.binary_fill_holes(structure, in_plane), in_plane, border_value=1
        )
    )


def _tract_of(maps: Maps, structure: Array, thresholds: Thresholds) -> Array:
    within = sound_fits(maps.within(structure))
    return within.volume(select_tract(within, thresholds).tract)


def _passable(maps: Maps, thresholds: Thresholds) -> Thresholds:
    """The thresholds, without the presets on FA if a patient's cord does not reach them."""
    try:
        _tract_of(maps, threshold_structure(maps, thresholds)[0], thresholds)
    except BadData:
        presets = [name for name in ("fa", "tract_fa") if not is_given(thresholds, name)]
        return replace(thresholds, **dict.fromkeys(presets, 0.0))
    return thresholds


def select_voxels(
    repeat_sets: dict[str, RepeatSet],
    region: Array,
    structure: Array | None,
    thresholds: Thresholds,
    settings: ValidationSettings,
    threads: int | None = None,
) -> AlignedScans:
    """Fit all runs together, and choose the tract voxels to score.

    By default that one fit is thresholded, because intersecting the runs' masks selects on
    noise.
    """
    runs = [run for repeat_set in repeat_sets.values() for run in repeat_set.runs]
    maps = fit_maps(runs, region, threads)
    thresholds = _passable(maps, thresholds)
    common = b0_levels(runs, region).mean()
    scales = {
        name: float(common / np.mean(repeat_set.gains * b0_levels(repeat_set.runs, region)))
        for name, repeat_set in repeat_sets.items()
    }
    structure = threshold_structure(maps, thresholds)[0] if structure is None else structure
    structure = sound_fits(maps.within(structure)).mask
    tract = _tract_of(maps, structure, thresholds)
    for run in runs:
        tract[region] &= np.isfinite(run.scan.data[region]).mean(axis=1) >= _IN_VIEW
        if settings.voxel_selection == "intersection":
            own = fit_maps([run], region, threads)
            tract &= _tract_of(own, threshold_structure(own, thresholds)[0], thresholds)
    if tract.sum() < FEWEST_VOXELS:
        raise BadData(
            f"only {tract.sum()} tract voxels are common to all runs; check that they cover the "
            "same place, or use --voxel-selection pooled"
        )
    inner = tract & _inside_rim(structure)
    enough = inner.sum() >= max(_FEWEST_INNER, tract.sum() / 3)
    voxels = np.argwhere(inner if enough and not settings.score_rim else tract)
    chosen = np.linspace(0, len(voxels) - 1, min(len(voxels), settings.max_voxels)).astype(int)
    scored = np.zeros_like(tract)
    scored[tuple(voxels[chosen].T)] = True
    return AlignedScans(repeat_sets, scales, maps, structure, tract, scored)
