"""Evaluating and designing for a fit that is a mere function, and for free water."""

import os
from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.pipeline import (
    Analysis,
    DesignSettings,
    DwiplanError,
    Prior,
    Scheme,
    SignalModel,
    design_table,
    evaluate_table,
    read_plan,
    uniform_table,
    write_plan,
)
from dwiplan.pipeline.core.forking import process_map
from dwiplan.pipeline.evaluation.problem import DesignProblem
from dwiplan.pipeline.fitting.free_water_analysis import DipyFreeWater, FreeWaterAnalysis
from dwiplan.pipeline.optimisation.evolution import search
from dwiplan.pipeline.optimisation.evolution.family import family_for
from tests.dipy_reference import (
    WHITE_MATTER,
    against_in_white_matter,
    fibres_in,
    noise_free_diffusivities,
    quick_tensor_values,
    quickly_against,
    white_matter_signal,
)
from tests.pipeline.design.test_detect import CONSENSUS, PRESENT, SCENE, reference_prior
from tests.support import ROOT, codes

CORD = Prior.of([0, 0, 1], 15, 1.8e-3, 0.3e-3, 0.05, 800)
HOY = Scheme.from_rows(np.loadtxt(ROOT / "tests/data/free-water-standard.b"))
WATERY = np.append(WHITE_MATTER[:5], 0.15)


@pytest.fixture
def short_search(monkeypatch):
    """The benchmarks have the whole one."""
    monkeypatch.setattr(search, "_GENERATIONS", 15)
    monkeypatch.setattr(search, "_TRIAL_VOXELS", 1500)


def tensor(signals, scheme):
    return quick_tensor_values(scheme.rows(), signals)[0]


def evaluated(fit, quantities=None, table=PRESENT, voxels=2000, **options):
    mine = Analysis.from_function(fit, quantities or {"fa": ("diffusivity",)}, voxels=voxels)
    settings = DesignSettings(detect=("diffusivity",))
    return evaluate_table(table, CORD, settings, present=PRESENT, analysis=mine, **options)


def test_a_variance_that_outliers_carry_gives_no_figure():
    def fit(signals, scheme):
        table = gradient_table(scheme.bvals, bvecs=scheme.directions)
        found = DiffusionKurtosisModel(table, fit_method="OLS").fit(signals)
        return {"radial_k": found.rk(min_kurtosis=None, max_kurtosis=None)}

    rows = np.vstack([uniform_table(30, b, 3).rows() for b in (1000, 2000)])
    mine = Analysis.from_function(fit, {"radial_k": ("axon-loss",)}, voxels=400)
    tables = Scheme.from_rows(rows[::-1]), Scheme.from_rows(rows)
    figures = evaluate_table(
        tables[0], replace(CORD, b_value=2000), present=tables[1], analysis=mine
    )
    gain = figures.improvement["radial_k"]
    assert (gain.has_outliers, gain.scan_time_ratio) == (True, 1) and "not-measurable" in codes(
        figures.warnings
    )


def test_failing_earns_nothing():
    few = uniform_table(30, 800, 1)

    def failing(signals, scheme):
        md = tensor(signals, scheme)["md"]
        off = np.abs(md - np.median(md))
        return {"md": np.where((off > np.quantile(off, 0.97)) & (scheme.b0_count == 1), np.nan, md)}

    whole, censored = (evaluated(fit, {"md": ("diffusivity",)}, few) for fit in (tensor, failing))
    gain = censored.improvement["md"]
    assert gain.scan_time_ratio >= whole.improvement["md"].scan_time_ratio
    assert 0 < gain.failed_share < 0.04 and gain.present_failed_share == 0
    assert "failed-fits" in codes(censored.warnings) and "failed-fits" not in codes(whole.warnings)


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (1.0, "constant"), (0.0, "constant")]
)
def test_a_fit_that_says_nothing_is_refused(value, cause):
    with pytest.raises(DwiplanError, match=cause):
        evaluated(lambda signals, _: {"fa": np.full(len(signals), value)})


def test_what_a_fit_does_not_have_is_refused():
    with pytest.raises(DwiplanError, match="must name the changes"):
        Analysis.from_function(tensor, ["md"])
    with pytest.raises(DwiplanError, match="'dispersion'"):
        Analysis.from_function(tensor, {"fa": ("dispersion",)})
    mine = Analysis.from_function(tensor, {"fa": ("axon-loss",)})
    for analysis in (None, mine):
        with pytest.raises(DwiplanError, match="'ndi'"):
            design_table(CORD, DesignSettings(improve=("ndi",)), analysis=analysis)


