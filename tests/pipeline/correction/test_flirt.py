"""The FSL path: with a stand-in that writes known matrices, and with FLIRT if it is installed."""

import os
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline.correction.flirt import flirt_between_runs, flirt_within_run
from dwiplan.pipeline.scans.tissue import foreground
from tests.known_motion import add_motion, mean_error
from tests.support import (
    SMALL,
    dwiplan,
    plan,
    read_run,
    real_stem,
    refusal,
    run_app,
    write_phantom_run,
)
from tests.tissues import scanned

needs_flirt = pytest.mark.skipif(not shutil.which("flirt"), reason="FSL's flirt is not on the PATH")


@pytest.fixture
def surrogate(tmp_path, monkeypatch):
    def install(matrix):
        script = tmp_path / "flirt"
        script.write_text(
            f"#!/bin/sh\nwhile [ $# -gt 0 ]; do case $1 in\n"
            f"-omat) printf '%s %s %s %s\\n' {' '.join(map(str, np.ravel(matrix)))} > \"$2\";;\n"
            '-out) : > "$2";; esac; shift; done\n'
        )
        script.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.chdir(tmp_path)

    return install


@pytest.mark.parametrize("flags", [("--eddy-correction", "fsl"), ("--registration", "flirt")])
def test_without_fsl_nothing_starts(clean_run, tmp_path, monkeypatch, capsys, flags):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable))  # noqa: PTH120
    assert "flirt is not on the PATH" in refusal(
        capsys, dwiplan(clean_run, tmp_path / "out", "participant", *flags), 66
    )
    assert not (tmp_path / "out").exists()


def test_flirt_matrices_become_world_maps(surrogate):
    """FLIRT maps the moving image to the reference, in millimetres whose x runs to the left."""
    surrogate(np.eye(4) + np.outer([1, 2, 0, 0], [0, 0, 0, 1]))
    scan, cord, _ = scanned(replace(SMALL, tilt=0))
    image = scan.data[..., 0]
    assert flirt_between_runs(image, scan.affine, image, scan, cord, "cord").matrices[
        0, 0, :3, 3
    ] == pytest.approx([1, -2, 0], abs=1e-4)


@pytest.mark.slow
def test_implausible_flirt_results_are_not_applied(surrogate, clean_run, tmp_path):
    surrogate(np.diag([1.8, 1.8, 1, 1]))
    prior = plan(clean_run, tmp_path / "out", "--eddy-correction", "fsl").prior
    assert prior["Correction"]["LargestDisplacement"] == 0
    assert prior["WarningCodes"][0] == "implausible-transform"
    assert prior["Correction"]["RejectedTransforms"] == 35


@needs_flirt
def test_real_flirt_recovers_added_motion(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = read_run(real_stem("sub-oblique_acq-twoaxis"))
    scan = replace(scan, data=scan.data[..., [0] * 6], scheme=scan.scheme[:6])
    region = foreground(scan)
    moved, added = add_motion(scan, region, in_plane=False)
    assert (
        mean_error(flirt_within_run(moved, region, "brain", 2).matrices, added, scan, region) < 0.15
    )


@needs_flirt
def test_real_flirt_aligns_runs(tmp_path):
    phantom = replace(SMALL, shape=(48, 40, 12), motion=0.8)
    for run in (1, 2):
        write_phantom_run(tmp_path / "bids", f"sub-01_run-{run}", phantom, seed=run)
    flags = "--stage", "validate", "--n-boot", 50, "--registration"
    aligned, apart = (
        run_app(tmp_path / "bids", tmp_path / m, *flags, m).record("_validation.json")
        for m in ("flirt", "none")
    )
    assert (
        aligned["Schemes"]["unlabelled"]["SD"]["FA"]
        < 0.8 * apart["Schemes"]["unlabelled"]["SD"]["FA"]
    )
