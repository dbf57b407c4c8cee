"""The one evaluation of a table: with outside analyses, broken constraints, and its gradient."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from dwiplan.pipeline import (
    Analysis,
    DesignSettings,
    DwiplanError,
    Figures,
    Prior,
    Quantity,
    Scheme,
    design_table,
    evaluate_table,
    uniform_table,
)
from dwiplan.pipeline.core.by_quantity import ByQuantity
from dwiplan.pipeline.core.design_settings import TENSOR_FITS
from dwiplan.pipeline.core.records import read_record, write_record
from dwiplan.pipeline.evaluation.decision import decide
from dwiplan.pipeline.evaluation.problem import DesignProblem
from dwiplan.pipeline.evaluation.requirements import requirements_of
from dwiplan.pipeline.gradients.frame import ScannerFrame
from dwiplan.pipeline.optimisation.descent.objective import Objective
from dwiplan.pipeline.simulation.voxels import NoisyTable
from tests.dipy_reference import against
from tests.support import ROOT

CORD = [0, 0, 1], 15, 1.98e-3, 0.279e-3, 0.05
PRIOR = Prior.of(*CORD, b_value=800)
PRESENT, TAILORED = (
    Scheme.from_rows(np.loadtxt(ROOT / f"tests/data/{name}.b"))
    for name in ("consensus", "improve-fa-two-shells")
)


def outside_fit(signals, scheme):
    fit = TensorModel(gradient_table(scheme.bvals, bvecs=scheme.directions)).fit(signals)
    return {"ratio": fit.ad / fit.rd, "across": fit.rd}


def test_a_quantity_and_an_analysis_from_outside(tmp_path):
    quantities = [
        Quantity("ratio", ("diffusivity",), "axial over radial"),
        Quantity("across", ("diffusivity",)),
    ]
    mine = Analysis.from_function(outside_fit, quantities)
    figures = evaluate_table(TAILORED, PRIOR, present=PRESENT, analysis=mine)
    fa, _, _, radial, _ = against(TAILORED.rows(), PRESENT.rows(), *CORD)[0]
    assert list(figures.improvement) == ["ratio", "across"]
    assert figures.improvement["across"].scan_time_ratio == pytest.approx(radial, abs=0.04)
    # At this SNR, the ratio of the diffusivities is nearly a function of FA.
    assert figures.improvement["ratio"].scan_time_ratio == pytest.approx(fa, abs=0.06)
    stored = read_record(write_record(tmp_path / "figures.json", figures), Figures)
    assert stored.improvement == figures.improvement


@pytest.mark.parametrize(
    ("fit", "words"),
    [(lambda signals, _: {}, "key 'x'"), (lambda signals, _: {"x": signals}, "one value of 'x'")],
)
def test_a_faulty_function_is_named(fit, words):
    mine = Analysis.from_function(fit, {"x": ("diffusivity",)})
    with pytest.raises(DwiplanError, match=words):
        evaluate_table(TAILORED, PRIOR, analysis=mine)


def test_a_broken_guard_is_named_and_decides():
    """One b=0 volume suits FA, but by DIPY it costs MD more than twice the time."""
    table = TAILORED[TAILORED.weighted | (np.arange(35) == TAILORED.bvals.argmin())]
    assert against(table.rows(), PRESENT.rows(), *CORD, count=4000)[0][1] > 2
    settings = DesignSettings(improve=("fa",), detect=("diffusivity",))
    figures = evaluate_table(table, PRIOR, settings, present=PRESENT)
    assert "the scan time for MD" in figures.last_check.broken_guards
    assert "the scan time for FA" not in figures.last_check.broken_guards
    assert figures.warnings[0].code == "broken-guard"
    assert decide(figures, settings, ScannerFrame.of())[:2] == ("keep", "broken-constraint")


def test_a_broken_guard_on_bias():
    """At b = 1500 the signal along the fibre sinks into the noise floor."""
    noisy, table = Prior.of(*CORD[:4], 0.157, b_value=800), uniform_table(30, 1500, 5)
    assert against(table.rows(), PRESENT.rows(), *CORD[:4], 0.157, count=4000)[1][2] > 0.06
    figures = evaluate_table(
        table, noisy, DesignSettings(improve=("fa",), detect=("diffusivity",)), present=PRESENT
    )
    assert "the noise bias of axial diffusivity" in figures.last_check.broken_guards


def assert_gradient_is_exact(settings, present, table, tolerance=0.03):
    """Against central differences of the search's own cost, on the same random numbers."""
    problem, rng = (
        DesignProblem.of(replace(PRIOR, protocol=present), settings),
        np.random.default_rng(0),
    )
    case = problem.cases[0]
    outcomes_by_name = problem.evaluate(table, case, problem.sampling(2, 0))
    performance = {name: outcome.present for name, outcome in outcomes_by_name.items()}
    requirements = requirements_of(problem, case, performance)
    weights = rng.uniform(0.5, 1, len(requirements))
    turn, stretch = 5e-3 * rng.normal(size=(len(table), 3)), rng.uniform(0, 1e-2, len(table))
    turn = np.cross(turn, table.directions)

    def estimate(turned=0, stretched=0, louder=0):
        moved = Scheme(table.bvals * np.exp(stretched * stretch), table.directions + turned * turn)
        objective = Objective(
            problem.analysis, requirements, performance, len(table), np.random.default_rng(1)
        )
        return objective.estimate(NoisyTable(moved, 0.01 * np.exp(1e-2 * louder)), weights)

    found = estimate()
    expected = {
        "turned": (found.by_table.by_directions * turn).sum(),
        "stretched": found.by_table.by_log_b @ stretch,
        "louder": 1e-2 * found.by_log_sigma,
    }
    for name, slope in expected.items():
        rise = weights @ (estimate(**{name: 1}).figures - estimate(**{name: -1}).figures) / 2
        assert slope == pytest.approx(rise, rel=tolerance, abs=2e-5), name  # single precision


@pytest.mark.parametrize("fit", TENSOR_FITS)
@pytest.mark.parametrize("detect", [("diffusivity",), ("axon-loss", "axonal-injury", "oedema")])
def test_the_gradient_by_the_table(fit, detect):
    settings = DesignSettings(improve=("fa",), fit_with=fit, detect=detect, max_shift=5)
    assert_gradient_is_exact(settings, PRESENT, TAILORED)


def test_no_verdict_rests_on_an_absurd_ratio():
    """Muscle that is simulated as white matter hardly responds to a loss of axons."""
    muscle = Prior.of([0, 0, 1], 15, 2.05e-3, 1.41e-3, 0.04)
    plan = design_table(muscle, DesignSettings(target="fa"))
    gain = plan.figures.improvement.fa.replace(
        scan_time_ratio=0.5, by_change=ByQuantity({"axon-loss": 0.004, "demyelination": 0.5})
    )
    figures = plan.figures.replace(improvement=ByQuantity({"fa": gain}))
    assert replace(plan, figures=figures).decision[:2] == ("keep", "absurd-ratio")
