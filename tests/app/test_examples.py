"""The examples, run as their docstrings say."""

import json
import subprocess
import sys

import pytest

from dwiplan.pipeline import read_plan, read_table
from tests.support import CORDS, ROOT, SMALL, angle, real_stem, run, write_phantom_run


def test_a_real_cord_in_five_lines(data, tmp_path):
    scan, table = real_stem("sub-01").with_suffix(".nii.gz"), tmp_path / "table.dvs"
    assert "Load this file" in run(sys.executable, ROOT / "examples/plan_in_python.py", scan, table)
    scheme = read_table(table)
    low, high = (angle(scheme.directions[shell], CORDS["sub-01"][0]) for shell in scheme.shells())
    assert low.mean() + 20 < high.mean(), "low b belongs along the fibre, and high b across it"


@pytest.mark.thorough
def test_a_workflow_of_single_interfaces(clean_run, tmp_path):
    scan = clean_run / "sub-01/dwi/sub-01_dwi.nii.gz"
    run(sys.executable, ROOT / "examples/single_interfaces.py", tmp_path / "w", tmp_path, scan)
    for fit in ("dipy", "fsl"):
        plan = read_plan(tmp_path / f"_fit_with_{fit}/desc-optimized_scheme.dvs")
        assert (
            plan.settings.fit_with == fit and plan.figures.improvement["fa"].scan_time_ratio < 0.9
        )
        assert angle(plan.prior.axis, SMALL.truth().axis_ras) < 1


@pytest.mark.thorough
def test_the_embedding_example(tmp_path):
    runs = [
        write_phantom_run(tmp_path, f"sub-01_acq-a_run-{n}", seed=n).with_suffix(".nii.gz")
        for n in range(3)
    ]
    subprocess.run(
        [sys.executable, ROOT / "examples/embed.py", tmp_path / "work", tmp_path / "out", *runs],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    assert (
        angle(
            json.loads((tmp_path / "out/prior.json").read_text())["AxisRAS"], SMALL.truth().axis_ras
        )
        < 1
    )
    scheme = json.loads((tmp_path / "out/validation.json").read_text())["Schemes"]["a"]
    assert (scheme["Repeats"], scheme["SD"]["Angle"]) == (
        2,
        pytest.approx(scheme["PredictedSD"]["Angle"], rel=0.2),
    )


@pytest.mark.thorough
def test_a_low_shell_helps_the_free_water_model():
    """Free water has all but vanished by b = 700, so that protocol can hardly see it."""
    lines = run(sys.executable, ROOT / "examples/own_fit.py").splitlines()
    (line,) = (line for line in lines if line.startswith("fw: "))
    assert "for oedema" in line and int(line.split()[1]) < 80
