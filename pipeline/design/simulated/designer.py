"""Design by simulated fits."""

from ...core.defaults import with_defaults
from ...gradients.scheme import Scheme
from ...models.prior import Prior
from ..cautions import no_better_table
from ..designer import Designed, Designer
from ..figures import Figures
from ..goal import Goal
from ..last_check import FULL
from .search import improve_table

_CAUTIONS = (1, 2.5)  # a table that breaks a guard is searched for again, with wider margins


class FitDesigner(Designer):
    effort = FULL

    def design(self, prior: Prior, goal: Goal) -> Designed:
        """The best table; or the present protocol, if even the best does harm."""
        for caution in _CAUTIONS:
            scheme = improve_table(goal, caution, self.progress)
            figures = self.judged(scheme, goal)
            if not (figures.last_check and figures.last_check.broken_guards):
                break
        return self.unless_harmful(scheme, figures, goal)

    def unless_harmful(self, scheme: Scheme, figures: Figures, goal: Goal) -> Designed:
        settings, present = goal.settings, goal.protocol
        is_broken = figures.last_check and figures.last_check.broken_guards
        does_harm = is_broken or (figures.scan_time_ratio or 0) > 1
        if (
            does_harm
            and len(scheme) == len(present)
            and not (settings.counts_given or settings.fixed_b)
        ):
            scheme = present
            figures = self.judged(present, goal).warned(no_better_table(figures, goal))
        if not settings.counts_given:
            settings = with_defaults(settings, volumes=len(scheme))
        return Designed(scheme, figures, settings)
