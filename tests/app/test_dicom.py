"""dwiplan-dicom, on phantoms written as DICOM and converted by the real dcm2niix."""

import gzip
import json
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest

from dwiplan.bids_app.cli import dicom
from dwiplan.bids_app.reading.validator import validator_command
from dwiplan.pipeline import read_table
from tests.dicom_files import (
    FIRST,
    SECOND,
    Watcher,
    dicom_series,
    export,
    localiser,
    phantom_series,
)
from tests.support import SMALL, UNDRAWN, UNIFORM, Outputs, angle

TILTED = replace(SMALL, tilt=25)


def convert(folder, output, *flags):
    return dicom.main(list(map(str, [folder, output, "--nprocs", 1, *flags])))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def assert_nobody_is_named(output, printed):
    texts = [printed.encode()]
    for path in filter(lambda path: path.is_file(), output.rglob("*")):
        content = path.read_bytes()
        texts += [str(path).encode(), gzip.decompress(content) if path.suffix == ".gz" else content]
    for secret in "^".join([*FIRST, *SECOND]).lower().split("^"):
        assert not any(secret.encode() in text.lower() for text in texts), secret


def test_a_whole_export_gives_the_true_axis(tmp_path, capsys):
    folder, output, maps = tmp_path / FIRST[0], tmp_path / "out", np.ones((8, 8, 3, 1))
    adc = dicom_series(maps, np.eye(4), UNIFORM[1:2], 4, kind=("DERIVED", "PRIMARY", "DIFFUSION"))
    export(folder / "a" / "b", [*localiser(1), *adc, *phantom_series(2, UNIFORM[:4]), b"notes"])
    files = phantom_series(3, phantom=TILTED)
    export(folder, files[::2])
    export(folder / "c", files[1::2] + files[:9])
    before = stamps(folder)
    assert convert(folder, output, "--subject", "sub-A7") == 0
    printed = "".join(capsys.readouterr())

    plans = Outputs(output / "plans")
    assert angle(plans.prior["AxisRAS"], TILTED.truth().axis_ras) < 2
    assert plans.path(".dvs").name.startswith("sub-A7_") and "Left out series 2" in printed
    assert printed.index(".dvs") < printed.index("Report:")
    report = json.loads(subprocess.run(validator_command(output / "bids"), stdout=-1).stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert stamps(folder) == before
    assert_nobody_is_named(output, printed)

    converted, table = stamps(output / "bids"), plans.path(".dvs").stat().st_mtime_ns
    assert convert(folder, output) == 0
    assert "(unchanged)" in capsys.readouterr().out
    assert (stamps(output / "bids"), plans.path(".dvs").stat().st_mtime_ns) == (converted, table)

    export(tmp_path / "next", phantom_series(3, person=SECOND))
    assert convert(tmp_path / "next", output, "--subject", "A7") == 64
    assert "another person" in capsys.readouterr().err and stamps(output / "bids") == converted


def test_several_candidates_are_listed_and_one_is_chosen(tmp_path, capsys):
    export(tmp_path / "in", phantom_series(3) + phantom_series(4, phantom=TILTED))
    assert convert(tmp_path / "in", tmp_path / "out") == 64
    line = capsys.readouterr().err
    assert all(words in line for words in ("series 3", "series 4", "30 directions", "--series"))
    assert convert(tmp_path / "in", tmp_path / "out", "--series", 9) == 18
    assert convert(tmp_path / "in", tmp_path / "out", "--series", 4) == 0
    assert angle(Outputs(tmp_path / "out/plans").prior["AxisRAS"], TILTED.truth().axis_ras) < 2


def test_two_people_in_one_folder(tmp_path, capsys):
    export(tmp_path / "in", phantom_series(3) + phantom_series(9, phantom=TILTED, person=SECOND))
    assert convert(tmp_path / "in", tmp_path / "out", "--subject", "a") == 64
    assert "several people" in capsys.readouterr().err
    assert convert(tmp_path / "in", tmp_path / "out", "--target", "orientation") == 0
    printed = capsys.readouterr().out
    for label, phantom in (("01", SMALL), ("02", TILTED)):
        (prior,) = (tmp_path / f"out/plans/sub-{label}/dwi").glob("*_prior.json")
        assert angle(json.loads(prior.read_text())["AxisRAS"], phantom.truth().axis_ras) < 2
    (offer,) = (line for line in printed.splitlines() if line.startswith("Load:"))
    assert "sub-02" in offer and "Not for the person in the scanner" in printed


@pytest.mark.parametrize(
    ("files", "flags", "code", "words"),
    [
        (lambda: phantom_series(3)[:-6], [], 65, "204 of its 210 images"),
        (lambda: localiser(1), [], 18, "no diffusion series"),
        (lambda: phantom_series(3, UNIFORM[:4]), [], 65, "no tensor"),
        (list, ["--quiet-time", 3], 64, "needs --watch"),
    ],
)
def test_refusals(tmp_path, capsys, files, flags, code, words):
    export(tmp_path / "in", files())
    assert convert(tmp_path / "in", tmp_path / "out", *flags) == code
    assert words in capsys.readouterr().err and not (tmp_path / "out/plans").exists()
    assert convert(tmp_path / "in", tmp_path / "in/out") == 64


@pytest.mark.thorough
def test_a_session_in_the_control_room(tmp_path):
    folder, output = tmp_path / "share", tmp_path / "out"
    flags = folder, output, "--subject", "a", "--quiet-time", 1.5, "--target", "fa"
    plans, rng = Outputs(output / "plans"), np.random.default_rng(0)
    files = phantom_series(3, phantom=TILTED)
    files = [files[index] for index in rng.permutation(len(files))]
    export(folder / "1", localiser(1))
    with Watcher(*flags) as first:
        first.until("Ready")
        export(folder / "3", files[:100] + files[:20])
        # A file that is seen while it is written is cut short too, and no news is told twice.
        while "cut short" in first.until("Waiting for series 3"):
            pass
        (last,) = export(folder / "3", [files[-1][:-50]], 999)
        export(folder / "3", files[100:-1], 200)
        first.until("cut short")
        time.sleep(2)
        assert not (output / "bids").exists(), "half a series was taken"
        last.write_bytes(files[-1])
        assert "sub-a" in first.until("Load:")
        table, acquired = plans.path(".dvs").read_bytes(), read_table(plans.path(".dvs"))
        first.until("Report:")
    assert angle(plans.prior["AxisRAS"], TILTED.truth().axis_ras) < 2

    # It was killed. Meanwhile the table is acquired with a wrong sign.
    before = {**stamps(output / "bids"), **stamps(output / "plans/sub-a/dwi")}
    export(folder / "4", phantom_series(4, acquired.rotated(np.diag([1, -1, 1])), TILTED))
    with Watcher(*flags, program=(*UNDRAWN, "dicom")) as second:
        assert "anterior-posterior (y) axis is mirrored" in second.until("did NOT acquire")
        assert before.items() <= stamps(output).items(), "something was done twice"
        assert dicom.main([str(folder), str(output)]) == 64

        noise = rng.uniform(0, 99, (36, 30, 6, 35))
        export(folder / "5", dicom_series(noise, SMALL.affine, UNIFORM, 5))
        second.until("series 5 (dti …, 08:05). This is NOT plan")
        export(folder / "6", phantom_series(6, acquired, TILTED, counted=False))
        exported = time.perf_counter()
        assert "series 6" in second.until("The scanner acquired plan")
        assert second.moment > exported + 1.4, "it has no count, so only quiet can end it"

        export(folder / "7", localiser(7, SECOND))
        second.until("Do not load the table of sub-a")
        export(folder / "8", dicom_series(noise, SMALL.affine, UNIFORM, 8, SECOND))
        assert "sub-01" in second.until("no cord found")
        export(folder / "9", phantom_series(9, person=SECOND))
        second.until("estimating motion")
        second.process.send_signal(signal.SIGINT)
        assert second.process.wait(30) == 0

    with Watcher(*flags, "--series", 9, program=(*UNDRAWN, "dicom")) as third:
        assert "sub-01" in third.until("Load:")
        third.until("Report:")
    assert (
        output / "plans/sub-a/dwi/sub-a_acq-prelim_desc-optimized_scheme.dvs"
    ).read_bytes() == table
    assert len(list(output.glob("bids/sub-a/dwi/*acq-opt*.nii.gz"))) == 2
    assert len(list(output.glob("bids/sub-01/dwi/*.nii.gz"))) == 2
    assert_nobody_is_named(output, "".join(first.lines + second.lines + third.lines))
