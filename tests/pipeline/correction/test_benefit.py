from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import Settings
from dwiplan.pipeline.correction import steps
from dwiplan.pipeline.correction.benefit import worsens_fit
from dwiplan.pipeline.correction.motion import Motion
from tests.patients import Condition, acquired, drawn_cord, table_named
from tests.support import as_scan

TABLE = table_named("kit")
NERVE = drawn_cord((1.2, 1.2), fluid=0)


def shifted(volumes):
    """The motion in which these volumes lie one voxel to the right."""
    still = Motion.still(len(TABLE), 12)
    matrices = still.matrices.copy()
    matrices[volumes, :, 0, 3] = 0.8
    return replace(still, matrices=matrices)


@pytest.mark.parametrize("volumes", [~TABLE.weighted, np.arange(35) % 3 == 0])
@pytest.mark.parametrize("has_moved", [False, True])
def test_only_invented_motion_worsens_the_fit(volumes, has_moved):
    values = acquired(NERVE, Condition("drawn"))
    values[..., volumes] = np.roll(values[..., volumes], int(has_moved), axis=0)
    scan = as_scan(values, NERVE.affine, TABLE)
    assert worsens_fit(scan, shifted(volumes), NERVE.mask) != has_moved


def test_a_correction_that_worsens_the_fit_is_withheld(monkeypatch):
    monkeypatch.setattr(steps, "estimate_motion", lambda *_: shifted(~TABLE.weighted))
    scan = as_scan(acquired(NERVE, Condition("drawn")), NERVE.affine, TABLE)
    (run,) = steps.correct_runs(scan, [], NERVE.mask, Settings())[0]
    assert np.array_equal(run.scan.data, scan.data)
    assert [each.code for each in run.warnings] == ["correction-withheld"]
