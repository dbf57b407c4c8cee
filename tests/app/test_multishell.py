"""Whole runs for kurtosis, and for several tracts."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel

from dwiplan.pipeline import read_plan, read_table, write_prior
from tests.pipeline.design.test_kurtosis import PRESENT
from tests.pipeline.design.test_tracts import two_tracts
from tests.support import (
    ROOT,
    SMALL,
    UNIFORM,
    angle,
    dwiplan,
    dwiplan_scheme,
    plan,
    refusal,
    rows_of,
    run_app,
    save_image,
    write_phantom_run,
    write_run,
)

QUICK = "--n-boot", 50, "--max-voxels", 200


def twoshell_flags(data, *labels):
    mask = data / "multishell/derivatives/roi/sub-twoshell/dwi/sub-twoshell_dseg.nii.gz"
    who = "--participant-label", "twoshell", "--anatomy", "brain"
    return *who, "--roi-mask", mask, "--roi-label", *labels


def test_a_real_slab_gets_regional_kurtosis_and_subject_counts(data, tmp_path):
    flags = *twoshell_flags(data, 1), "--analysis", "kurtosis", "--stage", "validate", *QUICK
    outputs = run_app(data / "multishell", tmp_path, *flags)
    rows = {r["quantity"]: r for r in rows_of(outputs.path("_precision.tsv"))}
    assert list(rows) == ["fa", "md", "axial", "radial", "mk", "ak", "rk"]
    assert 0.7 < float(rows["mk"]["mean"]) < 1.3 < float(rows["rk"]["mean"])
    mean_kurtosis = nib.load(outputs.path("param-mk_desc-validation_dwimap.nii.gz")).get_fdata()
    assert mean_kurtosis[mean_kurtosis != 0].mean() == pytest.approx(
        float(rows["mk"]["mean"]), 0.02
    )
    assert dwiplan(data / "multishell", tmp_path, "group") == 0
    assert "rk" in {row["quantity"] for row in rows_of(tmp_path / "group_power.tsv")}


@pytest.mark.thorough
def test_one_shell_plans_a_kurtosis_table_whose_gain_is_then_measured(
    brief_search, tmp_path, capsys
):
    root, phantom = tmp_path / "bids", replace(SMALL, tissue="white-matter", snr=30)
    write_phantom_run(root, "sub-01_acq-prelim", phantom, Manufacturer="Siemens")
    flags = "participant", "--stage", "plan", "--skip-bids-validation", "--analysis", "kurtosis"
    assert dwiplan(root, tmp_path / "out", *flags) == 65
    assert "--present" in capsys.readouterr().err
    present = "--present", ROOT / "tests/data/kurtosis-standard.b"
    outputs = plan(root, tmp_path / "out", "--analysis", "kurtosis", *present)
    assert "designing" in capsys.readouterr().out
    table = read_table(outputs.path(".dvs"))
    assert (len(table), len(table.shells()), table.top_b) == (65, 3, 2000)
    for run in (1, 2, 3):
        write_phantom_run(root, f"sub-01_acq-usual_run-{run}", phantom, PRESENT, run)
        write_phantom_run(root, f"sub-01_acq-opt_run-{run}", phantom, table, 10 + run)
    record = run_app(root, outputs.folder, "--stage", "validate", *QUICK).record("_validation.json")
    for name in ("FA", "MD", "RadialDiffusivity"):
        gain = record["Improvement"][name]
        assert (
            0.8 > gain["ScanTimeRatio"] == pytest.approx(gain["PredictedScanTimeRatio"], abs=0.15)
        )
    assert record["Improvement"]["AxialKurtosis"]["Measurable"] is False
    assert "ak" in record["Unmeasurable"]["usual"]


@pytest.mark.thorough
def test_each_label_is_a_tract_in_the_plan_and_in_a_study(data, tmp_path):
    flags = *twoshell_flags(data, 1, 2), "--each-label"
    outputs = plan(data / "multishell", tmp_path, *flags, "--target", "fa")
    first = read_plan(outputs.path("optimized_scheme.json"))
    one, other = first.prior.tracts.values()
    assert angle(one.axis, other.axis) > 70 and max(one.cone_angle, other.cone_angle) < 35
    stored = outputs.record("optimized_scheme.json")
    ratios = [each["Improvement"]["FA"]["ScanTimeRatio"] for each in stored["Tracts"].values()]
    assert stored["Improvement"]["FA"]["ScanTimeRatio"] == max(ratios)
    assert all(name in (tmp_path / "sub-twoshell.html").read_text() for name in stored["Tracts"])
    assert dwiplan(data / "multishell", tmp_path, "group", "--target", "fa", "--b-value", 900) == 0
    study = shutil.copy(tmp_path / "group_desc-study_scheme.json", tmp_path / "study.json")
    plan(data / "multishell", tmp_path, *flags, "--study-table", study)
    turned = read_plan(outputs.path("optimized_scheme.json"))
    assert turned.figures.study_plan_id == read_plan(study).id
    assert list(turned.figures.tracts) == list(stored["Tracts"])


def test_several_priors_are_several_tracts(tmp_path, capsys):
    paths = [write_prior(t, tmp_path / f"{n}_prior.json") for n, t in two_tracts(40).tracts.items()]
    table, result = ROOT / "tests/data/consensus.b", tmp_path / "result.json"
    assert dwiplan_scheme("evaluate", "--json", result, "--prior", *paths, table) == 0
    assert list(json.loads(result.read_text())["Tracts"]) == ["left", "right"]
    assert "In right (axis" in capsys.readouterr().out
    code = dwiplan_scheme("design", "--prior", *paths, "--axis", 0, 0, 1)
    assert "leave out --axis" in refusal(capsys, code, 64)
    assert "TABLE" in refusal(capsys, dwiplan_scheme("evaluate", "--prior", paths[0]), 64)


@pytest.mark.parametrize("slices", [1, 2])
def test_a_thin_slab_is_corrected_in_its_plane(slices, tmp_path):
    values, cord = SMALL.scan(UNIFORM, np.random.default_rng(0))[0], SMALL.cord_mask()[..., :slices]
    slab = values[:, :, :slices]
    write_run(tmp_path / "bids", "sub-01", slab, SMALL.affine, UNIFORM.bvals, UNIFORM.directions)
    mask = save_image(tmp_path / "mask.nii.gz", cord, SMALL.affine)
    flags = "--eddy-correction", "affine", "--roi-mask", mask
    outputs = plan(tmp_path / "bids", tmp_path / "out", *flags)
    assert np.isfinite(nib.load(outputs.path("corrected_dwi.nii.gz")).get_fdata()[cord > 0]).all()
    assert outputs.prior["AxialDiffusivity"] == pytest.approx(SMALL.truth().axial_diffusivity, 0.07)


def test_a_real_slab_gets_free_water_as_dipy_fits_it(data, tmp_path):
    flags = *twoshell_flags(data, 2), "--analysis", "free-water", "--stage", "validate", *QUICK
    outputs = run_app(
        data / "multishell", tmp_path, *flags, "--eddy-correction", "none", "--keep-outliers"
    )
    rows = {r["quantity"]: r for r in rows_of(outputs.path("_precision.tsv"))}
    water = nib.load(outputs.path("free-water_param-fw_desc-validation_dwimap.nii.gz")).get_fdata()
    stem, some = (
        data / "multishell/sub-twoshell/dwi/sub-twoshell_dwi",
        tuple(np.argwhere(water > 0)[:100].T),
    )
    table = gradient_table(np.loadtxt(f"{stem}.bval"), bvecs=np.loadtxt(f"{stem}.bvec").T)
    theirs = FreeWaterTensorModel(table).fit(nib.load(f"{stem}.nii.gz").get_fdata()[some]).f
    assert np.median(np.abs(water[some] - theirs)) < 0.002
    assert 0 < float(rows["fw"]["sd"]) < 0.1 * float(rows["fw"]["mean"])
