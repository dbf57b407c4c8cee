"""The table of how precisely each scheme measures each region's mean."""

import numpy as np

from ..anatomy.course import no_shared_axis
from ..anatomy.labels import ALL_LEVELS, WHOLE, Regions
from ..anatomy.plausible import implausible
from ..core.notices import Notice
from ..core.settings import ValidationSettings
from ..core.wording import scan_name, sentence
from ..fitting.analysis import BuiltInAnalysis
from ..fitting.registry import ChosenFit
from ..measurement.maps import fit_scan
from ..measurement.precision import fewest_volumes, precision_obstacle
from ..measurement.quality import measure_quality
from ..measurement.regional import RegionalValues
from ..measurement.repeats import RepeatSet, fittable_sets
from .records import RegionNotes, RegionRow
from .region_gains import region_tissues

DETECTABLE = 1.96 * np.sqrt(2)  # deviations, between two scans of one subject


def _method(repeat_set: RepeatSet) -> str:
    if len(repeat_set.index) == 1:
        return "whole shots, from the residuals of one pass"
    return "whole passes, slice by slice" if repeat_set.denoised else "whole shots, from repeats"


def _regional_values(
    repeat_set: RepeatSet,
    regions: Regions,
    analysis: BuiltInAnalysis,
    seed: int,
    threads: int | None,
) -> RegionalValues:
    fit = fit_scan(repeat_set.runs, regions.on_grid(WHOLE) > 0, regions.mask, analysis)
    return RegionalValues(repeat_set, fit, regions, True, seed, threads)


def _rows(name: str, found: RegionalValues) -> list[RegionRow]:
    return [
        RegionRow(
            scheme=name,
            region=each.region,
            level=each.level,
            quantity=each.quantity,
            voxels=each.voxels,
            mean=each.mean,
            sd=each.sd,
            sd_thermal=each.sd_thermal,
            detectable_change=each.sd and float(DETECTABLE * each.sd),
        )
        for each in found.by_level()
    ]


def region_precision(
    name: str,
    repeat_set: RepeatSet,
    regions: Regions,
    analysis: BuiltInAnalysis,
    seed: int = 0,
    threads: int | None = None,
) -> list[RegionRow]:
    """The mean of each region, level and quantity, with its deviation in one pass.

    A fit along a shared axis has none for a region whose fibres leave that axis.
    """
    return _rows(name, _regional_values(repeat_set, regions, analysis, seed, threads))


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
    chosen = ChosenFit.of(settings, anatomy)
    analysis = chosen.built()
    repeat_sets, unfit = fittable_sets(repeat_sets, analysis)
    obstacles = {
        name: precision_obstacle(name, each, analysis) for name, each in repeat_sets.items()
    }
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
    rows, quality = [], {}
    unknown = dict.fromkeys(("sd", "sd_thermal", "detectable_change"))
    for name, each in repeat_sets.items():
        if any(run.noise.level_doubt for run in each.runs):
            continue
        if name in methods or len(each.one_pass) >= fewest_volumes(each.one_pass, analysis):
            own_fit = chosen.for_table(each.acquired, settings).built()
            found = _regional_values(each, regions, own_fit, settings.seed, threads)
            own = _rows(name, found)
            quality[name] = measure_quality(each, regions, anatomy, (None, None), found)
            means = {r.quantity: r.mean for r in own if (r.region, r.level) == (WHOLE, ALL_LEVELS)}
            warnings += filter(None, [implausible(means, anatomy, each.runs[0].scan.name)])
            if found.unsuited:
                warnings.append(no_shared_axis(found.unsuited))
            rows += own if name in methods else [r.replace(**unknown) for r in own]
    return rows, RegionNotes(
        description="The weighted mean of each region, and its standard deviation in one pass "
        "through the table. Diffusivities are in mm^2/s; voxels is the sum of the weights.",
        fit_with=chosen.fit_with,
        methods=methods,
        passes={name: len(repeat_sets[name].index) for name in methods},
        warnings=(*regions.notes, *warnings, *unfit),
        analysis=settings.analysis,
        withheld={name: obstacle for name, obstacle in obstacles.items() if obstacle},
        quality=quality,
        without_rim=regions.counted is not None,
        tissues=region_tissues(first.runs, regions, threads),
    )
