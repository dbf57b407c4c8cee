"""Design for the aligned fit, among tables that are balanced by construction.

That fit is right only if the directions across the fibres are even in azimuth. A free search gives
that up for a little precision, and then shifts each tract's values differently.
"""

from collections.abc import Sequence
from dataclasses import replace

from ...core.geometry import frame_of
from ...core.parallel import thread_map
from ...evaluation.kept_shells import with_kept_volumes
from ...evaluation.problem import SEARCH_STREAM, DesignProblem
from ...evaluation.tracts import central_axis
from ...gradients.scheme import Scheme
from ..multipliers import Constraints
from ..optimiser import ConstrainedOptimiser
from ..rings import RingFamily, Rings
from ..scoring import Scoring

_CHECK_BATCHES = 12
_TRIAL_VOXELS = 4000


class RingOptimiser(ConstrainedOptimiser):
    def search(self, problem: DesignProblem, caution: float) -> Scheme:
        problem.require_fittable()
        frame, separation = frame_of(central_axis(problem.prior)), problem.settings.min_separation
        family = RingFamily.of(problem)
        checking = problem.sampling(_CHECK_BATCHES, SEARCH_STREAM)
        trying = replace(checking, batches=1, batch_size=_TRIAL_VOXELS, threads=1)
        scoring = Scoring(problem.rotated(frame), checking)
        if not scoring.has_objective:
            return problem.protocol
        constraints = Constraints(scoring.requirements, caution, bool(problem.shortened_to))

        # All trials share their noise, so one correction makes them as exact as the larger check.
        best = family.start()
        first = best.for_simulation(separation)
        correction = scoring.figures(first, checking) - scoring.figures(first, trying)

        def score(rings: Rings) -> float:
            figures = scoring.figures(rings.for_simulation(separation), trying)
            return constraints.score(figures + correction)

        def scores(tables: Sequence[Rings]) -> list[float]:
            return thread_map(score, tables, problem.threads)

        *_, best = best, *family.walk(best, scores)
        table = best.as_acquired(separation, frame.T)
        return with_kept_volumes(table, problem.protocol, problem.kept)
