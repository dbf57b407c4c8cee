"""Nipype's two plugins under a real Slurm. ``test_image.py`` runs the job array."""

import pytest

from tests.support import BIN, ROOT, Outputs, plan, run

pytestmark = pytest.mark.deployment


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_each_step_as_a_job(slurm, plugin, clean_run, tmp_path, pictures):
    example = (ROOT / "deploy/plugin-slurm.yml").read_text()
    (tmp_path / "plugin.yml").write_text(example.replace("plugin: SLURM", f"plugin: {plugin}"))
    flags = "--stage", "plan", "--skip-bids-validation", "--omp-nthreads", 2, "--target", "all"
    output = tmp_path / "out"
    run(
        BIN / "dwiplan",
        clean_run,
        output,
        "participant",
        *flags,
        "--use-plugin",
        tmp_path / "plugin.yml",
    )
    jobs = slurm()
    assert {job["JobState"] for job in jobs} == {"COMPLETED"}
    cores = [
        job["ProcCnt"]
        for step in ("eddy_correct", "publish_table")
        for job in jobs
        if step in job["Name"]
    ]
    assert cores == ["2", "1"]
    assert Outputs(output).contents() == plan(clean_run, tmp_path / "local", *flags[-2:]).contents()
