"""Design for a fit without derivatives."""

from ...evaluation.final import evaluate_fully
from ...evaluation.kept_shells import with_kept_volumes
from ...evaluation.problem import DesignProblem
from ..optimiser import Designed, Optimiser, unless_harmful
from .search import Search


class EvolutionOptimiser(Optimiser):
    def design(self, problem: DesignProblem) -> Designed:
        problem.require_fittable()
        search = Search(problem, self.seconds, self.progress)
        stopped = search.run()
        scheme = problem.protocol
        if found := search.table():
            scheme = with_kept_volumes(found, problem.protocol, problem.kept)
        designed = unless_harmful(scheme, evaluate_fully(scheme, problem), problem)
        if self.progress:
            self.progress(100, 100)
        return designed._replace(stopped=stopped)
