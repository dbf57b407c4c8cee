"""The tutorial's own commands, on a smaller neck: from a kit to the statistician's table."""

import io
import json
import re
import shlex
import shutil
import sys
from contextlib import chdir, nullcontext, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from dwiplan.bids_app.cli import phantom
from dwiplan.bids_app.derivatives.phantom_study import stored_study
from dwiplan.pipeline.simulation.people import person_at
from tests.patients import inside_rim
from tests.pictures import LABELLED_SCAN, drawing
from tests.support import ROOT, dwiplan, dwiplan_scheme, run, save_image

PATIENT, RUINED = "sub-11", "sub-12"
SMALLER = "--shape", "30", "26", "8", "--visits", "1"
QUANTITIES = "fa", "md", "axial", "radial"


def tutorial():
    """Each command of the tutorial, and the lines that it is shown to print."""
    text = (ROOT / "docs/tutorial.md").read_text().replace("\\\n", " ")
    blocks = [
        block.splitlines() for block in re.findall(r"```console\n\$ (.*?)```", text, re.DOTALL)
    ]
    return [(shlex.split(command), printed) for command, *printed in blocks]


def demo_commands():
    """The tutorial's arguments, for a study of one visit."""
    lines = (shlex.join(words[1:]).replace("--session-label 1", "") for words, _ in tutorial())
    return [shlex.split(line) for line in lines]


def test_make_demo_runs_the_tutorial():
    recipe = (ROOT / "Makefile").read_text().partition("\ndemo:")[2].partition("\n\n")[0]
    lines = re.findall(r"\$\(BIN\)/(.*)", recipe.replace("\\\n", " "))
    assert [shlex.split(line) for line in lines] == [words for words, _ in tutorial()]


def add_pure_label(bids):
    """Add to each atlas the voxels that are wholly white matter or wholly lesion."""
    study = stored_study(bids)
    for subject in range(1, study.subjects + 1):
        fractions = person_at(study, subject, 1).fractions()
        pure = np.maximum(fractions["white"], fractions["lesion"]) > 0.99
        atlas = bids / f"derivatives/labels/sub-{subject:02d}/dwi/label/atlas"
        save_image(atlas / "pure.nii.gz", pure, nib.load(next(atlas.glob("*00.nii.gz"))).affine)
        listing = (atlas / "info_label.txt").read_text()
        (atlas / "info_label.txt").write_text(listing.replace("\n\n", "\n9, pure, pure.nii.gz\n\n"))


@dataclass
class Demo:
    folder: Path
    terminal: str
    kit_terminal: str

    def table(self, name):
        return pd.read_csv(self.folder / name, sep="\t")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    kit, scan, fit, validate, group = demo_commands()
    with chdir(folder), redirect_stdout(io.StringIO()) as kit_terminal:
        assert dwiplan_scheme(*kit) == 0
    with chdir(folder), redirect_stdout(io.StringIO()) as terminal:
        assert phantom.main([*scan, *SMALLER]) == 0
        add_pure_label(folder / "demo/bids")
        drawn = ["--participant-label", "01", PATIENT]
        for command, is_drawn in (
            ([*fit, *drawn], True),
            (fit, False),
            (validate, True),
            (group, True),
        ):
            with drawing() if is_drawn else nullcontext():
                assert dwiplan(*command) == 0
    return Demo(folder / "demo", terminal.getvalue(), kit_terminal.getvalue())


def test_the_tutorial_shows_what_is_printed(demo):
    """The kit's lines are the same. The smaller neck changes the numbers of the others."""
    (_, of_kit), *steps = tutorial()
    assert [line for line in of_kit if line not in demo.kit_terminal] == []
    for line in (line for _, printed in steps for line in printed):
        # Why a scan is set aside depends on the neck too.
        words = re.sub(r"_ses-\d|(?<=aside:).*", "", line)
        assert re.search(re.sub(r"\d+", r"\\d+", re.escape(words)), demo.terminal), line


