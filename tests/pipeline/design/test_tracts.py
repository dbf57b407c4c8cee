"""One table for several tracts."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import DesignSettings, Prior, design_table, read_prior, write_prior
from dwiplan.pipeline.core.errors import UsageError
from dwiplan.pipeline.evaluation.tracts import rotation_onto
from tests.dipy_reference import WHITE_MATTER, noise_free_diffusivities, quickly_against
from tests.pipeline.design.test_detect import CONSENSUS, PRESENT
from tests.support import angle

FOR_FA = DesignSettings(improve=("fa",), shells=2)


def two_tracts(apart):
    sine, cosine = np.sin(np.radians(apart / 2)), np.cos(np.radians(apart / 2))
    tissue = noise_free_diffusivities(WHITE_MATTER, CONSENSUS)
    return Prior.of_tracts({
        "left": Prior.of([-sine, 0, cosine], 10, *tissue, 0.1, 800),
        "right": Prior.of([sine, 0, cosine], 10, *tissue, 0.07, 800),
    })  # fmt: skip


def by_dipy(plan, tract):
    scene = tract.axis, tract.cone_angle, tract.sigma
    return quickly_against(plan.scheme.rows(), CONSENSUS, WHITE_MATTER, *scene).ratios


def worst_for_fa(ratios):
    return max(ratios["fa", "axon-loss"], ratios["fa", "demyelination"])


@pytest.mark.thorough
@pytest.mark.parametrize("apart", [40, 90])
def test_dipy_confirms_each_tracts_gain(apart):
    prior = two_tracts(apart)
    plan = design_table(prior, FOR_FA, present=PRESENT)
    found = {name: by_dipy(plan, tract) for name, tract in prior.tracts.items()}
    for name, ratios in found.items():
        for (quantity, change), ratio in ratios.items():
            stated = plan.figures.tracts[name].improvement[quantity]
            stated = stated.by_change[change] if change else stated.scan_time_ratio
            assert stated == pytest.approx(ratio, abs=0.05), (name, quantity, change)
    worst = max(map(worst_for_fa, found.values()))
    assert plan.figures.scan_time_ratio == pytest.approx(worst, abs=0.03)
    assert (plan.verdict.kind == "load") == (worst < 0.95)
    if apart == 40:
        pooled = design_table(replace(prior, tracts={}), FOR_FA, present=PRESENT)
        assert worst < max(worst_for_fa(by_dipy(pooled, tract)) for tract in prior.tracts.values())


def test_a_prior_keeps_its_tracts_in_a_file(tmp_path):
    prior = two_tracts(40)
    stored = read_prior(write_prior(prior, tmp_path / "prior.json"))
    assert stored == prior and stored.tracts["right"].sigma == 0.07
    assert stored.cone_angle == pytest.approx(30)


@given(st.integers(0, 10**6), st.sampled_from([5, 40, 90]), st.sampled_from([1, -1]))
def test_a_study_table_is_turned_onto_all_tracts(seed, apart, sign):
    turn = Rotation.from_rotvec(np.random.default_rng(seed).normal(0, 0.15, 3)).as_matrix()
    study = two_tracts(apart)
    subject = study.rotated(turn)
    left = subject.tracts["left"].rotated(sign * np.eye(3))
    found = rotation_onto(study, replace(subject, tracts={**subject.tracts, "left": left}))
    assert np.linalg.det(found) == pytest.approx(1)
    for name, tract in study.tracts.items():
        assert angle(found @ tract.axis, subject.tracts[name].axis) < 1


def test_a_subject_without_the_studys_tracts_is_refused():
    with pytest.raises(UsageError, match="--each-label"):
        rotation_onto(two_tracts(40), two_tracts(40).tracts["left"])
