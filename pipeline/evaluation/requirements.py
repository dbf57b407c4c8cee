"""What ``--improve`` asks of a table: scan times to minimise, and constraints that must hold."""

import math
from dataclasses import dataclass

from ..core.quantities import NO_CHANGE, Quantity
from ..fitting.analysis import DifferentiableAnalysis, SharesAxis
from ..simulation.scan_time import Performance
from .monte_carlo import Outcomes
from .problem import Case, DesignProblem

TIME, BIAS, SHIFT = "scan time", "noise bias", "shift"
SPREAD_ALLOWANCE = 0.15  # of the log ratio: a variance alone gains less than a scan time
_BIAS_SLACK = 0.002  # the simulation's own error


@dataclass(frozen=True, eq=False)
class Requirement:
    """One figure of one quantity in one case: a log ratio of scan times, a bias or a shift.

    An objective is minimised. Any other is a constraint, whose figure must stay within ``limit``.
    ``scale`` widens the margins of a figure that is far larger, and less sure, than most.
    """

    case: Case
    quantity: Quantity
    measure: str
    limit: float
    change: str = NO_CHANGE
    is_objective: bool = False
    scale: float = 1.0
    is_rough: bool = False  # it is evaluated on few voxels
    ignores_response: bool = False  # a scan time from the variance alone

    def __str__(self) -> str:
        link = "for" if self.measure == TIME else "of"
        place = f" in {self.case.tract_name}" if self.case.tract_name else ""
        return f"the {self.measure} {link} {self.quantity.label}{place}"

    def value(self, outcomes_by_name: Outcomes) -> float:
        outcome = outcomes_by_name[self.quantity.name]
        if self.ignores_response:
            return math.log(outcome.ours.spread / outcome.present.spread) - SPREAD_ALLOWANCE
        if self.measure == TIME:
            return math.log(outcome.ratio(self.change))
        return outcome.ours.bias if self.measure == BIAS else outcome.shift

    def is_broken(self, outcomes_by_name: Outcomes) -> bool:
        """Whether a constraint is exceeded by more than the simulation's error."""
        if self.measure != TIME:
            outcome = outcomes_by_name[self.quantity.name]
            error = max(
                self.scale * _BIAS_SLACK, 2 * outcome.ours.bias_error if self.is_rough else 0
            )
            return abs(self.value(outcomes_by_name)) > self.limit + error
        if self.is_objective:
            return False
        error = outcomes_by_name[self.quantity.name].log_error(self.change)
        return self.value(outcomes_by_name) - 2 * error > self.limit


def requirements_of(problem: DesignProblem, case: Case, present: Performance) -> list[Requirement]:
    """All that is asked in one case. Limits on bias follow from the reference protocol's own."""
    settings = problem.settings
    is_rough = not isinstance(problem.analysis, DifferentiableAnalysis | SharesAxis)
    found = []
    for quantity in problem.analysis.quantities:
        is_objective = quantity.name in settings.named
        limit = 0.0 if is_objective else math.log(quantity.max_time or settings.max_loss)
        bias = 0.0 if quantity.is_error else present[quantity.name].bias
        changes = quantity.watched_among(case.detected) if quantity.is_measurable(bias) else ()
        found += [
            Requirement(case, quantity, TIME, limit, change, is_objective) for change in changes
        ]
        if not quantity.is_error and quantity.watched_among(case.tissue.changes):
            own = present[quantity.name]
            most_bias = quantity.bias_limit(bias, own.variances.mean() ** 0.5 / abs(own.mean or 1))
            scale = 1 + quantity.extra_bias_share * abs(bias) / quantity.extra_bias
            found.append(
                Requirement(case, quantity, BIAS, most_bias, scale=scale, is_rough=is_rough)
            )
            if most := settings.max_shift or problem.analysis.kind.max_shift:
                found.append(Requirement(case, quantity, SHIFT, most / 100, is_rough=is_rough))
    # Near the noise floor, simulated kurtosis responds more strongly than real tissue's, or cannot
    # be evaluated. So a table for several quantities must also lower its variance.
    if any(each.is_objective and not each.quantity.is_unsure for each in found):
        found += [
            Requirement(case, quantity, TIME, 0.0, is_objective=True, ignores_response=True)
            for quantity in problem.analysis.measures
            if quantity.is_unsure and quantity.name in settings.named
        ]
    return found


def broken_constraints(problem: DesignProblem, case: Case, outcomes_by_name: Outcomes) -> list[str]:
    """In words, the constraints that a table breaks in this case."""
    present = {name: outcome.present for name, outcome in outcomes_by_name.items()}
    requirements = requirements_of(problem, case, present)
    return list(
        dict.fromkeys(str(each) for each in requirements if each.is_broken(outcomes_by_name))
    )
