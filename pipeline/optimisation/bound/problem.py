"""A design problem, and a candidate answer to it. Optimisers see nothing else."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.design_settings import DesignSettings
from ...core.geometry import Array
from ...evaluation.bound.cases import tissue_cases
from ...evaluation.bound.objective import Measurements, Objective
from ...evaluation.practical import console_b
from ...models.echo import sigma_at
from ...models.prior import Prior
from ...models.timing import usual_b


@dataclass(frozen=True, eq=False)
class Candidate:
    """A table of one shell. Its counts may be fractional while a budget is being split."""

    directions: Array
    b_value: float
    b0_volumes: float
    weighted_volumes: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A prior and settings, as an optimiser sees them."""

    prior: Prior
    settings: DesignSettings
    refinement: float = 1.0

    @cached_property
    def objective(self) -> Objective:
        return Objective(tissue_cases(self.prior, self.settings, self.refinement), self.settings)

    @cached_property
    def coarse(self) -> "Problem":
        """The same problem with fewer fibres, for the early stages of a search."""
        return replace(self, refinement=0.5)

    @property
    def free_b(self) -> bool:
        return self.settings.b_value == "auto"

    @property
    def single_cone(self) -> bool:
        return len(self.prior.cones) == 1 and self.settings.prior_shape == "cone"

    @property
    def first_b(self) -> float:
        """The fixed b-value, or where the search for one starts."""
        if self.settings.fixed_b:
            return self.settings.fixed_b
        known = console_b(usual_b(self.prior, self.settings))
        return float(np.clip(known, *self.settings.b_range)) if self.free_b else known

    def measurements(self, candidate: Candidate) -> Measurements:
        count = len(candidate.directions)
        return Measurements(
            np.append(np.full(count, candidate.b_value), 0.0),
            np.vstack([candidate.directions, np.zeros(3)]),
            np.append(np.full(count, candidate.weighted_volumes / count), candidate.b0_volumes),
            sigma_at(candidate.b_value, self.prior, self.settings),
        )

    def log_time(self, candidate: Candidate) -> float:
        return self.objective.combine(self.objective.log_times(self.measurements(candidate)))

    def effective_snr(self, candidate: Candidate) -> float:
        return self.objective.effective_snr(self.measurements(candidate))