def test_pure_lesions_and_normal_appearing_tissue_have_their_true_values(demo):
    values = demo.table("out/group_regions.tsv").query(
        "region == 'pure' and level == 'all' and include == 'yes'"
    )
    truth = demo.table("bids/derivatives/truth/truth.tsv")
    # Without a lesion mask, all tissue appears normal.
    values.loc[values.group == "control", "tissue"] = "normal-appearing"
    both = values.merge(truth, on=["participant_id", "tissue", "quantity"])
    assert len(both) == (11 + 5) * len(QUANTITIES) and set(both.site) == {"A", "B"}
    errors = both["mean"] / both.value - 1
    assert errors.groupby([both.tissue, both.quantity]).mean().abs().max() < 0.03
    assert (errors.abs() < 0.03 + 2 * both.sd / both.value).all()


def test_the_ruined_scan_is_the_only_one_set_aside(demo):
    quality, values = demo.table("out/group_quality.tsv"), demo.table("out/group_regions.tsv")
    assert len(quality) == 12 and list(quality.query("include == 'no'").participant_id) == [RUINED]
    assert set(values.query("include == 'no'").participant_id) == {RUINED}
    assert set(quality.query("include == 'yes'").warnings.dropna()) == {
        "skipped"
    }  # the uniform runs
    assert set(demo.table("out/group_power.tsv").query("tissue == 'all'").subjects) == {11}
    assert quality.protocol.nunique() == 1 and quality.echo_time.nunique() == 2


def test_the_tables_have_their_columns_and_their_sidecars(demo):
    own = ["region", "level", "tissue", "quantity", "voxels", "coverage", "mean", "sd"]
    person = ["participant_id", "session_id", "group", "site"]
    expected = {
        f"out/{PATIENT}/dwi/{PATIENT}_regions.tsv": own,
        "out/group_regions.tsv": [*person, *own, "protocol", "analysis", "include"],
    }
    for name, columns in expected.items():
        assert list(demo.table(name).columns) == columns
        assert demo.table(name)["mean"].dtype == demo.table(name).sd.dtype == float
    for name in [*expected, "out/group_quality.tsv"]:
        sidecar = json.loads((demo.folder / name).with_suffix(".json").read_text())
        assert all(sidecar[column]["Description"] for column in demo.table(name).columns)


def test_a_table_holds_the_means_of_the_maps(demo):
    folder = demo.folder / f"out/{PATIENT}/dwi"
    cord = inside_rim(nib.load(folder / f"{PATIENT}_desc-region_mask.nii.gz").get_fdata() > 0)
    lesions = (
        demo.folder / f"bids/derivatives/labels/{PATIENT}/dwi/{PATIENT}_label-lesion_mask.nii.gz"
    )
    lesion = nib.load(lesions).get_fdata() > 0
    values = demo.table(folder / f"{PATIENT}_regions.tsv").set_index(
        ["region", "level", "tissue", "quantity"]
    )
    for quantity, name in zip(QUANTITIES, ("fa", "md", "ad", "rd"), strict=True):
        image = nib.load(folder / f"{PATIENT}_model-aligned_param-{name}_dwimap.nii.gz").get_fdata()
        for tissue, mask in {
            "all": cord,
            "lesion": cord & lesion,
            "normal-appearing": cord & ~lesion,
        }.items():
            row = values.loc["whole", "all", tissue, quantity]
            assert (row["mean"], row.voxels) == pytest.approx(
                (image[mask].mean(), mask.sum()), 1e-5
            )


