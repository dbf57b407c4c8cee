"""A table that people may be scanning changes only when someone asks for that."""

import csv
import shutil

import numpy as np
import pytest

from dwiplan.pipeline import read_plan, uniform_table, write_table
from tests.support import SMALL, dwiplan, plan, run_app, save_image, write_phantom_run

pytestmark = pytest.mark.thorough

QUICK = "--n-boot", 50, "--max-voxels", 100
STUDY = "group_desc-study_scheme.json"


def current(folder, subject="01"):
    (path,) = folder.glob(f"sub-{subject}/dwi/*optimized_scheme.json")
    return read_plan(path)


@pytest.fixture(scope="module")
def improved(clean_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("improved")
    write_table(uniform_table(24, 900, 3), folder / "mine.b")
    flags = "--improve", "fa", "--shells", 2, "--t2", 60, "--present", folder / "mine.b"
    return plan(clean_run, folder / "out", *flags, "--scanner", "philips").folder


@pytest.fixture
def out(improved, tmp_path):
    return shutil.copytree(improved, tmp_path / "out")


@pytest.mark.parametrize(
    "flags",
    [
        ("--n-boot", 200, "--random-seed", 1),
        ("--stage", "plan", "--random-seed", 1),
        ("--t2", 60),
        ("--improve", "fa", "--shells", 2, "--t2", 60, "--random-seed", 3),
    ],
)
def test_flags_that_do_not_concern_the_table_leave_it(flags, clean_run, out, capsys):
    before = current(out).id
    run_app(clean_run, out, *flags)
    assert current(out).id == before and "(unchanged)" in capsys.readouterr().out


@pytest.mark.usefixtures("brief_search")
def test_a_new_mask_or_threshold_inherits_the_design(clean_run, out, tmp_path):
    before = current(out)
    mask = save_image(tmp_path / "mask.nii.gz", SMALL.cord_mask(), SMALL.affine)
    plan(clean_run, out, "--roi-mask", mask, "--tract-fa-threshold", 0.65)
    after = current(out)
    assert after.id != before.id and after.settings == before.settings
    assert after.prior.protocol == before.prior.protocol and list(after.consoles) == ["philips"]
    forgotten = "participant", "--skip-bids-validation", "--fa-threshold", 0.4
    assert dwiplan(clean_run, out, *forgotten) == 64 and current(out).id == after.id


def test_a_studys_table_stays_and_every_subject_gets_it(bids, tmp_path, capsys):
    out = plan(bids, tmp_path / "out").folder
    assert dwiplan(bids, out, "group", "--target", "all") == 0
    study = read_plan(out / STUDY)
    plan(bids, out, "--study-table", out / STUDY)
    assert current(out).figures.scan_time_ratio > 1 and current(out).verdict.kind == "load"
    assert current(out).decision[1:3] == ("study-table", ("fa", "md", "axial", "radial"))

    write_phantom_run(bids, "sub-02", seed=2)
    run_app(bids, out, "--fa-threshold", 0.4, *QUICK)
    assert {current(out, subject).figures.study_plan_id for subject in ("01", "02")} == {study.id}
    for flags in (("--change", 5), ("--target", "all"), ("--random-seed", 4)):
        assert dwiplan(bids, out, "group", *flags) == 0
        assert read_plan(out / STUDY).id == study.id
    capsys.readouterr()
    assert dwiplan(bids, out, "group", "--replan") == 0
    assert read_plan(out / STUDY).settings.improve is None and read_plan(out / STUDY).id != study.id
    assert "sub-01, sub-02 got an earlier study table" in capsys.readouterr().out
    assert read_plan(out / f"group_plans/{study.id}/scheme.json").id == study.id


@pytest.mark.usefixtures("brief_search")
def test_each_region_is_counted_with_its_own_gain(clean_run, out, tmp_path):
    fractions = SMALL.anatomy(SMALL._points())[0]
    labels = np.select([fractions["white"] > 0.9, fractions["grey"] > 0.7], [1, 2])
    regions = save_image(tmp_path / "dseg.nii.gz", labels, SMALL.affine)
    run_app(clean_run, out, "--stage", "validate", "--regions", regions, *QUICK)
    assert dwiplan(clean_run, out, "group") == 0
    with (out / "group_power.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["quantity"] == "fa"]
    ratios = {row["region"]: float(row["better_table_ratio"]) for row in rows}
    stated = read_plan(out / STUDY).figures.improvement["fa"].scan_time_ratio
    assert ratios["label-1"] == pytest.approx(stated, abs=0.06)
    assert ratios["label-2"] > ratios["label-1"] + 0.03


def test_a_fit_that_the_studys_table_is_not_evaluated_in_is_named(
    clean_run, improved, tmp_path, capsys
):
    (study,) = improved.glob("sub-01/dwi/*optimized_scheme.json")
    plan(clean_run, tmp_path, "--study-table", study, "--fit-with", "mrtrix", "-v")
    assert "designed for --fit-with dipy, and its stated gain" in "".join(capsys.readouterr())
    assert current(tmp_path).figures.last_check.fit_with == "dipy"
