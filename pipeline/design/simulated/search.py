"""The search for a table that beats the present protocol in simulated fits.

The b=0 count comes from a few trials. Each shell's count comes from letting every volume find a
b-value of its own before the volumes are gathered.
"""

from dataclasses import replace

import numpy as np

from ...core.defaults import is_given
from ...core.design_settings import MAX_DIRECTIONS, DesignSettings
from ...core.errors import BadData, require
from ...core.geometry import Array, frame_of, spiral_cap, unit
from ...gradients.ordering import arrange, spread_references
from ...gradients.scheme import SHELL_GAP, Scheme
from ..goal import SEARCH, Goal, can_be_fitted
from ..practical import B_STEP, allowed_separation, make_practical
from .descent import Descent, Draft

# Steps, and the first step's size in radians.
_EXPLORE, _RETRY, _SETTLE, _POLISH = (130, 0.08), (60, 0.06), (110, 0.04), (130, 0.015)
_BATCHES, _SECOND_LOOKS = 40, 2
_FIRST_B0_SHARE, _B0_FACTOR = 0.2, 1.4
_FEWEST_IN_SHELL = 2


def table_length(settings: DesignSettings, present: Scheme) -> int:
    """The number of volumes to design: as asked for, else as many as today."""
    if settings.counts_given:
        return settings.directions + settings.b0_volumes
    return settings.volumes if settings.volumes and is_given(settings, "volumes") else len(present)


def _b_limits(settings: DesignSettings, present: Scheme) -> tuple[float, float]:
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


def _first_draft(count: int, shells: int, usual_b: float, rng: np.random.Generator) -> Draft:
    """Even directions. With several shells, b is low along the fibre, where the signal is weak."""
    directions = unit(spiral_cap(count) + rng.normal(0, 0.02, (count, 3)))
    if shells == 1:
        return Draft(directions, np.zeros(count, dtype=int), np.ones(1), usual_b)
    heights = np.append(1 - 0.6 * directions[:, 2] ** 2, 1)
    return Draft(directions, np.arange(count), heights, 1.4 * usual_b)


def _resized(draft: Draft, count: int, rng: np.random.Generator) -> Draft:
    """Volumes are dropped or doubled evenly, from across the fibre to along it."""
    order = np.argsort(np.abs(draft.directions[:, 2]))
    kept = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
    directions, twins = draft.directions[kept], np.flatnonzero(np.diff(kept) == 0)
    turned = directions[twins, :2] @ [1, 1j] * np.exp(1j * rng.uniform(0.5, 2.5, len(twins)))
    directions[twins, :2] = np.column_stack([turned.real, turned.imag])
    if len(draft.heights) == 1:
        return replace(draft, directions=directions, shell=draft.shell[kept])
    heights = np.append(draft.heights[draft.shell[kept]], 1)
    return replace(draft, directions=directions, shell=np.arange(count), heights=heights)


def _best_split(descend: Descent, first: Draft, volumes: int, rng: np.random.Generator) -> Draft:
    """Bracket the best b=0 count in wide steps, which noise cannot hide, and interpolate."""
    middle = volumes - len(first.directions)
    drafts = {middle: descend(first, *_RETRY)}

    def trial(start: int, references: int) -> None:
        if references not in drafts:
            drafts[references] = descend(
                _resized(drafts[start], volumes - references, rng), *_RETRY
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
    return _resized(drafts[middle], volumes - best, rng)


def _in_shells(draft: Draft, shell: Array, values: Array, low: float) -> Draft:
    heights = np.append((values[:-1] - low) / max(values[-1] - low, 1), 1)
    return replace(draft, shell=shell, heights=heights, top=float(values[-1]))


def _gathered(draft: Draft, bvals: Array, shells: int, low: float) -> Draft:
    """Each volume joins the nearest of a few shells (k-means in log b), and none is left empty."""
    logs, shells = np.log(bvals), min(shells, len(bvals) // _FEWEST_IN_SHELL)
    ranks, least = np.argsort(np.argsort(logs)), _FEWEST_IN_SHELL * np.arange(1, shells)
    centres = np.linspace(np.percentile(logs, 10), np.percentile(logs, 90), shells)
    for _ in range(10):
        spare = np.searchsorted(np.sort(logs), (centres[1:] + centres[:-1]) / 2) - least
        spare = np.maximum.accumulate(np.clip(spare, 0, len(logs) - _FEWEST_IN_SHELL * shells))
        shell = np.searchsorted(least + spare, ranks, side="right")
        centres = np.bincount(shell, logs) / np.bincount(shell)
    return _in_shells(draft, shell, np.exp(centres), low)


def _console_values(draft: Draft, low: float, high: float) -> Array:
    """Round b-values. Shells that have come too close to be told apart become one."""
    values = low + (draft.top - low) * draft.heights
    groups = np.cumsum(np.append(0, np.abs(np.diff(values)) <= SHELL_GAP + B_STEP) == 0) - 1
    sizes = np.bincount(draft.shell, minlength=len(values))
    means = np.bincount(groups, sizes * values) / np.bincount(groups, sizes)
    return np.asarray((B_STEP * np.round(means[groups] / B_STEP)).clip(low, high))


def improve_table(goal: Goal, caution: float = 1.0) -> Scheme:
    """The search runs around z, and its result is turned onto the fibres.

    ``caution`` widens the margins to the guards.
    """
    settings, present, frame = goal.settings, goal.present.scheme, frame_of(goal.prior.axis)
    if not can_be_fitted(present):
        raise BadData(
            f"no tensor can be fitted to the present protocol ({present.describe()}); it needs 6 "
            "directions and a b=0 volume"
        )
    volumes, (low, high) = table_length(settings, present), _b_limits(settings, present)
    require(volumes <= MAX_DIRECTIONS, f"--improve is limited to {MAX_DIRECTIONS} volumes")
    (performance,) = goal.perform([goal.present], _BATCHES, SEARCH)
    rng = np.random.default_rng([settings.seed, SEARCH])
    upright = replace(goal, prior=goal.prior.rotated(frame))
    descend = Descent(upright, performance, volumes, (low, high), rng, caution)

    fixed = settings.volumes is None and settings.counts_given
    references = min(max(round(_FIRST_B0_SHARE * volumes), 1), volumes - 6)
    count = settings.directions if fixed else volumes - references
    draft = descend(_first_draft(count, settings.shells, present.main_b, rng), *_EXPLORE)
    draft = draft if fixed else _best_split(descend, draft, volumes, rng)
    if settings.shells > 1:
        draft = _gathered(draft, descend.bvals(draft), settings.shells, low)
    draft = descend(draft, *_SETTLE)
    values = _console_values(draft, low, high)
    draft = descend(_in_shells(draft, draft.shell, values, low), *_POLISH, False)
    for _ in range(_SECOND_LOOKS):
        references = volumes - len(draft.directions)
        table = spread_references(draft.directions @ frame, descend.bvals(draft), references)
        if not descend.tighten(*goal.perform([goal.scanned(table)], _BATCHES, SEARCH)):
            break
        draft = descend(draft, *_POLISH, False)

    separation = allowed_separation(len(draft.directions), settings.min_separation)
    directions = make_practical(draft.directions, separation, rng)
    return arrange(directions, descend.bvals(draft).round(2), volumes - len(directions), frame.T)
