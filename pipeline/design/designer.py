"""What every way of finding a table provides. ``tables.designer_for`` chooses among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..core.design_settings import DesignSettings
from ..core.parallel import Progress
from ..fitting.analysis import FunctionAnalysis
from ..gradients.scheme import Scheme
from ..models.prior import Prior
from .bound.gain import assess_against_present, uniform_twin
from .figures import Figures
from .goal import Goal
from .last_check import BRIEF, Effort, with_last_check


class Designed(NamedTuple):
    """A table, its figures, and the settings with what the search has settled."""

    scheme: Scheme
    figures: Figures
    settings: DesignSettings


@dataclass(frozen=True)
class Designer(ABC):
    """``simulate``, ``estimator`` and ``seconds`` are those of ``design_table``."""

    simulate: int = 0
    estimator: str = "ml"
    progress: Progress | None = None
    seconds: float | None = None

    # Of the last check, for any table that is judged under this designer's settings.
    effort: ClassVar[Effort]

    @abstractmethod
    def design(self, prior: Prior, goal: Goal) -> Designed:
        """Find the table for a goal. ``prior`` is the goal's, as it was given."""

    def judged(self, scheme: Scheme, goal: Goal) -> Figures:
        """A table's figures by the bound and in the study's own fit."""
        effort = BRIEF if isinstance(goal.analysis, FunctionAnalysis) else self.effort
        twin = uniform_twin(scheme, goal.prior)
        figures = assess_against_present(scheme, twin, goal.prior, goal.settings)
        return with_last_check(figures, scheme, goal, effort)