def test_a_slow_fit_shows_its_progress():
    steps = []
    evaluated(tensor, progress=lambda *step: steps.append(step))
    assert steps[:8] == [(done, 8) for done in range(1, 9)]


def test_a_closure_runs_in_other_processes_with_the_same_result():
    assert os.getpid() not in process_map(lambda _: os.getpid(), range(4), 2)
    assert evaluated(tensor, threads=2).improvement == evaluated(tensor, threads=1).improvement


@given(st.lists(st.floats(-4, 4), min_size=12, max_size=12), st.booleans())
def test_every_table_of_the_family_can_be_played(point, has_counts):
    counts = {"directions": 40, "b0_volumes": 4} if has_counts else {}
    settings = DesignSettings(improve=("fw",), shells=3, **counts)
    table = family_for(DesignProblem.of(replace(CORD, protocol=HOY), settings)).table(
        np.array(point)
    )
    assert (len(table), table.b_max) == (44 if has_counts else 70, 1500) and table.b0_count >= 1
    assert not (table.bvals % 50).any() and np.diff(np.unique(table.bvals)).min() > 100
    assert not has_counts or table.b0_count == 4


@pytest.mark.slow
def test_dipys_tensor_as_a_mere_function(short_search, tmp_path):
    """With derivatives, FA needs 0.58 for axon loss."""
    mine = Analysis.from_function(
        tensor, {"fa": ("axon-loss", "demyelination"), "md": ("demyelination",)}
    )
    settings = DesignSettings(improve=("fa",), shells=2)
    plan = design_table(reference_prior(), settings, present=PRESENT, analysis=mine, threads=1)
    found = quickly_against(
        plan.scheme.rows(), CONSENSUS, WHITE_MATTER, *SCENE, count=12_000
    ).ratios
    assert (
        plan.verdict.kind == "load"
        and found["fa", "axon-loss"] < 0.7
        and found["md", "demyelination"] < 1.33
    )
    assert read_plan(write_plan(plan, tmp_path / "plan.json")) == plan


def perfused(scheme, fibres, f, d):
    return f * np.exp(-0.02 * scheme.bvals) + (1 - f) * np.exp(-d * scheme.bvals)


def segmented(signals, scheme):
    """The intercept of the high b-values, against the signal at b=0."""
    high = scheme.bvals >= 150
    if np.ptp(scheme.bvals[high]) == 0:
        raise ValueError("it needs two b-values")
    slope, intercept = np.polyfit(scheme.bvals[high], np.log(signals[:, high].T), 1)
    return {"f": 1 - np.exp(intercept) / signals[:, scheme.bvals == 0].mean(axis=1), "d": -slope}


def design_for_perfusion(fit=segmented, **options):
    muscle = SignalModel(
        perfused, {"f": 0.1, "d": 1.5e-3}, {"perfusion": {"f": 0.03}, "swelling": {"d": 1e-4}}
    )
    mine = Analysis.from_function(fit, {"f": ("perfusion",), "d": ("swelling",)}, tissue=muscle)
    bvals = np.repeat([0, 500, 800], [3, 16, 16])
    present = Scheme(bvals, uniform_table(35, 800, 0).directions)
    prior, settings = replace(CORD, sigma=0.01), DesignSettings(improve=("f",))
    return design_table(prior, settings, present=present, analysis=mine, threads=1, **options)


def test_a_tissue_and_a_change_of_ones_own(short_search, tmp_path):
    plan, rng = design_for_perfusion(), np.random.default_rng(0)

    def scan_time(table):
        noise = rng.normal(0, 0.01, (20_000, len(table)))
        low, high = (
            segmented(perfused(table, None, f, 1.5e-3) + noise, table)["f"] for f in (0.07, 0.13)
        )
        return (low.var() + high.var()) / (high - low).mean() ** 2

    ratio = scan_time(plan.scheme) / scan_time(plan.prior.protocol)
    assert plan.figures.improvement["f"].by_change["perfusion"] == pytest.approx(ratio, abs=0.05)
    assert ratio < 0.5 and plan.decision.ground == "gain"
    assert read_plan(write_plan(plan, tmp_path / "plan.json")) == plan


