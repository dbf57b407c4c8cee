"""Caches, crashes, kills, shared folders, budgets, and embedding."""

import gzip
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest

from dwiplan.bids_app.cli.app import _options
from dwiplan.bids_app.cli.app_parser import build_parser
from dwiplan.bids_app.reading.dataset import Dataset
from dwiplan.bids_app.running.execution import choose_plugin
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.workflows import init_plan_wf
from tests.support import (
    BIN,
    UNDRAWN,
    Outputs,
    dwiplan,
    heed_ctrl_c,
    parsed,
    plan,
    refusal,
    run_app,
    write_phantom_run,
)


def start(root, output, *flags, drawn=True, **options):
    program = [BIN / "dwiplan"] if drawn else [*UNDRAWN, "app"]
    command = [*program, root, output, "participant", "--skip-bids-validation", *flags]
    return subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options)


def wait_for(folder, pattern, process):
    while True:
        with suppress(FileNotFoundError):  # Nipype removes a node's folder before it runs
            if any(folder.glob(pattern)):
                return
        assert process.poll() is None, f"it ended before {pattern}"
        time.sleep(0.002)


def test_only_what_depends_on_a_change_is_recomputed(bids, tmp_path):
    work, always = tmp_path / "work", {"publish_table", "publish_scan", "before_report", "report"}

    def recomputed(*flags):
        before = {path: path.stat().st_mtime_ns for path in work.rglob("result_*.pklz")}
        plan(bids, tmp_path / "out", "-w", work, "--replan", *flags)
        return {
            p.parent.name
            for p in work.rglob("result_*.pklz")
            if before.get(p) != p.stat().st_mtime_ns
        } - always

    everything = recomputed()
    (bids / "sub-01/dwi/sub-01_dwi.nii.gz").touch()
    assert recomputed("--nprocs", 2, "--n-boot", 99) == set()
    assert recomputed("--scanner", "ge") == {"optimize"}
    assert recomputed("--target", "fa") == {"optimize"}
    assert recomputed("--cone-percentile", 70) == everything - {"eddy_correct"}
    bval = bids / "sub-01/dwi/sub-01_dwi.bval"
    bval.write_text(bval.read_text().replace("1000", "1100"))
    assert recomputed("--cone-percentile", 70) >= everything


@pytest.mark.thorough
def test_killed_at_several_points_and_started_again(tmp_path, pictures):
    root, output, work = tmp_path / "bids", tmp_path / "out", tmp_path / "work"
    for seed, name in enumerate(("acq-prelim", "run-1", "run-2")):
        write_phantom_run(root, f"sub-01_{name}", seed=seed)
    flags = "--n-boot", 100, "--nprocs", 1, "--target", "all"
    expected = run_app(root, tmp_path / "whole", *flags).contents()
    points = "work/**/eddy_correct/_0x*", "out/sub-01/dwi/*dwimap*", "out/**/*_voxels.tsv"
    for point in points:
        assert not any(tmp_path.glob(point)), "an earlier kill came too late"
        process = start(root, output, "-w", work, *flags)
        wait_for(tmp_path, point, process)
        process.kill()
        process.wait()
        for name, content in Outputs(output).contents().items():
            assert name.endswith((".partial", ".unfinished")) or content == expected[name], name
    resumed = next(work.glob("**/plan_wf/eddy_correct/result_*")).stat().st_mtime_ns
    assert run_app(root, output, "-w", work, *flags).contents() == expected
    assert next(work.glob("**/plan_wf/eddy_correct/result_*")).stat().st_mtime_ns == resumed


