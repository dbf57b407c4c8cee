"""Maps of the study's own fit."""

from collections.abc import Sequence

import numpy as np

from ..anatomy.course import set_up
from ..anatomy.tract import joined
from ..core.geometry import Array
from ..correction.corrected import Corrected
from ..fitting.analysis import DifferentiableAnalysis

_CHUNK = 4000  # voxels


def analysis_maps(
    runs: Sequence[Corrected], structure: Array, mask: Array, analysis: DifferentiableAnalysis
) -> dict[str, Array]:
    """Each quantity's map within a mask, from all runs together.

    There are none if the runs lack the shells for the fit or one signal level, or the structure an
    axis that it needs.
    """
    fitted = [run.all_shells if analysis.fits_high_b else run for run in runs]
    signals, scheme, sigma = joined(fitted, mask, structure)
    if not analysis.can_fit(scheme) or any(run.noise.level_doubt for run in runs):
        return {}
    analysis, fibres, course = set_up(runs, structure, mask, analysis)
    if course and not course.holds_in(structure):
        return {}
    signals = signals.T.astype(float) / sigma
    maps = {quantity.name: np.zeros(mask.shape, np.float32) for quantity in analysis.measures}
    voxels = np.flatnonzero(mask)
    for part in (slice(start, start + _CHUNK) for start in range(0, len(voxels), _CHUNK)):
        present = np.nan_to_num(signals[:, part]) > 0
        found = analysis.fit(
            np.where(present, signals[:, part], 1), scheme, fibres[:, part], present
        )
        for name, grid in maps.items():
            grid.flat[voxels[part]] = np.where(
                present.mean(axis=0) > 0.6, np.nan_to_num(found[name]), 0
            )
    return maps
