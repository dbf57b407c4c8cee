"""Design by the Cramér-Rao bound."""

from dataclasses import replace

from ...gradients.scheme import Scheme
from ...models.prior import Prior
from ..designer import Designed, Designer
from ..figures import Figures
from ..goal import Goal
from ..last_check import QUICK, USUAL, with_last_check
from .engine import minimise_bound
from .evaluate import Evaluation, compare_in_trials
from .gain import bound_figures


class BoundDesigner(Designer):
    effort = USUAL

    def design(self, prior: Prior, goal: Goal) -> Designed:
        planned = prior.for_main_scan(goal.settings)
        if planned.b_value is None and prior.protocol:
            planned = replace(planned, b_value=goal.prior.b_value, fitted_b=goal.present.main_b)
        design = minimise_bound(planned, goal.settings)
        figures = with_last_check(bound_figures(design), design.scheme, goal, QUICK)
        tables = {"Table": design.scheme, "Uniform": design.uniform}
        return Designed(design.scheme, self.tried(figures, tables, planned, goal), goal.settings)

    def tried(
        self, figures: Figures, tables: dict[str, Scheme], planned: Prior, goal: Goal
    ) -> Figures:
        """Add the dissertation's comparison of the first table with the last, over the prior."""
        judged = {name: Evaluation(each, planned, goal.settings) for name, each in tables.items()}
        first, *_, last = judged.values()
        figures = figures.replace(trials=compare_in_trials(first, last))
        if not self.simulate:
            return figures
        from .fit_check import check_by_fits

        return check_by_fits(figures, judged, self.simulate, self.estimator, goal.threads)
