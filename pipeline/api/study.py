"""One table for every subject of a study, with no preliminary scan."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..core.by_quantity import ByQuantity
from ..core.design_settings import DesignSettings
from ..core.errors import BadData
from ..core.parallel import Progress
from ..core.records import checked
from ..core.scenarios import Scenario
from ..core.settings import VENDORS, ScannerSettings
from ..evaluation.cohort_scenarios import LARGEST_TILT, USUAL_TILT
from ..evaluation.problem import usual_protocol
from ..evaluation.records import CohortRecord, Figures, measurable
from ..gradients.formats.vendors import consoles_for
from ..gradients.frame import ScannerFrame
from ..gradients.scheme import Scheme
from ..messages.search import cohort_warnings
from ..models.prior import Prior
from ..plans.plan import Plan
from ..specification.cohort import ENOUGH_PEOPLE, cohort_of, preset_cohort
from .design import design_table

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


def design_study(
    cohort: str | Sequence[Prior],
    settings: DesignSettings | None = None,
    *,
    follow_slices: bool = False,
    present: Scheme | None = None,
    scanner: ScannerSettings | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Plan:
    """Design one table for all subjects of a study, as ``dwiplan-scheme study`` does.

    Parameters
    ----------
    cohort
        The preset "cervical-cord", or the priors of some people.
    settings
        Without ``improve``, FA is improved with two shells.
    follow_slices
        Make the table for fibres along the slice normal, and not for a fixed axis in the magnet.
        A table for GE alone always is.
    scanner
        Whose console files it is for. Default: the priors' makers, else all.
    present, threads, progress
        As for ``design_table``.

    Examples
    --------
    >>> kit = design_study("cervical-cord", DesignSettings(directions=28, b0_volumes=7))
    >>> kit.figures.improvement["fa"].scan_time_ratio < 0.8, len(kit.scheme)
    (True, 35)
    """
    priors = () if isinstance(cohort, str) else cohort
    scanner = scanner or ScannerSettings()
    frames = [each.frame for each in priors if each.frame]
    if doubts := [doubt for frame in frames for doubt in frame.doubts]:
        raise BadData(f"a prior's frame is in doubt: {doubts[0]}; leave that prior out")
    vendors = scanner.vendors or tuple(dict.fromkeys(f.vendor for f in frames if f.vendor))
    vendors = vendors or tuple(v for v in VENDORS if not (follow_slices and v == "philips"))
    follows = follow_slices or set(vendors) == {"ge"}
    prior = (
        preset_cohort(cohort, follows) if isinstance(cohort, str) else cohort_of(priors, follows)
    )
    like = frames[0] if frames else ScannerFrame.of()
    frame = (
        ScannerFrame.of(None, 2, like.patient_position, like.frequency_axis)
        .overridden(scanner)
        .replace(normal_axis=tuple(prior.axis.tolist()), follows_slices=follows)
    )
    consoles_for(usual_protocol(prior, DesignSettings()), frame, vendors)  # refuses early
    if (settings := settings or DesignSettings()).improve is None:
        settings = replace(settings, improve=("fa",), shells=settings.study_shells)
    plan = design_table(
        replace(prior, frame=frame),
        settings,
        present=present,
        scanner=replace(scanner, vendors=vendors),
        threads=threads,
        progress=progress,
    )
    record = CohortRecord(
        axis_ras=tuple(prior.axis.tolist()),
        source=cohort if isinstance(cohort, str) else f"{len(priors)} prior(s)",
        people=len(next(iter(prior.tracts.values()), prior).people),
        widened=0 < len(priors) < ENOUGH_PEOPLE,
        follows_slices=follows,
        has_preset_protocol=isinstance(cohort, str) and present is None,
        max_tilt=_max_tilt(plan.figures, plan.settings),
    )
    figures = plan.figures.replace(cohort=record)
    return replace(plan, figures=checked(figures.warned(*cohort_warnings(priors, vendors))))
