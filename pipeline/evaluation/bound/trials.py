"""The dissertation's comparison of two tables over a prior (Majumdar 2011, chapter 6)."""

from ...gradients.scheme import Scheme
from ..problem import DesignProblem
from ..records import Figures
from .precision import Evaluation, compare_in_trials


def with_trials(
    figures: Figures, tables: dict[str, Scheme], problem: DesignProblem, fits: int, estimator: str
) -> Figures:
    """Add how the first table compares with the last, by the bound and in so many ``fits``."""
    prior, settings = problem.bound_prior, problem.settings
    evaluations = {name: Evaluation(each, prior, settings) for name, each in tables.items()}
    first, *_, last = evaluations.values()
    figures = figures.replace(trials=compare_in_trials(first, last))
    if not fits:
        return figures
    from .fit_check import check_by_fits  # loading Numba takes a second

    return check_by_fits(figures, evaluations, fits, estimator, problem.threads)
