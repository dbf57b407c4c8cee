"""Several tracts under one table: their worst figures, and the turn that fits them all."""

from collections.abc import Sequence
from itertools import chain, product

import numpy as np

from ..core.by_quantity import ByQuantity
from ..core.errors import require
from ..core.geometry import Array, mean_axis, nearest_rotation, rotation_angle, shortest_rotation
from ..core.scenarios import Scenario
from ..core.wording import listed
from ..models.prior import Prior
from .records import FinalEvaluation, Gain, TractFigures

_SHIFTS = ("shift", "non_gaussian_shift", "imbalance_shift")
_STAY = 0.01  # a slight pull towards no turn, since parallel tracts leave the roll open
_MOST_FREE_SIGNS = 8


def _worst(gains: Sequence[Gain]) -> Gain:
    """The slowest tract's gain, with the worst of all tracts for each change and shift.

    A quantity that some tracts cannot measure is evaluated in the others.
    """
    gains = [gain for gain in gains if gain.measurable is not False] or gains
    worst = max(gains, key=lambda gain: (gain.scan_time_ratio, gain.measurable_from_snr or 0))
    ratios, ranges = {}, {}
    for change in worst.by_change or ():
        ratios[change] = max(g.by_change.get(change, 0) for g in gains if g.by_change)
        limits = [g.range_by_change.get(change) for g in gains if g.range_by_change]
        if limits and all(limits):
            ranges[change] = tuple(np.array(limits, dtype=float).max(axis=0).tolist())
    shifts = {
        key: max((getattr(g, key) for g in gains), key=lambda s: abs(s or 0)) for key in _SHIFTS
    }
    cautious = max(gain.scenarios.get(Scenario.CAUTIOUS) or 0 for gain in gains)
    worst = worst.with_scenario(
        Scenario.CAUTIOUS, cautious if cautious > worst.scan_time_ratio else None
    )
    return worst.replace(
        by_change=ByQuantity(ratios) if ratios else None,
        range_by_change=ByQuantity(ranges) if ranges else None,
        **shifts,
    )


def worst_of_tracts(tracts: Sequence[TractFigures]) -> tuple[dict[str, Gain], FinalEvaluation]:
    """Each quantity's worst gain, and the slowest tract's check with all broken constraints."""
    names = dict.fromkeys(chain(*(tract.improvement for tract in tracts)))
    gains = {n: _worst([t.improvement[n] for t in tracts if n in t.improvement]) for n in names}
    broken = tuple(chain(*(tract.last_check.broken_guards for tract in tracts)))
    slowest = max(tracts, key=lambda tract: tract.scan_time_ratio)
    return gains, slowest.last_check.replace(broken_guards=broken)


def _paired_axes(study: Prior, subject: Prior) -> tuple[Array, Array]:
    """Tracts are paired by name. If no name is shared, as with files, they are paired in order."""
    shared = [name for name in study.tracts if name in subject.tracts]
    require(
        len(shared) == len(study.tracts)
        or (not shared and len(subject.tracts) == len(study.tracts)),
        f"the study's table is for the tracts {listed(list(study.tracts))}; measure the same ones, "
        "with --each-label",
    )
    planned, found = (
        np.array([prior.tracts[name].axis for name in shared or prior.tracts])
        for prior in (study, subject)
    )
    return planned, found


def central_axis(prior: Prior) -> Array:
    """The fibres' axis; of several tracts, their mean."""
    axes = [tract.axis for tract in prior.tracts.values()]
    return mean_axis(np.array(axes)) if axes else prior.axis


def rotation_onto(study: Prior, subject: Prior) -> Array:
    """The turn that best carries a study's axes onto a subject's (Wahba's problem)."""
    if not study.tracts:
        return shortest_rotation(study.axis, central_axis(subject))
    planned, found = _paired_axes(study, subject)
    found = found * np.where((planned * found).sum(axis=1) < 0, -1, 1)[:, None]
    # An axis has no sign, so each may be matched either way.
    choices = (1, -1) if len(found) <= _MOST_FREE_SIGNS else (1,)
    trials = (np.array(signs)[:, None] * found for signs in product(choices, repeat=len(found)))
    turns = [nearest_rotation(axes.T @ planned + _STAY * np.eye(3)) for axes in trials]

    def misfit(turn: Array) -> float:
        cosines = (planned @ turn.T * found).sum(axis=1)
        return float((1 - cosines**2).sum() + _STAY * np.radians(rotation_angle(turn)))

    return min((turn for turn in turns if np.linalg.det(turn) > 0), key=misfit, default=np.eye(3))
