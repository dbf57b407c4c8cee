"""The fit of the expected magnitude, against drawn noise, SciPy's optimiser and known tissue."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import fit_signals, uniform_table
from dwiplan.pipeline.anatomy.neighbours import neighbours_powers
from dwiplan.pipeline.fitting.conditional import fit_conditional
from dwiplan.pipeline.fitting.fit import fit_scheme
from dwiplan.pipeline.fitting.registry import ChosenFit
from dwiplan.pipeline.fitting.shape_analysis import ShapeAnalysis
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.gradients.uniform import is_made_of_rings
from dwiplan.pipeline.models.magnitude import NoiseDistribution
from dwiplan.pipeline.models.tensor import log_design
from tests.patients import table_named
from tests.reference import anisotropy
from tests.replay import with_noise

TABLE = uniform_table(30, 800, 5)
TWO_SHELLS = concatenate([uniform_table(30, 700, 3), uniform_table(30, 1600, 3)])


def clean(snr, axial, radial, table=TABLE):
    return snr * np.exp(
        -1e-3 * table.bvals * (radial + (axial - radial) * table.directions[:, 2] ** 2)
    )


def noisy(signals, coils, voxels=3000):
    return with_noise(np.tile(signals[:, None], voxels), 1, 0, coils).astype(float)


def along_z(count):
    return np.tile([[0.0], [0], [1]], count)


@pytest.mark.parametrize("coils", [1, 2.5, 6, 32])
@pytest.mark.parametrize("snr", [0.01, 1, 4, 30])
def test_the_moments_are_those_of_the_noncentral_chi_distribution(coils, snr):
    squares, noise = stats.ncx2(2 * coils, snr**2), NoiseDistribution(coils)
    mean = integrate.quad(lambda x: np.sqrt(x) * squares.pdf(x), *squares.interval(1 - 1e-12))[0]
    assert noise.mean(np.array(snr)) == pytest.approx(mean, rel=1e-4)
    assert noise.variance(np.array(mean)) == pytest.approx(squares.mean() - mean**2, abs=2e-3)
    assert noise.signal(np.array(mean)) == pytest.approx(snr, abs=0.03)
    drawn, _ = noise.draw(np.full(40_000, snr, np.float32), np.random.default_rng(0))
    assert drawn.mean() == pytest.approx(mean, abs=0.02)


@pytest.mark.parametrize("coils", [1, 6])
def test_the_estimator_finds_scipys_minimum(coils):
    noise, design = NoiseDistribution(coils), log_design(TABLE)
    signals = noisy(clean(12, 1.8, 0.4), coils, 4).T
    ours = fit_scheme(signals, TABLE, "dti", "cls", 1.0, noise=noise)
    for measured, elements in zip(signals, ours.elements, strict=True):
        found = optimize.least_squares(
            lambda p, y=measured: noise.mean(np.exp(design @ p)) - y, [2.5, 1, 1, 1, 0, 0, 0]
        )
        assert 1e3 * elements == pytest.approx(found.x[1:], abs=5e-3)


@pytest.mark.parametrize("coils", [1, 6])
@pytest.mark.parametrize(("axial", "radial"), [(1.9, 0.45), (1.3, 1.0), (2.0, 1.4), (1.2, 1.2)])
def test_the_values_do_not_depend_on_the_noise(coils, axial, radial):
    signals = noisy(clean(7, axial, radial), coils)
    fit = ShapeAnalysis("cls", coils=coils).fit(signals, TABLE, along_z(3000))
    assert fit["fa"].mean() == pytest.approx(anisotropy(axial, radial), abs=0.03)
    found = [1e3 * fit[name].mean() for name in ("axial", "radial")]
    assert found == pytest.approx([axial, radial], rel=0.03)


@pytest.mark.parametrize(
    ("analysis", "water"), [("tensor", 0), ("kurtosis", 0), ("free-water", 0.15)]
)
def test_every_analysis_allows_for_the_floor(analysis, water):
    """DIPY's fit of the same signals has an axial diffusivity that is over 7 % off."""
    signals = noisy(
        clean(25 * (1 - water), 1.7, 0.5, TWO_SHELLS) + clean(25 * water, 3, 3, TWO_SHELLS), 8, 600
    )
    ours, dipys = (
        ChosenFit(analysis, name, "brain")
        .built()
        .with_noise(NoiseDistribution(8))
        .fit(signals, TWO_SHELLS, along_z(600))
        for name in ("cls", "dipy")
    )
    assert 1e3 * ours["axial"].mean() == pytest.approx(1.7, rel=0.04)
    assert abs(1e3 * dipys["axial"].mean() / 1.7 - 1) > 0.07


