"""--detect through the commands, on a phantom that is not the tissue that design assumes."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from dwiplan.bids_app.cli import phantom
from dwiplan.pipeline import read_plan, uniform_table
from dwiplan.pipeline.gradients.scheme import concatenate
from tests.dipy_reference import quickly_against
from tests.support import SMALL, dwiplan, plan, run_app, write_phantom_run

pytestmark = pytest.mark.thorough

FLAGS = "--improve", "fa", "--shells", 2, "--detect", "axon-loss", "oedema"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("white") / "bids"
    options = "--tissue white-matter --b-value 800 --snr 12 --repeats 0 --shape 40 32 8"
    assert phantom.main([str(root), *options.split()]) == 0
    outputs = plan(root, root.with_name("out"), *FLAGS)
    assert phantom.main([str(root), "--repeats", "3", "--table", str(outputs.path(".dvs"))]) == 0
    return root, run_app(root, outputs.folder, "--n-boot", 50)


def test_the_plan_states_each_change(study):
    root, outputs = study
    truth = json.loads((root / "derivatives/truth/truth.json").read_text())
    for key in ("AxialDiffusivity", "RadialDiffusivity"):
        assert outputs.prior[key] == pytest.approx(truth[key], rel=0.08)
    record = outputs.record("optimized_scheme.json")
    fa = record["Improvement"]["FA"]
    assert list(fa["ByChange"]) == ["AxonLoss", "Demyelination", "Oedema", "Diffusivity"]
    assert fa["ScanTimeRatio"] == max(fa["ByChange"]["AxonLoss"], fa["ByChange"]["Oedema"]) < 0.95
    assert record["LastCheck"]["WhiteMatter"]["AxonShare"] != truth["AxonShare"]


def test_validation_follows_the_plans_changes(study):
    record, outputs = study[1].record("_validation.json"), study[1]
    assert record["Detect"] == ["axon-loss", "oedema"]
    true_tissue, present = [0.65, 2.1, 1.7, 0.7, 25, 0.05], np.array(outputs.prior["Protocol"])
    found = quickly_against(
        outputs.table, present, true_tissue, outputs.prior["AxisRAS"], 8, 1 / 12
    )
    for key, change in (("AxonLoss", "axon-loss"), ("Oedema", "oedema")):
        measured = record["Improvement"]["FA"]["ByChange"][key]
        assert measured == pytest.approx(found.ratios["fa", change], abs=0.08)


def test_the_first_screen_and_the_group(study, browse, tmp_path):
    root, outputs = study
    screen = browse(outputs.folder / "sub-01.html", []).first_screen
    assert all(words in screen for words in ("Axon loss", "Demyelination*", "Oedema", "to detect"))
    folder = shutil.copytree(outputs.folder, tmp_path / "out")
    assert dwiplan(root, folder, "group") == 0
    assert read_plan(folder / "group_desc-study_scheme.json").settings.detect == (
        "axon-loss",
        "oedema",
    )


def test_a_high_shell_gives_the_axon_share_and_stays_out_of_the_tensor(tmp_path):
    table = concatenate([uniform_table(), uniform_table(30, 2200, 1)])
    write_phantom_run(tmp_path / "bids", "sub-01", replace(SMALL, tissue="white-matter"), table)
    outputs = plan(tmp_path / "bids", tmp_path / "out")
    assert outputs.prior["AxonShare"] == pytest.approx(0.65, abs=0.06)
    assert outputs.prior["Correction"]["ShellsUsed"] == [1000]
    assert outputs.record("_scheme.json")["LastCheck"]["WhiteMatter"]["AxonShareMeasured"]
