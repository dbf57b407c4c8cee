"""--improve in white matter, evaluated by DIPY in code that shares nothing with the optimiser."""

import re
from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import (
    CorrectionSettings,
    DesignSettings,
    DwiplanError,
    Hardware,
    Prior,
    RegionSettings,
    Scheme,
    Settings,
    design_table,
    evaluate_table,
    plan_scan,
    read_prior,
    uniform_table,
    write_prior,
)
from tests.dipy_reference import (
    WHITE_MATTER,
    against_in_white_matter,
    noise_free_diffusivities,
    quick_tensor_values,
    quickly_against,
    white_matter_like,
)
from tests.real_voxels import on_real_voxels, real_diffusivities
from tests.sharing import shared
from tests.support import ROOT

CONSENSUS = np.loadtxt(ROOT / "tests/data/consensus.b")
PRESENT, SCENE = Scheme.from_rows(CONSENSUS), ([0, 0, 1], 15, 0.157)
USUAL = "axon-loss", "demyelination", "axonal-injury"


def reference_prior():
    return Prior.of([0, 0, 1], 15, *noise_free_diffusivities(WHITE_MATTER, CONSENSUS), 0.157, 800)


@shared
def designed(**choices):
    return design_table(reference_prior(), DesignSettings(**choices), present=PRESENT)


def by_dipy(plan, tissue=WHITE_MATTER, count=100_000):
    return quickly_against(plan.scheme.rows(), CONSENSUS, tissue, *SCENE, count=count)


def stated(figures, name, change):
    gain = figures.improvement[name]
    return gain.by_change[change] if change else gain.scan_time_ratio


def assert_guarded_and_true(plan, found):
    for (name, change), ratio in found.ratios.items():
        assert stated(plan.figures, name, change) == pytest.approx(ratio, rel=0.05), (name, change)
        if change in (*plan.settings.detect, None):
            assert ratio <= (1.25 if change else 1.5), (name, change)
    for name, shift in found.shifts.items():
        assert plan.figures.improvement[name].shift == pytest.approx(shift, abs=0.01)
    assert found.extra_bias <= 0.03 and plan.verdict.kind == "load"


@pytest.mark.parametrize(
    ("name", "expected"),
    [("tissue-fa", [0.55, 0.66, 1.04, 1.21]), ("tissue-fa-axon-loss", [0.44, 0.68, 1.47, 2.05])],
)
def test_a_separate_programs_figures(name, expected):
    table = Scheme.from_rows(np.loadtxt(ROOT / f"tests/data/{name}.b"))
    gains = evaluate_table(table, reference_prior(), present=PRESENT).improvement
    ratios = [
        *(gains["fa"].by_change[c] for c in ("axon-loss", "demyelination", "oedema")),
        gains["md"].by_change["demyelination"],
    ]
    assert ratios == pytest.approx(expected, rel=0.06)
    assert gains["fa"].scan_time_ratio == ratios[1] and gains["fa"].change == "demyelination"
    assert list(gains["axial"].by_change) == ["axonal-injury", "diffusivity"]


@pytest.mark.slow
def test_fa_with_two_shells():
    plan = designed(improve=("fa",), shells=2)
    found = against_in_white_matter(
        plan.scheme.rows(), CONSENSUS, WHITE_MATTER, *SCENE, count=60_000
    )
    assert_guarded_and_true(plan, found)
    assert found.ratios["fa", "axon-loss"] <= 0.58 and found.ratios["fa", "demyelination"] <= 0.69
    assert re.search(
        r"axon loss in 5\d % and demyelination in 6\d % .* oedema", plan.verdict.reason
    )


@pytest.mark.thorough
def test_only_what_is_looked_for_is_constrained():
    plan = designed(improve=("fa",), shells=2, detect=("axon-loss",))
    found = by_dipy(plan)
    assert_guarded_and_true(plan, found)
    assert found.ratios["fa", "axon-loss"] <= 0.5  # 0.44 without the constraint on bias
    assert (
        found.ratios["md", "demyelination"] > 1.25 and not plan.figures.improvement["md"].detected
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("shells", "most"), [(1, 0.93), (2, 0.88)])
def test_all_four_quantities(shells, most):
    plan = designed(improve=(), shells=shells)
    found = by_dipy(plan)
    assert_guarded_and_true(plan, found)
    assert max(ratio for (_, change), ratio in found.ratios.items() if change in USUAL) <= most


