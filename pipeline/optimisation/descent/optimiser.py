"""Design by gradient descent on simulated fits."""

from ...evaluation.final import evaluate_fully
from ...evaluation.problem import DesignProblem
from ..optimiser import Designed, Optimiser, unless_harmful
from .search import improve_table

# If the table breaks a constraint, the search runs again with margins that are this much wider.
_MARGIN_FACTORS = (1, 2.5)


class DescentOptimiser(Optimiser):
    def design(self, problem: DesignProblem) -> Designed:
        for factor in _MARGIN_FACTORS:
            scheme = improve_table(problem, factor, self.progress)
            figures = evaluate_fully(scheme, problem)
            if not (figures.last_check and figures.last_check.broken_guards):
                break
        return unless_harmful(scheme, figures, problem)
