"""One table for every subject of a study, with no preliminary scan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..core.by_quantity import ByQuantity
from ..core.defaults import is_given, overridden
from ..core.design_settings import DesignSettings
from ..core.geometry import Z_AXIS, angle_between
from ..core.kit_settings import KitSettings
from ..core.parallel import Progress, one_blas_thread
from ..core.records import checked
from ..core.scenarios import Scenario
from ..core.settings import PRESETS, VENDORS, ScannerSettings
from ..evaluation.cohort_records import Choice, CohortRecord
from ..evaluation.cohort_scenarios import LARGEST_TILT, USUAL_TILT
from ..evaluation.final import evaluate_fully
from ..evaluation.problem import usual_protocol
from ..evaluation.records import Figures, measurable
from ..gradients.formats.ge import LARGEST_SLICE_TILT
from ..gradients.formats.vendors import consoles_for
from ..gradients.frame import ScannerFrame
from ..gradients.scheme import Scheme
from ..messages.search import cohort_warnings, rough_pilots
from ..models.prior import Prior
from ..optimisation.optimiser import Designed
from ..plans.plan import Plan
from ..plans.savings import Duration, choice_of, savings_of
from ..specification.cohort import (
    ENOUGH_PEOPLE,
    PRESET_MINUTES,
    cohort_of,
    preset_cohort,
    usable_pilots,
)
from ..specification.resolve import problem_to_design
from .design import plan_of, solve

PUBLISHED = "published values"
_LEAST_TOLERANCE = 10.0  # degrees


def _max_tilt(figures: Figures, settings: DesignSettings) -> float:
    """The tilt at which the gain is gone, if the log ratio grows with its square."""
    gains = figures.improvement or ByQuantity({})
    limit = LARGEST_TILT
    for name in measurable(settings.named, gains):
        straight, tilted = gains[name].scan_time_ratio, gains[name].scenarios.get(Scenario.TILTED)
        if tilted and straight < min(tilted, 1):
            gone = USUAL_TILT * math.sqrt(math.log(straight) / math.log(straight / tilted))
            limit = min(limit, gone)
    return float(round(max(limit, _LEAST_TOLERANCE)))


def _vendors(priors: Sequence[Prior], scanner: ScannerSettings, follows: bool) -> tuple[str, ...]:
    """Those that were named; else the pilots' makers; else all for which a file can be written."""
    makers = (each.frame.vendor for each in priors if each.frame and each.frame.vendor)
    is_axial = all(angle_between(each.axis, Z_AXIS) <= LARGEST_SLICE_TILT for each in priors)
    unsuited = {"philips": follows, "ge": not is_axial}
    possible = tuple(vendor for vendor in VENDORS if not unsuited.get(vendor))
    return scanner.vendors or tuple(dict.fromkeys(makers)) or possible


def _in_its_frame(
    prior: Prior, pilots: Sequence[Prior], scanner: ScannerSettings, follows: bool
) -> Prior:
    """A cohort's prior with a frame for any slices. A file that cannot be written is refused."""
    like = next((each.frame for each in pilots if each.frame), ScannerFrame.of())
    frame = (
        ScannerFrame.of(None, 2, like.patient_position, like.frequency_axis)
        .overridden(scanner)
        .replace(normal_axis=tuple(prior.axis.tolist()), follows_slices=follows)
    )
    consoles_for(usual_protocol(prior, DesignSettings()), frame, scanner.vendors)
    return replace(prior, frame=frame)


def _duration(
    prior: Prior, kit: KitSettings, is_preset: bool, present: Scheme | None
) -> Duration | None:
    """Minutes that nobody gave are those in the sidecar of ``present``."""
    if kit.scan_minutes:
        return Duration(kit.scan_minutes, "user" if is_given(kit, "scan_minutes") else "sidecar")
    if present is None and is_preset:
        return Duration(PRESET_MINUTES, "preset")
    minutes = prior.scan.minutes if prior.scan and present is None else None
    return Duration(minutes, "sidecar") if minutes else None


def _as_kit(
    plan: Plan,
    cohort: CohortRecord,
    other: Choice | None,
    duration: Duration | None,
    kit: KitSettings,
) -> Plan:
    savings = savings_of(plan, other, duration, kit) if plan.figures.improvement else None
    figures = plan.figures.replace(cohort=cohort.replace(savings=savings))
    return replace(plan, figures=checked(figures))


def _named(cohort: str | Sequence[Prior] | Mapping[str, Prior]) -> Mapping[str, Prior]:
    if isinstance(cohort, str):
        return {}
    if isinstance(cohort, Mapping):
        return cohort
    return {f"Prior {number}": prior for number, prior in enumerate(cohort, 1)}


def _source(pilots: Sequence[Prior]) -> str:
    is_typed = len(pilots) == 1 and not pilots[0].measured
    return PUBLISHED if is_typed else f"{len(pilots)} prior(s)"