@pytest.mark.thorough
def test_the_shift_can_be_limited():
    plan = designed(improve=("fa",), shells=2, max_shift=5)
    assert max(map(abs, by_dipy(plan, count=30_000).shifts.values())) <= 0.05
    assert abs(designed(improve=("fa",), shells=2).figures.improvement["radial"].shift) > 0.1


@pytest.mark.thorough
def test_a_bias_that_can_swing_to_either_side_does_not_stop_the_gain():
    """In a noisy nerve, noise raises FA and the noise floor lowers it."""
    prior = Prior.of([0, 0, 1], 10, 1.9e-3, 0.7e-3, 0.2, 800)
    settings = DesignSettings(improve=("fa",), shells=2, hardware=Hardware(t2=60))
    rows = design_table(prior, settings, present=PRESENT).scheme.rows()
    tissue = white_matter_like(prior.axial, prior.radial, 0.55, CONSENSUS)
    found = quickly_against(rows, CONSENSUS, tissue, [0, 0, 1], 10, 0.2, t2=0.06)
    assert max(found.ratios["fa", change] for change in USUAL[:2]) <= 0.96
    assert found.extra_bias <= 0.03


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.35, 0.7])
def test_the_stated_range_holds_other_axon_shares(share):
    plan = designed(improve=("fa",), shells=2)
    found = by_dipy(
        plan, white_matter_like(plan.prior.axial, plan.prior.radial, share, CONSENSUS), 40_000
    )
    for (name, change), ratio in found.ratios.items():
        gain = plan.figures.improvement[name]
        low, high = gain.range_by_change[change] if change else gain.scan_time_ratio_range
        assert low <= ratio <= high, (name, change)


@shared
def real_prior(data, share=True):
    """The real voxels' diffusivities at b = 1000, with the intra-axonal fraction as measured."""
    diffusivities = real_diffusivities(data, uniform_table().rows())
    settings = Settings(
        region=RegionSettings(anatomy="brain", labels=(1,)),
        correction=CorrectionSettings(eddy_correction="none"),
    )
    scan, mask = (
        next(data.glob(f"multishell/{part}sub-grid/dwi/*.nii*"))
        for part in ("", "derivatives/roi/")
    )
    measured = plan_scan(scan, settings, mask=mask).prior.axon_share if share else None
    return replace(Prior.of([0, 0, 1], 15, *diffusivities, 0.05, 1000), axon_share=measured)


@pytest.mark.slow
def test_the_real_voxels_give_a_separate_programs_figures(data):
    ratios, _ = on_real_voxels(
        data,
        np.loadtxt(ROOT / "tests/data/tissue-fa.b"),
        CONSENSUS,
        0.1,
        values=quick_tensor_values,
    )
    assert list(ratios.values()) == pytest.approx([0.63, 1.01, 1.03, 0.68], abs=0.04)


@pytest.mark.thorough
def test_on_real_voxels(data):
    present = uniform_table()
    plan = design_table(
        real_prior(data), DesignSettings(improve=("fa",), shells=2), present=present
    )
    ratios, _ = on_real_voxels(
        data, plan.scheme.rows(), present.rows(), 0.05, values=quick_tensor_values
    )
    assert ratios["fa"] <= 0.72 and max(ratios.values()) <= 1.3
    for name, ratio in ratios.items():
        assert plan.figures.improvement[name].scan_time_ratio >= ratio - 0.12, name


def test_muscle_is_evaluated_as_a_tensor_unless_asked(tmp_path):
    muscle = replace(Prior.of([0, 0, 1], 20, 2.05e-3, 1.41e-3, 0.04, 500), anatomy="muscle")
    muscle, table = read_prior(write_prior(muscle, tmp_path / "p.json")), uniform_table(28, 500, 7)
    assert list(evaluate_table(table, muscle).improvement["fa"].by_change) == ["diffusivity"]
    asked = evaluate_table(table, muscle, DesignSettings(detect=("oedema",)))
    assert asked.improvement["fa"].change == "oedema"


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"improve": ("axial",), "detect": ("axon-loss",)}, "hardly moves with axon loss"),
        ({"detect": ("tumour",)}, "choose from"),
        ({"detect": ()}, "at least one"),
        ({"max_shift": 5}, "only --improve"),
    ],
)
def test_contradictions(choices, words):
    with pytest.raises(DwiplanError, match=words):
        DesignSettings(**choices)


def test_a_bare_improve_names_what_the_changes_move():
    assert DesignSettings(improve=(), detect=("axon-loss",)).named == ("fa", "radial")
