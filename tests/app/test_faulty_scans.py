"""Whole runs on scans that invite a confident wrong answer."""

import csv
import resource
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from dwiplan.pipeline import (
    CorrectionSettings,
    Hardware,
    ReadSettings,
    RegionSettings,
    Scheme,
    Settings,
    plan_scan,
    read_table,
)
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.models.timing import best_timing
from tests.support import (
    BIN,
    SMALL,
    UNIFORM,
    Outputs,
    angle,
    codes,
    dwiplan,
    dwiplan_scheme,
    plan,
    read_run,
    real_stem,
    run,
    run_app,
    save_image,
    set_forms,
    single_shell,
    turned,
    write_atlas,
    write_phantom_run,
    write_run,
)

VALIDATE = "--stage", "validate", "--n-boot", 100, "--max-voxels", 200
SIEMENS = {"Manufacturer": "Siemens", "PatientPosition": "HFS"}


@pytest.mark.thorough
def test_a_registered_sform_among_stray_files(bids, tmp_path, clean_plan, capsys):
    image, aligned = bids / "sub-01/dwi/sub-01_dwi.nii.gz", turned(15) @ SMALL.affine
    set_forms(image, (SMALL.affine, 1), (aligned, 2))
    for name in ("dwi/sub-01_dwi_ADC", "anat/sub-01_T2w_seg"):
        save_image(bids / f"sub-01/{name}.nii.gz", SMALL.cord_mask(), SMALL.affine)

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (8 * 2**30,) * 2)

    flags = "participant", "--scanner", "siemens", "-v"
    assert dwiplan(bids, tmp_path / "free", *flags) == 0
    assert "BIDS validator finds fault" in capsys.readouterr().out
    limited = run(BIN / "dwiplan", bids, tmp_path / "limited", *flags, preexec_fn=limit)
    assert "BIDS validator" in limited
    outputs = Outputs(tmp_path / "free")
    assert angle(outputs.prior["AxisRAS"], clean_plan.prior["AxisRAS"]) < 0.1
    header = nib.load(outputs.path("tract_mask.nii.gz")).header
    assert (header["qform_code"], header["sform_code"]) == (1, 2)
    assert header.get_sform() == pytest.approx(aligned, abs=1e-4)
    assert outputs.path(".dvs").exists()


@pytest.mark.thorough
def test_a_mirrored_bvec_gives_no_console_file_until_it_is_fixed(data, tmp_path, capsys, browse):
    scan, root = read_run(real_stem("sub-01")), tmp_path / "bids"
    stem = write_run(
        root, "sub-01", scan.data, scan.affine, scan.scheme.bvals, scan.scheme.directions, **SIEMENS
    )
    np.savetxt(stem.with_suffix(".bvec"), np.loadtxt(stem.with_suffix(".bvec")) * [[1], [-1], [1]])
    outputs = plan(root, tmp_path / "out")
    assert outputs.prior["BvecCheck"]["Verdict"] == "disagrees"
    assert not list(outputs.folder.rglob("*.dvs"))
    assert capsys.readouterr().out.count("--fix-bvec i,-j,k") == 1
    assert "Do not use this plan" in browse(outputs.folder / "sub-01.html", []).first_screen
    plan(root, outputs.folder, "--fix-bvec", "i,-j,k")
    assert outputs.prior["BvecCheck"]["Verdict"] == "agrees" and outputs.path(".dvs")
    assert angle(outputs.prior["AxisRAS"], [-0.011, 0.151, 0.988]) < 1


def test_a_small_mask_has_no_say_on_the_bvec(data, tmp_path):
    """A block of the corpus callosum, whose fibres cross its course."""
    image = real_stem("sub-oblique_acq-ortho").with_suffix(".nii.gz")
    block = np.zeros(nib.load(image).shape[:3])
    block[33:39, 26:46, 17:21] = 1
    mask = save_image(tmp_path / "mask.nii", block, nib.load(image).affine)
    brain = Settings(
        region=RegionSettings(anatomy="brain"),
        correction=CorrectionSettings(eddy_correction="none"),
    )
    verdicts = [
        plan_scan(image, replace(brain, read=read), mask=mask).verdict
        for read in (ReadSettings(), ReadSettings(fix_bvec="-i,j,k"))
    ]
    assert [verdict.kind == "do-not-use" for verdict in verdicts] == [False, True]


