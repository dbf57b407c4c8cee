"""How far a table's values depend on which radial diffusivity of a tract is the higher.

An axisymmetric fit returns the mean of the two only if the directions across the fibres are
balanced in azimuth. A full tensor does not mind.
"""

from dataclasses import replace

import numpy as np

from ..core.geometry import Array, frame_of, from_spherical
from ..fitting.analysis import Analysis
from ..gradients.scheme import Scheme
from ..simulation.scan_time import simulate_fits
from ..simulation.tissue import TensorTissue, Tissue, UnequalRadial
from ..simulation.voxels import Tract
from .problem import FINAL_STREAM, Case, DesignProblem

# The difference of the two radial diffusivities, over their mean. The tracts of three real cords
# range from -25 to +38 %.
LARGEST_SPLIT = 0.35
_AZIMUTHS = np.radians([0, 45, 90, 135])
_VOXELS = 400  # every variant gets the same noise, so few suffice
_CORD = TensorTissue(1.9e-3, 0.5e-3)
_HIGH_SNR = 300.0


def _variants(tissue: Tissue, split: float, axis: Array) -> list[Tissue]:
    """The tissue as it is, and then with its higher radial diffusivity towards each side."""
    sides = from_spherical(np.pi / 2, _AZIMUTHS) @ frame_of(axis)
    return [tissue, *(UnequalRadial(tissue, split, tuple(side)) for side in sides)]


def imbalance_shifts(scheme: Scheme, problem: DesignProblem, case: Case) -> dict[str, float]:
    """By quantity, the most that a tract's shift from the reference differs from the mean shift."""
    prior = case.prior
    split = min(LARGEST_SPLIT * prior.radial, prior.axial - prior.radial)
    tables = problem.with_noise(scheme, case), problem.reference_table(case)
    sampling = replace(
        problem.sampling(1, FINAL_STREAM), batches=1, batch_size=_VOXELS, forks=False, progress=None
    )
    names = [quantity.name for quantity in problem.analysis.measures]

    def shifts(tissue: Tissue) -> list[float]:
        tract = Tract(tissue, case.tract.cones)
        ours, theirs = simulate_fits(tables, tract, problem.analysis, sampling, ())
        return [ours[name].mean / (theirs[name].mean or np.inf) for name in names]

    even, *uneven = np.array(list(map(shifts, _variants(case.tissue, split, prior.axis))))
    largest = np.nan_to_num(np.abs(uneven - even).max(axis=0))
    return {name: round(float(value), 4) for name, value in zip(names, largest, strict=True)}


def radial_imbalance(scheme: Scheme, analysis: Analysis, axis: Array) -> float:
    """The most that a table moves a cord tract's radial diffusivity, for fibres along ``axis``."""
    frames = frame_of(axis)[None]
    signals = [
        tissue.signals(scheme, frames).values[:, 0, 0]
        for tissue in _variants(_CORD, LARGEST_SPLIT * _CORD.radial, axis)
    ]
    fibres = np.tile(axis[:, None], len(signals))
    even, *uneven = analysis.fit(_HIGH_SNR * np.array(signals, float).T, scheme, fibres)["radial"]
    return float(np.abs(np.divide(uneven, even) - 1).max())
