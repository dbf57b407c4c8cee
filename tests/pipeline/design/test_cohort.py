"""One table for a cohort, against a check that shares no code with the design."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import (
    DesignSettings,
    DwiplanError,
    Prior,
    Scheme,
    design_study,
    design_table,
    evaluate_table,
    read_plan,
    write_plan,
)
from dwiplan.pipeline.fitting.aligned_analysis import AlignedAnalysis
from dwiplan.pipeline.gradients.frame import ScannerFrame
from dwiplan.pipeline.specification.cohort import cohort_of, preset_cohort
from tests.cohort_reference import (
    CONSENSUS,
    LESION,
    along_z,
    by_dipy,
    by_own_axes,
    by_slices,
    over_cohort,
)
from tests.dipy_reference import quick_tensor_values, tensor_values
from tests.kits import preset_kit, replayed_shifts
from tests.replay import replayed_changes
from tests.support import CORDS, ROOT, angle, codes, turned

FITS = {"tensor": by_dipy, "aligned": by_slices}
KITS = pytest.param("tensor", marks=pytest.mark.thorough), "aligned"
PROTOTYPES = {"tensor": "cohort-tensor.b", "aligned": "aligned-35.b"}


def rows_of(kit):
    return along_z(kit.scheme.rows(), kit.figures.cohort.axis_ras)


def test_the_checks_quick_tensor_is_dipys():
    signals = np.random.default_rng(0).uniform(0.2, 1, (50, len(CONSENSUS)))
    quick, real = (fit(CONSENSUS, signals)[0] for fit in (quick_tensor_values, tensor_values))
    assert all(quick[name] == pytest.approx(real[name], rel=1e-3, abs=1e-8) for name in real)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analysis", "published"), [("tensor", (0.63, 0.73, 0.97)), ("aligned", (0.60, 0.63, 0.74))]
)
def test_the_check_gives_the_figures_of_a_separate_prototype(analysis, published):
    found = over_cohort(np.loadtxt(ROOT / f"tests/data/cohort-{analysis}.b"), FITS[analysis]).ratios
    assert [v for (name, _), v in found.items() if name == "fa"] == pytest.approx(
        published, abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("analysis", KITS)
def test_the_presets_kit_on_the_reference_cohort(analysis):
    """It must match the prototype's table, within the check's error, and keep the limits."""
    kit, fit = preset_kit(analysis), FITS[analysis]
    error, slices = (0.02, 600) if analysis == "aligned" else (0.03, 300)
    found, gains = over_cohort(rows_of(kit), fit, slices=slices), kit.figures.improvement
    rival = over_cohort(
        np.loadtxt(ROOT / "tests/data" / PROTOTYPES[analysis]), fit, slices=slices
    ).ratios
    for (name, change), ratio in found.ratios.items():
        assert gains[name].by_change[change] == pytest.approx(ratio, abs=error + 0.02), (
            name,
            change,
        )
        if change != "oedema":
            assert ratio <= (rival[name, change] + error if name == "fa" else 1.25), (name, change)
    assert kit.verdict.kind == "load" and not kit.figures.last_check.broken_guards
    # Far from the axis, a diffuse change also turns the fitted axis. The design counts a focal one.
    tilts = 18, -18, 18, -18, 18
    tilted = over_cohort(rows_of(kit), fit, tilts, focal=True).ratios["fa", gains.fa.change]
    assert gains.fa.tilted_scan_time_ratio == pytest.approx(tilted, abs=0.07)
    assert gains.fa.worst_person_scan_time_ratio > gains.fa.scan_time_ratio


@pytest.mark.slow
def test_the_aligned_kit_keeps_values_and_its_gain_in_a_lesion():
    kit = preset_kit("aligned")
    assert max(map(abs, over_cohort(rows_of(kit), by_slices).shifts.values())) <= 0.03
    lesion = over_cohort(rows_of(kit), by_slices, people=(LESION,) * 5).ratios[
        "fa", "demyelination"
    ]
    assert lesion < 0.7
    assert kit.figures.improvement.fa.lesion_scan_time_ratio == pytest.approx(lesion, abs=0.07)
    assert kit.warnings[0].code == "needs-own-fit"
    assert over_cohort(rows_of(kit), by_dipy).ratios["fa", "demyelination"] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("subject", CORDS)
def test_the_aligned_kit_keeps_each_column_of_a_real_cord(data, subject):
    """At sub-02's noise level, DIPY clips the third eigenvalue in an eighth of the dorsal columns'
    voxels, and lies 4 % above the truth there. So the truth is the reference in every column, and
    DIPY wherever it is itself within 3 % of that.
    """
    for column, shifts in replayed_shifts(subject, preset_kit("aligned").scheme, 30).items():
        assert abs(shifts.ours) <= 0.03, column
        assert abs(shifts.from_dipy) <= 0.04 or abs(shifts.dipys) > 0.03, column


@pytest.mark.slow
@pytest.mark.parametrize("subject", CORDS)
def test_the_short_kit_keeps_its_precision_in_a_real_cord(data, subject):
    rows = preset_kit("aligned", True).scheme.rows()
    assert replayed_changes(subject, rows, CONSENSUS, by_own_axes)["fa"] <= 1.02


@pytest.mark.slow
def test_the_neighbours_shape_halves_the_released_kits_shift(data):
    kit = read_plan(ROOT / "tests/data/release-847ed9f/kit/study_scheme.json")
    shifts = replayed_shifts("sub-02", kit.scheme, analysis=AlignedAnalysis())
    assert shifts["dorsal columns"].from_dipy < -0.06 and shifts["lateral columns"].from_dipy > 0.04
    assert max(abs(each.ours) for each in replayed_shifts("sub-02", kit.scheme, 30).values()) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("analysis", KITS)
def test_a_kits_table_suits_later_tools(analysis, tmp_path):
    """The limits are those of FSL's eddy, MRtrix3, QSIPrep and Spinal Cord Toolbox."""
    table = preset_kit(analysis).scheme
    values, counts = np.unique(table.bvals[table.weighted], return_counts=True)
    assert np.diff([0, *values]).min() > 100 and not (values % 50).any()
    assert max(3, counts.mean() / 3) <= counts.min() and 6 <= counts.max() <= 2 * counts.mean()
    for value in values:
        assert np.linalg.norm(table.directions[table.bvals == value].mean(axis=0)) < 0.1
    low = np.cumsum(table.bvals[table.weighted] == values[0])
    assert np.abs(low - np.linspace(0, counts[0], len(low) + 1)[1:]).max() <= 1
    again = read_plan(write_plan(preset_kit(analysis), tmp_path / "kit.json"))
    assert again.is_kit and again.prior == preset_kit(analysis).prior


