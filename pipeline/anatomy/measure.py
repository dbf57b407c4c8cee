"""The subject's prior, and how sure it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from ..core.errors import BadData, UsageError, naming
from ..core.geometry import Array, angle_between, mean_axis
from ..core.settings import Thresholds
from ..correction.corrected import Corrected
from ..fitting.fit import fit_scheme
from ..models.noise import add_rician_noise
from ..models.prior import Cone, Prior
from .course import course_warning
from .region import Region
from .tract import Maps, Selection, select_tract, slabs

MOST_FIBRES = 150
_RESAMPLES = 300
_FEW_VOXELS = 50


@dataclass(frozen=True, eq=False)
class MeasuredPrior:
    """``tract`` is a mask; ``angles`` are those of the voxels that gave the cone."""

    prior: Prior
    tract: Array
    angles: Array
    record: dict[str, Any]


def _typical(values: Array) -> float:
    """The mean of the middle half: rim voxels hold some fluid, and would raise a plain mean."""
    return float(trim_mean(values, 0.25))


def _rounded(value: float) -> float:
    """Three digits: more is noise, and would let rounding in a header change the table."""
    return float(f"{value:.3g}")


def _uncertainty(
    fibres: Array, groups: Array, selection: Selection, percentile: float, rng: np.random.Generator
) -> dict[str, Any]:
    """Resample whole slabs, since neighbouring voxels are not independent."""
    members = [fibres[groups == group][:: 1 + len(fibres) // 5000] for group in np.unique(groups)]
    turns, cones = np.empty((2, _RESAMPLES))
    for sample in range(_RESAMPLES):
        drawn = np.vstack([members[k] for k in rng.integers(len(members), size=len(members))])
        axis = mean_axis(drawn)
        turns[sample] = angle_between(axis, selection.axis)
        cones[sample] = np.percentile(angle_between(drawn, axis), percentile)
    return {
        "AxisUncertainty": np.percentile(turns, 95),
        "ConeAngleCI": np.percentile(cones, [2.5, 97.5]),
    }


def _cone_from_noise(
    structure: Maps, axis: Array, run: Corrected, percentile: float, rng: np.random.Generator
) -> float:
    """The cone that would be measured if every fibre lay on the axis."""
    fit, scheme = structure.axisymmetric, run.scan.scheme
    fit = fit[np.linspace(0, len(fit.s0) - 1, 4000).astype(int)]
    diffusivity = (
        fit.radial[:, None] + (fit.axial - fit.radial)[:, None] * (scheme.directions @ axis) ** 2
    )
    signals = add_rician_noise(
        fit.s0[:, None] * np.exp(-scheme.bvals * diffusivity), run.noise.sigma, rng
    )
    again = fit_scheme(signals, scheme, "dti", "ml", run.noise.sigma, threads=1)
    return float(np.percentile(angle_between(again.axis[~again.failed], axis), percentile))


def _representative(fibres: Array, angles: Array, axis: Array) -> Array:
    """Fibres at even quantiles of the angle to the axis."""
    ranks = (np.arange(min(MOST_FIBRES, len(fibres))) + 0.5) * max(len(fibres) / MOST_FIBRES, 1)
    chosen = fibres[np.argsort(angles)[ranks.astype(int)]]
    return np.asarray(np.round(chosen * np.where(chosen @ axis < 0, -1, 1)[:, None], 5))


def measure_prior(
    run: Corrected, region: Region, maps: Maps, thresholds: Thresholds, anatomy: str, seed: int = 0
) -> MeasuredPrior:
    scan, rng, maps = run.scan, np.random.default_rng(seed), maps.within(region.mask)
    with naming(scan.name):
        selection = select_tract(maps, run.noise.sigma, thresholds)
    structure, tract = (
        maps.within(maps.volume(selection.structure)),
        maps.axisymmetric[selection.tract],
    )
    strong = selection.structure & (maps.tensor.fa > thresholds.tract_fa)
    s0 = float(np.median(tract.s0))
    try:
        prior = Prior(
            cones=(Cone(selection.axis, round(selection.cone, 1)),),
            axial=_rounded(_typical(tract.axial)),
            radial=_rounded(_typical(tract.radial)),
            sigma=_rounded(run.noise.sigma / s0),
            b_value=float(np.round(np.median(scan.scheme.bvals[scan.main_shell]))),
            fibres=_representative(
                maps.tensor.axis[strong], selection.angles[strong], selection.axis
            ),
            protocol=scan.protocol,
        )
    except UsageError as error:
        raise BadData(
            f"{scan.name}: the fitted tissue is implausible ({error}); check the b-values and "
            "the region"
        ) from None

    percentile = thresholds.cone_percentile
    noise_cone = _cone_from_noise(structure, selection.axis, run, percentile, rng)
    warnings = [course_warning(scan, structure, anatomy), *region.notes, *run.warnings]
    if selection.tract.sum() < _FEW_VOXELS:
        warnings.append(f"The prior rests on only {selection.tract.sum()} voxels.")
    record = {
        **prior.record(),
        "VoxelCount": selection.tract.sum(),
        "B0Threshold": scan.scheme.b0_threshold,
        "FA": prior.fa,
        "S0": s0,
        **_uncertainty(
            structure.tensor.axis, slabs(structure.mask, scan.affine), selection, percentile, rng
        ),
        "ConeAngleFromNoise": noise_cone,
        "ConeAngleWithoutNoise": np.sqrt(max(selection.cone**2 - noise_cone**2, 0)),
        "Region": region.source,
        "VoxelCounts": selection.counts,
        "FailedFits": (maps.tensor.failed | maps.axisymmetric.failed).sum(),
        "Thresholds": {
            "FA": thresholds.fa,
            "MD": thresholds.md,
            "TractFA": thresholds.tract_fa,
            "ConePercentile": percentile,
        },
        "Correction": run.record(),
        "Warnings": [warning for warning in warnings if warning],
    }
    return MeasuredPrior(
        prior, maps.volume(selection.tract), selection.angles[selection.structure], record
    )
