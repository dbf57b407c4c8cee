"""The search for a table that beats the reference protocol in simulated fits.

The b=0 count comes from a few trials. Each shell's count comes from letting every volume find a
b-value of its own before the volumes are gathered.
"""

import itertools

import numpy as np

from ...core.geometry import frame_of
from ...core.parallel import Progress
from ...evaluation.kept_shells import with_kept_volumes
from ...evaluation.practical import allowed_separation, make_practical
from ...evaluation.problem import SEARCH_STREAM, DesignProblem
from ...evaluation.tracts import central_axis
from ...gradients.ordering import arrange
from ...gradients.scheme import Scheme
from ..layout import Layout, layout_for
from .descent import Descent, Stage
from .draft import (
    Draft,
    first_draft,
    fixed_draft,
    gathered,
    lowered_along_fibre,
    resized,
    rounded,
    with_rounded_top,
)
from .finish import finished, within_constraints

_EXPLORE, _RETRY, _SETTLE = Stage(130, 0.08), Stage(60, 0.06), Stage(110, 0.04)
_SETTLE_TOP, _SETTLE_LOWER = Stage(70, 0.04), Stage(50, 0.03, free_top=False)
_FIRST_TOP_FACTOR = 1.4  # of the present b, where several shells start
_FIRST_B0_SHARE, _B0_FACTOR = 0.2, 1.4
_USUAL_STEPS, _CHECK_STEPS = 650, 250  # the final evaluation takes about as long as so many
_COHORT_STARTS = 4  # nobody waits in the scanner for a study's table
_FEWEST_TO_RESIZE = 6  # a smaller shell could vanish


def _best_split(descent: Descent, first: Draft, layout: Layout, rng: np.random.Generator) -> Draft:
    """The draft with the best number of b=0 volumes.

    The best count is bracketed in steps too wide for noise to hide, and then interpolated.
    """
    volumes = layout.volumes
    stage = _RETRY._replace(free_b=layout.fixed is None)
    middle = volumes - len(first.directions)
    drafts = {middle: descent.run(first, stage)}

    def trial(start: int, references: int) -> None:
        if references not in drafts:
            drafts[references] = descent.run(
                resized(drafts[start], volumes - references, rng), stage
            )

    while True:
        fewer = max(min(round(middle / _B0_FACTOR), middle - 1), 1)
        more = min(max(round(middle * _B0_FACTOR), middle + 1), volumes - layout.fewest_directions)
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


def _shaped(descent: Descent, layout: Layout, rng: np.random.Generator) -> list[Draft]:
    """Drafts with their final counts and rounded b-values."""
    settings, present = descent.problem.settings, descent.problem.reference
    references = max(round(_FIRST_B0_SHARE * layout.volumes), 1)
    resizable = not settings.counts_given
    if layout.fixed is not None and min(map(len, present.shells())) < _FEWEST_TO_RESIZE:
        references = max(layout.volumes - len(layout.fixed), 1)
        resizable = False
    count = max(layout.volumes - references, layout.fewest_directions)
    count = settings.directions if settings.counts_given else count
    if layout.fixed is None:
        top_b = present.main_b * (_FIRST_TOP_FACTOR if settings.shells > 1 else 1)
        top_b = present.top_b if descent.analysis.kind.is_multi_shell else top_b
        draft = first_draft(descent.analysis, count, settings.shells, layout.lowest_b, top_b, rng)
    else:
        draft = fixed_draft(count, layout.fixed, rng)
    draft = descent.run(draft, _EXPLORE._replace(free_b=layout.fixed is None))
    draft = _best_split(descent, draft, layout, rng) if resizable else draft
    if layout.fixed is not None:
        return [descent.run(draft, _SETTLE._replace(free_b=False))]
    shapes = [gathered(draft, settings.shells) if settings.shells > 1 else draft]
    if settings.shells == 2 and not descent.analysis.kind.is_multi_shell:
        shapes += filter(None, [lowered_along_fibre(shapes[0])])
    # The lower b-values make up for the rounding of the highest.
    shapes = [with_rounded_top(descent.run(own, _SETTLE_TOP), layout.top_limits) for own in shapes]
    return [rounded(descent.run(own, _SETTLE_LOWER)) for own in shapes]


def improve_table(
    problem: DesignProblem, caution: float = 1.0, progress: Progress | None = None
) -> Scheme:
    """The whole table that best solves a problem. ``caution`` widens the constraints' margins.

    The search runs with the fibres along z, and its result is turned back onto them. If nothing
    that was named can be measured, the protocol stays.
    """
    problem.require_fittable()
    settings = problem.settings
    layout = layout_for(problem)
    frame = frame_of(central_axis(problem.prior))
    rng = np.random.default_rng([settings.seed, SEARCH_STREAM])
    steps = itertools.count(1)
    starts = _COHORT_STARTS if problem.cases[0].prior.people else 1

    def count_step() -> None:
        if progress:
            progress(
                min(next(steps), starts * _USUAL_STEPS), starts * (_USUAL_STEPS + _CHECK_STEPS)
            )

    descent = Descent(
        problem.rotated(frame), layout.volumes, layout.top_limits, rng, caution, count_step
    )
    if not descent.constraints.is_objective.any():
        return problem.protocol
    shapes = [own for _ in range(starts) for own in _shaped(descent, layout, rng)]
    ends = [finished(descent, own, layout) for own in shapes]
    draft = within_constraints(descent, min(ends, key=lambda end: end.score))
    references = layout.volumes - len(draft.shell)
    separation = allowed_separation(len(draft.shell), settings.min_separation)
    directions = make_practical(draft.directions, separation, rng)
    table = arrange(directions, draft.bvals.round(2), references, frame.T)
    return with_kept_volumes(table, problem.protocol, problem.kept)