def test_ctrl_c_ends_the_run_and_is_no_crash(bids, tmp_path):
    write_phantom_run(bids, "sub-02")
    process = start(bids, tmp_path / "out", "--nprocs", 1, preexec_fn=heed_ctrl_c)
    wait_for(tmp_path, "out/.work/**/eddy_correct/_0x*", process)
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130 and not (tmp_path / "out/sub-02/dwi").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_killed_worker_ends_the_run(bids, tmp_path):
    write_phantom_run(bids, "sub-02")
    process = start(bids, tmp_path / "out", "--nprocs", 2, stderr=subprocess.DEVNULL)
    wait_for(tmp_path, "out/.work/**/eddy_correct/_0x*", process)
    worker = (tmp_path / f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()[0]
    os.kill(int(worker), signal.SIGKILL)
    assert process.wait(60) == 1


@pytest.mark.thorough
def test_jobs_share_folders(bids, tmp_path, clean_plan):
    write_phantom_run(bids, "sub-02")
    flags = "--nprocs", 1, "--bids-database-dir", tmp_path / "index", "--participant-label"
    jobs = [
        start(bids, tmp_path / "out", *flags, label, drawn=False) for label in ("01", "02", "01")
    ]
    assert [job.wait(200) for job in jobs] == [0, 0, 0]
    for subject in ("sub-01", "sub-02"):
        assert np.array_equal(
            np.loadtxt(tmp_path / f"out/{subject}/dwi/{subject}_desc-optimized_scheme.b"),
            clean_plan.table,
        )
    assert (tmp_path / "index/layout_index.sqlite").exists()


@pytest.mark.thorough
def test_one_bad_subject_among_good_ones(bids, tmp_path, clean_plan):
    write_phantom_run(bids, "sub-00").with_suffix(".bval").write_text("0 1000")
    noise = write_phantom_run(bids, "sub-02").with_suffix(".nii.gz")
    header = gzip.decompress(noise.read_bytes())
    noise.write_bytes(
        gzip.compress(
            header[:352] + np.random.default_rng(0).random(len(header) // 4 - 88, "f").tobytes()
        )
    )
    (bids / "sub-03/anat").mkdir(parents=True)
    output = tmp_path / "out"
    flags = "--nprocs", 2, "--mem", "4G"
    process = start(bids, output, *flags, drawn=False, stderr=subprocess.PIPE, text=True)
    lines = process.communicate(timeout=200)[1].splitlines()
    assert (process.returncode, [line.split(": ")[2] for line in lines]) == (
        65,
        ["sub-00", "sub-02"],
    )
    assert np.array_equal(Outputs(output).table, clean_plan.table)
    assert "no cord found" in (output / "sub-02.html").read_text()
    (log,) = output.glob("sub-02/log/*/settings.json")
    assert json.loads(log.read_text())["Plugin"]["arguments"]["memory_gb"] == 4
    assert len(list(log.parent.glob("crash-*eddy_correct*.txt"))) == 1
    assert dwiplan(bids, output, "group") == 0
    assert [
        line.split("\t")[2][:4] for line in (output / "group.tsv").read_text().splitlines()[1:]
    ] == ["fail", "done", "fail"]


def test_stop_on_first_crash(bids, tmp_path, capsys):
    write_phantom_run(bids, "sub-02")
    flags = shlex.split(
        "--skip-bids-validation --nprocs 1 --stop-on-first-crash --tract-fa-threshold 1"
    )
    assert "sub-01" in refusal(capsys, dwiplan(bids, tmp_path / "out", "participant", *flags), 65)
    assert not (tmp_path / "out/sub-02").exists()


def test_writes_only_to_output_and_work_and_uses_no_network(clean_run, tmp_path):
    home, hooks = tmp_path / "home", tmp_path / "hooks"
    home.mkdir()
    hooks.mkdir()
    (hooks / "sitecustomize.py").write_text(
        "import os, sys\n"
        "sys.addaudithook(lambda event, _: event in ('socket.connect', 'socket.getaddrinfo') and "
        "os._exit(99))\n"
    )
    before = {path: path.stat().st_mtime_ns for path in clean_run.rglob("*")}
    environment = {
        "HOME": str(home),
        "TMPDIR": str(home),
        "PYTHONPATH": str(hooks),
        "PATH": os.environ["PATH"],
        "LC_ALL": "C",
    }
    command = [
        BIN / "dwiplan",
        clean_run,
        tmp_path / "out",
        "participant",
        "--notrack",
        "--write-graph",
        "-v",
    ]
    assert (
        subprocess.run(command, env=environment, cwd=home, stdout=subprocess.DEVNULL).returncode
        == 0
    )
    assert list(home.iterdir()) == []
    assert {path: path.stat().st_mtime_ns for path in clean_run.rglob("*")} == before
    assert "optimize" in next((tmp_path / "out/.work").rglob("graph.dot")).read_text()


def test_places_that_cannot_be_written(clean_run, tmp_path, capsys):
    (tmp_path / "file").touch()
    assert "cannot write" in refusal(
        capsys, dwiplan(clean_run, tmp_path / "file/out", "participant"), 73
    )
    assert "among the input" in refusal(capsys, dwiplan(clean_run, clean_run, "participant"), 64)
    other = shutil.copytree(clean_run, tmp_path / "other")
    assert "another data set" in refusal(capsys, dwiplan(clean_run, other, "participant"), 64)


def test_only_the_chosen_subject_is_indexed(bids):
    for label in ("010", "02"):
        shutil.copytree(bids / "sub-01", bids / f"sub-{label}")
    indexed = Dataset.open("raw", bids, ["01"]).layout.get(return_type="filename")
    assert {os.path.relpath(path, bids).partition(os.sep)[0] for path in indexed} == {
        "sub-01",
        "dataset_description.json",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="needs CPU affinity")
def test_cores_come_from_the_affinity():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        assert available_cores() == 1
    finally:
        os.sched_setaffinity(0, before)


@pytest.mark.parametrize(
    ("flags", "subjects", "expected"),
    [
        ([], 1, ("Linear", 8)),
        ([], 4, ("MultiProc", 2)),
        (["--omp-nthreads", "64"], 4, ("Linear", 8)),
    ],
)
def test_one_budget_for_processes_and_threads(flags, subjects, expected):
    plugin = choose_plugin(
        _options(parsed(build_parser(), "in", "out", "participant", "--nprocs", "8", *flags)),
        subjects,
    )
    assert (plugin.name, plugin.threads) == expected
    workflow = init_plan_wf(omp_nthreads=plugin.threads)
    assert workflow.get_node("eddy_correct").n_procs == plugin.threads


@pytest.mark.parametrize(("text", "code"), [("plugin: Nothing", 64), ("plugin: [", 65)])
def test_unusable_plugin_files(clean_run, tmp_path, capsys, text, code):
    (tmp_path / "p.yml").write_text(text)
    assert "p.yml" in refusal(
        capsys,
        dwiplan(clean_run, tmp_path / "out", "participant", "--use-plugin", tmp_path / "p.yml"),
        code,
    )
