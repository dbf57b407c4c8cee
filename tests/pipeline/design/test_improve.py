"""--improve for a scaled tensor, checked by DIPY in code that shares nothing with the optimiser."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import (
    DesignSettings,
    DwiplanError,
    Prior,
    RegionSettings,
    Scheme,
    Settings,
    design_table,
    evaluate_table,
    uniform_table,
)
from dwiplan.pipeline.evaluation.practical import console_b_values
from dwiplan.pipeline.evaluation.problem import DesignProblem
from dwiplan.pipeline.gradients.scheme import condition_number, smallest_separation
from dwiplan.pipeline.optimisation.descent.search import improve_table
from tests.dipy_reference import NAMES, against, quickly_against, white_matter_like
from tests.sharing import shared
from tests.support import ROOT, codes

CONSENSUS = np.loadtxt(ROOT / "tests/data/consensus.b")
PRESENT = Scheme.from_rows(CONSENSUS)
CORD = [0, 0, 1], 15, 1.98e-3, 0.279e-3, 0.157
PRIOR = Prior.of(*CORD, b_value=800)
SCALED = ("diffusivity",)
JOBS = {
    "all-one-shell": ((), 1, 0.89),
    "all-two-shells": ((), 2, 0.80),
    "fa-two-shells": (("fa",), 2, 0.46),
}


@shared
def improved(job):
    named, shells, _ = JOBS[job]
    return design_table(
        PRIOR, DesignSettings(improve=named, shells=shells, detect=SCALED), present=PRESENT
    )


def stated(figures):
    return np.array([figures.improvement[name].scan_time_ratio for name in NAMES])


@pytest.mark.thorough
@pytest.mark.parametrize("job", JOBS)
def test_each_reference_table_is_matched_within_the_guards(job):
    plan, named = improved(job), np.isin(NAMES, improved(job).settings.named)
    ratios, extra_bias = against(plan.scheme.rows(), CONSENSUS, *CORD, count=60_000)
    assert ratios[named].max() <= JOBS[job][2] + 0.03
    assert (ratios <= [1.25] * 4 + [1.5]).all() and extra_bias.max() <= 0.03
    assert stated(plan.figures) == pytest.approx(ratios, abs=0.05)
    directions = plan.scheme.directions[plan.scheme.weighted]
    assert smallest_separation(directions) >= 5 and condition_number(directions) <= 15
    assert (len(plan.scheme), len(plan.scheme.shells())) == (35, JOBS[job][1])
    assert plan.scheme.b_max <= 1500 and plan.figures.last_check.program.startswith("DIPY")


def test_the_price_is_stated():
    plan = improved("fa-two-shells")
    fa, radial = plan.figures.improvement["fa"], plan.figures.improvement["radial"]
    rows, (axis, cone, *diffusivities, sigma) = plan.scheme.rows(), CORD
    tissue = white_matter_like(*diffusivities, 0.55, CONSENSUS)
    white = quickly_against(rows, CONSENSUS, tissue, axis, cone, sigma, count=12_000)
    grey, _ = against(rows, CONSENSUS, axis, cone, 1.6e-3, 0.55e-3, sigma)
    assert radial.non_gaussian_shift == pytest.approx(white.shifts["radial"], abs=0.02)
    assert fa.grey_matter_scan_time_ratio == pytest.approx(grey[0], abs=0.08)
    assert fa.scan_time_ratio < fa.lesion_scan_time_ratio < fa.uniform_scan_time_ratio
    assert fa.scan_time_ratio_ci[0] < fa.scan_time_ratio < fa.scan_time_ratio_ci[1]
    assert plan.verdict.kind == "load" and plan.warnings[0].code == "shifted-values"


@pytest.mark.slow
def test_the_same_seed_gives_the_same_table_on_any_number_of_threads():
    again = design_table(
        PRIOR, DesignSettings(improve=(), detect=SCALED), present=PRESENT, threads=3
    )
    assert again == improved("all-one-shell")


def test_a_table_that_ignores_the_tissue_gets_no_credit_and_the_bound_owns_up():
    plan = design_table(PRIOR, DesignSettings(target="md", detect=SCALED), present=PRESENT)
    ratios, _ = against(plan.scheme.rows(), CONSENSUS, *CORD, count=8000)
    assert ratios[1] > 1.25 and stated(plan.figures)[1] == pytest.approx(ratios[1], rel=0.1)
    assert plan.verdict.kind == "keep" and "slower" in codes(plan.warnings)


def test_the_fsl_fit_is_ordinary_least_squares():
    """DIPY's own clips negative eigenvalues, which at this SNR it seldom meets."""
    rows, tissue = np.loadtxt(ROOT / "tests/data/improve-all-two-shells.b"), (*CORD[:4], 0.04)
    prior, settings = Prior.of(*tissue, b_value=800), DesignSettings(fit_with="fsl", detect=SCALED)
    figures = evaluate_table(Scheme.from_rows(rows), prior, settings, reference=PRESENT)
    expected, _ = against(rows, CONSENSUS, *tissue, method="OLS")
    assert stated(figures) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_muscle_keeps_its_protocol():
    prior = Prior.of([0.2, 0.1, 1], 40, 2.05e-3, 1.41e-3, 0.04, b_value=500)
    settings = Settings(
        region=RegionSettings(anatomy="muscle"), design=DesignSettings(improve=())
    ).design
    plan = design_table(prior, settings, present=uniform_table(28, 500, 7))
    assert plan.decision.kind == "keep" and stated(plan.figures)[:4].max() <= 1


