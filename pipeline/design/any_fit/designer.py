"""Design for a fit without derivatives."""

from ...core.notices import Notice
from ...gradients.scheme import B_STEP
from ...models.prior import Prior
from ..designer import Designed
from ..goal import Goal
from ..kept_shells import PERFUSION_B, with_kept_volumes
from ..simulated.designer import FitDesigner
from .search import Search


class AnyFitDesigner(FitDesigner):
    def design(self, prior: Prior, goal: Goal) -> Designed:
        goal.require_fittable()
        search = Search(goal, self.seconds, self.progress)
        stopped, found = search.run(), search.table()
        scheme = with_kept_volumes(found, goal.protocol, goal.kept) if found else goal.protocol
        figures = self.judged(scheme, goal)
        designed = self.unless_harmful(scheme, figures, goal)
        notes = []
        if stopped:
            text = f"The search ended early, as {stopped}. This is the best table that was checked."
            notes.append(Notice("stopped-early", text))
        low = designed.scheme.bvals[designed.scheme.bvals < PERFUSION_B]
        if (low % B_STEP).any() and designed.scheme != goal.protocol:
            text = "Siemens XA rounds b to steps of 50, and may not play this table's low b-values."
            notes.append(Notice("unrounded-b", text))
        if self.progress:
            self.progress(100, 100)
        return designed._replace(figures=designed.figures.warned(*notes))