@pytest.mark.slow
def test_people_count_by_their_mean_variance_and_not_by_their_differences():
    cohort = preset_cohort("cervical-cord", False)
    rows = np.loadtxt(ROOT / "tests/data/cohort-tensor.b")
    upright = cohort.rotated(ScannerFrame.of(turned(-6.34)).slice_axes)
    gains = evaluate_table(Scheme.from_rows(rows), upright).improvement
    assert gains.fa.by_change["axon-loss"] == pytest.approx(0.63, abs=0.04)  # the prototype's


def pilot(tilt=0, slices=0):
    prior = Prior.of(turned(tilt)[:3, 2], 10, 1.9e-3, 0.4e-3, 0.1, 800)
    return replace(prior, frame=ScannerFrame.of(turned(slices)))


def test_few_people_are_widened_and_many_are_not():
    def tilts(priors):
        cohort = cohort_of(priors, False)
        assert cohort.radial == pytest.approx(0.4e-3, rel=0.05)
        return np.sqrt(np.mean([angle(p.axis, cohort.axis) ** 2 for p in cohort.people]))

    assert tilts([pilot()]) == pytest.approx(np.hypot(2.3, 6.5), rel=0.05)  # spine-generic's
    assert 0 < tilts([pilot()] * 7) < tilts([pilot()] * 3) < tilts([pilot()])
    assert tilts([pilot()] * 10) == pytest.approx(0, abs=1e-6)
    many = np.random.default_rng(0).normal(0, 8, 200)
    assert tilts([*map(pilot, many)]) == pytest.approx(many.std(), rel=0.1)


def test_a_table_that_follows_the_slices_meets_only_the_tilt_from_them():
    priors = [pilot(tilt, tilt - 3) for tilt in range(-20, 30, 5)]
    cohort = cohort_of(priors, True)
    assert [angle(p.axis, cohort.axis) for p in cohort.people] == pytest.approx([3] * 10, abs=0.01)
    with pytest.raises(DwiplanError, match="across the tract"):
        cohort_of([pilot(80)], True)


@pytest.mark.thorough
def test_a_kit_from_two_muscles_says_that_they_are_few(brief_search):
    muscle = replace(Prior.of([0, 0.3, 1], 15, 2.0e-3, 1.3e-3, 0.05, 500), anatomy="muscle")
    kit = design_study([muscle] * 2, DesignSettings(improve=("fa",), b_value=500))
    assert "few-people" in codes(kit.warnings) and kit.figures.cohort.widened
    assert (kit.settings.detect, kit.settings.hardware.t2) == (("diffusivity",), 32)
    assert angle(kit.figures.cohort.axis_ras, muscle.axis) < 0.01


@pytest.mark.slow
def test_the_short_kit_detects_what_todays_protocol_does():
    kit = preset_kit("aligned", True)
    found = over_cohort(rows_of(kit), by_slices, slices=600).ratios
    least = {key: np.sqrt(ratio * len(CONSENSUS) / len(kit.scheme)) for key, ratio in found.items()}
    assert len(kit.scheme) <= 22 and kit.verdict.kind == "load"
    assert max(least["fa", "axon-loss"], least["fa", "demyelination"]) <= 1.01
    for name, gain in kit.figures.improvement.items():
        assert gain.detectable_change_ratio == pytest.approx(least[name, gain.change], abs=0.04)


@pytest.mark.slow
def test_a_table_that_is_too_short_is_not_offered():
    prior = Prior.of([0, 0, 1], 12, 2e-3, 0.4e-3, 0.12, 800)
    plan = design_table(prior, DesignSettings(analysis="aligned", improve=("fa",), volumes=14))
    gain = plan.figures.improvement.fa
    assert gain.scan_time_ratio < 0.7 and plan.decision[:2] == ("keep", "too-short")
    assert gain.detectable_change_ratio**2 == pytest.approx(
        gain.scan_time_ratio * 35 / 14 / plan.figures.costs.pace, rel=1e-3
    )
    assert "14 volumes" in plan.verdict.reason and "has 35" in plan.verdict.reason


@pytest.mark.thorough
def test_any_analysis_can_be_shortened(brief_search):
    prior = Prior.of([0, 0, 1], 12, 2e-3, 0.3e-3, 0.15, 800)
    plan = design_table(prior, DesignSettings(improve=("fa",), shells=2, shorten=True))
    assert len(plan.scheme) < 30 and plan.figures.improvement.fa.detectable_change_ratio <= 1.01
    with pytest.raises(DwiplanError, match="--improve"):
        design_table(prior, DesignSettings(shorten=True))