def test_two_reconstructions_are_one_measurement(tmp_path, capsys):
    values, _ = SMALL.scan(UNIFORM, np.random.default_rng(0))
    for name, gain in (("orig", 1), ("norm", np.linspace(0.98, 1.02, 30)[:, None, None])):
        table = UNIFORM.bvals, UNIFORM.directions
        write_run(tmp_path / "bids", f"sub-01_rec-{name}", gain * values, SMALL.affine, *table)
    record = run_app(tmp_path / "bids", tmp_path / "out", *VALIDATE).record("_validation.json")
    assert "Skipped sub-01_rec-norm_dwi.nii.gz" in capsys.readouterr().out
    assert "no-repeat" in record["WarningCodes"]
    for scheme in record["Schemes"].values():
        assert scheme["Repeats"] == 1
        assert scheme["SD"]["FA"] == pytest.approx(scheme["PredictedSD"]["FA"], rel=0.2)


def test_a_shorter_echo_time_is_not_credited_to_the_table(tmp_path, capsys):
    for seed, (label, snr, echo) in enumerate([("opt", 20, 0.06), ("ref", 15, 0.08)] * 2):
        phantom = replace(SMALL, snr=snr)
        name = f"sub-01_acq-{label}_run-{seed + 1}"
        write_phantom_run(tmp_path / "bids", name, phantom, seed=seed, EchoTime=echo)
    record = run_app(tmp_path / "bids", tmp_path / "out", *VALIDATE).record("_validation.json")
    assert "cannot be compared: they differ in the echo time" in capsys.readouterr().out
    assert record["Comparison"]["ScanTimeRatio"] == pytest.approx(1, abs=0.12)


def test_a_ramp_of_b_and_an_unfitted_shell(tmp_path):
    ramp = Scheme(np.linspace(100, 3000, 60).round(), minimum_energy(60))
    stem = write_phantom_run(
        tmp_path, "sub-01", table=concatenate([UNIFORM[~UNIFORM.weighted], ramp])
    )
    found = plan_scan(stem.with_suffix(".nii.gz"), Settings(read=ReadSettings(max_b=1000)))
    assert (
        "Of b = 100 to 3000, the tensor is fitted to b = 100 to 985 (--max-fit-b)."
        in found.warnings
    )
    assert len(set(found.warnings)) == len(found.warnings)
    # The scan's noise is that of its longest echo time, so a lower b has less.
    signals = [best_timing(b, Hardware()).signal for b in (3000, found.scheme.b_max)]
    assert found.prior.b_value == 3000 and found.scheme.b_max <= 1000
    assert found.figures.table.sigma == pytest.approx(found.prior.sigma * signals[0] / signals[1])


def test_no_shell_is_said_to_be_left_out_when_all_are_fitted(tmp_path):
    table = concatenate([UNIFORM, single_shell(minimum_energy(10), 500)])
    found = plan_scan(write_phantom_run(tmp_path, "sub-01", table=table).with_suffix(".nii.gz"))
    assert "tensor-shells" not in codes(found.warnings)


@pytest.mark.thorough
def test_real_muscle(data, program, tmp_path):
    """Three muscles' axes against MRtrix3's, for the same labels and FA threshold."""
    stem = data / "muscle/sub-01/dwi/sub-01_dwi"
    labels = data / "muscle/derivatives/labels/sub-01/dwi/sub-01_dseg.nii.gz"
    region = RegionSettings(anatomy="muscle", labels=(13, 17, 19), each_label=True)
    settings = Settings(region=region, correction=CorrectionSettings(eddy_correction="none"))
    ours = plan_scan(f"{stem}.nii.gz", settings, mask=labels)
    assert not ours.frame.doubts

    table = "-fslgrad", f"{stem}.bvec", f"{stem}.bval"
    run(program("dwi2tensor"), "-quiet", f"{stem}.nii.gz", tmp_path / "dt.nii", *table)
    run("tensor2metric", "-quiet", tmp_path / "dt.nii", "-vector", tmp_path / "v.nii")
    for label, tract in zip(region.labels, ours.prior.tracts.values(), strict=True):
        vectors = nib.load(tmp_path / "v.nii").get_fdata()[nib.load(labels).get_fdata() == label]
        fa = np.linalg.norm(vectors, axis=1)
        fibres = vectors[fa > 0.1] / fa[fa > 0.1, None]
        assert angle(tract.axis, np.linalg.eigh(fibres.T @ fibres)[1][:, -1]) < 3


