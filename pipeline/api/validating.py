"""Bootstrap every scheme, compare them, and write down what that shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..anatomy.region import Region
from ..anatomy.tract import slabs
from ..core.by_quantity import ByQuantity
from ..core.defaults import with_defaults
from ..core.design_settings import DesignSettings
from ..core.errors import naming
from ..core.geometry import Array
from ..core.notices import Notice
from ..core.parallel import Progress
from ..core.records import UsedSettings, checked
from ..core.settings import Settings, ValidationSettings
from ..core.wording import listed, percent, scan_name
from ..correction.corrected import Corrected
from ..correction.noise import noise_faults
from ..measurement.repeats import find_repeats
from ..messages.quality import too_tilted, wrong_table
from ..plans.acquired import scanned_plan
from ..plans.plan import Plan
from ..validation.bootstrap import bootstrap
from ..validation.checks import PlanChecks, check_plan, confounds
from ..validation.measurable import find_unmeasurable
from ..validation.measured_gain import measure_gain
from ..validation.records import Comparison, Number, Tracking, ValidationRecord, VoxelRow
from ..validation.resampling import pool_of
from ..validation.statistics import (
    SAME_NOISE,
    Measured,
    common_voxels,
    compare,
    measure,
    model_agreement,
    voxel_ratios,
)
from ..validation.tracking import Tracts, track_passes, tracking_record
from ..validation.voxels import AlignedScans, select_voxels
from .retrospective import try_subsets

_FAILURES_WORTH_A_WARNING = 0.01
_SAMPLES_FOR_MEANS = 20


@dataclass(frozen=True, eq=False)
class Validation:
    """All that a validation found.

    ``mask`` marks the voxels of ``ratios``, and of each scheme's rows in ``voxels``.
    """

    record: ValidationRecord
    mask: Array
    voxels: list[VoxelRow]
    ratios: Array | None
    tracts: dict[str, list[Tracts]]

    @property
    def settings(self) -> ValidationSettings:
        """Those that were used, once the scanned plan had filled what was left open."""
        assert self.record.settings and self.record.settings.validation
        return self.record.settings.validation

    @property
    def mapped_runs(self) -> set[str]:
        """The names of the runs that acquired a kit's table, if any did; else of all."""
        acquired = {check.run for check in self.record.table_check if check.matches}
        every = {correction.run for correction in self.record.corrections}
        return acquired if self.record.kit and acquired else every


def measure_schemes(
    scans: AlignedScans,
    settings: ValidationSettings,
    threads: int | None = None,
    progress: Progress | None = None,
) -> dict[str, Measured]:
    """Bootstrap each set of repeats in the scored voxels."""
    tissue = scans.maps.within(scans.scored).axisymmetric
    sigmas = {name: scans.sigma(name) for name in scans.repeat_sets}
    # Schemes at one echo time share their noise; separate estimates would only add error.
    top_b_values = {round(each.scheme.top_b, -1) for each in scans.repeat_sets.values()}
    if len(top_b_values) == 1 and max(sigmas.values()) <= (1 + SAME_NOISE) * min(sigmas.values()):
        sigmas = dict.fromkeys(sigmas, float(np.sqrt(np.mean(np.square(list(sigmas.values()))))))
    measured = {}
    for stream, (name, repeat_set) in enumerate(scans.repeat_sets.items()):
        pool = pool_of(repeat_set, scans.scored)

        def report(done: int, total: int, before: int = stream) -> None:
            if progress:
                progress(before * total + done, len(sigmas) * total)

        precision = bootstrap(pool, settings, stream, threads, report)
        measured[name] = measure(name, pool, precision, tissue, sigmas[name], settings)
    return measured


def _scheme_warnings(schemes: dict[str, Measured]) -> Iterator[Notice]:
    if single := [scan_name(name) for name, scheme in schemes.items() if scheme.pool.repeats == 1]:
        yield Notice(
            "no-repeat",
            f"There is no repeat of {listed(single)}, so precision is estimated from one pass, "
            "which misses what changes between scans.",
        )
    for name, scheme in schemes.items():
        if (failures := scheme.precision.failures.mean()) > _FAILURES_WORTH_A_WARNING:
            yield Notice(
                "failed-fits",
                f"{percent(failures)} of the fits of {scan_name(name)} failed and are left out, "
                "which understates its error.",
            )


