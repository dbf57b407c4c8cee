"""A shell that the study's fit does not use is neither dropped nor credited to the table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.pipeline import DesignSettings, Prior, design_table, evaluate_table, uniform_table
from dwiplan.pipeline.evaluation.kept_shells import kept_volumes, with_kept_volumes
from dwiplan.pipeline.fitting.tensor_analysis import TensorAnalysis
from dwiplan.pipeline.gradients.scheme import concatenate
from tests.dipy_reference import WHITE_MATTER, quickly_against
from tests.pipeline.design.test_kurtosis import PRESENT, SCENE, STANDARD, reference_prior
from tests.support import codes

IMPROVE = DesignSettings(improve=())


def shells(*b_values, count=6):
    return concatenate([uniform_table(count, 1000, 2)[:1], *(_shell(b, count) for b in b_values)])


def _shell(b_value, count):
    table = uniform_table(count, 1000, 1)
    return type(table)(np.full(count, float(b_value)), table.directions[table.weighted])


@pytest.mark.parametrize(
    ("b_values", "kept"),
    [
        ((1000, 2000, 3000), [2000, 3000]),
        ((10, 25, 100, 200, 400, 600), [10, 25, 100, 200]),
        ((5, 10, 1000), []),
        ((200, 1000), []),
        ((150,), []),
        ((2500,), []),
    ],
)
def test_which_volumes_are_kept(b_values, kept):
    protocol = shells(*b_values)
    assert sorted(set(protocol.bvals[kept_volumes(protocol, TensorAnalysis(), 1500)])) == kept


@given(st.integers(7, 60), st.randoms())
def test_no_volume_is_lost_or_reordered_in_joining(length, random):
    kept = np.array([random.random() < 0.5 for _ in range(65)]) & (PRESENT.bvals > 1500)
    designed = uniform_table(length - 1, 700, 1)
    joined = with_kept_volumes(designed, PRESENT, kept)
    np.testing.assert_allclose(joined[joined.bvals > 1500].rows(), PRESENT[kept].rows())
    np.testing.assert_allclose(joined[joined.bvals < 1500].rows(), designed.rows())


def test_a_protocol_gains_nothing_over_itself():
    figures = evaluate_table(PRESENT, reference_prior(), present=PRESENT)
    assert figures.scan_time_ratio == pytest.approx(1)


@pytest.mark.slow
def test_the_high_shell_stays_and_earns_no_credit():
    plan, high = design_table(reference_prior(), IMPROVE, present=PRESENT), STANDARD[:, 3] > 1500
    rows = plan.scheme.rows()
    np.testing.assert_allclose(rows[high], STANDARD[high], atol=2e-6)
    found = quickly_against(rows[~high], STANDARD[~high], WHITE_MATTER, *SCENE)
    worst = max(r for (_, change), r in found.ratios.items() if change in plan.settings.detect)
    assert 0.85 < plan.figures.scan_time_ratio == pytest.approx(worst, abs=0.04)
    assert "kept-shells" in codes(plan.warnings)


@pytest.mark.slow
def test_a_perfusion_protocol_keeps_every_b_value():
    protocol = shells(10, 25, 100, 200, 400, 600, count=8)
    prior = Prior.of([0, 0, 1], 15, 2.05e-3, 1.41e-3, 0.05)
    settings = DesignSettings(improve=(), detect=("diffusivity",))
    table, low = design_table(prior, settings, present=protocol).scheme, slice(1, 33)
    assert set(table.bvals) == set(protocol.bvals) and len(table) == len(protocol)
    np.testing.assert_allclose(table[low].rows(), protocol[low].rows(), atol=2e-6)


def test_a_table_by_the_bound_is_not_offered_in_place_of_two_shells():
    plan = design_table(reference_prior(), DesignSettings(target="fa"), present=PRESENT)
    assert (plan.decision.ground, plan.figures.last_check.dropped) == ("dropped-shells", "2000")
