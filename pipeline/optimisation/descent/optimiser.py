"""Design by gradient descent on simulated fits."""

from ...evaluation.problem import DesignProblem
from ...gradients.scheme import Scheme
from ..optimiser import ConstrainedOptimiser
from .search import improve_table


class DescentOptimiser(ConstrainedOptimiser):
    def search(self, problem: DesignProblem, caution: float) -> Scheme:
        return improve_table(problem, caution, self.progress)
