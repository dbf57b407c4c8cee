"""The design engine, evaluated by an independent calculation on a dense grid."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline.core.design_settings import DesignSettings
from dwiplan.pipeline.evaluation.bound.fit_check import check_by_fits, simulate_over_prior
from dwiplan.pipeline.evaluation.bound.precision import Evaluation
from dwiplan.pipeline.gradients.ordering import spread_references
from dwiplan.pipeline.gradients.scheme import condition_number, smallest_separation
from dwiplan.pipeline.gradients.subsets import joint_design, uniform_subset
from dwiplan.pipeline.gradients.uniform import energy, icosahedral, minimum_energy
from dwiplan.pipeline.messages.bound import shortfall
from dwiplan.pipeline.models.prior import Cone
from dwiplan.pipeline.optimisation.bound.engine import minimise_bound
from dwiplan.pipeline.optimisation.bound.optimiser import bound_figures
from dwiplan.pipeline.optimisation.bound.subset import tailored_volumes, uniform_volumes
from tests import reference
from tests.support import UNIFORM, single_shell
from tests.tissues import APPENDIX, PUBLISHED, cone_prior

# Bounds from a separate prototype, at cones of 15° and 35°.
BOUNDS = {
    "all": (9.332e-12, 1.044e-11),
    "diffusivities": (4.519e-9, 4.698e-9),
    "orientation": (1.776e-3, 2.150e-3),
    "fa": (2.777e-2, 3.040e-2),
}
CASES = [(*row[:3], "all", row[5]) for row in APPENDIX.values()] + [
    (1.62e-3, 0.148e-3, cone, target, bound)
    for target, bounds in BOUNDS.items()
    for cone, bound in zip((15, 35), bounds, strict=True)
]


@pytest.mark.parametrize(("axial", "radial", "cone", "target", "bound"), CASES)
def test_within_half_a_percent_of_the_bound(axial, radial, cone, target, bound):
    axis = np.random.default_rng(int(1e6 * axial) + cone + len(target)).normal(size=3)
    design = minimise_bound(
        cone_prior(axial, radial, cone, axis), replace(PUBLISHED, target=target)
    )
    worst = reference.worst(design.scheme.rows(), axis, cone, axial, radial, target=target)
    assert design.bound <= worst <= 1.005 * bound  # and so below each published table
    assert 0.995 * bound <= design.bound <= 1.001 * bound
    assert design.value == pytest.approx(worst, rel=1e-3, abs=0)


@pytest.mark.thorough
@pytest.mark.parametrize("optimizer", ["gradient", "annealing"])
def test_free_b(optimizer):
    settings = replace(PUBLISHED, target="diffusivities", b_value="auto", optimizer=optimizer)
    rows = minimise_bound(cone_prior(1.6e-3, cone=25), settings).scheme.rows()
    assert reference.worst(rows, [0, 0, 1], 25, 1.6e-3, 0.148e-3, target="diffusivities") <= 3.40e-9


@pytest.mark.thorough
def test_annealing_into_rings_nears_the_bound():
    rows = minimise_bound(cone_prior(), replace(PUBLISHED, optimizer="annealing")).scheme.rows()
    assert reference.worst(rows, [0, 0, 1], 35, 1.62e-3, 0.148e-3) <= 1.005 * BOUNDS["all"][1]


def test_limits_on_b_and_effective_snr():
    settings = replace(PUBLISHED, b_value="auto")
    assert minimise_bound(cone_prior(), replace(settings, b_range=(500, 1200))).scheme.b_max == 1200
    table = minimise_bound(cone_prior(), replace(settings, min_esnr=5.5)).scheme
    assert 5.45 <= Evaluation(table, cone_prior(), settings).effective_snr() < 5.7


def test_fa_budget_halves_the_scan_time_in_simulated_fits():
    prior = cone_prior(1.7e-3, 0.3e-3, 15, sigma=0.08, b_value=1000)
    settings = DesignSettings(volumes=31, b_value="auto", target="fa")
    design, usual = minimise_bound(prior, settings), spread_references(minimum_energy(30), 1000, 1)
    assert len(design.scheme) == 31
    assert bound_figures(design).references["Present"].scan_time_ratio <= 0.5
    ours, theirs = (
        simulate_over_prior(Evaluation(t, prior, settings), 2000, "ml")
        for t in (design.scheme, usual)
    )
    assert (ours["FASD"] / theirs["FASD"]) ** 2 <= 0.5


@pytest.mark.parametrize(("sigma", "reached"), [(0.05, True), (0.22, False)])
def test_a_gain_that_fits_cannot_reach_is_named(sigma, reached):
    """Fits attain the bound at high SNR. At low SNR the tailored table loses the axis at times."""
    prior = cone_prior(1.95e-3, 0.27e-3, 17, sigma=sigma)
    settings = DesignSettings(target="orientation", b_value=800)
    design = minimise_bound(prior, settings)
    tables = {"Table": design.scheme, "Uniform": design.uniform}
    evaluated = {name: Evaluation(table, prior, settings) for name, table in tables.items()}
    record = check_by_fits(bound_figures(design), evaluated, 1000, "ml")
    gain = record.simulated_gain
    assert gain.predicted_scan_time_ratio < 0.85
    assert (abs(gain.scan_time_ratio - gain.predicted_scan_time_ratio) < 0.02) == reached
    assert [each.code for each in shortfall(record, 1000)] == ["short-of-bound"] * (not reached)


TWO_CONES = replace(
    cone_prior(), cones=(Cone(np.array([0, 0, 1]), 10), Cone(np.array([1, 0, 1]), 10))
)
COMBINATIONS = [
    (cone_prior(cone=15), {"model": "quaq", "noise": "gaussian", "target": "radial"}),
    (cone_prior(cone=15, radial_split=5e-5), {"model": "dti", "target": "diffusivities"}),
    (cone_prior(cone=15), {"target": "tensor", "criterion": "trace-ols", "aggregate": "mean"}),
    (cone_prior(cone=15), {"target": "md", "criterion": "trace-wls"}),
    (cone_prior(cone=10), {"target": "axial"}),
    (cone_prior(cone=15), {"target": "fa", "directions": 6, "b0_volumes": 1}),
    (cone_prior(cone=10), {"fa_range": (0.6, 0.9), "md_range": (6e-4, 9e-4)}),
    (TWO_CONES, {"target": "orientation"}),
    (cone_prior(fibres=reference.dense_cone([0, 1, 1], 12)[::17]), {"prior_shape": "measured"}),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("prior", "choices"), COMBINATIONS)
def test_any_combination_is_certified_and_practical(prior, choices):
    settings = DesignSettings(**choices)
    design = minimise_bound(prior, settings)
    assert design.bound <= design.value < Evaluation(design.uniform, prior, settings).value()
    rng, table = np.random.default_rng(0), design.scheme
    directions = table.directions[table.weighted]
    for _ in range(5):  # the bound also covers tables that are not practical
        moved = single_shell(
            directions + rng.normal(0, 0.03, directions.shape), table.b_max, table.b0_count
        )
        assert Evaluation(moved, prior, settings).value() >= design.bound
    assert smallest_separation(directions) >= 5
    assert condition_number(directions) <= 15


def test_order_signs_and_seed():
    table = minimise_bound(cone_prior(cone=15), DesignSettings()).scheme
    assert np.array_equal(
        table.rows(), minimise_bound(cone_prior(cone=15), DesignSettings()).scheme.rows()
    )
    assert np.flatnonzero(~table.weighted).tolist() == [0, 7, 14, 21, 28]
    directions = table.directions[table.weighted]
    assert np.linalg.norm(directions.mean(axis=0)) < 0.05
    assert condition_number(directions[:10]) < 1.5 * condition_number(directions)


def test_a_small_gain_is_called_small():
    wide, narrow = (bound_figures(minimise_bound(cone_prior(cone=c), PUBLISHED)) for c in (60, 15))
    assert wide.uniform_will_do and not narrow.uniform_will_do
    assert narrow.references["Uniform"].scan_time_ratio == pytest.approx(
        (9.332 / 10.68) ** 0.5, rel=5e-3
    )


def test_landman_energies_and_subsets():
    for count, expected in {6: 98.33, 10: 301.81, 15: 719.47, 30: 3087.73}.items():
        assert energy(minimum_energy(count)) == pytest.approx(expected, rel=1e-4)
    master = minimum_energy(30)
    for size, published in {6: 99.0, 10: 303.5, 15: 729.1}.items():
        assert round(energy(master[uniform_subset(master, size)]), 1) <= published
    joint, (members,) = joint_design(30, [15])
    assert energy(joint) + energy(joint[members]) < 3087.73 + 729.1 - 3


def test_icosahedral_angles():
    assert [smallest_separation(icosahedral(n)) for n in (6, 10, 15)] == pytest.approx(
        [63.43, 41.81, 36.0], abs=0.01
    )


def test_tailored_subset_beats_uniform_and_random_ones():
    prior, settings = cone_prior(cone=10), DesignSettings(target="orientation")

    def worst(volumes):
        return reference.worst(
            UNIFORM.rows()[volumes], [0, 0, 1], 10, 1.62e-3, 0.148e-3, target="orientation"
        )

    rng, weighted = np.random.default_rng(0), np.flatnonzero(UNIFORM.weighted)
    rivals = [uniform_volumes(UNIFORM, 12), *(rng.permutation(weighted)[:12] for _ in range(30))]
    assert worst(tailored_volumes(UNIFORM, 12, prior, settings)) < min(map(worst, rivals))
