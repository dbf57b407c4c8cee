"""The accidents of a running study change no value of a good scan, and are named."""

import json
import shutil

import numpy as np
import pytest

from dwiplan.bids_app.cli import phantom
from dwiplan.bids_app.reading.inheritance import _table_in_use
from dwiplan.bids_app.reading.kits import Kit, edited_files
from dwiplan.pipeline import read_plan
from dwiplan.pipeline.plans.plan import plan_files
from tests.replay import real_cord_tissue
from tests.support import (
    ROOT,
    dwiplan,
    dwiplan_scheme,
    refusal,
    rows_of,
    run_app,
    save_image,
    write_run,
)

KIT = ROOT / "tests/data/release-847ed9f/kit"
TABLE = read_plan(KIT / "study_scheme.json").scheme


@pytest.fixture(scope="module")
def study(data, tmp_path_factory):
    """One real cord under the kit. Each subject but the first has met with an accident."""
    root, tissue = tmp_path_factory.mktemp("accidents") / "bids", real_cord_tissue("sub-01")
    box = np.s_[:, :, 4:10]
    clean, other = (np.rint(tissue.scanned(TABLE, seed)[box]) for seed in (1, 2))
    field = np.linspace(0.6, 1.6, clean.shape[1])[:, None, None]

    def write(name, values, rows=slice(None), **sidecar):
        table = TABLE[rows]
        rows = table.bvals, table.directions
        return write_run(root, name, values, tissue.affine, *rows, **sidecar)

    write("sub-clean", clean)
    write("sub-restarted_run-1", other[..., :16], slice(16))
    write("sub-restarted_run-2", clean)
    stem = write("sub-restarted_acq-ADC", 1e6 * tissue.eigenvalues[box].mean(-1), ImageType=["ADC"])
    for ending in (".bval", ".bvec"):
        stem.with_suffix(ending).unlink()
    write("sub-twice_run-1", np.rint(clean * field), ImageType=["ORIGINAL", "NORM"])
    write("sub-twice_run-2", clean)
    write("sub-normalised", np.rint(clean * field))
    write("sub-stopped", other[..., :24], slice(24))
    kept = np.delete(np.arange(35), [5, 18])
    write("sub-pruned", other[..., kept], kept)
    mask = save_image(root.with_name("mask.nii.gz"), tissue.mask[box], tissue.affine)
    flags = "--stage", "fit", "--study-table", KIT, "--roi-mask", mask
    output = run_app(root, root.with_name("out"), *flags).folder
    assert dwiplan(root, output, "group") == 0
    return output


def means(output, subject):
    rows = rows_of(output / f"sub-{subject}/dwi/sub-{subject}_regions.tsv")
    return [float(row["mean"]) for row in rows]


def test_what_is_set_aside_is_named_and_changes_no_value(study):
    assert means(study, "restarted") == means(study, "twice") == means(study, "clean")
    pages = {name: (study / f"sub-{name}.html").read_text() for name in ("restarted", "twice")}
    assert "run-1_dwi.nii.gz: it is a fragment" in pages["restarted"]
    assert "computed image (ADC)" in pages["restarted"] and "a copy" in pages["twice"]
    sidecar = json.loads((study / "sub-restarted/dwi/sub-restarted_regions.json").read_text())
    scan, mask = sidecar["Sources"]
    assert scan == "bids:raw:sub-restarted/dwi/sub-restarted_run-2_dwi.nii.gz"
    assert mask == study.with_name("mask.nii.gz").as_uri()


def test_intensity_normalisation_changes_no_value(study):
    """It scales the noise too, which the fit takes to be the same across the cord."""
    assert means(study, "normalised") == pytest.approx(means(study, "clean"), rel=0.005)


def test_a_scan_less_two_volumes_counts_and_a_stopped_one_does_not(study):
    scans = {row["participant_id"]: row for row in rows_of(study / "group_quality.tsv")}
    assert scans["sub-pruned"]["include"] == "yes"
    assert "missing-volumes" in scans["sub-pruned"]["warnings"]
    assert scans["sub-stopped"]["include"] == "no"
    assert "fragment of the planned table" in (study / "sub-stopped.html").read_text()


@pytest.mark.parametrize("edit", ["direction", "b-value", "id"])
def test_an_edited_plan_is_named(clean_run, tmp_path, capsys, edit):
    kit = shutil.copytree(KIT, tmp_path / "kit")
    record = json.loads((kit / "study_scheme.json").read_text())
    (kit / "study_scheme.json").write_text(json.dumps(record, indent=7, sort_keys=True))
    assert read_plan(kit / "study_scheme.json").scheme == TABLE, "reformatting is no edit"
    record["TableRAS"][1][{"direction": 0}.get(edit, 3)] *= {"direction": -1, "b-value": 2}.get(
        edit, 1
    )
    record["PlanID"] = "0" * 8 if edit == "id" else record["PlanID"]
    (kit / "study_scheme.json").write_text(json.dumps(record))
    code = dwiplan(clean_run, tmp_path / "out", "participant", "--study-table", kit)
    assert "study_scheme.json: its TableRAS or its PlanID was edited" in refusal(capsys, code, 65)


@pytest.mark.parametrize("ending", [".dvs", ".b"])
def test_an_edited_console_file_is_named(tmp_path, ending):
    kit = Kit(read_plan(KIT / "study_scheme.json"), tmp_path / "study_scheme.json")
    files = plan_files(kit.plan, tmp_path / "study_scheme")
    for path, text in files.items():
        path.write_text(f"# Checked at the site\n{text}", newline="\r\n")
    assert edited_files(kit) == []
    path = tmp_path / f"study_scheme{ending}"
    path.write_text(files[path].replace("-0.", "0.", 1))
    assert [path.name in note for note in edited_files(kit)] == [True]


def test_the_studys_table_is_found_in_reformatted_plans(tmp_path):
    (tmp_path / "sub-01/dwi").mkdir(parents=True)
    table = shutil.copy(KIT / "study_scheme.json", tmp_path / "group_desc-study_scheme.json")
    plan = tmp_path / "sub-01/dwi/sub-01_desc-optimized_scheme.json"
    for separators, encoding in (((",", ":"), "utf-8"), ((" , ", " : "), "utf-16")):
        plan.write_text(json.dumps({"StudyPlanID": TABLE.id}, separators=separators), encoding)
        assert _table_in_use(tmp_path) == table
    plan.write_text(json.dumps({"Note": {"StudyPlanID": TABLE.id}}))
    assert _table_in_use(tmp_path) is None


def test_help_and_advice_that_work(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        phantom.main(["--help-all"])
    assert "--ruined" in capsys.readouterr().out
    (tmp_path / "page.html").write_text("<html>")
    flags = "--preset", "cervical-cord", "--present", tmp_path / "page.html", "-o", tmp_path / "kit"
    assert "dwiplan-scheme convert" in refusal(capsys, dwiplan_scheme("study", *flags), 64)
