"""Ring tables are balanced whatever their counts, and a search among them finds a known best."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.pipeline import DesignSettings, Prior
from dwiplan.pipeline.evaluation.problem import DesignProblem
from dwiplan.pipeline.optimisation.rings import RingFamily, Rings
from tests.kits import preset_kit
from tests.support import angle

PRIOR = Prior.of([0, 0, 1], 12, 2e-3, 0.4e-3, 0.1, 800)


def family(**settings):
    own = DesignSettings(analysis="aligned", improve=("fa",), **settings)
    return RingFamily.of(DesignProblem.of(PRIOR, own))


@given(st.integers(1, 9), st.integers(3, 14), st.integers(3, 30), st.integers(11, 41))
def test_each_ring_is_balanced_in_azimuth(references, along, across, zenith):
    table = Rings(references, along, across, 600, 900, zenith).as_acquired(4, np.eye(3))
    assert table.b0_count == references and table.bvals[0] == 0
    for b_value, count, own in ((600, along, zenith), (900, across, 90)):
        ring = table.directions[table.bvals == b_value]
        assert len(ring) == count and angle(ring, [0, 0, 1]) == pytest.approx(own)
        sideways = np.sin(np.radians(own)) ** 2 / 2
        expected = np.diag([sideways, sideways, 1 - 2 * sideways])
        assert ring.T @ ring / count == pytest.approx(expected, abs=1e-9)
        assert np.linalg.norm(ring.mean(axis=0)) < 2 / count, "eddy currents must average out"


def test_a_crowded_ring_takes_several_rows():
    ring = Rings(1, 30, 60, 600, 900, 17).as_acquired(5, np.eye(3)).directions[1:]
    nearest = np.sort(angle(ring[:, None], ring), axis=1)[:, 1]
    assert (nearest < 4.5).sum() <= 2, "only the ends of the ring across may lie closer"


def test_the_walk_ends_at_the_lowest_score():
    own, target = family(), Rings(6, 11, 18, 550, 1000, 23)
    steps = 1, 1, 1, 50, 50, 3

    def scores(tables):
        offsets = [np.subtract([*vars(t).values()], [*vars(target).values()]) for t in tables]
        return [((each / steps) ** 2).sum() for each in offsets]

    assert list(own.walk(own.start(), scores))[-1] == target


def test_prescribed_counts_and_b_values_stay():
    own = family(directions=20, b0_volumes=3, shells=1)
    for rings in [own.start(), *own.neighbours(own.start())]:
        assert (rings.references, rings.along + rings.across) == (3, 20)
        assert rings.b_along == rings.b_across == 800


def test_the_presets_aligned_kit_is_the_same_with_any_libraries():
    """CI runs this with the lowest and the newest versions, on several Pythons.

    The ID is no proof that the table is good; ``test_cohort.py`` shows that. It changes whenever
    the search or the simulation does, and the tutorial then has to follow.
    """
    assert preset_kit("aligned").id == "530e072e"
