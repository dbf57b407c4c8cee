"""Kurtosis: our copy of DIPY's fit, and the tables designed for it, evaluated by DIPY itself."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel, design_matrix
from msgspec import structs

from dwiplan.pipeline import (
    DesignSettings,
    Prior,
    Scheme,
    design_table,
    evaluate_table,
    read_table,
    uniform_table,
    write_table,
)
from dwiplan.pipeline.core.by_quantity import ByQuantity
from dwiplan.pipeline.core.errors import BadData, UsageError
from dwiplan.pipeline.core.scenarios import Scenario
from dwiplan.pipeline.evaluation.problem import DesignProblem
from dwiplan.pipeline.fitting.kurtosis_analysis import KurtosisAnalysis
from dwiplan.pipeline.gradients.scheme import smallest_separation
from dwiplan.pipeline.messages.search import no_better_table
from dwiplan.pipeline.models.kurtosis import kurtosis_condition
from dwiplan.pipeline.optimisation.descent.search import improve_table
from tests.dipy_reference import (
    KURTOSIS_WATCHED,
    WHITE_MATTER,
    against_in_white_matter,
    fibres_in,
    kurtosis_values,
    noise_free_diffusivities,
    quick_kurtosis_values,
    white_matter_signal,
)
from tests.pipeline.design.test_detect import real_prior
from tests.real_voxels import on_real_voxels
from tests.sharing import shared
from tests.support import ROOT, codes

STANDARD = np.loadtxt(ROOT / "tests/data/kurtosis-standard.b")
PRESENT, SCENE = Scheme.from_rows(STANDARD), ([0, 0, 1], 15, 0.05)
KURTOSIS = DesignSettings(analysis="kurtosis", improve=())


def reference_prior():
    axial, radial = noise_free_diffusivities(WHITE_MATTER, STANDARD[STANDARD[:, 3] < 1500])
    return Prior.of(*SCENE[:2], axial, radial, SCENE[2])


def noisy_voxels(sigma, count):
    rng = np.random.default_rng(0)
    fibres = fibres_in([1, 2, 3], 60, count, rng)
    clean = white_matter_signal(WHITE_MATTER, STANDARD[:, 3], fibres @ STANDARD[:, :3].T) / sigma
    real, imaginary = rng.normal(size=(2, *clean.shape))
    return np.hypot(clean + real, imaginary), fibres


@pytest.mark.parametrize("sigma", [0.01, 0.05, 0.15])
def test_our_copy_and_the_quick_reference_give_dipys_values(sigma):
    signals, fibres = noisy_voxels(sigma, 300)
    copy = KurtosisAnalysis().fit(signals.T.astype(np.float32), PRESENT, fibres.T)
    quick = quick_kurtosis_values(STANDARD, signals)[0]
    for (name, theirs), ours in product(
        kurtosis_values(STANDARD, signals)[0].items(), (copy, quick)
    ):
        # DIPY takes two radial eigenvalues within 2.5 % as equal.
        close = np.isclose(ours[name], theirs, rtol=2e-3, atol=0.01 * np.abs(theirs).mean())
        assert close.mean() > (0.95 if name == "rk" else 0.995), name
        assert ours[name].mean() == pytest.approx(theirs.mean(), rel=2e-3)


def test_a_missing_measurement_is_left_out_of_the_fit():
    (signals, fibres), kept = noisy_voxels(0.03, 20), np.arange(65) % 9 != 4
    present = np.repeat(kept[:, None], 20, axis=1)
    ours = KurtosisAnalysis().fit(np.where(present, signals.T, 1), PRESENT, fibres.T, present)
    table = gradient_table(STANDARD[kept, 3], bvecs=STANDARD[kept, :3])
    theirs = DiffusionKurtosisModel(table).fit(signals[:, kept])
    np.testing.assert_allclose(ours["mk"], theirs.mkt(), rtol=1e-4)


@pytest.mark.parametrize("name", ["fa", "radial", "mk", "ak", "rk", "angle"])
def test_the_gradient_equals_finite_differences(name):
    (signals, fibres), rng, step = noisy_voxels(0.03, 30), np.random.default_rng(1), 1e-6
    by_logs, by_log_b = rng.normal(size=signals.T.shape), rng.normal(size=65)
    turns = np.cross(PRESENT.directions, rng.normal(size=(65, 3)))

    def fitted(size):
        table = Scheme(PRESENT.bvals * np.exp(size * by_log_b), PRESENT.directions + size * turns)
        return KurtosisAnalysis().differentiate(signals.T * np.exp(size * by_logs), table, fibres.T)

    found = fitted(0).pull_back({key: np.full(30, 1.0 * (key == name)) for key in fitted(0).values})
    slope = (found.by_logs * by_logs).sum() + found.by_table.by_log_b @ by_log_b
    slope += (found.by_table.by_directions * turns).sum()
    difference = (fitted(step).values[name] - fitted(-step).values[name]).sum() / (2 * step)
    assert slope == pytest.approx(difference, rel=1e-3)


def test_the_condition_depends_on_no_frame_and_finds_a_missing_shell():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert kurtosis_condition(PRESENT.rotated(turn)) == pytest.approx(1, abs=0.3)
    assert not KurtosisAnalysis().can_fit(uniform_table(60))
    assert not KurtosisAnalysis().can_fit(PRESENT[:20])


def test_naming_a_kurtosis_implies_the_analysis_and_its_defaults():
    named = DesignSettings(improve=("rk",))
    assert (named.analysis, named.shells, named.max_b) == ("kurtosis", 3, 3000)
    assert KURTOSIS.improve == ("fa", "md", "axial", "radial", "mk", "ak", "rk")
    assert replace(DesignSettings(improve=("fa",)), analysis="kurtosis").shells == 3


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"fit_with": "fsl"}, "only DIPY's kurtosis fit"),
        ({"shells": 1}, "--shells 2 or more"),
        ({"analysis": "tensor"}, "has no radial kurtosis"),
        ({"volumes": 25}, "at least 30 directions"),
    ],
)
def test_what_cannot_be_designed_is_refused(choices, message):
    with pytest.raises(UsageError, match=message):
        design_table(reference_prior(), DesignSettings(improve=("rk",), **choices))


def test_one_shell_is_no_protocol_to_beat_and_no_table_to_judge():
    with pytest.raises(BadData, match="--present"):
        design_table(reference_prior(), KURTOSIS, present=uniform_table())
    with pytest.raises(BadData, match="two b-values"):
        evaluate_table(uniform_table(), reference_prior(), DesignSettings(analysis="kurtosis"))


@shared
def kurtosis_plan():
    return design_table(reference_prior(), KURTOSIS, present=PRESENT)


@pytest.fixture
def plan():
    return kurtosis_plan()


@pytest.mark.thorough
def test_a_separate_fit_confirms_the_gain_and_what_cannot_be_measured(plan):
    options = {"count": 7000, "values": quick_kurtosis_values, "watched": KURTOSIS_WATCHED}
    found = against_in_white_matter(plan.scheme.rows(), STANDARD, WHITE_MATTER, *SCENE, **options)
    gains = plan.figures.improvement
    for (name, change), ratio in found.ratios.items():
        if name not in ("mk", "ak", "angle") and change != "oedema":
            assert ratio <= 0.77, (name, change)
            assert gains[name].by_change[change] == pytest.approx(ratio, abs=0.08)
    for name in ("mk", "ak"):
        assert found.present_bias[name] > 0.5
        assert (gains[name].measurable, gains[name].scan_time_ratio) == (False, 1)
        assert abs(found.bias[name]) <= 1.1 * found.present_bias[name] + 0.03
    assert plan.verdict.kind == "load"
    assert set(plan.decision.unmeasurable) & {"mk", "ak", "rk"}
    assert "one-purpose" in codes(plan.warnings)


@pytest.mark.thorough
def test_the_remedies_make_mean_kurtosis_measurable(plan):
    gain = plan.figures.improvement["mk"]
    lowered = STANDARD * [1, 1, 1, gain.measurable_up_to_b / 2000]
    for rows, sigma in ((STANDARD, 1 / gain.measurable_from_snr), (lowered, 0.05)):
        options = {"count": 500, "values": quick_kurtosis_values, "watched": {}}
        found = against_in_white_matter(rows, STANDARD, WHITE_MATTER, *SCENE[:2], sigma, **options)
        assert 0.25 < found.bias["mk"] < 0.5


@pytest.mark.thorough
def test_the_table_supports_the_fit_and_every_vendors_file(plan, tmp_path):
    table = plan.scheme
    assert (len(table), table.b_max, len(table.shells())) == (65, 2000, 3)
    columns = design_matrix(gradient_table(table.bvals, bvecs=table.directions))
    assert np.linalg.cond(columns / np.linalg.norm(columns, axis=0)) < 150
    for name in ("table.dvs", "table.txt"):
        write_table(table, tmp_path / name)
        assert read_table(tmp_path / name).describe() == table.describe()


@pytest.mark.thorough
def test_on_real_voxels(data):
    """DIPY would take minutes for so many draws; the benchmark uses it."""

    def by_our_copy(rows, signals):
        parts = np.array_split(1000 * signals.T.astype(np.float32), 40, axis=1)
        table, analysis = Scheme.from_rows(rows), KurtosisAnalysis()
        fits = [analysis.fit(part, table, np.zeros((3, part.shape[1]))) for part in parts]
        return {name: np.concatenate([f[name] for f in fits]) for name in KURTOSIS_WATCHED}, None

    prior = replace(real_prior(data), protocol=PRESENT)
    table = improve_table(DesignProblem.of(prior, KURTOSIS))
    gains = evaluate_table(table, prior, DesignSettings(analysis="kurtosis")).improvement
    ratios, shifts = on_real_voxels(data, table.rows(), STANDARD, 0.05, 200, by_our_copy)
    for name, ratio in ratios.items():
        assert ratio <= (1.0 if name.endswith("k") else 0.8), name
        assert name.endswith("k") or abs(shifts[name]) <= 0.03, name
    for name in ("mk", "rk"):
        assert -0.12 <= gains[name].cautious_scan_time_ratio - ratios[name] <= 0.2, name


@pytest.mark.thorough
def test_the_verdict_claims_no_unsure_gain(plan):
    gains = dict(plan.figures.improvement)
    gains["mk"] = gains["rk"].replace(scan_time_ratio=0.5).with_scenario(Scenario.CAUTIOUS, 0.93)
    figures = structs.replace(plan.figures, improvement=ByQuantity(gains))
    claim, _, caveat = replace(plan, figures=figures).verdict.reason.partition("or less.")
    assert "mean kurtosis" not in claim and "mean kurtosis (mkt) may need 93 %" in caveat


@pytest.mark.thorough
def test_the_guards_hold_once_the_directions_keep_their_distance():
    """At this SNR the best directions crowd, and one degree moves the bias of axial kurtosis."""
    plan = design_table(replace(reference_prior(), sigma=0.02), KURTOSIS, present=PRESENT)
    assert smallest_separation(plan.scheme.directions[plan.scheme.weighted]) >= 5
    assert not plan.figures.last_check.broken_guards
    assert plan.figures.improvement["fa"].scan_time_ratio < 0.6


@pytest.mark.thorough
def test_the_quantity_that_stands_in_the_way_is_named(plan):
    gains = dict(plan.figures.improvement)
    gains["rk"] = structs.replace(gains["rk"], scan_time_ratio=1.02)
    best = structs.replace(plan.figures, improvement=ByQuantity(gains))
    note = no_better_table(best, DesignProblem.of(reference_prior(), KURTOSIS))
    assert "radial kurtosis 102 %" in note and note.endswith("--improve fa md axial radial.")


def test_mean_kurtosis_is_also_known_as_dipys_mk():
    signals, fibres = noisy_voxels(0.03, 100)
    ours = KurtosisAnalysis().other_definitions().fit(signals.T, PRESENT, fibres.T)["mk"]
    theirs = DiffusionKurtosisModel(gradient_table(STANDARD[:, 3], bvecs=STANDARD[:, :3])).fit(
        signals
    )
    assert np.isclose(ours, theirs.mk(), rtol=0.02).mean() > 0.95


def test_the_gain_is_stated_for_both_mean_kurtoses():
    prior, shorter = replace(reference_prior(), sigma=0.02), PRESENT[np.arange(65) % 4 != 3]
    settings = DesignSettings(analysis="kurtosis")
    gain = evaluate_table(shorter, prior, settings, present=PRESENT).improvement["mk"]
    assert gain.other_definition_scan_time_ratio != gain.scan_time_ratio and "mk()" in gain.in_words
