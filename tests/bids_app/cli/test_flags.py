"""Each flag is obeyed or refused, on every platform."""

import argparse
import os
import subprocess
import sys

import numpy as np
import pytest

from dwiplan.bids_app.options import gigabytes
from dwiplan.bids_app.running.execution import Plugin, _yield_to_user
from dwiplan.pipeline import DesignSettings, read_table
from dwiplan.pipeline.evaluation.bound.cases import some_of, tissue_cases
from dwiplan.pipeline.models.base import fractional_anisotropy
from dwiplan.workflows import init_plan_wf
from tests.support import ROOT, dwiplan, dwiplan_scheme, refusal, run
from tests.tissues import cone_prior


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dwiplan_scheme("uniform", "-o", "t.b") == 0


@pytest.mark.parametrize(
    "flags",
    [
        ["--roi-label", 3],
        ["--shells", 2],
        ["--improve", "--target", "fa"],
        ["--b-range", 500, 900],
        ["--study-table", "t.b", "--directions", 12],
        ["--study-table", "t.b"],
        ["--levels", 2, 5],
        ["--te-cost", "off", "--t2", 50],
    ],
)
def test_idle_flags_of_the_app(clean_run, capsys, flags):
    code = dwiplan(clean_run, "out", "participant", "--skip-bids-validation", *flags)
    assert "--" in refusal(capsys, code, 64)


@pytest.mark.parametrize(
    "words",
    [
        ["convert", "t.b", "--b-value", 500, "-o", "u.b"],
        ["convert", "t.b", "--patient-position", "FFS", "-o", "u.b"],
        ["uniform", "--elevation", 20],
        ["design", "--cone-angle", 15, "--estimator", "ols"],
        ["sweep", "--cone-angle", 15, "--b-value", "auto", "--b-values", 800, 900],
    ],
)
def test_idle_flags_of_the_table_commands(capsys, words):
    assert " needs " in refusal(capsys, dwiplan_scheme(*words), 64)


def test_a_sweep_obeys_an_automatic_b(tmp_path):
    flags = "--cone-angle", 15, "--b-value", "auto", "--b-range", 610, 690
    assert dwiplan_scheme("sweep", *flags, "-o", "s.tsv") == 0
    header, row = (line.split("\t") for line in (tmp_path / "s.tsv").read_text().splitlines())
    assert 610 <= float(row[header.index("b_value")]) <= 690


def test_simulated_tissues_span_their_ranges():
    settings = DesignSettings(fa_range=(0.3, 0.9), md_range=(5e-4, 1.2e-3))
    values = some_of(tissue_cases(cone_prior(cone=15), settings), 30).eigenvalues
    assert set(fractional_anisotropy(values).round(2)) == {0.3, 0.6, 0.9}
    assert np.ptp(values.mean(axis=1)) == pytest.approx(7e-4)


@pytest.mark.parametrize("ending", [".bvec", ".bval", ".json", ".nii.gz"])
def test_no_file_of_a_scan_is_overwritten(bids, capsys, ending):
    stem = bids / "sub-01/dwi/sub-01_dwi"
    before = {path: path.read_bytes() for path in stem.parent.iterdir()}
    flags = "--output-image", f"{stem}.nii.gz", "--format", "fsl" if "bv" in ending else "mrtrix"
    code = dwiplan_scheme("convert", "t.b", *flags, "-o", f"{stem}{ending}")
    assert "replace an input" in refusal(capsys, code, 64)
    assert {path: path.read_bytes() for path in stem.parent.iterdir()} == before


@pytest.mark.parametrize("keys", ["Normalisation = unity\n", "Normalisation = none\n", ""])
def test_siemens_files_with_long_vectors(tmp_path, keys):
    edges = [(1, 0, 1), (-1, 0, 1), (0, 1, 1), (0, 1, -1), (1, 1, 0), (-1, 1, 0)]
    vectors = "".join(f"Vector[{k}] = {edge}\n" for k, edge in enumerate(edges))
    (tmp_path / "t.dvs").write_text(f"[directions=6]\n{keys}{vectors}")
    table = read_table("t.dvs", b_value=1000)
    assert table.bvals == pytest.approx([1000] * 6)
    assert any("length 1.41" in note for note in table.notes) == ("unity" not in keys)


@pytest.mark.parametrize("theirs", ["--mem=8G", "--mem-per-cpu=2G", "--time=5"])
def test_the_users_slurm_memory_holds(tmp_path, theirs):
    workflow = init_plan_wf()
    _yield_to_user(workflow, Plugin("SLURM", {"sbatch_args": theirs}, 1))
    ours = workflow.get_node("optimize").plugin_args["sbatch_args"]
    assert ("--mem" in ours) == ("--mem" not in theirs)

    (tmp_path / "bids/sub-01").mkdir(parents=True)
    (tmp_path / "sbatch").write_text('#!/bin/sh\necho "$@" >> calls\necho 1\n')
    (tmp_path / "sbatch").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SBATCH_ARGS": theirs}
    run(ROOT / "deploy/slurm-array.sh", "bids", "out", env=environment)
    assert [call.count("--mem") for call in (tmp_path / "calls").read_text().splitlines()] == [1, 1]


def test_as_on_windows(clean_run):
    """Not Windows itself: the platform's name is changed, and what it lacks is taken away."""
    code = f"""
import os, sys
import numpy, scipy.optimize, scipy.special, threadpoolctl
from dwiplan.bids_app.cli import app, scheme
del os.getuid, os.sched_getaffinity
assert scheme.main(["uniform", "-o", "t.dvs"]) == 0
sys.platform = "win32"
assert scheme.main(["convert", "t.dvs", "-o", "u.b"]) == 0
sys.exit(app.main([{str(clean_run)!r}, "out", "participant"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 64 and "WSL or Docker" in done.stderr


@pytest.mark.parametrize("command", [(dwiplan,), (dwiplan_scheme, "design")])
def test_help_is_short_and_help_all_is_whole(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    pages = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            command[0](*command[1:], flag)
        pages.append(capsys.readouterr().out)
    short, whole = pages
    assert len(short.splitlines()) <= 50 and "examples:" in short and "--improve" in short
    assert "--dead-times" in whole and "--dead-times" not in short


@pytest.mark.parametrize(("text", "size"), [("8G", 8), ("8 GiB", 8), ("1500", 1.5), ("0.5t", 500)])
def test_sizes_of_memory(text, size):
    assert gigabytes(text) == size


@pytest.mark.parametrize("text", ["0", "much", "-2G", ""])
def test_sizes_that_are_none(text):
    with pytest.raises(argparse.ArgumentTypeError):
        gigabytes(text)