@pytest.mark.parametrize("anatomy", ["cord", "brain"])
def test_the_gradient_by_the_signals_is_that_of_finite_differences(anatomy):
    fit = ChosenFit("tensor", "cls", anatomy).built().with_noise(NoiseDistribution(3))
    signals, step = (
        noisy(clean(60, 1.8, 0.5), 3, 1),
        np.random.default_rng(0).normal(0, 0.003, (35, 1)),
    )
    found = fit.linearise(signals, TABLE, along_z(1))
    up, down = (fit.fit(signals * np.exp(sign * step), TABLE, along_z(1)) for sign in (1, -1))
    for name in ("fa", "md", "axial", "radial"):
        by_logs = found.pull_back({key: np.array([1.0 * (key == name)]) for key in found.values})
        assert (by_logs * step).sum() == pytest.approx((up[name] - down[name])[0] / 2, rel=0.1)


@given(st.integers(0, 10**6), st.booleans())
def test_any_tensor_is_found_from_neighbours_like_it(seed, knows_axis):
    rng = np.random.default_rng(seed)
    values, frame = (
        np.sort(rng.uniform(0.2, 2.2, 3)),
        Rotation.random(random_state=seed).as_matrix(),
    )
    signals = (
        1000 * np.exp(-1e-3 * TABLE.bvals * ((TABLE.directions @ frame) ** 2 @ values))[:, None]
    )
    fit = ShapeAnalysis("cls")
    shapes = fit.shapes(signals**2 + 2, TABLE, frame[:, 2:] if knows_axis else None)
    found = fit.fit(signals, TABLE, shapes)
    assert 1e3 * found["axial"] == pytest.approx(values[2], rel=1e-3)
    assert found["fa"] == pytest.approx(np.sqrt(1.5 * values.var() / (values**2).mean()), abs=1e-3)


def test_a_voxel_is_no_neighbour_of_itself():
    mask, signals = np.ones((5, 5, 3), bool), np.full((75, 2), 3.0)
    signals[37] = 100, np.nan
    powers = neighbours_powers(signals, mask, mask, np.array([1.3, 1.3, 0.8]))
    assert powers[:, 37] == pytest.approx([9, 9]) and powers[1] == pytest.approx(9)
    assert powers[0, 36] > 100


def test_a_voxels_result_does_not_depend_on_the_others():
    signals, noise = noisy(clean(5, 2.0, 1.4), 4, 100), NoiseDistribution(4)
    together = fit_conditional(log_design(TABLE), signals, noise).parameters
    alone = fit_conditional(log_design(TABLE), signals[:, 70:71], noise).parameters
    assert alone[:, 0] == pytest.approx(together[:, 70], abs=1e-9)


def test_the_public_fit_takes_the_estimator():
    signals = 50 * noisy(clean(8, 1.8, 0.4), 1).T
    fit = fit_signals(signals, TABLE.bvals, TABLE.directions, "adti", "cls", 50)
    assert np.median(fit.axial) == pytest.approx(1.8e-3, rel=0.03)


@given(st.integers(0, 10**6), st.integers(6, 40))
def test_rings_are_known_however_they_lie(seed, count):
    turn = Rotation.random(random_state=seed).as_matrix()
    assert is_made_of_rings(table_named("kit").rotated(turn))
    assert not is_made_of_rings(uniform_table(count).rotated(turn))
