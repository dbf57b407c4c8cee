"""Design by the Cramér-Rao bound."""

from ...evaluation.bound.comparison import assess_against_present, uniform_twin
from ...evaluation.bound.precision import Evaluation
from ...evaluation.decision import WORTH_TAILORING
from ...evaluation.final import QUICK, with_final_evaluation
from ...evaluation.problem import DesignProblem
from ...evaluation.records import Certificate, Figures
from ..optimiser import Designed, Optimiser
from .engine import Design, bound_for, minimise_bound


def bound_figures(design: Design) -> Figures:
    """The figures of a designed table, with the certificate of how near the best it is."""
    prior, settings = design.prior, design.settings
    figures = assess_against_present(design.scheme, design.uniform, prior, settings)
    twin_value = figures.references["Uniform"].value
    if design.uniform.describe() != design.scheme.describe():
        twin_value = Evaluation(uniform_twin(design.scheme, prior), prior, settings).value()
    certificate = Certificate(
        lower_bound=design.bound,
        gap=figures.table.value / design.bound - 1,
        uniform_value=twin_value,
    )
    will_do = figures.references["Uniform"].scan_time_ratio > 1 - WORTH_TAILORING
    return figures.replace(
        optimizer=settings.optimizer, certificate=certificate, uniform_will_do=bool(will_do)
    )


def with_certificate(found: Designed, problem: DesignProblem) -> Designed:
    """A table from another search, with the figures that a design by the bound has.

    The bound is for one shell, so that of a table with several is taken at its highest b.
    """
    prior, settings = problem.prior, problem.settings.for_bound
    uniform, figures = uniform_twin(found.scheme, prior), found.figures
    bound = bound_for(found.scheme, prior, settings)
    certificate = Certificate(
        lower_bound=bound,
        gap=figures.table.value / bound - 1,
        uniform_value=figures.references["Uniform"].value,
    )
    figures = figures.replace(
        optimizer=settings.optimizer, certificate=certificate, uniform_will_do=False
    )
    return found._replace(figures=figures, uniform=uniform)


class BoundOptimiser(Optimiser):
    def design(self, problem: DesignProblem) -> Designed:
        design = minimise_bound(problem.bound_prior, problem.settings)
        figures = with_final_evaluation(bound_figures(design), design.scheme, problem, QUICK)
        return Designed(design.scheme, figures, problem.settings, uniform=design.uniform)
