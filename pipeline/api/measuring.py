"""From a session's corrected runs to each scan's maps, regional values and quality."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..anatomy.atlas import levels_within
from ..anatomy.course import Course, course_of, no_shared_axis
from ..anatomy.label_check import with_placement_check
from ..anatomy.labels import ALL_LEVELS, ALL_TISSUE, WHOLE, Regions, read_regions
from ..anatomy.lesions import with_lesions
from ..anatomy.plausible import implausible
from ..anatomy.region import Region
from ..anatomy.rim import tightened, without_layers
from ..core.geometry import Array, image_axes, mean_axis
from ..core.notices import Notice, gravest_first
from ..core.settings import Settings
from ..core.wording import sentence
from ..correction.corrected import Corrected
from ..evaluation.imbalance import radial_imbalance
from ..fitting.analysis import BuiltInAnalysis, SharesAxis
from ..fitting.registry import ChosenFit
from ..gradients.uniform import looks_uniform
from ..measurement.extent import missed_slices, slices_without_value
from ..measurement.maps import ScanFit, fit_scan, surroundings
from ..measurement.precision import precision_obstacle
from ..measurement.quality import measure_quality
from ..measurement.records import FitRecord, KitCheck, RegionValue, SliceValue
from ..measurement.regional import RegionalMean, RegionalValues
from ..measurement.repeats import RepeatSet, find_repeats, fittable_sets
from ..messages.cautions import unbalanced_table
from ..messages.quality import (
    biased_values,
    gap_in_cord,
    in_rim,
    looks_tailored,
    not_the_kits,
    too_tilted,
    undetermined,
    wrong_table,
)
from ..plans.acquired import kit_check, scanned_plan, table_checks, tilts_from
from ..plans.plan import Plan
from ..scans.acquisition import OPTIMISED_LABEL
from ..scans.scan import Scan


@dataclass(frozen=True, eq=False)
class MeasuredScan:
    """All that the fit stage finds in one scan. Without values, it has no ``fit`` either."""

    record: FitRecord
    fit: ScanFit | None
    values: list[RegionValue]
    slices: list[SliceValue]


def session_regions(
    run: Corrected, region: Region, labels: Path | None, lesions: Path | None, settings: Settings
) -> Regions:
    """The structure, its labels and its lesions, on the run's grid. A cord's rim does not count."""
    wanted, scan, structure = settings.validation, run.scan, region.mask
    regions = read_regions(
        scan, structure, labels, settings.region.labels, wanted.levels, wanted.combine
    )
    regions = with_placement_check(regions, scan, settings.region.anatomy)
    if settings.region.anatomy == "cord" and not wanted.keep_rim:
        cord = structure if region.was_found else tightened(structure, run)
        regions = replace(regions, cord=cord, counted=without_layers(cord, scan.affine, scan.sizes))
    regions = with_lesions(regions, lesions, scan) if lesions else regions
    notes = filter(None, [*regions.notes, in_rim(regions.only_in_rim())])
    return replace(regions, notes=tuple(notes), mask_offset=run.mask_offset)


def _of_whole_scan(mean: RegionalMean, passes: int) -> float | None:
    """The standard deviation of a mean to which all passes have contributed."""
    return None if mean.sd is None else float(mean.sd / np.sqrt(passes))


def _region_values(found: RegionalValues, passes: int) -> list[RegionValue]:
    return [
        RegionValue(
            each.region,
            each.level,
            each.tissue,
            each.quantity,
            each.voxels,
            each.coverage,
            each.mean,
            _of_whole_scan(each, passes),
        )
        for each in found.by_level()
    ]


def _slice_values(found: RegionalValues, passes: int, scan: Scan) -> list[SliceValue]:
    numbers = scan.storage.slice_numbers.tolist()
    return [
        SliceValue(numbers[depth], each.quantity, each.mean, _of_whole_scan(each, passes))
        for depth, means in found.by_slice().items()
        for each in means
    ]


def _slice_levels(regions: Regions, scan: Scan) -> tuple[str | None, ...]:
    """The vertebral level of each stored slice; nothing, if the regions have no levels."""
    names = np.full(scan.shape[2], None)
    for name, slices in regions.levels.items():
        if name != ALL_LEVELS and not levels_within(name):
            names[scan.storage.slice_numbers[slices]] = name
    return tuple(names) if any(names) else ()


def _acquires(repeat_set: RepeatSet, plan: Plan | None) -> bool:
    return plan is not None and all(check.matches for check in table_checks(repeat_set, plan))


@dataclass(frozen=True, eq=False)
class _Session:
    """What the scans of one session share."""

    region: Region
    regions: Regions
    plan: Plan | None
    chosen: ChosenFit
    seed: int
    notes: Sequence[Notice]
    threads: int | None

    @property
    def anatomy(self) -> str:
        return self.chosen.anatomy

    @property
    def analysis(self) -> BuiltInAnalysis:
        return self.chosen.built()

    def _missed(self, scan: Scan) -> Array:
        is_cord = self.anatomy == "cord"
        return missed_slices(self.region, scan.affine) & is_cord

    def _table_warnings(self, name: str, repeat_set: RepeatSet) -> Iterator[Notice | None]:
        plan = self.plan
        if plan and plan.is_kit:
            yield wrong_table(table_checks(repeat_set, plan))
        if plan and _acquires(repeat_set, plan):
            yield plan.wrong_fit(self.chosen.analysis)
        elif name != OPTIMISED_LABEL and not (
            isinstance(self.analysis, SharesAxis) or looks_uniform(repeat_set.one_pass)
        ):
            yield looks_tailored(repeat_set.runs[0].scan.name)

    def _values(
        self, name: str, repeat_set: RepeatSet
    ) -> tuple[ScanFit | None, RegionalValues | None, list[Notice | None]]:
        """The scan's fit and its means, with warnings on what they lack."""
        if any(run.noise.level_doubt for run in repeat_set.runs):
            return None, None, []
        mapped = surroundings(self.regions.mask, self.analysis)
        fit = fit_scan(repeat_set.runs, self.region.mask, mapped, self.analysis)
        obstacle = precision_obstacle(name, repeat_set, self.analysis)
        first = repeat_set.runs[0]
        missed, numbers = self._missed(first.scan), first.scan.storage.slice_numbers
        found = RegionalValues(
            repeat_set, fit, self.regions, not obstacle, self.seed, self.threads, missed
        )
        unfitted = slices_without_value(first, self.region.mask, fit.has_value)
        warnings = [
            gap_in_cord(numbers[missed].tolist(), self.region.was_found),
            undetermined(numbers[unfitted].tolist()),
            Notice(obstacle.code, sentence(obstacle)) if obstacle else None,
        ]
        if found.unsuited:
            warnings.append(no_shared_axis(found.unsuited))
        return None if WHOLE in found.unsuited else fit, found, warnings

    def _imbalance(self, repeat_set: RepeatSet, fit: ScanFit | None) -> Notice | None:
        """Only a fit along an axis, without a shape, assumes equal radial diffusivities."""
        if not (fit and fit.course) or fit.shapes is not None:
            return None
        axis = mean_axis(fit.course.at(fit.course.tissue).T)
        return unbalanced_table(radial_imbalance(repeat_set.one_pass, self.analysis, axis))

    def _course(self, repeat_set: RepeatSet, fit: ScanFit | None) -> Course | None:
        """Only a cord, or a tract that a kit was made for, is sure to have one."""
        if not (self.anatomy == "cord" or (self.plan and self.plan.is_kit)):
            return None
        return fit.course if fit and fit.course else course_of(repeat_set.runs, self.region.mask)

    def _tilts(
        self, repeat_set: RepeatSet, course: Course | None
    ) -> tuple[KitCheck | None, tuple[float | None, float | None]]:
        """The check against a kit, and the mean and largest tilt from its axis or the slices'."""
        runs, plan = repeat_set.runs, self.plan
        if course is None:
            return None, (None, None)
        if plan and (kit := kit_check(repeat_set, course, plan, table_checks(repeat_set, plan))):
            return kit, (kit.tilt, kit.largest_tilt)
        tilt, tilts = tilts_from(image_axes(runs[0].scan.affine)[:, 2], runs, course)
        return None, (tilt, max(tilt, float(tilts.max())))

    def measure(self, name: str, repeat_set: RepeatSet) -> MeasuredScan:
        runs, plan = repeat_set.runs, self.plan
        scan = runs[0].scan
        passes = len(repeat_set.index)
        fit, found, lacking = self._values(name, repeat_set)
        values = _region_values(found, passes) if found else []
        whole = [
            v for v in values if (v.region, v.level, v.tissue) == (WHOLE, ALL_LEVELS, ALL_TISSUE)
        ]
        course = self._course(repeat_set, fit)
        kit, tilts = self._tilts(repeat_set, course)
        quality = measure_quality(repeat_set, self.regions, self.anatomy, tilts, found)
        warnings = [
            *self._table_warnings(name, repeat_set),
            self._imbalance(repeat_set, fit),
            too_tilted(kit),
            implausible({v.quantity: v.mean for v in whole}, self.anatomy, scan.name),
            *biased_values(quality),
            *lacking,
            *(warning for run in runs for warning in run.warnings),
            *self.regions.notes,
            *self.notes,
        ]
        is_planned = plan is not None and _acquires(repeat_set, plan) and not plan.holds_present
        record = FitRecord(
            scheme=name,
            runs=tuple(run.scan.name for run in runs),
            table=repeat_set.one_pass.describe(),
            protocol=repeat_set.identity,
            passes=passes,
            analysis=self.chosen.analysis,
            fit_with=self.chosen.fit_with,
            anatomy=self.anatomy,
            region=self.region.source,
            quality=quality,
            corrections=tuple(run.record() for run in runs),
            warnings=tuple(gravest_first(filter(None, warnings))),
            is_tailored=is_planned or name == OPTIMISED_LABEL,
            kit=kit,
            fingerprints=tuple(run.fingerprint for run in runs if run.fingerprint),
            slice_levels=_slice_levels(self.regions, scan),
            tracts=self.regions.tracts,
            without_rim=self.regions.counted is not None,
        )
        slices = _slice_values(found, passes, scan) if found else []
        return MeasuredScan(record, fit, values, slices)


