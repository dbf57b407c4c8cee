"""Many whole runs start from the same scan, so its motion and its table are found once.

Both steps are pure functions. Commands in a process of their own always run them.
"""

from dataclasses import replace

import pytest

from dwiplan.pipeline.core.files import encode
from dwiplan.pipeline.correction import steps
from dwiplan.pipeline.optimisation.bound.optimiser import BoundOptimiser
from tests.sharing import shared


def what_motion_depends_on(scan, region, *choices):
    whole = scan.all_shells
    arrays = whole.data, whole.scheme.rows(), whole.volumes, scan.volumes, scan.affine, region
    facts = scan.shape, scan.scheme.b0_threshold, scan.phase_axis(), scan.sidecar.phase_axis
    return [array.tobytes() for array in arrays], repr((facts, choices))


def what_a_design_depends_on(optimiser, problem):
    return encode((replace(problem.given_prior, frame=None).record(), problem.settings))


@pytest.fixture(scope="package", autouse=True)
def shared_steps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            steps, "estimate_motion", shared(steps.estimate_motion, what_motion_depends_on)
        )
        patch.setattr(
            BoundOptimiser, "design", shared(BoundOptimiser.design, what_a_design_depends_on)
        )
        yield