@pytest.mark.thorough
def test_muscle_subsets_keep_their_shells(data, tmp_path):
    flags = "--anatomy", "muscle", "-d", data / "muscle/derivatives/labels", "--roi-label", 19
    outputs = run_app(data / "muscle", tmp_path, *flags, *VALIDATE, "--eddy-correction", "none")
    found = outputs.record("_validation.json")["Retrospective"]
    first, second = (
        sorted(row[3] for row in each["TableRAS"]) for each in found["Schemes"].values()
    )
    shells = (
        np.histogram(each, [0, 51, 150, 300, 500, 700])[0].tolist() for each in (first, second)
    )
    assert next(shells) == next(shells)
    assert found["Comparison"]["PredictedHypervolumeRatio"] == pytest.approx(0.95, abs=0.05)
    assert found["Comparison"]["HypervolumeRatio"] > 0.8


def test_levels_of_a_single_scan_from_a_label_folder(bids, tmp_path, browse):
    cord = SMALL.cord_mask()
    weights = [cord * share for share in (0.7, 0.3)]
    write_atlas(tmp_path / "sct/sub-01/dwi", weights, cord * [5, 5, 4, 3, 3, 2], SMALL.affine)
    outputs = run_app(bids, tmp_path / "out", *VALIDATE, "-d", tmp_path / "sct", "--levels", 2, 5)
    rows = list(
        csv.DictReader(outputs.path("_precision.tsv").read_text().splitlines(), delimiter="\t")
    )
    assert (
        " ".join(rows[0])
        == "scheme region level quantity voxels mean sd sd_thermal detectable_change"
    )
    assert {row["level"] for row in rows} == {"all", "C2", "C3", "C4", "C5", "C2-C5"}
    assert {row["region"] for row in rows} == {"whole", "tract 0", "tract 1", "white matter"}
    assert "one pass" in str(outputs.record("_precision.json")["Methods"])
    assert "can detect a change of" in browse(outputs.folder / "sub-01.html", []).first_screen


@pytest.mark.parametrize("mirrored", [False, True])
def test_verify_reads_a_scan_as_the_plans_own_was_read(mirrored, tmp_path, capsys):
    """This scanner reports its references at b = 60, and may mirror every direction."""

    def scanned(root, table):
        values, _ = SMALL.scan(table, np.random.default_rng(0))
        directions = np.where(table.weighted[:, None], table.directions, [1, 0, 0])
        stem = write_run(
            root, "sub-01", values, SMALL.affine, np.maximum(table.bvals, 60), directions
        )
        bvec = stem.with_suffix(".bvec")
        np.savetxt(bvec, np.loadtxt(bvec) * [[1], [-1 if mirrored else 1], [1]])
        return stem.with_suffix(".nii.gz")

    scanned(tmp_path / "bids", UNIFORM)
    flags = "--b0-threshold", 70, *["--fix-bvec", "i,-j,k"] * mirrored
    table = plan(tmp_path / "bids", tmp_path / "out", *flags).path("_scheme.b")
    acquired = scanned(tmp_path / "later", read_table(table))
    capsys.readouterr()
    assert dwiplan_scheme("verify", table, acquired) == 0
    assert "--b0-threshold 70, as the plan's scan was" in "".join(capsys.readouterr())
    assert dwiplan_scheme("verify", table, acquired, "--b0-threshold", 50) == 65