def design_study(
    cohort: str | Sequence[Prior] | Mapping[str, Prior],
    settings: DesignSettings | None = None,
    *,
    follow_slices: bool = False,
    present: Scheme | None = None,
    scanner: ScannerSettings | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    kit: KitSettings | None = None,
) -> Plan:
    """Design one table for all subjects of a study, as ``dwiplan-scheme study`` does.

    Parameters
    ----------
    cohort
        The preset "cervical-cord", or the priors of some people, which may be named. One prior may
        hold published values, with their spread in ``kit``.
    settings
        Without ``improve``, FA is improved with two shells.
    follow_slices
        Make the table for fibres along the slice normal, and not for a fixed axis in the magnet.
        A table for GE alone always is.
    scanner
        Whose console files it is for. Default: the priors' makers, else all.
    kit
        What is known of the study. ``figures.cohort.savings`` has the minutes and the people.
    present, threads, progress
        As for ``design_table``.

    Examples
    --------
    >>> kit = design_study("cervical-cord", DesignSettings(analysis="aligned", shorten=True))
    >>> len(kit.scheme), kit.figures.cohort.savings.short.minutes
    (22, 1.6)
    """
    settings, kit = settings or DesignSettings(), kit or KitSettings()
    if settings.improve is None:
        settings = replace(settings, improve=("fa",), shells=settings.study_shells)
    given = _named(cohort)
    pilots = usable_pilots(list(given.values()), settings)
    scanner = scanner or ScannerSettings()
    scanner = replace(scanner, vendors=_vendors(pilots, scanner, follow_slices))
    follows = follow_slices or set(scanner.vendors) == {"ge"}
    is_preset = isinstance(cohort, str)
    prior = preset_cohort(str(cohort), follows) if is_preset else cohort_of(pilots, follows, kit)
    prior = _in_its_frame(prior, pilots, scanner, follows)

    problem = problem_to_design(prior, settings, present, None, threads)
    found = solve(problem, progress)
    plan = plan_of(found, problem, scanner)
    is_preset &= problem.replaced_protocol is None  # from here on, of the reference protocol
    warnings = *rough_pilots(given), *cohort_warnings(pilots, scanner.vendors, kit)
    plan = replace(plan, figures=plan.figures.warned(*warnings))
    record = CohortRecord(
        axis_ras=tuple(prior.axis.tolist()),
        source=cohort if isinstance(cohort, str) else _source(pilots),
        people=len(next(iter(prior.tracts.values()), prior).people),
        widened=0 < len(pilots) < ENOUGH_PEOPLE,
        follows_slices=follows,
        max_tilt=_max_tilt(plan.figures, plan.settings),
        has_preset_protocol=is_preset and present is None,
    )
    other = choice_of(found.other_length) if found.other_length else None
    duration = _duration(prior, kit, is_preset, present)
    return _as_kit(plan, record, other, duration, kit)


def _other_length_at_site(kit: Plan, site: Plan) -> Choice | None:
    """The table that was designed beside a kit's, with the changes scaled as the kit's own are."""
    savings = kit.figures.cohort.savings if kit.figures.cohort else None
    if savings is None or savings.reference.volumes != site.figures.present_volumes:
        return None
    other = savings.short if savings.full_length.volumes == len(kit.scheme) else savings.full_length
    if other is None or other.description is None:
        return None
    before, now = (choice_of(plan.figures).detectable_change_ratio for plan in (kit, site))
    changes = {
        name: round(ratio * now[name] / before[name], 4)
        for name, ratio in other.detectable_change_ratio.items()
        if name in now and name in before
    }
    return other.replace(detectable_change_ratio=ByQuantity(changes))


def kit_for_site(
    study: Plan,
    settings: DesignSettings,
    present: Scheme | None,
    scanner: ScannerSettings,
    kit: KitSettings,
) -> Plan:
    """A kit's own table, with the figures for another site's protocol, echo times and scanner."""
    record = study.figures.cohort
    assert record
    scanner = replace(scanner, vendors=scanner.vendors or tuple(study.consoles))
    own = replace(study.settings, hardware=overridden(study.settings.hardware, settings.hardware))
    own = replace(own, b0_averages=settings.b0_averages or own.b0_averages)
    problem = problem_to_design(study.prior, own, present, None, None)
    with one_blas_thread():
        found = Designed(study.scheme, evaluate_fully(study.scheme, problem), problem.settings)
    plan = plan_of(found, problem, scanner)
    lasting = {"few-people", "assumed-prior", "left-out"}
    lasting |= set() if present or own.b0_averages else {"averaged-b0"}
    of_cohort = (each for each in study.figures.warnings if each.code in lasting)
    plan = replace(plan, figures=plan.figures.warned(*of_cohort))
    is_preset = record.source in PRESETS and (record.has_preset_protocol or not record.savings)
    duration = _duration(study.prior, kit, is_preset, present)
    record = record.replace(has_preset_protocol=is_preset and present is None)
    return _as_kit(plan, record, _other_length_at_site(study, plan), duration, kit)