def _comparisons(
    scans: AlignedScans, schemes: dict[str, Measured], name: str, voxels: Array, settings: Settings
) -> list[Comparison]:
    """Compare one scheme with each other. The fairest and most repeated comparison is first."""
    ours = schemes[name]
    slab_labels = slabs(scans.scored, scans.runs[0].scan.affine)
    found = []
    for other in sorted(schemes.values(), key=lambda scheme: -scheme.pool.repeats):
        if other is not ours:
            noise = ours.relative_noise / other.relative_noise
            pair = scans.repeat_sets[name], scans.repeat_sets[other.name]
            unlike = confounds(*pair, noise, settings.design.hardware)
            found.append(compare(ours, other, voxels, slab_labels, *unlike))
    return sorted(found, key=lambda comparison: bool(comparison.differences))


def _voxel_rows(schemes: dict[str, Measured], voxels: Array) -> list[VoxelRow]:
    rows = []
    for name, scheme in schemes.items():
        columns = {
            "hypervolume": scheme.hypervolume / scheme.bias.of_geometric_mean,
            "predicted_hypervolume": scheme.predicted,
            **scheme.deviations,
        }
        for values in np.array(list(columns.values())).T[voxels].tolist():
            rows.append(VoxelRow(name, **dict(zip(columns, values, strict=True))))
    return rows


def _comparison_warnings(
    checks: PlanChecks, comparisons: list[Comparison], left_out: list[Notice]
) -> Iterator[Notice | None]:
    """Why the schemes may not be comparable, the gravest first."""
    yield wrong_table(checks.tables)
    for each in (each for each in comparisons if each.differences):
        yield Notice(
            "unlike-scans",
            f"More than the table differs between {scan_name(each.optimized)} and "
            f"{scan_name(each.reference)}: {'; '.join(each.differences)}. No gain or loss is "
            "credited to the table.",
        )
    yield from left_out
    if tilted := too_tilted(checks.kit):
        yield tilted
    elif (cone := checks.cone) and not cone.stayed_inside:
        yield Notice(
            "outside-cone",
            f"Only {cone.percent_inside:.0f} % of the fibres stayed inside the planned cone (the "
            f"axis moved by {cone.axis_offset:.1f}°); plan again, or raise --cone-margin.",
        )
    yield from (checks.echo_time, checks.guess)


def _precision_record(
    scans: AlignedScans,
    schemes: dict[str, Measured],
    voxels: Array,
    region: Region,
    settings: ValidationSettings,
    tracking: Tracking,
) -> ValidationRecord:
    """The record of each scheme by itself, before any comparison."""
    tract = scans.maps.within(scans.tract)
    run_warnings = [warning for run in scans.runs for warning in run.warnings]
    return ValidationRecord(
        schemes={
            name: scheme.record(voxels).replace(
                runs=tuple(run.scan.name for run in scans.repeat_sets[name].runs),
                protocol=scans.repeat_sets[name].identity,
            )
            for name, scheme in schemes.items()
        },
        voxel_count=int(voxels.sum()),
        tract_voxel_count=int(scans.tract.sum()),
        voxel_selection=settings.voxel_selection,
        bootstrap_samples=settings.n_boot,
        model=settings.model,
        estimator=settings.estimator,
        target=settings.target,
        known_s0=settings.known_s0,
        seed=settings.seed,
        model_agreement=model_agreement(tract.tensor, tract.axisymmetric),
        corrections=tuple(run.record() for run in scans.runs),
        region=region.source,
        tracking=tracking,
        warnings=(*_scheme_warnings(schemes), *region.notes, *run_warnings),
        named=DesignSettings(target=settings.target, analysis=settings.analysis).named,
        fit_with=settings.fit_with,
        detect=settings.detect,
        analysis=settings.analysis,
        settings=UsedSettings(validation=settings),
    )


def _with_voxels(
    record: ValidationRecord,
    scans: AlignedScans,
    schemes: dict[str, Measured],
    voxels: Array,
    tracts: dict[str, list[Tracts]],
) -> Validation:
    mask, ratios = scans.scored.copy(), None
    mask[scans.scored] = voxels
    if main := record.comparison:
        pair = schemes[main.optimized], schemes[main.reference]
        ratios = voxel_ratios(*pair, voxels, main.noise_ratio)
    return Validation(checked(record), mask, _voxel_rows(schemes, voxels), ratios, tracts)


