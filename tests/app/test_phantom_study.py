"""The whole chain on the phantom: plan, scan with the plan, validate, and summarise."""

import csv
import json
import shlex
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from dwiplan.bids_app.cli import phantom
from dwiplan.bids_app.reading.validator import validator_command
from tests.pictures import PLANNED_SCAN, drawing
from tests.support import Outputs, angle, dwiplan, dwiplan_scheme, plan, run_app

QUICK = ("--n-boot", 100, "--max-voxels", 100)


@pytest.fixture(scope="module")
@drawing()
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study") / "bids"
    assert phantom.main([str(root), "--repeats", "0"]) == 0
    outputs = plan(root, root.with_name("out"), "--scanner", "siemens", "ge", "philips")
    assert phantom.main([str(root), "--repeats", "4", "--table", str(outputs.path(".dvs"))]) == 0
    run_app(root, outputs.folder, "--stage", "validate", "--n-boot", 500, "--nprocs", 2)
    assert dwiplan(root, outputs.folder, "group") == 0
    return root, outputs


@pytest.fixture
def two_runs(study, tmp_path):
    """A copy with two runs of each table."""
    root = shutil.copytree(study[0], tmp_path / "bids", ignore=shutil.ignore_patterns("*run-[34]*"))
    return root, Outputs(shutil.copytree(study[1].folder, tmp_path / "out"))


def test_the_prior_is_the_truth(study):
    truth, prior = (
        json.loads((study[0] / "derivatives/truth/truth.json").read_text()),
        study[1].prior,
    )
    assert angle(prior["AxisRAS"], truth["AxisRAS"]) < 1
    for key in ("AxialDiffusivity", "RadialDiffusivity", "Sigma"):
        assert prior[key] == pytest.approx(truth[key], rel=0.05)
    assert prior["ConeAngleWithoutNoise"] == pytest.approx(truth["ConeAngle"], abs=1)
    assert prior["ConeAngleCI"][0] < prior["ConeAngle"] < prior["ConeAngleCI"][1]
    assert prior["VoxelCount"] == nib.load(study[1].path("tract_mask.nii.gz")).get_fdata().sum()


def test_the_measured_ratio_is_the_predicted_one(study):
    record = study[1].record("_validation.json")
    comparison = record["Comparison"]
    assert (comparison["Optimized"], comparison["Reference"]) == ("opt", "uniform")
    low, high = comparison["HypervolumeRatioCI"]
    assert low < comparison["PredictedHypervolumeRatio"] < high < 1
    assert [scheme["Repeats"] for scheme in record["Schemes"].values()] == [4, 4]
    assert record["ConeCheck"]["StayedInside"] and not record["Warnings"]


@pytest.mark.parametrize("ending", [".dvs", ".dat", ".txt", "_scheme.bvec", "_scheme.b"])
def test_every_file_holds_the_table_that_was_acquired(study, ending):
    assert (
        dwiplan_scheme(
            "verify", study[1].path(ending), study[0] / "sub-01/dwi/sub-01_acq-opt_run-1_dwi.nii.gz"
        )
        == 0
    )


def test_tractograms_run_the_length_of_the_cord(study):
    lines = nib.streamlines.load(
        study[1].path("acq-opt_run-1_desc-validation_tractography.tck")
    ).streamlines
    assert np.median([np.linalg.norm(line[-1] - line[0]) for line in lines]) == pytest.approx(
        60, abs=2
    )
    assert (
        len(lines)
        == study[1].record("_validation.json")["Tracking"]["Schemes"]["opt"]["FibreCount"][
            "Values"
        ][0]
    )


def test_the_validator_finds_no_error(study):
    for folder in (study[0], study[0] / "derivatives/truth", study[1].folder):
        report = json.loads(subprocess.run(validator_command(folder), capture_output=True).stdout)
        assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


def test_pybids_queries_the_outputs(study):
    from bids import BIDSLayout

    layout = BIDSLayout(study[1].folder, validate=False, is_derivative=True)
    (mask,) = layout.get(subject="01", desc="tract", suffix="mask", extension=".nii.gz")
    assert mask.get_metadata()["Sources"] == ["bids:raw:sub-01/dwi/sub-01_acq-prelim_dwi.nii.gz"]
    assert len(layout.get(suffix="dwimap", extension=".nii.gz")) == 2 * 6 + 4, (
        "the plan's two models, and validation's"
    )


