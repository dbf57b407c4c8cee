"""What a study's table gains in each region, whose tissue may be unlike the tract's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..anatomy.labels import Regions
from ..anatomy.tract import fit_maps
from ..core.geometry import Array, mean_axis
from ..correction.corrected import Corrected
from ..evaluation.monte_carlo import deciding_change, ratios_by_change
from ..evaluation.problem import FINAL_STREAM, DesignProblem
from ..models.prior import MIN_AXIAL_DIFFUSIVITY, Cone, Prior
from ..models.white_matter import USUAL_AXONAL_FRACTION
from ..plans.plan import Plan
from .records import RegionTissue

_BATCHES = 4
_LEAST_AXON_SHARE = 0.25
_FLUID = 2.5e-3  # mean diffusivity


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])


def region_tissues(
    runs: Sequence[Corrected], regions: Regions, threads: int | None = None
) -> dict[str, RegionTissue]:
    """Each region's typical tissue, by maximum likelihood. Fluid has none."""
    maps, found = fit_maps(runs, regions.mask, threads), {}
    fit = maps.axisymmetric
    for name, weights in regions.weights.items():
        used = (weights > 0) & ~fit.failed
        if used.any():
            own, shares = fit[used], weights[used]
            axial, radial, s0 = (
                _weighted_median(x, shares) for x in (own.axial, own.radial, own.s0)
            )
            if axial > MIN_AXIAL_DIFFUSIVITY and (axial + 2 * radial) / 3 < _FLUID:
                found[name] = RegionTissue(
                    axis_ras=tuple(mean_axis(own.axis * np.sqrt(shares)[:, None])),
                    axial_diffusivity=axial,
                    radial_diffusivity=float(np.clip(radial, 0.02 * axial, 0.95 * axial)),
                    sigma=min(maps.sigma / s0, 1),
                )
    return found


def _prior_of(tissues: Sequence[RegionTissue], study: Prior) -> Prior:
    """The subjects' mean tissue in the study's cone. Less anisotropy is taken as fewer axons."""
    tract = next(iter(study.tracts.values()), study)
    axis = mean_axis(np.array([each.axis_ras for each in tissues]))
    own = replace(
        study,
        cones=(Cone(axis, tract.cone_angle),),
        axial=float(np.mean([each.axial_diffusivity for each in tissues])),
        radial=float(np.mean([each.radial_diffusivity for each in tissues])),
        sigma=float(np.median([each.sigma for each in tissues])),
        tracts={},
        people=(),
    )
    share = (tract.axon_share or USUAL_AXONAL_FRACTION) * min(own.fa / tract.fa, 1)
    return replace(own, axon_share=max(share, _LEAST_AXON_SHARE))


def gains_in(tissues: Sequence[RegionTissue], study: Plan) -> dict[str, float]:
    """Each quantity's scan time ratio in one region. The axes are in the study table's frame."""
    problem = DesignProblem.of(_prior_of(tissues, study.prior), study.settings)
    if not problem.analysis.can_fit(problem.compared_part(study.scheme)):
        return {}
    found = [
        problem.evaluate(study.scheme, c, problem.sampling(_BATCHES, FINAL_STREAM))
        for c in problem.cases
    ]
    gains = {}
    for quantity in problem.analysis.measures:
        outcomes = [each[quantity.name] for each in found if each[quantity.name].changes]
        if outcomes and outcomes[0].is_measurable:
            change = deciding_change(outcomes, study.settings.detect)
            gains[quantity.name] = round(ratios_by_change(outcomes)[change], 3)
    return gains