def _faults(runs: Sequence[Corrected]) -> list[Notice]:
    """What keeps a bootstrap from showing these runs' precision."""
    return [noise_faults(run.noise, run.scan.name)[0] for run in runs if not run.noise.is_sound]


def _for_noise(settings: ValidationSettings, runs: Sequence[Corrected]) -> ValidationSettings:
    """The Rician likelihood suits Rician noise alone. Of unsound noise, only means are wanted."""
    noise = max((run.noise.distribution for run in runs), key=lambda each: each.coils)
    if settings.estimator == "ml" or (noise.real_valued and settings.estimator == "lsc"):
        settings = with_defaults(settings, estimator=noise.estimator)
        settings = replace(settings, estimator="nls") if noise.real_valued else settings
    return replace(settings, n_boot=_SAMPLES_FOR_MEANS) if _faults(runs) else settings


def _withheld(record: ValidationRecord, reason: Notice) -> ValidationRecord:
    """The record without any figure that rests on the noise model."""
    schemes, in_doubt = {}, reason.code == "unclear-gain"
    for name, scheme in record.schemes.items():
        unknown = ByQuantity[Number](dict.fromkeys(scheme.sd))
        schemes[name] = scheme.replace(
            hypervolume=None,
            predicted_hypervolume=None,
            effective_snr=None,
            sd=unknown,
            predicted_sd=unknown,
            mean=ByQuantity({}) if in_doubt else scheme.mean,
        )
    return record.replace(schemes=schemes, withheld=reason)


def validate_runs(
    runs: Sequence[Corrected],
    region: Region,
    settings: Settings,
    plans: Sequence[Plan] = (),
    structure: Array | None = None,
    labels: Sequence[str | None] | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Measure the precision of aligned runs, and compare their schemes.

    Of the ``plans``, the one that was scanned sets what the settings leave open. If none was, runs
    labelled opt are checked against the first.
    """
    plan = scanned_plan(plans, runs)
    wanted = settings.validation.following(plan.settings) if plan else settings.validation
    settings = replace(settings, design=plan.settings) if plan else settings
    thresholds = settings.tract_thresholds
    wanted = _for_noise(wanted, runs)

    repeat_sets, left_out = find_repeats(runs, region.mask, labels)
    with naming(runs[0].scan.name):
        scans = select_voxels(repeat_sets, region.mask, structure, thresholds, wanted, threads)
    schemes = measure_schemes(scans, wanted, threads, progress)
    voxels = common_voxels(list(schemes.values()))
    checks = check_plan(scans, plan or next(iter(plans), None), thresholds.cone_percentile)
    name, faults = checks.optimised, _faults(scans.runs)
    comparisons = (
        _comparisons(scans, schemes, name, voxels, settings) if name and not faults else []
    )
    main = next(iter(comparisons), None)
    gains, missed = measure_gain(scans, main, plan, wanted) if main else (None, None)
    tracts = track_passes(scans, settings.region.anatomy, wanted, threads)

    tracking = tracking_record(tracts, main)
    record = _precision_record(scans, schemes, voxels, region, wanted, tracking)
    floor = find_unmeasurable(scans, wanted, settings.design)
    warnings = [*_comparison_warnings(checks, comparisons, left_out), *floor.warnings, missed]
    warnings.insert(0, plan.wrong_fit(wanted.analysis) if plan else None)
    record = record.replace(
        warnings=tuple(dict.fromkeys(filter(None, [*warnings, *record.warnings]))),
        unmeasurable=floor.names,
        plan_id=plan and (plan.shape_id if plan.is_kit else plan.id),
        named=plan.settings.named if plan and plan.settings.improve else record.named,
        comparison=main,
        further_comparisons=tuple(comparisons[1:]),
        improvement=gains,
        table_check=checks.tables,
        cone_check=checks.cone,
        kit=checks.kit,
    )
    if faults:
        return Validation(checked(_withheld(record, faults[0])), scans.scored, [], None, tracts)
    if not checks.kit or wanted.retrospective is not None:
        subsets = try_subsets(scans, wanted, thresholds.cone_percentile, threads)
        record = record.replace(retrospective=subsets)
    return _with_voxels(record, scans, schemes, voxels, tracts)