@pytest.mark.thorough
@pytest.mark.parametrize("fit", ["fsl", "mrtrix", "ml"])
def test_other_fits_and_tighter_limits(fit):
    settings = DesignSettings(
        improve=("radial",), shells=2, fit_with=fit, max_loss=1.05, max_b=1100, volumes=20
    )
    plan = design_table(Prior.of([1, 2, 2], 12, 1.7e-3, 0.3e-3, 0.08, 800), settings)
    ratios = stated(plan.figures)
    assert ratios[3] < 0.8 and ratios[:3].max() <= 1.06
    assert len(plan.scheme) == 20 and plan.scheme.b_max <= 1100


def test_the_cone_loses_its_noise_before_it_gets_its_margin():
    measured = Prior(
        cones=Prior.of(*CORD).cones, axial=2e-3, radial=3e-4, sigma=0.1, noise_cone=9, measured=True
    )
    assert DesignProblem.of(measured, DesignSettings(improve=())).prior.cone_angle == 12 + 5


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"improve": ("fa",), "target": "md"}, "leave one out"),
        ({"shells": 2}, "only --improve"),
        ({"improve": (), "shells": 2, "b_value": 900}, "--b-range"),
        ({"improve": ("volume",)}, "choose from"),
    ],
)
def test_contradictions(choices, words):
    with pytest.raises(DwiplanError, match=words):
        design_table(PRIOR, DesignSettings(**choices))


@pytest.mark.parametrize("improve", [None, ("fa",)])
def test_designed_b_values_are_those_that_a_console_takes(improve):
    jittered = Scheme(PRESENT.bvals * (815 + 5 * (np.arange(35) % 3)) / 800, PRESENT.directions)
    prior = Prior.of(*CORD, b_value=820)
    plan = design_table(prior, DesignSettings(improve=improve, directions=30), present=jittered)
    assert set(plan.scheme.bvals) == {0, 800}


def test_shells_that_fsl_would_take_for_one_are_joined():
    assert console_b_values(np.array([290.0, 905, 1010, 1990])).tolist() == [300, 1000, 1000, 2000]


@pytest.mark.parametrize("cone", [24, 25])
def test_the_search_does_not_stall_at_a_guard(cone):
    """Neighbouring cones and seeds need 0.62 to 0.64 for axon loss; a stalled search needs 0.86."""
    prior = replace(Prior.of([0, 0, 1], cone, 1.88e-3, 0.35e-3, 0.157, 800), protocol=PRESENT)
    rows = improve_table(DesignProblem.of(prior, DesignSettings(improve=("fa",), shells=2))).rows()
    tissue = white_matter_like(1.88e-3, 0.35e-3, 0.55, CONSENSUS)
    found = quickly_against(rows, CONSENSUS, tissue, [0, 0, 1], cone, 0.157, count=12_000)
    assert found.ratios["fa", "axon-loss"] < 0.7
