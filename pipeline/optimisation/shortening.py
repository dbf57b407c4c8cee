"""The fewest volumes that are as precise as the reference protocol, by any optimiser."""

import math
from dataclasses import replace

from ..evaluation.decision import MATCHING_CHANGE, does_harm, largest_detectable_change
from ..evaluation.final import evaluate_fully
from ..evaluation.problem import DesignProblem
from .optimiser import Designed, Optimiser

_MOST_TRIALS = 5
_SPARE_VOLUMES = 4  # beyond what the fit needs, so that a lost shot leaves it determined


def shortest(optimiser: Optimiser, problem: DesignProblem, full: Designed) -> Designed | None:
    """The shortest table that matches the reference, with a trial's figures; None if none does.

    Precision grows with the root of the length, so each table says which length to try next.
    """
    fewest = problem.settings.kind.fewest_directions + _SPARE_VOLUMES
    best, length = None, problem.table_length
    too_short, enough, latest = fewest - 1, length, full
    for _ in range(_MOST_TRIALS):
        change = largest_detectable_change(latest.figures, problem.settings)
        if change is None or (latest is full and (full.rejected or does_harm(full.figures))):
            break
        if change <= MATCHING_CHANGE and not does_harm(latest.figures):
            best, enough = latest, length
        else:
            too_short = length
        length = max(math.ceil(length * (change / MATCHING_CHANGE) ** 2), too_short + 1)
        # A short table is designed for its worst change, and may do better than this predicts.
        length = max(length - (latest is full), too_short + 1)
        if length >= enough:
            break
        latest = optimiser.design(replace(problem, shortened_to=length, is_trial=True))
    return None if best is full else best


def shortened(optimiser: Optimiser, problem: DesignProblem) -> Designed:
    """The design that --shorten asks for. If no shorter table will do, the full-length one."""
    full = optimiser.design(replace(problem, is_trial=True))
    short = shortest(optimiser, problem, full)
    found = short or full
    figures = evaluate_fully(found.scheme, problem)
    return found._replace(figures=figures, other_length=full.figures if short else None)