def measure_session(
    runs: Sequence[Corrected],
    region: Region,
    regions: Regions,
    settings: Settings,
    plans: Sequence[Plan] = (),
    labels: Sequence[str | None] | None = None,
    threads: int | None = None,
) -> list[MeasuredScan]:
    """Fit each scan of a session once. A scan is all of the aligned runs that repeat one table.

    Of the ``plans``, the one that was acquired gives the analysis, unless the settings name one.
    If some runs have a kit's table, only those are the study's, and the others are left out.
    """
    plan = scanned_plan(plans, runs)
    wanted = settings.validation.following(plan.settings) if plan else settings.validation
    chosen = ChosenFit.of(wanted, settings.region.anatomy)
    scans, notes = find_repeats(runs, region.mask, labels)
    if plan and plan.is_kit and (own := {n: s for n, s in scans.items() if _acquires(s, plan)}):
        others = [run.scan.name for n, each in scans.items() if n not in own for run in each.runs]
        notes += [not_the_kits(others)] if others else []
        scans = own
    scans, unfit = fittable_sets(scans, chosen.built())
    # The mask is checked against the first run alone, and all scans share it.
    misplaced = [note for note in runs[0].scan.notes if note.code == "off-cord"]
    notes = [*misplaced, *notes, *unfit]
    measured = []
    for name, each in scans.items():
        its_fit = chosen.for_table(each.acquired, wanted)
        session = _Session(region, regions, plan, its_fit, wanted.seed, notes, threads)
        measured.append(session.measure(name, each))
    return measured
