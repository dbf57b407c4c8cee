"""The subject's prior, and how sure it is."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from ..core.errors import BadData, UsageError, naming
from ..core.geometry import Array, angle_between, mean_axis
from ..core.notices import Notice
from ..core.records import Record, Vector, checked, fields_of
from ..core.settings import Thresholds
from ..core.wording import percent
from ..correction.corrected import Corrected, Correction
from ..correction.noise import BADLY_CLIPPED, GIVEN_SIGMA
from ..fitting.fit import fit_scheme
from ..models.prior import Cone, Prior, PriorRecord
from ..models.tensor import axisymmetric_elements, tensor_signal
from ..scans.scan import BvecCheck
from ..simulation.matching import fit_axon_share, shows_axon_share
from .tract import Counts, Maps, Selection, joined, select_tract, slabs, sound_fits

MOST_FIBRES = 150
_RESAMPLES = 300
_FEW_VOXELS, _TOO_FEW_VOXELS = 50, 12
_FEWEST_VOLUMES = 11  # four more than a tensor has parameters
_USEFUL_VOLUMES = 14  # with fewer, the FA threshold selects on noise, which flatters a table


class ThresholdRecord(Record, frozen=True, kw_only=True):
    fa: float
    md: float
    tract_fa: float
    cone_percentile: float


class Measurement(PriorRecord, frozen=True, kw_only=True):
    """A whole ``_prior.json``: the prior, and how it was measured."""

    voxel_count: int
    fa: float
    s0: float
    axis_uncertainty: float
    cone_angle_ci: Vector
    cone_angle_without_noise: float
    region: str
    voxel_counts: dict[str, int]
    failed_fits: int
    thresholds: ThresholdRecord
    correction: Correction
    warnings: tuple[Notice, ...]
    bvec_check: BvecCheck | None = None


@dataclass(frozen=True, eq=False)
class MeasuredPrior:
    record: Measurement
    tract: Array


def _typical(values: Array) -> float:
    """The mean of the middle half: rim voxels hold some fluid, and would raise a plain mean."""
    cut = len(values) // 4
    return float(np.sort(values)[cut : len(values) - cut].mean())


def _rounded(value: float) -> float:
    """Three digits: more is noise, and would let rounding in a header change the table."""
    return float(f"{value:.3g}")


def _uncertainty(
    fibres: Array, groups: Array, selection: Selection, percentile: float, rng: np.random.Generator
) -> tuple[float, Vector]:
    """The axis' 95 % radius and the cone's interval, from whole slabs: neighbours share noise."""
    members = [fibres[groups == group][:: 1 + len(fibres) // 5000] for group in np.unique(groups)]
    turns, cones = np.empty((2, _RESAMPLES))
    for sample in range(_RESAMPLES):
        drawn = np.vstack([members[k] for k in rng.integers(len(members), size=len(members))])
        axis = mean_axis(drawn)
        turns[sample] = angle_between(axis, selection.axis)
        cones[sample] = np.percentile(angle_between(drawn, axis), percentile)
    return float(np.percentile(turns, 95)), tuple(np.percentile(cones, [2.5, 97.5]))


def _cone_from_noise(
    structure: Maps, axis: Array, run: Corrected, percentile: float, rng: np.random.Generator
) -> float:
    """The cone that would be measured if every fibre lay on the axis."""
    fit, scheme = structure.axisymmetric, run.scan.scheme
    fit = fit[np.linspace(0, len(fit.s0) - 1, 4000).astype(int)]
    parallel = tensor_signal(axisymmetric_elements(fit.axial, fit.radial, axis), scheme)
    noise = run.noise.distribution
    signals, _ = noise.draw(fit.s0[:, None] * parallel / run.noise.sigma, rng)
    again = fit_scheme(signals, scheme, "dti", noise.estimator, 1.0, threads=1, noise=noise)
    return float(np.percentile(angle_between(again.axis[~again.failed], axis), percentile))


def _representative(fibres: Array, angles: Array, axis: Array) -> Array:
    """Fibres at even quantiles of the angle to the axis."""
    ranks = (np.arange(min(MOST_FIBRES, len(fibres))) + 0.5) * max(len(fibres) / MOST_FIBRES, 1)
    chosen = fibres[np.argsort(angles)[ranks.astype(int)]]
    return np.asarray(np.round(chosen * np.where(chosen @ axis < 0, -1, 1)[:, None], 5))


def axonal_fraction_of(runs: Sequence[Corrected], voxels: Array, fibres: Array) -> float | None:
    """The share of the water in axons, if these runs have shells that show it."""
    signals, scheme, sigma, noise = joined([run.all_shells for run in runs], voxels)
    if not shows_axon_share(scheme, mean_axis(fibres)):
        return None
    return fit_axon_share(signals.astype(float), scheme, fibres, sigma, noise)


def _too_rough(run: Corrected, voxels: int) -> tuple[str, ...]:
    """Why no table should be chosen by this prior."""
    volumes, reasons = len(run.scan.scheme), []
    if volumes < _FEWEST_VOLUMES:
        reasons.append(
            f"{volumes} volumes are too few to tell the tissue from noise; scan {_FEWEST_VOLUMES} "
            "or more"
        )
    if run.noise.clipped > BADLY_CLIPPED:
        reasons.append(
            f"{percent(run.noise.clipped)} of the b=0 values are clipped; lower the gain"
        )
    if voxels < _TOO_FEW_VOXELS:
        reasons.append(f"it rests on only {voxels} voxels; widen the region")
    return tuple(reasons)


def _caveats(run: Corrected, voxels: int) -> tuple[str, ...]:
    """Why the gains are less sure than usual."""
    reasons = [f"the prior rests on only {voxels} voxels"] if voxels < _FEW_VOXELS else []
    if len(run.scan.scheme) < _USEFUL_VOLUMES:
        reasons.append(f"a scan of under {_USEFUL_VOLUMES} volumes can overstate the gain")
    if run.noise.denoised and run.noise.method != GIVEN_SIGMA:
        reasons.append("the scan was denoised; plan from the raw one, or give --noise-sigma")
    return tuple(reasons)


def measure_prior(
    run: Corrected,
    structure: Maps,
    thresholds: Thresholds,
    seed: int = 0,
    counts: Counts | None = None,
    region: str = "given",
) -> MeasuredPrior:
    """``counts`` and ``region`` say how the structure was found."""
    scan = run.scan
    rng = np.random.default_rng(seed)
    structure = sound_fits(structure)
    with naming(scan.name):
        selection = select_tract(structure, thresholds, counts)
    tract, fibres = structure.axisymmetric[selection.tract], structure.tensor.axis
    strong, percentile = structure.tensor.fa > thresholds.tract_fa, thresholds.cone_percentile
    s0 = float(np.median(tract.s0))
    top_b = scan.protocol.top_b
    main_b = scan.scheme.main_b
    noise_cone = _cone_from_noise(structure, selection.axis, run, percentile, rng)
    try:
        prior = Prior(
            cones=(Cone(selection.axis, round(selection.cone, 1)),),
            axial=_rounded(_typical(tract.axial)),
            radial=_rounded(_typical(tract.radial)),
            sigma=_rounded(run.noise.sigma / s0),
            b_value=top_b,  # even a shell that is not fitted sets the echo time
            fitted_b=None if main_b == top_b else main_b,
            fibres=_representative(fibres[strong], selection.angles[strong], selection.axis),
            protocol=scan.protocol,
            noise_cone=round(noise_cone, 1) or 0.1,
            measured=True,
            frame=scan.frame,
            axon_share=axonal_fraction_of([run], structure.volume(selection.tract), tract.axis),
            measured_with=scan.scheme if len(scan.scheme.shells()) > 1 else None,
            real_valued=run.noise.real_valued,
            too_rough=_too_rough(run, int(selection.tract.sum())),
            caveats=_caveats(run, int(selection.tract.sum())),
            scan=scan.facts,
        )
    except UsageError as error:
        raise BadData(
            f"{scan.name}: the fitted tissue is implausible ({error}); check the b-values and "
            "the region"
        ) from None

    warnings = run.warnings
    if selection.tract.sum() < _FEW_VOXELS:
        warnings.append(
            Notice("few-voxels", f"The prior rests on only {selection.tract.sum()} voxels.")
        )
    groups = slabs(structure.mask, scan.affine)
    axis_radius, cone_interval = _uncertainty(fibres, groups, selection, percentile, rng)
    record = Measurement(
        **fields_of(prior.record()),
        voxel_count=int(selection.tract.sum()),
        fa=prior.fa,
        s0=s0,
        axis_uncertainty=axis_radius,
        cone_angle_ci=cone_interval,
        cone_angle_without_noise=prior.without_noise().cone_angle,
        region=region,
        voxel_counts=selection.counts,
        failed_fits=counts.failed_fits if counts else 0,
        thresholds=ThresholdRecord(**asdict(thresholds)),
        correction=run.record(),
        warnings=tuple(warnings),
        bvec_check=scan.bvec_check,
    )
    return MeasuredPrior(checked(record), structure.volume(selection.tract))


def measure_tracts(
    run: Corrected,
    structure: Maps,
    masks: Mapping[str, Array],
    thresholds: Thresholds,
    pooled: MeasuredPrior,
    seed: int = 0,
) -> MeasuredPrior:
    """Add each tract's own prior to that of all their voxels together."""
    if len(masks) < 2:
        return pooled
    tracts = {}
    voxels = np.zeros_like(pooled.tract)
    warnings = list(pooled.record.warnings)
    for name, mask in masks.items():
        with naming(name):
            own = measure_prior(run, structure.within(mask), thresholds, seed)
        tracts[name] = replace(own.record.prior(), protocol=None, frame=None).record()
        voxels |= own.tract
        warnings += [
            Notice(w.code, f"{name}: {w}")
            for w in own.record.warnings
            if w not in pooled.record.warnings
        ]
    record = pooled.record.replace(
        tracts=tracts, voxel_count=int(voxels.sum()), warnings=tuple(warnings)
    )
    return MeasuredPrior(record, voxels)