def test_the_best_checked_table_is_kept_at_ctrl_c_or_when_time_is_up(short_search):
    def interrupt(done, _):
        if 40 <= done < 100:
            raise KeyboardInterrupt

    interrupted, hurried = (
        design_for_perfusion(progress=interrupt),
        design_for_perfusion(seconds=1e-3),
    )
    assert interrupted.figures.scan_time_ratio < 0.9 and hurried.figures.scan_time_ratio <= 1
    assert all("stopped-early" in codes(plan.warnings) for plan in (interrupted, hurried))


def watery_voxels(count, sigma=0.05):
    rng = np.random.default_rng(0)
    fibres = fibres_in([0, 1, 2], 40, count, rng)
    clean = white_matter_signal(WATERY, HOY.bvals, fibres @ HOY.directions.T) / sigma
    real, imaginary = rng.normal(size=(2, *clean.shape))
    return np.hypot(clean + real, imaginary).T, fibres.T


def free_water_values(rows, signals):
    """By our copy, which equals DIPY's fit and is a hundred times quicker."""
    analysis, scheme = FreeWaterAnalysis(), Scheme.from_rows(rows)
    parts = np.array_split(20 * signals.T, 1 + len(signals) // 2000, axis=1)
    fits = [analysis.fit(part, scheme, np.zeros((3, part.shape[1]))) for part in parts]
    values = {
        name: np.concatenate([fit[name] for fit in fits]) for name in ("fw", "fa", "md", "axial")
    }
    return values, np.ones((len(signals), 3))


@pytest.mark.parametrize("sigma", [0.02, 0.12])
def test_our_free_water_fit_is_dipys(sigma):
    signals, fibres = watery_voxels(150, sigma)
    ours = FreeWaterAnalysis().fit(signals.astype(np.float32), HOY, fibres)
    for name, theirs in DipyFreeWater().fit(signals, HOY, fibres).items():
        assert np.mean(np.abs(ours[name] - theirs) < 0.05 * theirs.std()) > 0.95, name


@pytest.mark.parametrize("name", ["fw", "fa", "md"])
def test_its_slope_by_the_signals(name):
    (signals, fibres), analysis = watery_voxels(200, 0.01), FreeWaterAnalysis()
    step, fitted = (
        np.random.default_rng(1).normal(0, 1e-4, signals.shape),
        analysis.linearise(signals, HOY, fibres),
    )
    chosen = {key: np.full(200, 1.0 * (key == name)) for key in fitted.values}
    moved = analysis.fit(signals * np.exp(step), HOY, fibres)[name] - fitted.values[name]
    assert (fitted.pull_back(chosen) * step).sum(axis=0) == pytest.approx(
        moved, abs=0.25 * moved.std()
    )


@pytest.mark.thorough
def test_one_shell_is_offered_two_for_free_water(short_search, monkeypatch):
    monkeypatch.setattr(FreeWaterAnalysis, "real_program", lambda _: None)  # tied to DIPY above
    one_shell = uniform_table(30, 1500, 5)
    prior = Prior.of([0, 0, 1], 15, *noise_free_diffusivities(WATERY, one_shell.rows()), 0.05, 1500)
    plan = design_table(prior, DesignSettings(improve=("fw", "fa")), present=one_shell)
    assert "usual-protocol" in codes(plan.warnings) and len(plan.scheme.shells()) == 2

    assert plan.verdict.kind == "load" and plan.figures.improvement["fw"].change == "oedema"
    found = against_in_white_matter(
        plan.scheme.rows(), plan.prior.protocol.rows(), WATERY, [0, 0, 1], 15, 0.05,
        count=12_000, values=free_water_values, watched={"fw": ("oedema",)},
    )  # fmt: skip
    assert plan.figures.improvement["fw"].scan_time_ratio == pytest.approx(
        found.ratios["fw", "oedema"], abs=0.07
    )


def along_z(signals, scheme):
    """S0 and two diffusivities for fibres along z, by ordinary least squares."""
    b, squares = scheme.bvals, scheme.directions[:, 2] ** 2
    design = np.column_stack([np.ones(len(b)), -b * squares, -b * (1 - squares)])
    return {"radial": np.log(signals) @ np.linalg.pinv(design)[2]}


@pytest.mark.thorough
def test_rings_are_found_for_a_fit_that_knows_the_axis():
    """A ring across the fibres with 6 b=0 volumes needs about half the time."""
    prior = Prior.of([0, 0, 1], 10, 1.9e-3, 0.4e-3, 0.1, 800)
    mine = Analysis.from_function(along_z, {"radial": ("demyelination",)})
    plan = design_table(prior, analysis=mine, seconds=300, threads=1)
    assert plan.verdict.kind == "load" and plan.figures.scan_time_ratio < 0.62
