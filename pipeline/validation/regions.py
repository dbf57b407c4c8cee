"""The precision of a region's mean, by resampling whole shots.

Each shot's gain is drawn once for all its voxels, and thermal noise for each voxel. The variance
over all such draws is a sum over the shots, so it is added up and not sampled.
"""

from dataclasses import fields

import numpy as np
from scipy import ndimage

from ..anatomy.course import no_shared_axis, set_up
from ..anatomy.labels import ALL_LEVELS, WHOLE, Regions
from ..anatomy.plausible import implausible
from ..core.geometry import Array
from ..core.notices import Notice
from ..core.parallel import thread_map
from ..core.registries import analysis_for
from ..core.settings import ValidationSettings
from ..core.wording import scan_name, sentence
from ..correction.noise import noise_faults
from ..fitting.analysis import DifferentiableAnalysis
from ..gradients.scheme import Scheme
from ..measurement.misplacement import position_errors
from ..measurement.repeats import RepeatSet, fittable_sets
from ..measurement.shots import SliceSums, slice_sums
from ..measurement.thermal import thermal_noise
from .records import RegionNotes, RegionRow
from .region_gains import region_tissues

DETECTABLE = 1.96 * np.sqrt(2)  # deviations, between two scans of one subject
FEWEST_SPARE_VOLUMES = 5
_SIMULATED_VOXELS, _DRAWS = 40_000, (6, 64)
_OWN_SAY = 2.0  # with this many slices, a region's own shots count as much as the structure's


def fewest_volumes(table: Scheme, analysis: DifferentiableAnalysis) -> int:
    """How many volumes one pass needs for its residuals to show its precision."""
    return int(analysis.design_matrix(table).shape[1]) + FEWEST_SPARE_VOLUMES


def _obstacle(name: str, repeat_set: RepeatSet, analysis: DifferentiableAnalysis) -> Notice | None:
    """Why the precision of these repeats cannot be measured, as a clause."""
    single = len(repeat_set.index) == 1
    fewest = fewest_volumes(repeat_set.one_pass, analysis)
    if single and len(repeat_set.one_pass) < fewest:
        return Notice(
            "too-few-volumes",
            f"{scan_name(name)} has too few volumes ({len(repeat_set.one_pass)}) to show its "
            f"precision; that needs {fewest}, or a repeat",
        )
    for run in repeat_set.runs:
        # Whole passes still show the scatter of denoised scans.
        noise = run.noise if single else run.noise.replace(denoised=None)
        if not noise.is_sound:
            return noise_faults(noise, run.scan.name)[0]
    return None


def _method(repeat_set: RepeatSet) -> str:
    if len(repeat_set.index) == 1:
        return "whole shots, from the residuals of one pass"
    return "whole passes, slice by slice" if repeat_set.denoised else "whole shots, from repeats"


