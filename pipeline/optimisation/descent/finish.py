"""The end of a search: from a draft with rounded b-values to one that keeps its constraints.

A noise bias yields to b, and hardly to the directions. If rounding b breaks such a constraint,
further descent only drives its multiplier up, and wrecks the directions. So neighbouring b-values
are tried first, and no later draft is kept unless its evaluation is better.
"""

from collections.abc import Iterator
from copy import copy
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core.geometry import Array
from ...evaluation.practical import LEAST_SHELL_GAP
from ...gradients.scheme import B_STEP
from ..layout import Layout
from .descent import Descent, Stage
from .draft import Draft

_POLISH = Stage(110, 0.015, free_b=False, pushes=3)
_REPOLISH = _POLISH._replace(steps=80)
_QUICK_BATCHES, _MOST_MOVES, _SECOND_LOOKS = 6, 3, 2
_WORTH_A_MOVE = 0.002


class Finished(NamedTuple):
    """``score`` is that of ``figures``, against the constraints as they were first set."""

    score: float
    draft: Draft
    figures: Array


def _neighbours(draft: Draft, layout: Layout) -> Iterator[Draft]:
    """The draft with one b-value, or the highest and one more, a step up or down."""
    values, shell_of = np.unique(draft.shell_values.round(), return_inverse=True)
    for moves in product((0, -1, 1), repeat=len(values)) if layout.fixed is None else ():
        moved = values + B_STEP * np.array(moves)
        within = (
            moved[0] >= layout.lowest_b
            and layout.top_limits[0] <= moved[-1] <= layout.top_limits[1]
        )
        few = any(moves) and np.count_nonzero(moves[:-1]) <= 1
        if few and within and (np.diff(moved) >= LEAST_SHELL_GAP).all():
            yield draft.in_shells(draft.shell, moved[shell_of])


def _at_best_b(descent: Descent, best: Finished, layout: Layout) -> Finished:
    """Step to better b-values. On the same voxels, even a few show a difference."""
    offset = best.figures - descent.figures_of(best.draft, _QUICK_BATCHES)
    for _ in range(_MOST_MOVES):
        trials = [
            (own, offset + descent.figures_of(own, _QUICK_BATCHES))
            for own in _neighbours(best.draft, layout)
        ]
        scored = (
            Finished(descent.constraints.score(figures), own, figures) for own, figures in trials
        )
        found = min(scored, key=lambda each: each.score, default=best)
        if found.score > best.score - _WORTH_A_MOVE:
            break
        best = found
    return best


def finished(descent: Descent, draft: Draft, layout: Layout) -> Finished:
    """Polish a draft's directions, and settle its b-values."""
    has_free_b = next(_neighbours(draft, layout), None) is not None
    draft = descent.run(draft, _POLISH._replace(holds_means=has_free_b))
    figures = descent.figures_of(draft)
    first = Finished(descent.constraints.score(figures), draft, figures)
    return _at_best_b(descent, first, layout) if has_free_b else first


def within_constraints(descent: Descent, best: Finished) -> Draft:
    """If a constraint is still near, descend within narrower ones."""
    first_constraints = copy(descent.constraints)
    latest = best
    for _ in range(_SECOND_LOOKS):
        if not descent.constraints.tighten(latest.figures):
            break
        draft = descent.run(latest.draft, _REPOLISH)
        figures = descent.figures_of(draft)
        latest = Finished(first_constraints.score(figures), draft, figures)
        best = min(best, latest, key=lambda each: each.score)
    return best.draft
