"""What it would take to measure a quantity that is mostly noise floor."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.quantities import Quantity
from ..gradients.scheme import Scheme
from ..models.echo import sigma_at
from ..simulation.voxels import NoisyTable
from .problem import FINAL_STREAM, Case, DesignProblem

_SNR_FACTORS = 1.2 ** np.arange(1, 19)
_B_STEP, _LOWEST_TOP_B = 100.0, 700.0
_SAFETY = 1.1  # on the bias, for the error of a single batch


class Remedy(NamedTuple):
    """Either of these is enough. None if no value within reach is."""

    snr: float | None
    highest_b: float | None


def remedy_for(quantity: Quantity, scheme: Scheme, problem: DesignProblem, case: Case) -> Remedy:
    """The lowest SNR, and the highest b, at which this table would measure the quantity."""
    table = problem.with_noise(scheme, case)
    sampling = problem.sampling(1, FINAL_STREAM)

    def first_that_does(trials: Iterable[NoisyTable]) -> NoisyTable | None:
        for trial in trials:
            found = problem.simulate(trial, replace(case, detected=()), sampling)
            if quantity.is_measurable(_SAFETY * found[quantity.name].bias):
                return trial
        return None

    def lowered(top_b: float) -> NoisyTable:
        """A lower b also shortens the echo time."""
        factors = np.where(table.scheme.weighted, top_b / table.scheme.top_b, 1)
        own = replace(table.scheme, bvals=factors * table.scheme.bvals)
        return replace(table, scheme=own, sigma=sigma_at(top_b, case.prior, problem.settings))

    start = _B_STEP * (np.ceil(table.scheme.top_b / _B_STEP) - 1)
    quieter = first_that_does(replace(table, sigma=table.sigma / each) for each in _SNR_FACTORS)
    lower = first_that_does(map(lowered, np.arange(start, _LOWEST_TOP_B - 1, -_B_STEP).tolist()))
    return Remedy(
        float(np.ceil(1 / quieter.sigma)) if quieter else None,
        lower.scheme.top_b if lower else None,
    )
