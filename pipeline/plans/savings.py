"""What a kit saves a study: minutes in the scanner, and people."""

import math
from typing import NamedTuple

from ..core.by_quantity import ByQuantity
from ..core.kit_settings import KitSettings
from ..evaluation.cohort_records import Choice, Savings, Spread
from ..evaluation.decision import MATCHING_CHANGE, largest_detectable_change
from ..evaluation.problem import WORTHWHILE_GAIN
from ..evaluation.records import Figures
from ..group.sample_size import PUBLISHED_SPREAD, subjects_needed
from .plan import Plan

# Between people: spine-generic's 177 Siemens subjects, within their sites (Cohen-Adad et al. 2021).
# Within a scan: FA in the halves of three real cords. MD and radial diffusivity are assumed to have
# the same share of noise.
_WHITE_MATTER, _FA_SPREAD, _FA_NOISE, _SLICE_NOISE = (
    "white matter",
    100 * PUBLISHED_SPREAD,
    1.5,
    3.0,
)
USUAL_NOISE_SHARE = _FA_NOISE / _FA_SPREAD
_CORD_SPREADS = (
    (_WHITE_MATTER, "fa", _FA_SPREAD, _FA_NOISE),
    ("one slice", "fa", math.sqrt(_FA_SPREAD**2 - _FA_NOISE**2 + _SLICE_NOISE**2), _SLICE_NOISE),
    (_WHITE_MATTER, "md", 6.0, 6.0 * USUAL_NOISE_SHARE),
    (_WHITE_MATTER, "radial", 12.3, 12.3 * USUAL_NOISE_SHARE),
)
# Most of a real scan's noise is the level of whole shots, for which no gain has been shown.
THERMAL_SHARE = 0.5


class Duration(NamedTuple):
    """Of the reference protocol, and where that figure comes from."""

    minutes: float
    source: str


def _spreads(plan: Plan, kit: KitSettings) -> tuple[tuple[Spread, ...], str | None]:
    rows, source = list(_CORD_SPREADS if plan.prior.anatomy == "cord" else ()), "spine-generic"
    if kit.spread:
        between, within = (*kit.spread, USUAL_NOISE_SHARE * kit.spread[0])[:2]
        rows, source = [("your region", plan.settings.named[0], between, within)], "user"
    known = _changes_of(plan.figures)
    spreads = tuple(
        Spread(region=region, quantity=name, between_people=round(b, 2), within_scan=round(w, 2))
        for region, name, b, w in rows
        if name in known
    )
    return spreads, source if spreads else None


def people_needed(spread: Spread, change: float, detectable_change_ratio: float) -> int | None:
    """In each of two groups. A table's loss counts in full, and its gain for thermal noise only."""
    added = (detectable_change_ratio**2 - 1) * spread.within_scan**2
    variance = spread.between_people**2 + max(added, THERMAL_SHARE * added)
    return subjects_needed(change / math.sqrt(variance), groups=2)


def _changes_of(figures: Figures) -> dict[str, float]:
    gains = (figures.improvement or ByQuantity({})).items()
    return {
        n: g.detectable_change_ratio for n, g in gains if g.detectable_change_ratio and g.change
    }


def choice_of(figures: Figures) -> Choice:
    return Choice(
        volumes=figures.table.volumes,
        description=figures.table.description,
        detectable_change_ratio=ByQuantity(_changes_of(figures)),
    )


def _resized(choice: Choice, volumes: int) -> Choice:
    """An estimate for a table of the same shape and another length."""
    factor = math.sqrt(choice.volumes / volumes)
    changes = {n: round(factor * ratio, 4) for n, ratio in choice.detectable_change_ratio.items()}
    return Choice(volumes=volumes, description=None, detectable_change_ratio=ByQuantity(changes))


def _both_lengths(plan: Plan, other: Choice | None) -> tuple[Choice, Choice | None]:
    """The full-length table and the short one. One that was not designed is estimated."""
    own, today = choice_of(plan.figures), plan.figures.present_volumes
    if own.volumes < today:
        return other or _resized(own, today), own
    change = largest_detectable_change(plan.figures, plan.settings) or math.inf
    fewest = own.volumes * (change / MATCHING_CHANGE) ** 2
    if other or fewest > min(today - 1, (1 - WORTHWHILE_GAIN) * today / MATCHING_CHANGE**2):
        return own, other
    least = plan.settings.kind.fewest_directions + 1
    return own, _resized(own, max(math.ceil(fewest), least))


def savings_of(
    plan: Plan, other: Choice | None, duration: Duration | None, kit: KitSettings
) -> Savings:
    """``other`` is the table of the other length, if that was designed too."""
    spreads, spread_source = _spreads(plan, kit)
    check, costs = plan.figures.last_check, plan.figures.costs
    same = ByQuantity(dict.fromkeys(_changes_of(plan.figures), 1.0))
    today = Choice(
        volumes=plan.figures.present_volumes,
        description=check.present if check else None,
        detectable_change_ratio=same,
    )

    def completed(choice: Choice) -> Choice:
        pace = costs.pace if costs and choice is not today else 1
        share = pace * choice.volumes / today.volumes
        changes = choice.detectable_change_ratio
        return choice.replace(
            minutes=round(duration.minutes * share, 1) if duration else None,
            people=tuple(people_needed(s, kit.change, changes.get(s.quantity, 1)) for s in spreads),
        )

    full_length, short = _both_lengths(plan, other)
    return Savings(
        change=kit.change,
        minutes_source=duration.source if duration else None,
        spread_source=spread_source,
        spreads=spreads,
        reference=completed(today),
        full_length=completed(full_length),
        short=completed(short) if short else None,
    )
