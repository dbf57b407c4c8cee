"""The estimators, against truth, SciPy, DIPY and the dissertation's simulations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import DwiplanError, fit_signals
from dwiplan.pipeline.core.settings import ESTIMATORS
from dwiplan.pipeline.evaluation.bound.cases import tissues_at
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.models.noise import add_rician_noise
from dwiplan.pipeline.simulation.trials import simulate
from tests.reference import anisotropy
from tests.support import UNIFORM, angle, real_cord, single_shell
from tests.tissues import signal

TABLE = UNIFORM.bvals, UNIFORM.directions


def noisy(count, sigma=50):
    return add_rician_noise(
        np.tile(signal(np.diag([3e-4, 3e-4, 1.7e-3])), (count, 1)), sigma, np.random.default_rng(0)
    )


@given(
    st.integers(0, 10**6),
    st.sampled_from(ESTIMATORS),
    st.sampled_from(["adti", "dti"]),
    st.sampled_from([None, 1000]),
)
def test_noise_free_signals_give_the_truth(seed, estimator, model, s0):
    turn = Rotation.random(rng=seed).as_matrix()
    tensor = turn * [3e-4, 3e-4, 1.7e-3] @ turn.T
    fit = fit_signals(signal(tensor), *TABLE, model, estimator, sigma=0.5, s0=s0)
    assert fit.tensor == pytest.approx(tensor, abs=2e-7)
    assert (fit.fa, fit.s0) == pytest.approx((anisotropy(1.7, 0.3), 1000), rel=1e-3)
    assert angle(fit.axis, turn[:, 2]) < 0.01
    assert not fit.failed


@pytest.mark.parametrize(("ours", "theirs"), [("ols", "OLS"), ("wls", "WLS"), ("nls", "NLLS")])
def test_least_squares_agree_with_dipy(ours, theirs):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    signals = noisy(100)
    other = TensorModel(
        gradient_table(UNIFORM.bvals, bvecs=UNIFORM.directions), fit_method=theirs
    ).fit(signals)
    assert fit_signals(signals, *TABLE, "dti", ours).tensor == pytest.approx(
        other.quadratic_form, abs=1e-6
    )


@pytest.mark.parametrize("model", ["dti", "adti"])
def test_maximum_likelihood_agrees_with_scipy_on_real_voxels(data, model):
    scan, mask = real_cord("sub-01")
    signals, sigma, table = scan.data[mask][::25].astype(float), 270.0, scan.scheme

    def tensor_of(x):
        if model == "dti":
            return 1e-3 * x[[[1, 4, 5], [4, 2, 6], [5, 6, 3]]]
        axis = np.array([x[3], x[4], 1]) / np.linalg.norm([x[3], x[4], 1])
        return 1e-3 * (x[2] * np.eye(3) + (x[1] - x[2]) * np.outer(axis, axis))

    def cost(x, measured):
        expected = signal(tensor_of(x), table, np.exp(x[0])) / sigma
        return ((expected - measured) ** 2 / 2 - np.log(special.i0e(expected * measured))).sum()

    fit = fit_signals(signals, table.bvals, table.directions, model, "ml", sigma)
    start = [7.5, 0.4, 0.4, 1.5, 0, 0, 0] if model == "dti" else [7.5, 1.5, 0.4, 0, 0]
    theirs = [tensor_of(optimize.minimize(cost, start, args=(row / sigma,)).x) for row in signals]
    assert not fit.failed.any()
    assert fit.tensor == pytest.approx(np.array(theirs), abs=2e-6)


# The MF30 columns of Majumdar 2011, Tables 6.1 to 6.4: axial and radial mean, their deviations,
# angle.
@pytest.mark.parametrize(
    ("estimator", "noise", "expected"),
    [
        ("nls", "rician", (1.564, 0.143, 0.125, 0.037, 2.758)),
        ("lsc", "rician", (1.636, 0.146, 0.136, 0.038, 2.761)),
        ("ml", "rician", (1.626, 0.145, 0.140, 0.038, 2.775)),
        ("nls", "gaussian", (1.634, 0.146, 0.134, 0.038, 2.742)),
    ],
)
def test_the_dissertations_simulations(estimator, noise, expected):
    table, tissue = (
        single_shell(minimum_energy(30), 1000),
        tissues_at(np.eye(3)[2:], np.array([[0.148e-3, 0.148e-3, 1.62e-3]])),
    )
    found = simulate(
        table, tissue, 0.1, 100_000, model="adti", estimator=estimator, noise=noise, known_s0=True
    )
    assert 1e3 * found["AxialMean"][0] == pytest.approx(expected[0], rel=0.01)
    assert 1e3 * found["RadialMean"][0] == pytest.approx(expected[1], rel=0.03)
    deviations = 1e3 * found["AxialSD"][0], 1e3 * found["RadialSD"][0], found["AngleSD"][0]
    assert deviations == pytest.approx(expected[2:], rel=0.05)


def test_results_depend_on_neither_threads_nor_shape():
    signals = noisy(12000)
    one = fit_signals(signals, *TABLE, sigma=50, threads=1)
    many = fit_signals(signals.reshape(40, 300, 35), *TABLE, sigma=50, threads=3)
    assert np.array_equal(one.fa, many.fa.ravel())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_missing_and_degenerate_signals(estimator):
    signals = noisy(4)
    signals[0], signals[1], signals[2, 3], signals[3, 3] = 0, np.nan, np.nan, -5
    before = signals.copy()
    fit = fit_signals(signals, *TABLE, "dti", estimator, 50)
    assert fit.failed.tolist() == [True, True, False, False]
    without = fit_signals(*(np.delete(x, 3, 0) for x in (signals[2], *TABLE)), "dti", estimator, 50)
    assert fit.md[2] == pytest.approx(without.md, rel=1e-4)
    assert np.array_equal(signals, before, equal_nan=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sigma": None}, "needs sigma"),
        ({"sigma": -1}, "above 0"),
        ({"model": "x"}, "choose from"),
        ({"signals": np.ones(9)}, "35 volumes"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(DwiplanError, match=words):
        fit_signals(
            **{
                "signals": noisy(2),
                "bvals": TABLE[0],
                "directions": TABLE[1],
                "sigma": 50,
                **change,
            }
        )
