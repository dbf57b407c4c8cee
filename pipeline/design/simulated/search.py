"""The search for a table that beats the present protocol in simulated fits.

The b=0 count comes from a few trials. Each shell's count comes from letting every volume find a
b-value of its own before the volumes are gathered.
"""

import numpy as np

from ...core.defaults import is_given
from ...core.design_settings import MAX_DIRECTIONS, DesignSettings
from ...core.errors import BadData, require
from ...core.geometry import frame_of
from ...gradients.ordering import arrange, spread_references
from ...gradients.scheme import Scheme
from ..goal import SEARCH, Goal
from ..practical import allowed_separation, make_practical
from .descent import Descent, Stage
from .draft import Draft, first_draft, gathered, resized, rounded

_EXPLORE, _RETRY, _SETTLE = Stage(130, 0.08), Stage(60, 0.06), Stage(110, 0.04)
_POLISH = Stage(130, 0.015, free_b=False)
_REPOLISH, _SECOND_LOOKS = _POLISH._replace(steps=90), 2
_FIRST_B0_SHARE, _B0_FACTOR = 0.2, 1.4


def table_length(settings: DesignSettings, present: Scheme) -> int:
    """The number of volumes to design: as asked for, else as many as today."""
    if settings.counts_given:
        return settings.directions + settings.b0_volumes
    return settings.volumes if settings.volumes and is_given(settings, "volumes") else len(present)


def _b_limits(settings: DesignSettings, present: Scheme) -> tuple[float, float]:
    """The lowest and the highest b that the search may use."""
    if isinstance(settings.b_value, int | float):
        require(
            settings.b_value <= settings.max_b,
            f"--b-value lies above --max-fit-b ({settings.max_b:g}); raise that limit",
        )
        return float(settings.b_value), float(settings.b_value)
    if settings.shells == 1 and settings.b_value is None:
        return present.main_b, present.main_b
    low, high = settings.b_range[0], min(settings.b_range[1], settings.max_b)
    require(low <= high, "--b-range lies above --max-fit-b; lower one, or raise the other")
    require(low < high or settings.shells == 1, "--b-range leaves no room for several shells")
    return float(low), float(high)


def _best_split(descent: Descent, first: Draft, volumes: int, rng: np.random.Generator) -> Draft:
    """The draft with the best number of b=0 volumes.

    The best count is bracketed in steps too wide for noise to hide, and then interpolated.
    """
    middle = volumes - len(first.directions)
    drafts = {middle: descent.run(first, _RETRY)}

    def trial(start: int, references: int) -> None:
        if references not in drafts:
            drafts[references] = descent.run(
                resized(drafts[start], volumes - references, rng), _RETRY
            )

    while True:
        fewer = max(min(round(middle / _B0_FACTOR), middle - 1), 1)
        more = min(max(round(middle * _B0_FACTOR), middle + 1), volumes - 6)
        fewer = max((count for count in drafts if count < middle), default=fewer)
        more = min((count for count in drafts if count > middle), default=more)
        trial(middle, fewer)
        trial(middle, more)
        best = min((middle, fewer, more), key=lambda count: drafts[count].cost)
        if best == middle:
            break
        middle = best
    if fewer < middle < more:
        counts = [fewer, middle, more]
        bend, slope, _ = np.polyfit(np.log(counts), [drafts[count].cost for count in counts], 2)
        best = round(float(np.exp(-slope / (2 * bend)))) if bend > 0 else middle
    return resized(drafts[middle], volumes - best, rng)


def improve_table(goal: Goal, caution: float = 1.0) -> Scheme:
    """Search for the table that best meets the goal. ``caution`` widens the guards' margins.

    The search runs with the fibres along z, and its result is turned back onto them.
    """
    settings, present, frame = goal.settings, goal.present, frame_of(goal.prior.axis)
    if not goal.analysis.can_fit(present):
        raise BadData(
            f"no tensor can be fitted to the present protocol ({present.describe()}); it needs 6 "
            "directions and a b=0 volume"
        )
    volumes, (low, high) = table_length(settings, present), _b_limits(settings, present)
    require(volumes <= MAX_DIRECTIONS, f"--improve is limited to {MAX_DIRECTIONS} volumes")
    rng = np.random.default_rng([settings.seed, SEARCH])
    descent = Descent(goal.rotated(frame), volumes, (low, high), rng, caution)

    references = min(max(round(_FIRST_B0_SHARE * volumes), 1), volumes - 6)
    count = settings.directions if settings.counts_given else volumes - references
    draft = descent.run(first_draft(count, settings.shells, low, present.main_b, rng), _EXPLORE)
    if not settings.counts_given:
        draft = _best_split(descent, draft, volumes, rng)
    if settings.shells > 1:
        draft = gathered(draft, settings.shells)
    draft = descent.run(rounded(descent.run(draft, _SETTLE), high), _POLISH)
    for _ in range(_SECOND_LOOKS):
        table = spread_references(draft.directions, draft.bvals, volumes - len(draft.shell))
        if not descent.tighten_guards(table):
            break
        draft = descent.run(draft, _REPOLISH)

    separation = allowed_separation(len(draft.shell), settings.min_separation)
    directions = make_practical(draft.directions, separation, rng)
    return arrange(directions, draft.bvals.round(2), volumes - len(directions), frame.T)
