"""How a table fares beyond a cohort's mean: in its slowest person, and when subjects lie tilted."""

from dataclasses import replace
from itertools import cycle

import numpy as np

from ..core.geometry import Array, frame_of, from_spherical, shortest_rotation
from ..core.scenarios import Scenario
from ..gradients.scheme import Scheme
from ..models.prior import Cone
from ..simulation.scan_time import simulate_fits
from ..simulation.tissue import Cohort
from .monte_carlo import Outcome, Outcomes
from .problem import FINAL_STREAM, Case, DesignProblem

# In degrees. In 95 % of spine-generic's scans, the slices lie within the first of the magnet's
# axis.
USUAL_TILT, LARGEST_TILT = 18.0, 20.0
_PERSON_BATCHES, _TILTED_BATCHES = 5, 12


def _tilting(axis: Array, degrees: float) -> list[Array]:
    """The rotations that tilt an axis forward and back."""
    ends = from_spherical(np.radians(degrees), np.radians([90, 270])) @ frame_of(axis)
    return [shortest_rotation(axis, end) for end in ends]


def over_people(scheme: Scheme, problem: DesignProblem, case: Case) -> dict[Scenario, Outcomes]:
    """The table in a cohort's slowest person for each quantity, and with everyone tilted."""
    cohort, cones, axis = case.tissue, case.tract.cones, case.prior.axis
    if not isinstance(cohort, Cohort):
        return {}
    alone = (
        replace(case, tissue=Cohort((tissue,), (scale,)), cones=(cone,))
        for tissue, scale, cone in zip(cohort.people, cohort.scales, cones, strict=True)
    )
    people = [
        problem.evaluate(scheme, own, problem.sampling(_PERSON_BATCHES, FINAL_STREAM))
        for own in alone
    ]

    def slowness(outcome: Outcome) -> float:
        return outcome.worst_ratio(problem.settings.detect) if outcome.changes else 0

    turns = cycle(_tilting(axis, USUAL_TILT))
    tilted = replace(case, cones=tuple(Cone(next(turns) @ axis, cone.angle) for cone in cones))
    return {
        Scenario.WORST_PERSON: {
            n: max((own[n] for own in people), key=slowness) for n in people[0]
        },
        Scenario.TILTED: problem.evaluate(
            scheme, tilted, problem.sampling(_TILTED_BATCHES, FINAL_STREAM)
        ),
    }


def tilt_shifts(scheme: Scheme, problem: DesignProblem, case: Case) -> dict[str, float]:
    """Each quantity's largest relative bias when subjects lie tilted forward or back."""
    table = problem.with_noise(scheme, case)
    sampling = problem.sampling(_TILTED_BATCHES, FINAL_STREAM)
    turns = _tilting(case.prior.axis, LARGEST_TILT)
    tables = [table, *(replace(table, scheme=table.scheme.rotated(turn)) for turn in turns)]
    straight, *tilted = simulate_fits(tables, case.tract, problem.analysis, sampling, ())
    shifts = {n: [each[n].mean / own.mean - 1 for each in tilted] for n, own in straight.items()}
    return {name: round(own[np.abs(own).argmax()], 4) for name, own in shifts.items()}
