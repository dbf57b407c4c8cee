"""Signal models and Fisher information, against published values and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline.core.design_settings import DesignSettings, Hardware
from dwiplan.pipeline.evaluation.bound.cases import tissue_cases
from dwiplan.pipeline.evaluation.bound.criteria import CRITERIA
from dwiplan.pipeline.evaluation.bound.objective import Measurements, Objective
from dwiplan.pipeline.evaluation.bound.precision import Evaluation
from dwiplan.pipeline.gradients.scheme import Scheme
from dwiplan.pipeline.models import MODELS
from dwiplan.pipeline.models.noise import rician_information
from dwiplan.pipeline.models.quaq import apparent_radial, cylinder_attenuation
from dwiplan.pipeline.models.timing import GYROMAGNETIC_RATIO, best_timing
from tests import reference
from tests.support import ROOT, UNIFORM, single_shell
from tests.tissues import APPENDIX, PUBLISHED, cone_prior


def test_rician_weights():
    expected = [0.2017, 0.5214, 0.8526, 0.9402, 0.9796, 0.9950]
    snr = np.array([0.5, 1, 2, 3, 5, 10])
    assert rician_information(np.log(snr))[0] / snr**2 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("number", APPENDIX)
def test_published_tables(number):
    *tissue, on_axis, worst, _ = APPENDIX[number]
    table = single_shell(np.loadtxt(ROOT / f"tests/data/appendix-b{number}.txt"), 1000)
    record = Evaluation(table, cone_prior(*tissue), PUBLISHED).figures()
    assert (record.on_axis, record.value) == pytest.approx((on_axis, worst), rel=5e-3, abs=0)


@pytest.mark.parametrize("target", ["all", "diffusivities", "orientation", "fa"])
def test_bound_with_estimated_s0_matches_finite_differences(target):
    fibres = reference.dense_cone([1, 2, 3], 4)
    ours = Evaluation(UNIFORM, cone_prior(), DesignSettings(target=target)).at(fibres)
    theirs = reference.hypervolumes(
        UNIFORM.rows(), fibres, 1.62e-3, 0.148e-3, target=target, known_s0=False
    )
    assert ours == pytest.approx(theirs, rel=1e-3, abs=0)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("model", MODELS)
def test_gradient_matches_finite_differences(model, criterion):
    settings = DesignSettings(model=model, criterion=criterion)
    objective = Objective(tissue_cases(cone_prior(), settings)[::9], settings)
    table, rng = Measurements.of(UNIFORM, 0.1), np.random.default_rng(0)
    step = 1e-5 * np.cross(table.directions, rng.normal(size=(35, 3)))
    ahead, behind = (
        objective.smooth(table._replace(directions=table.directions + s), 30) for s in (step, -step)
    )
    assert (objective.smooth_with_gradient(table, 30)[1] * step).sum() == pytest.approx(
        (ahead - behind) / 2, rel=1e-3
    )


@given(st.integers(0, 10**6), st.sampled_from(list(MODELS)))
def test_precision_ignores_rotation_sign_and_order(seed, model):
    rng, settings = np.random.default_rng(seed), DesignSettings(model=model)
    turn, fibre = Rotation.random(rng=rng).as_matrix(), rng.normal(size=(1, 3))
    changed = Scheme(UNIFORM.bvals, UNIFORM.directions @ turn.T * rng.choice([-1, 1], (35, 1)))[
        rng.permutation(35)
    ]
    before = Evaluation(UNIFORM, cone_prior(), settings).at(fibre)
    assert Evaluation(changed, cone_prior(), settings).at(fibre @ turn.T) == pytest.approx(
        before, rel=1e-5, abs=0
    )


def test_cylinder_matches_a_random_walk():
    rng, time, steps = np.random.default_rng(0), 0.3, 600  # radius and diffusivity are 1
    start = np.sqrt(rng.random(20000)) * np.exp(2j * np.pi * rng.random(20000))
    place = start
    for _ in range(steps):
        trial = place + np.sqrt(2 * time / steps) * (rng.normal(size=(len(place), 2)) @ [1, 1j])
        place = np.where(np.abs(trial) < 1, trial, trial * (2 / np.abs(trial) - 1))
    moved, phases = (place - start).real, np.array([0.5, 1.5, 3.0])
    assert cylinder_attenuation(phases, time) == pytest.approx(
        np.cos(np.outer(phases, moved)).mean(axis=1), abs=0.015
    )
    assert apparent_radial(1, 1, time) == pytest.approx(moved.var() / (2 * time), rel=0.03)


@given(st.floats(100, 10000), st.floats(20, 300))
def test_timing_gives_the_b_value_and_fits_in_the_echo(b_value, strength):
    timing = best_timing(b_value, Hardware(gradient_strength=strength))
    duration, separation = timing.duration / 1e3, timing.separation / 1e3
    achieved = (
        (GYROMAGNETIC_RATIO * strength / 1e3 * duration) ** 2 * (separation - duration / 3) / 1e6
    )
    assert achieved == pytest.approx(b_value)
    assert 2.5 + timing.separation + timing.duration + timing.readout <= timing.echo_time + 1e-9
    assert best_timing(1.1 * b_value, Hardware(gradient_strength=strength)).signal < timing.signal