def _all_slices(
    repeat_set: RepeatSet,
    regions: Regions,
    fibres: Array,
    analysis: DifferentiableAnalysis,
    seed: int,
    threads: int | None,
) -> tuple[Array, SliceSums]:
    """The slices that hold any region, and their sums stacked along a first axis."""
    mask = regions.mask
    weights = np.array(list(regions.weights.values()))
    whole = regions.on_grid(WHOLE) > 0
    thermal = thermal_noise(repeat_set, whole)
    table = repeat_set.one_pass
    depths = np.argwhere(mask)[:, 2]
    draws = int(np.clip(_SIMULATED_VOXELS // mask.sum(), *_DRAWS))

    edges = position_errors(repeat_set, mask)

    def one(depth: int) -> SliceSums:
        plane = mask[..., depth]
        rng = np.random.default_rng([seed, depth])
        values = repeat_set.values(mask & (np.arange(mask.shape[2]) == depth))
        inside = plane[ndimage.find_objects(plane.astype(np.int8))[0]]
        own = depths == depth
        return slice_sums(
            values,
            inside,
            weights[:, own],
            fibres[:, own],
            table,
            thermal,
            analysis,
            draws,
            rng,
            edges[:, own],
        )

    slices = np.unique(depths)
    parts = thread_map(one, slices.tolist(), threads)
    return slices, SliceSums(
        *(np.array([getattr(p, f.name) for p in parts]) for f in fields(SliceSums))
    )


def _without_misfit(sums: SliceSums, weighted: Array) -> tuple[Array, Array]:
    """The squared gains (slices, K, V) without the model's misfit, and the share of variance left.

    In one pass, what all slices show alike is tissue that the model does not fit, and would not
    differ in another scan.
    """
    gains, kept = sums.gains, np.ones_like(sums.from_shots)
    if gains.shape[2] == 1:
        trust = (sums.from_shots > 0.05) / (sums.from_thermal + 0.05**2 * sums.from_shots + 1e-30)
        trust *= (sums.weight > 0)[..., None] & weighted
        trust *= (trust > 0).sum(axis=0) >= 3
        shares = trust / (trust.sum(axis=0) + 1e-30)
        gains = gains - (shares[:, :, None] * gains).sum(axis=0)
        kept = 1 - shares
    return (gains**2).mean(axis=2), kept


def _pooled(excess: Array, thermal: Array, shots: Array) -> float:
    """One variance for the gains of all shots, by weighted least squares."""
    variance = 0.05**2
    for _ in range(3):
        trust = shots / (thermal + max(variance, 0.01**2) * shots + 1e-30) ** 2 * (shots > 0.05)
        variance = float((trust * excess).sum() / ((trust * shots).sum() + 1e-30))
    return variance


def _between_slices(gains: Array, shots: Array) -> float:
    """The covariance of the gains of two slices in one volume, if the repeats show any."""
    informed = (shots > 0.05).sum(axis=0)
    pairs = informed * (informed - 1)
    products = (gains.sum(axis=0) ** 2 - (gains**2).sum(axis=0)).mean(axis=0)
    if gains.shape[1] == 1 or (pairs > 0).sum() < 6:
        return 0.0
    each = (products / np.maximum(pairs, 1) / np.maximum(shots.max(axis=0), 0.05))[pairs > 0]
    return float(each.mean()) if each.mean() > 2 * each.std() / np.sqrt(len(each)) else 0.0


def _between_passes(totals: Array) -> Array:
    """The deviation of sums (slices, Q, R) over the slices, from the passes alone.

    A denoiser may tie each slice to the next, so their covariance counts too.
    """
    deviations = (totals - totals.mean(axis=2, keepdims=True)) / np.sqrt(totals.shape[2] - 1)
    shared = 2 * (deviations[1:] * deviations[:-1]).sum(axis=(0, 2))
    return np.asarray(np.sqrt((deviations**2).sum(axis=(0, 2)) + np.maximum(shared, 0)))


def _shot_variances(sums: SliceSums, weighted: Array) -> tuple[Array, float, float]:
    """The variance of each shot's gain, its pooled value, and the covariance between slices."""
    squares, kept = _without_misfit(sums, weighted)
    thermal, shots = kept * sums.from_thermal, kept * sums.from_shots * (sums.weight > 0)[..., None]
    excess = squares - thermal
    common = _pooled(excess[:, 0], thermal[:, 0], shots[:, 0])
    coupling = _between_slices(sums.gains[:, 0] * (shots[:, :1] > 0), shots[:, 0])
    # A shot that the fit cannot do without, such as a lone b=0, shows nothing of itself.
    return np.where(shots > 0.2, excess / np.maximum(shots, 0.2), common), common, coupling


def region_precision(
    name: str,
    repeat_set: RepeatSet,
    regions: Regions,
    analysis: DifferentiableAnalysis,
    seed: int = 0,
    threads: int | None = None,
) -> list[RegionRow]:
    """The mean of each region, level and quantity, with its deviation in one pass.

    A fit along a shared axis has none for a region whose fibres leave that axis.
    """
    whole = regions.on_grid(WHOLE) > 0
    analysis, fibres, course = set_up(repeat_set.runs, whole, regions.mask, analysis)
    slices, sums = _all_slices(repeat_set, regions, fibres, analysis, seed, threads)
    own, common, coupling = _shot_variances(sums, repeat_set.one_pass.weighted)

    rows = []
    for k, region in enumerate(regions.weights):
        if course and not course.holds_in(regions.on_grid(region)):
            continue
        for level, chosen in regions.levels.items():
            used = chosen[slices] & (sums.weight[:, k] > 0)
            weight = sums.weight[used, k].sum()
            slopes = sums.slopes[used, k]
            if weight < 0.5:
                continue
            samples = used.sum() * max(sums.gains.shape[2] - 1, 1)
            variances = common + (own[used, k] - common) * samples / (samples + _OWN_SAY)
            from_shots = (slopes**2 * variances[:, None]).sum(axis=(0, 2))
            from_shots += coupling * (slopes.sum(axis=0) ** 2 - (slopes**2).sum(axis=0)).sum(axis=1)
            from_thermal = sums.thermal[used, k].sum(axis=0)
            means = sums.total[used, k].sum(axis=0) / weight
            from_position = (sums.by_position[used, k].sum(axis=0) ** 2).sum(axis=1)
            deviations = np.sqrt(from_thermal + np.maximum(from_shots, 0) + from_position) / weight
            if repeat_set.denoised and len(repeat_set.index) > 1:
                deviations = _between_passes(sums.by_pass[used, k]) / weight
                from_thermal = np.nan * means
            rows += [
                RegionRow(
                    scheme=name,
                    region=region,
                    level=level,
                    quantity=quantity.name,
                    voxels=round(float(weight), 1),
                    mean=float(means[q]),
                    sd=float(deviations[q]),
                    sd_thermal=float(np.sqrt(from_thermal[q]) / weight),
                    detectable_change=float(DETECTABLE * deviations[q]),
                )
                for q, quantity in enumerate(analysis.measures)
            ]
    return rows


def measure_regions(
    repeat_sets: dict[str, RepeatSet],
    regions: Regions,
    settings: ValidationSettings,
    threads: int | None,
    anatomy: str = "cord",
) -> tuple[list[RegionRow], RegionNotes]:
    """The table of regions for every set of repeats, and the notes for its sidecar.

    Where the noise cannot be trusted, the means stand without their precision. Where the signal
    level cannot, there are none.
    """
    first = next(iter(repeat_sets.values()))
    analysis = analysis_for(settings, first.real_valued)
    repeat_sets, unfit = fittable_sets(repeat_sets, analysis)
    obstacles = {name: _obstacle(name, each, analysis) for name, each in repeat_sets.items()}
    methods = {name: _method(each) for name, each in repeat_sets.items() if not obstacles[name]}
    warnings = [Notice(each.code, sentence(each)) for each in obstacles.values() if each]
    warnings += [
        Notice(
            "lone-b0",
            f"The scatter of the only b=0 volume of {scan_name(name)} cannot be measured. It is "
            "taken to be like that of the other volumes, so the precision of the diffusivities "
            "is rough.",
        )
        for name in methods
        if len(repeat_sets[name].index) == 1 and repeat_sets[name].one_pass.b0_count == 1
    ]
    rows = []
    unknown = dict.fromkeys(("sd", "sd_thermal", "detectable_change"))
    for name, each in repeat_sets.items():
        if any(run.noise.level_doubt for run in each.runs):
            continue
        if name in methods or len(each.one_pass) >= fewest_volumes(each.one_pass, analysis):
            own = region_precision(name, each, regions, analysis, settings.seed, threads)
            means = {r.quantity: r.mean for r in own if (r.region, r.level) == (WHOLE, ALL_LEVELS)}
            warnings += filter(None, [implausible(means, anatomy, each.runs[0].scan.name)])
            lacking = [r for r in regions.weights if r not in {row.region for row in own}]
            if lacking and analysis.shares_axis:
                warnings.append(no_shared_axis([f"the region {region}" for region in lacking[:5]]))
            rows += own if name in methods else [r.replace(**unknown) for r in own]
    return rows, RegionNotes(
        description="The weighted mean of each region, and its standard deviation in one pass "
        "through the table. Diffusivities are in mm^2/s; voxels is the sum of the weights.",
        fit_with=settings.fit_with,
        methods=methods,
        passes={name: len(repeat_sets[name].index) for name in methods},
        warnings=(*regions.notes, *warnings, *unfit),
        analysis=settings.analysis,
        withheld={name: obstacle for name, obstacle in obstacles.items() if obstacle},
        tissues=region_tissues(first.runs, regions, threads),
    )
