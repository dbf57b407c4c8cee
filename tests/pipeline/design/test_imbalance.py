"""Unequal radial diffusivities, against the closed form for a ring across the fibres."""

import numpy as np
import pytest

from dwiplan.pipeline import DesignSettings, Prior, Scheme, evaluate_table, read_plan
from dwiplan.pipeline.evaluation.imbalance import LARGEST_SPLIT, radial_imbalance
from dwiplan.pipeline.fitting.aligned_analysis import AlignedAnalysis
from tests.support import ROOT, UNIFORM, codes

Z = np.array([0, 0, 1.0])


def across(*degrees):
    ring = [[np.cos(each), np.sin(each), 0] for each in np.radians(degrees)]
    return Scheme([0, 600, *[900] * len(ring)], [[0, 0, 0], Z, *ring])


@pytest.mark.parametrize("turn", [0, 45, 90])
def test_the_shift_is_the_splits_share_that_the_ring_does_not_cancel(turn):
    even, lopsided = (across(*np.add(own, turn)) for own in ([0, 60, 120], [0, 0, 0, 90]))
    assert radial_imbalance(even, AlignedAnalysis(), Z) < 0.002
    expected = (3 / 4 - 1 / 2) * LARGEST_SPLIT
    assert radial_imbalance(lopsided, AlignedAnalysis(), Z) == pytest.approx(expected, rel=0.1)


def test_the_evaluation_sees_the_released_kits_shift():
    """The replay of real cords finds -8 to +9 %."""
    kit = read_plan(ROOT / "tests/data/release-847ed9f/kit/study_scheme.json")
    prior = Prior.of(kit.prior.axis, 12, 2e-3, 0.45e-3, 0.1, 800)
    figures = evaluate_table(kit.scheme, prior, DesignSettings(analysis="aligned"))
    assert figures.improvement.radial.imbalance_shift == pytest.approx(0.09, abs=0.02)
    assert "unbalanced-table" in codes(figures.warnings)
    for table, analysis in ((kit.scheme, "tensor"), (UNIFORM, "aligned")):
        sound = evaluate_table(table, prior, DesignSettings(analysis=analysis))
        assert "unbalanced-table" not in codes(sound.warnings)
