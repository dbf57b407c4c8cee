"""The figures by which a search without derivatives compares its tables."""

from contextlib import suppress

import numpy as np

from ..core.geometry import Array
from ..evaluation.kept_shells import with_kept_volumes
from ..evaluation.monte_carlo import Outcome, require_response
from ..evaluation.problem import Case, DesignProblem
from ..evaluation.requirements import TIME, requirements_of
from ..gradients.scheme import Scheme
from ..simulation.scan_time import Performance, Sampling
from ..simulation.voxels import NoisyTable

FAILED = 5.0  # a figure that could not be found
_UNSTEADY = 0.3  # the least log ratio of a quantity whose variance a few outliers carry


class Scoring:
    """Each requirement's figure for any table, against the reference protocol's performance."""

    def __init__(self, problem: DesignProblem, sampling: Sampling) -> None:
        self.problem = problem
        self.present = self._simulated(None, sampling)
        for own in self.present.values():
            require_response(own, problem.analysis)
        self.requirements = [
            each
            for case, own in self.present.items()
            for each in requirements_of(problem, case, own)
        ]

    @property
    def has_objective(self) -> bool:
        """Whether anything that was named can be measured."""
        return any(each.is_objective for each in self.requirements)

    def noisy(self, table: Scheme | None, case: Case) -> NoisyTable:
        """A designed table with the kept volumes. Without one, the reference protocol."""
        problem = self.problem
        if table is None:
            return problem.reference_table(case)
        return problem.with_noise(with_kept_volumes(table, problem.protocol, problem.kept), case)

    def _simulated(self, table: Scheme | None, sampling: Sampling) -> dict[Case, Performance]:
        cases = self.problem.cases
        return {c: self.problem.simulate(self.noisy(table, c), c, sampling) for c in cases}

    def compared(self, ours: dict[Case, Performance], present: dict[Case, Performance]) -> Array:
        """The figures from two tables' performance, however that was found."""
        figures = []
        for each in self.requirements:
            name = each.quantity.name
            outcome = Outcome(each.quantity, ours[each.case][name], present[each.case][name])
            is_blind = not all(
                np.any(x) for x in (outcome.ours.variances, *outcome.ours.responses.values())
            )
            value = np.nan if is_blind else each.value({name: outcome})
            is_unsteady = each.measure == TIME and outcome.has_outliers
            figures.append(max(value, _UNSTEADY) if is_unsteady else value)
        return np.nan_to_num(figures, nan=FAILED)

    def figures(self, table: Scheme, sampling: Sampling) -> Array:
        """The figures of a table in the study's own fit."""
        if self.problem.analysis.can_fit(table):
            # The fit has taken the reference protocol, so what it raises now is this table's fault.
            with suppress(ValueError, ArithmeticError):
                return self.compared(self._simulated(table, sampling), self.present)
        return np.full(len(self.requirements), FAILED)