def test_the_population_prior_can_be_designed_for(study, tmp_path):
    folder = study[1].folder
    assert (
        dwiplan_scheme("design", "--prior", folder / "group_prior.json", "-o", tmp_path / "t.b")
        == 0
    )
    assert np.loadtxt(tmp_path / "t.b") == pytest.approx(study[1].table, abs=1e-4)
    (row,) = csv.DictReader((folder / "group.tsv").read_text().splitlines(), delimiter="\t")
    assert float(row["hypervolume_ratio"]) == pytest.approx(
        study[1].record("_validation.json")["Comparison"]["HypervolumeRatio"], rel=1e-5
    )


@pytest.mark.thorough
def test_the_plan_is_recognised_under_any_label_sign_and_order(two_runs):
    root, outputs = two_runs
    order = np.random.default_rng(0).permutation(35)
    for path in list(root.glob("sub-01/dwi/*acq-opt*")):
        path = path.rename(path.with_name(path.name.replace("acq-opt", "acq-z")))
        if path.suffix in (".bval", ".bvec"):
            np.savetxt(
                path,
                np.loadtxt(path, ndmin=2)[:, order] * (-1 if path.suffix == ".bvec" else 1),
                "%.3f",
            )
        elif path.suffix == ".gz":
            image = nib.load(path)
            nib.save(nib.Nifti1Image(image.get_fdata()[..., order], image.affine), path)
    record = run_app(
        root, outputs.folder, "--stage", "validate", *QUICK, "--voxel-selection", "intersection"
    ).record("_validation.json")
    assert record["Comparison"]["Optimized"] == "z"
    assert all(check["Matches"] for check in record["TableCheck"])
    assert not list(outputs.folder.rglob("*acq-opt*")), "results of the earlier validation must go"


@pytest.mark.thorough
def test_a_mirrored_table_and_a_missed_cone_are_named(two_runs, tmp_path):
    root, outputs = two_runs
    np.savetxt(tmp_path / "mirrored.b", outputs.table * [1, -1, 1, 1])
    assert (
        phantom.main(
            [str(root), "--repeats", "2", "--tilt", "-10", "--table", str(tmp_path / "mirrored.b")]
        )
        == 0
    )
    warnings = " ".join(
        run_app(root, outputs.folder, "--stage", "validate", *QUICK).record("_validation.json")[
            "Warnings"
        ]
    )
    assert "anterior-posterior (y) axis is mirrored" in warnings
    assert "stayed inside the planned cone" in warnings


@pytest.mark.thorough
def test_planning_again_keeps_the_table_that_was_scanned(two_runs):
    root, outputs = two_runs
    scanned = outputs.record("optimized_scheme.json")["TableRAS"]
    run_app(root, outputs.folder, "--target", "fa", *QUICK)
    assert (
        outputs.record("scanned_scheme.json")["TableRAS"]
        == scanned
        != outputs.record("optimized_scheme.json")["TableRAS"]
    )
    assert all(check["Matches"] for check in outputs.record("_validation.json")["TableCheck"])
    name = outputs.record("optimized_scheme.json")["PlanID"]
    assert name in outputs.path(".dat").read_text(), "no scanner file of the old table may stay"


def test_one_scan_gives_a_wild_bootstrap_and_a_retrospective_gain(clean_run, tmp_path):
    record = run_app(
        clean_run,
        tmp_path / "out",
        *shlex.split("--stage validate --n-boot 200 --target orientation"),
    ).record("_validation.json")
    assert record["Schemes"]["unlabelled"]["Method"] == "wild bootstrap"
    assert "Comparison" not in record
    comparison = record["Retrospective"]["Comparison"]
    assert comparison["HypervolumeRatioCI"][1] < 1
    assert comparison["HypervolumeRatio"] == pytest.approx(
        comparison["PredictedHypervolumeRatio"], rel=0.1
    )


def test_the_phantom_never_writes_into_other_data(bids, capsys):
    assert phantom.main([str(bids)]) == 64
    assert "not a phantom study" in capsys.readouterr().err


def test_reports_in_chromium(study, browse):
    voxels = "Hypervolume in each voxel", "Deviation of each parameter", "Tracts"
    page = browse(study[1].folder / "sub-01.html", [*PLANNED_SCAN, *voxels])
    # A table by the bound loses in FA when DIPY fits it, and both the plan and the scans say so.
    assert "The new table did worse" in page.first_screen
    assert "Keep your protocol" in page.first_screen
    group = browse(study[1].folder / "group.html", ["By group", "Quality measures", "Each session"])
    assert "too few" in group.first_screen and "published spreads" in group.first_screen
