"""Between plan and validation: no plan is lost, and each result names its own."""

import json
import shutil

import numpy as np
import pytest

from dwiplan.pipeline import DesignSettings, plan_scan, read_plan, read_table
from tests.support import Outputs, dwiplan, plan, run_app, write_phantom_run

QUICK = "--n-boot", 200, "--max-voxels", 200
SIEMENS = {"Manufacturer": "Siemens", "PatientPosition": "HFS"}


def scan_with(root, table, prefix="sub-01", label="opt"):
    for run in (1, 2):
        write_phantom_run(root, f"{prefix}_acq-uniform_run-{run}", seed=run)
        write_phantom_run(root, f"{prefix}_acq-{label}_run-{run}", table=table, seed=10 + run)


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    root = tmp_path_factory.mktemp("planned") / "bids"
    write_phantom_run(root, "sub-01_acq-prelim", **SIEMENS)
    outputs = plan(root, root.with_name("out"), "--target", "fa")
    scan_with(root, read_table(outputs.path(".dvs")))
    return root, outputs


@pytest.fixture
def study(planned, tmp_path):
    root = shutil.copytree(planned[0], tmp_path / "bids")
    outputs = Outputs(shutil.copytree(planned[1].folder, tmp_path / "out"))
    return root, outputs, outputs.record("optimized_scheme.json")["PlanID"]


def test_the_api_gives_the_commands_plan_and_its_id_is_everywhere(study):
    root, outputs, name = study
    image = root / "sub-01/dwi/sub-01_acq-prelim_dwi.nii.gz"
    assert plan_scan(image, DesignSettings(target="fa")).id == name
    for path in (outputs.path(".dvs"), outputs.folder / "sub-01.html"):
        assert name in path.read_text()


def test_a_bare_rerun_keeps_the_plan_and_a_new_one_keeps_the_old(study, capsys):
    root, outputs, name = study
    console = outputs.path(".dvs").read_bytes()
    record = run_app(root, outputs.folder, *QUICK).record("_validation.json")
    assert outputs.path(".dvs").read_bytes() == console
    assert (record["PlanID"], record["Target"]) == (name, "fa")
    assert record["Comparison"]["HypervolumeRatio"] == pytest.approx(0.9, abs=0.05)
    assert len(capsys.readouterr().out.partition("\n\n")[2].splitlines()) <= 6

    plan(root, outputs.folder, "--b-value", 1500)
    assert outputs.record("optimized_scheme.json")["BValue"] == 1500
    assert outputs.record("_validation.json")["PlanID"] == name
    assert f"plan {name}, an earlier one" in (outputs.folder / "sub-01.html").read_text()
    kept = outputs.folder / "sub-01/dwi/plans" / name
    assert (kept / "scheme.dvs").read_bytes() == console and read_plan(
        kept / "scheme.dvs"
    ).id == name


def test_a_flag_overrules_the_plans_target(study):
    root, outputs, name = study
    run_app(root, outputs.folder, "--stage", "validate", "--target", "all", *QUICK)
    record = outputs.record("_validation.json")
    assert (record["PlanID"], record["Target"]) == (name, "all")
    assert record["Comparison"]["HypervolumeRatio"] > 1.3


@pytest.mark.thorough
def test_the_plan_is_found_by_its_table_in_any_session(tmp_path):
    """ses-post sorts before ses-pre, and no label marks the optimised runs."""
    root = tmp_path / "bids"
    write_phantom_run(root, "sub-01_ses-pre")
    first = read_plan(plan(root, tmp_path / "out", "--target", "fa").path("_scheme.json"))
    scan_with(root, first.scheme, "sub-01_ses-post", label="b")
    outputs = run_app(root, tmp_path / "out", "--b-value", 800, *QUICK)
    record = outputs.record("_validation.json")
    assert outputs.record("optimized_scheme.json")["PlanID"] != first.id == record["PlanID"]
    assert (record["Target"], record["Comparison"]["Optimized"]) == ("fa", "b")
    assert [check["Matches"] for check in record["TableCheck"]] == [True, True]


def test_a_new_preliminary_scan_leaves_one_current_plan(study, capsys):
    root, outputs, name = study
    for path in root.glob("sub-01/dwi/*acq-prelim*"):
        path.unlink()
    write_phantom_run(root, "sub-01_acq-prelim_run-2", seed=5, **SIEMENS)
    plan(root, outputs.folder, "--target", "fa")
    assert capsys.readouterr().out.count("Load:") == 1
    assert "run-2" in outputs.path(".dvs").name
    assert read_plan(outputs.folder / f"sub-01/dwi/plans/{name}/scheme.json").id == name
    assert dwiplan(root, outputs.folder, "group", "--target", "fa") == 0
    group = json.loads((outputs.folder / "group_prior.json").read_text())
    assert group["AxisRAS"] == pytest.approx(outputs.prior["AxisRAS"], abs=1e-6)


@pytest.mark.thorough
@pytest.mark.usefixtures("brief_search")
def test_a_group_keeps_targets_apart_and_its_table_turns_onto_each_subject(study, capsys):
    root, outputs, _ = study
    write_phantom_run(root, "sub-02", seed=3)
    plan(root, outputs.folder, "--participant-label", "02", "--target", "md", "--b-value", 700)
    assert dwiplan(root, outputs.folder, "group", "--improve", "fa", "--shells", 2) == 0
    group = json.loads((outputs.folder / "group.json").read_text())
    assert group["PredictedTimeVsPresent"] is None and len(group["ByAim"]) == 2
    assert "different b-values" in capsys.readouterr().out

    path = outputs.folder / "group_desc-study_scheme.json"
    plan(root, outputs.folder, "--study-table", path)
    shape, turned = read_plan(path), map(read_plan, outputs.folder.glob("*/dwi/*optimized*.json"))
    assert len(shape.scheme.shells()) == 2

    def about_axis(each):
        cosines = np.abs(each.scheme.directions @ each.prior.axis)
        return np.sort(each.scheme.bvals + cosines)

    assert [about_axis(each) for each in turned] == [pytest.approx(about_axis(shape), abs=1e-4)] * 2