def test_each_figure_has_one_value_in_the_terminal_the_pages_and_the_tables(demo, browse):
    subject = browse(demo.folder / "out/sub-01.html", [*LABELLED_SCAN, "Along the cord"])
    group = browse(
        demo.folder / "out/group.html", ["By group", "By site", "By level", "Quality measures"]
    )
    texts = demo.terminal, subject.inner_text("body"), group.inner_text("body")
    session = demo.table("out/group.tsv").set_index("participant_id").loc["sub-01"]

    ratio = f"{100 * session.scan_time_ratio:.0f}"
    stated = [re.findall(r"(\d+) % of the (?:scan )?time", text) for text in texts]
    assert [set(each) for each in stated] == [{ratio}] * 3
    across = json.loads((demo.folder / "out/group.json").read_text())["ScanTimeRatio"]
    assert across["GeometricMean"] == pytest.approx(session.scan_time_ratio, rel=1e-5)

    whole = "region == 'whole' and level == 'all' and quantity == 'fa'"
    tables = [
        demo.table("out/sub-01/dwi/sub-01_regions.tsv"),
        demo.table("out/sub-01/dwi/sub-01_desc-regions_precision.tsv").query("scheme == 'opt'"),
        demo.table("out/group_regions.tsv").query("participant_id == 'sub-01'"),
    ]
    assert {table.query(whole)["mean"].item() for table in tables} == {session.mean_fa}
    assert set(re.findall(r"sub-01\b[^\n]* used: FA ([\d.]+),", demo.terminal)) == {
        f"{session.mean_fa:.3f}"
    }
    assert f"{session.mean_fa:.3f} ±" in subject.first_screen

    tilt = demo.table("out/group_quality.tsv").tilt[0]
    assert session.tilt == tilt
    own = re.findall(r"^sub-01\b.*", texts[0], re.MULTILINE)
    assert set(re.findall(r"lay (\d+)°", " ".join([*own, texts[1]]))) == {f"{tilt:.0f}"}

    power = demo.table("out/group_power.tsv").query("region == 'whole' and level == 'C2-C5'")
    people = power.query("tissue == 'all' and quantity == 'fa'").two_group.item()
    counts = [re.findall(r"(\d+) in each of two groups", text) for text in (texts[0], texts[2])]
    assert counts == [[f"{people:.0f}"]] * 2


def test_the_first_run_does_not_read_like_a_failure(demo):
    # A scan's warnings follow its verdict.
    about_sound_scans = re.sub(rf"{RUINED}\. Set this scan aside.*\nWarning.*", "", demo.terminal)
    assert [line for line in re.findall("Warning.*", about_sound_scans) if RUINED not in line] == []
    assert "The new table helped" in demo.terminal


def test_a_patients_page_shows_the_scan_and_no_statistics_of_a_tensor(demo, browse):
    page = browse(demo.folder / f"out/{PATIENT}.html", LABELLED_SCAN)
    assert all(
        words in page.first_screen for words in ("can be used", "lesion", "normal-appearing")
    )
    assert "ypervolume" not in (demo.folder / "out/sub-01.html").read_text()
    assert "Set this scan aside" in (demo.folder / f"out/{RUINED}.html").read_text()


def test_the_lesions_show_in_the_groups_table(demo):
    fa = demo.table("out/group_regions.tsv").query(
        "include == 'yes' and region == 'white matter' and level == 'C2-C5' and quantity == 'fa'"
    )
    assert (
        fa.query("tissue == 'lesion'")["mean"].max() < fa.query("tissue != 'lesion'")["mean"].min()
    )


def test_the_example_estimates_the_difference_between_the_groups(demo):
    table = demo.folder / "out/group_regions.tsv"
    summary = run(sys.executable, ROOT / "examples/mixed_model.py", table, "pure")
    estimate = float(re.search(r"group\[T.patient\] +(\S+)", summary)[1])
    truth = demo.table("bids/derivatives/truth/truth.tsv").merge(
        demo.table("bids/participants.tsv")
    )
    truth = truth.query("quantity == 'fa' and tissue != 'lesion' and participant_id != @RUINED")
    columns = np.column_stack([np.ones(len(truth)), truth.group == "patient", truth.site == "B"])
    assert estimate == pytest.approx(100 * np.linalg.lstsq(columns, truth.value)[0][1], abs=0.5)


def test_a_rerun_fits_the_added_subject_alone(demo, tmp_path, capsys):
    shutil.copytree(demo.folder, tmp_path / "demo")
    shutil.rmtree(tmp_path / "demo/out/sub-05")
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("demo/out/sub-*/dwi/*")}
    with chdir(tmp_path):
        assert dwiplan(*demo_commands()[2], "--skip-bids-validation") == 0
    assert (
        re.findall(r"(sub-\d+): (?:estimating|fitting)", capsys.readouterr().out) == ["sub-05"] * 2
    )
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert (tmp_path / "demo/out/sub-05/dwi/sub-05_regions.tsv").exists()
