"""What every way of finding a table provides. ``api/design.py`` chooses among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from ..core.defaults import with_defaults
from ..core.design_settings import DesignSettings
from ..core.parallel import Progress
from ..evaluation.decision import EarlyEnd, does_harm
from ..evaluation.final import evaluate_fully
from ..evaluation.problem import DesignProblem
from ..evaluation.records import Figures
from ..gradients.scheme import Scheme

_CAUTIONS = (1, 2.5)


class Designed(NamedTuple):
    """A table, its figures, and the settings with what the search has settled.

    If the best table did harm, ``scheme`` is the reference protocol, and ``rejected`` holds that
    table's figures. A design by the bound also gives the best ``uniform`` table. Where both a
    full-length and a short table were designed, ``other_length`` holds the other's figures.
    """

    scheme: Scheme
    figures: Figures
    settings: DesignSettings
    rejected: Figures | None = None
    stopped: EarlyEnd | None = None
    uniform: Scheme | None = None
    other_length: Figures | None = None


@dataclass(frozen=True)
class Optimiser(ABC):
    """``progress`` and ``seconds`` are those of ``design_table``."""

    progress: Progress | None = None
    seconds: float | None = None

    @abstractmethod
    def design(self, problem: DesignProblem) -> Designed:
        """Find the table for a problem, and evaluate it."""


def unless_harmful(scheme: Scheme, figures: Figures, problem: DesignProblem) -> Designed:
    """The table that was found, or the reference protocol if that is better and as long."""
    settings, protocol = problem.settings, problem.protocol
    is_prescribed = len(scheme) != len(protocol) or settings.counts_given or settings.fixed_b
    if not settings.counts_given:
        settings = with_defaults(settings, volumes=len(scheme))
    if does_harm(figures) and not is_prescribed:
        return Designed(protocol, evaluate_fully(protocol, problem), settings, rejected=figures)
    return Designed(scheme, figures, settings)


class ConstrainedOptimiser(Optimiser):
    """If its table breaks a constraint, it searches once more, further inside the limits."""

    @abstractmethod
    def search(self, problem: DesignProblem, caution: float) -> Scheme:
        """The best table, with the constraints' margins this many times as wide as usual."""

    def design(self, problem: DesignProblem) -> Designed:
        for caution in _CAUTIONS:
            scheme = self.search(problem, caution)
            figures = evaluate_fully(scheme, problem)
            if not (figures.last_check and figures.last_check.broken_guards):
                break
        return unless_harmful(scheme, figures, problem)
