"""The fit stage and the group level, on the accidents of a study."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from dwiplan.bids_app.running.kit import write_kit
from dwiplan.pipeline import Scheme
from dwiplan.pipeline.gradients.scheme import concatenate
from tests.kits import preset_kit
from tests.patients import DIFFUSE, drawn_cord, inside_rim, painted
from tests.replay import with_noise
from tests.shot_noise import dipy_maps
from tests.support import (
    SMALL,
    UNIFORM,
    dwiplan,
    refusal,
    rows_of,
    run_app,
    save_image,
    write_atlas,
    write_phantom_run,
    write_run,
)

NECK = replace(SMALL, shape=(30, 26, 4), motion=0, eddy=0, tilt=6, bend=5)
FIT = "--stage", "fit"


@pytest.fixture(scope="module")
def kit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kit")
    write_kit(preset_kit("aligned"), folder)
    return folder


@pytest.fixture
def root(tmp_path):
    return tmp_path / "bids"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def scan(root, name, seed, table=None, **sidecar):
    return write_phantom_run(
        root, name, NECK, table or preset_kit("aligned").scheme, seed, **sidecar
    )


def quality(root, out, *flags):
    assert dwiplan(root, out, "group", *flags) == 0
    return {row["scan"]: row for row in rows_of(out / "group_quality.tsv")}


def included(rows):
    return [name for name, row in rows.items() if row["include"] == "yes"]


def test_an_ordinary_scan_has_dipys_values_and_needs_no_threshold(root, out):
    stem = scan(root, "sub-01", 1, UNIFORM)
    outputs = run_app(
        root, out, *FIT, "--tract-fa-threshold", 0.99, "--fit-with", "dipy", "--keep-rim"
    )
    mask = nib.load(outputs.path("region_mask.nii.gz")).get_fdata() > 0
    theirs = dipy_maps(nib.load(stem.with_suffix(".nii.gz")).get_fdata()[mask]).mean(axis=1)
    ours = [float(row["mean"]) for row in rows_of(outputs.path("_regions.tsv"))]
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert not [*out.rglob("*validation*"), *out.rglob("*prior*")]


def test_a_planned_scan_keeps_one_set_of_maps(root, out):
    """Its two passes make auto plan, validate and fit under one name."""
    scan(root, "sub-01", 1, concatenate([UNIFORM] * 2))
    outputs = run_app(root, out, "--n-boot", 20)
    for flags in ((), ("--stage", "plan", "--replan")):
        run_app(root, out, "--n-boot", 20, *flags)
        mask = inside_rim(nib.load(outputs.path("region_mask.nii.gz")).get_fdata() > 0)
        fa = nib.load(outputs.path("tensor_param-fa_dwimap.nii.gz")).get_fdata()[mask].mean()
        for table in ("_regions.tsv", "_precision.tsv"):
            assert float(rows_of(outputs.path(table))[0]["mean"]) == pytest.approx(fa, rel=1e-5)


def test_each_session_has_its_own_lesions_and_the_cord_stays(root, out, kit):
    cord, masks = NECK.cord_mask(), root / "derivatives/masks"
    lesions = {1: cord * (np.arange(4) < 1), 2: cord * 0}
    for session, lesion in lesions.items():
        scan(root, f"sub-01_ses-{session}", 0)
        stem = masks / f"sub-01/ses-{session}/dwi/sub-01_ses-{session}"
        save_image(stem.with_name(f"{stem.name}_dwi_mean_seg.nii.gz"), cord, NECK.affine)
        save_image(stem.with_name(f"{stem.name}_lesion_seg.nii.gz"), lesion, NECK.affine)
        halves = cord * (1 + (np.arange(4) < 2)) * (np.arange(4) < 3)
        save_image(stem.with_name(f"{stem.name}_dseg.nii.gz"), halves, NECK.affine)
    run_app(root, out, *FIT, "--study-table", kit, "--derivatives", masks)
    for session, lesion in lesions.items():
        rows = rows_of(out / f"sub-01/ses-{session}/dwi/sub-01_ses-{session}_regions.tsv")
        voxels = {r["tissue"]: float(r["voxels"]) for r in rows if r["region"] == "whole"}
        expected = {"all": cord, "lesion": lesion, "normal-appearing": cord & (lesion == 0)}
        counts = {name: (inside_rim(cord) & (mask > 0)).sum() for name, mask in expected.items()}
        assert voxels == {name: count for name, count in counts.items() if count}
        assert {row["region"] for row in rows} == {"whole", "label-1", "label-2"}

    before = sorted(path.read_bytes() for path in out.rglob("*_regions.tsv"))
    run_app(root, out, *FIT)  # both flags are forgotten
    assert sorted(path.read_bytes() for path in out.rglob("*_regions.tsv")) == before


def test_a_span_that_lacks_levels_is_set_aside(root, out, kit):
    for subject, levels in (("sub-01", [5, 4, 3, 2]), ("sub-02", [5, 5, 4, 4])):
        scan(root, subject, int(subject[-1]))
        cord = NECK.cord_mask()
        write_atlas(root / f"derivatives/{subject}/dwi", [cord], cord * levels, NECK.affine)
    flags = "--study-table", kit, "--derivatives", root / "derivatives", "--levels", 2, 5
    run_app(root, out, *FIT, *flags)
    assert quality(root, out)["sub-02"]["warnings"].count("missing-levels") == 1
    aside = [row for row in rows_of(out / "group_regions.tsv") if row["include"] == "no"]
    assert {(r["participant_id"], r["level"], r["coverage"]) for r in aside} == {
        ("sub-02", "C2-C5", "0.5")
    }
    assert {r["subjects"] for r in rows_of(out / "group_power.tsv") if r["level"] == "C2-C5"} == {
        "1"
    }


def test_copies_other_tables_other_fits_and_failures_are_set_aside(root, out, kit, capsys):
    for name, seed in {
        "01_ses-1": 1,
        "01_ses-2": 1,
        "02_ses-1": 2,
        "03_ses-1": 2,
        "04_ses-1": 4,
    }.items():
        scan(root, f"sub-{name}", seed)
    image = nib.load(copy := root / "sub-03/ses-1/dwi/sub-03_ses-1_dwi.nii.gz")
    save_image(copy, 2 * image.get_fdata(), image.affine)  # as by another converter
    scan(root, "sub-05_ses-1", 5, UNIFORM)
    scan(root, "sub-02_ses-2", 6).with_suffix(".nii.gz").write_text("lost")
    flags = "participant", "--skip-bids-validation", "--nprocs", 1, *FIT, "--study-table", kit
    assert dwiplan(root, out, *flags) == 65
    assert dwiplan(root, out, *flags, "--participant-label", "04", "--analysis", "tensor") == 0
    assert dwiplan(root, out, *flags, "--participant-label", "02", "--session-label", 1) == 0
    rows = quality(root, out)
    assert included(rows) == ["sub-01_ses-1", "sub-02_ses-1"] and len(rows) == 7
    assert "copy of sub-01_ses-1" in rows["sub-01_ses-2"]["reason"]
    assert "copy of sub-02_ses-1" in rows["sub-03_ses-1"]["reason"]
    assert (rows["sub-04_ses-1"]["warnings"], rows["sub-05_ses-1"]["warnings"]) == (
        "wrong-fit",
        "wrong-table",
    )
    assert "sub-02_ses-2_dwi.nii.gz" in rows["sub-02_ses-2"]["reason"]
    power = rows_of(out / "group_power.tsv")
    assert {(r["subjects"], r["analysis"], r["two_group"], r["paired"]) for r in power} == {
        ("2", "aligned", "n/a", "n/a")
    }
    assert len({row["participant_id"] for row in rows_of(out / "group_regions.tsv")}) == 5

    (root / "exclude.yml").write_text("dti_fa:\n- sub-02  # wrong FOV\nmtr:\n- sub-01\n")
    (root / "mine.tsv").write_text("participant_id\tinclude\treason\nsub-05\tyes\tchecked\n09\n")
    rows = quality(root, out, "--exclude", root / "mine.tsv")
    assert included(rows) == ["sub-01_ses-1", "sub-03_ses-1", "sub-05_ses-1"]
    assert "wrong FOV" in rows["sub-02_ses-1"]["reason"]
    assert "unmatched-names" in json.loads((out / "group.json").read_text())["WarningCodes"]
    capsys.readouterr()
    assert "no column" in refusal(capsys, dwiplan(root, out, "group", "--site-column", "town"), 64)


def test_a_wrong_or_forgotten_kit_replaces_nothing(root, out, kit, tmp_path, capsys):
    plan = preset_kit("aligned")
    other = Scheme(1.2 * plan.scheme.bvals, plan.scheme.directions, frame=plan.frame)
    figures = plan.figures.replace(table_ras=tuple(map(tuple, other.rows().tolist())))
    write_kit(replace(plan, scheme=other, figures=figures), tmp_path / "other")
    scan(root, "sub-01", 1)
    outputs = run_app(root, out, "--study-table", kit, "--n-boot", 20)
    before = {path: path.stat().st_mtime_ns for path in out.glob("sub-01/dwi/*")}
    run_app(root, out, "--study-table", tmp_path / "other")
    assert before == {path: path.stat().st_mtime_ns for path in out.glob("sub-01/dwi/*")}
    assert f"acquired with kit {plan.id}" in capsys.readouterr().out
    scan(root, "sub-02", 2)
    run_app(root, out, *FIT)
    assert {row["analysis"] for row in quality(root, out).values()} == {"aligned"}

    shutil.rmtree(outputs.folder)
    run_app(root, out, *FIT, "--participant-label", "01")
    row = quality(root, out)["sub-01"]
    assert (row["analysis"], row["warnings"]) == ("aligned", "n/a")


def test_a_noisy_scan_that_was_only_validated_is_set_aside(root, out):
    for name, snr in (("sub-01", 3.3), ("sub-02", 10)):
        write_phantom_run(root, name, replace(NECK, snr=snr), concatenate([UNIFORM] * 2))
    mask = save_image(root / "derivatives/cord.nii.gz", NECK.cord_mask(), NECK.affine)
    run_app(root, out, "--stage", "validate", "--n-boot", 20, "--roi-mask", mask)
    rows = quality(root, out)
    assert included(rows) == ["sub-02"] and "SNR" in rows["sub-01"]["reason"]


def test_a_changed_mask_or_a_lost_file_is_fitted_again(root, out, capsys):
    scan(root, "sub-01", 0, UNIFORM)
    mask = save_image(root / "derivatives/cord.nii.gz", NECK.cord_mask(), NECK.affine)

    def is_fitted():
        capsys.readouterr()
        run_app(root, out, *FIT, "--roi-mask", mask)
        return "fitting" in capsys.readouterr().out

    assert is_fitted() and not is_fitted()
    save_image(mask, NECK.cord_mask() * (np.arange(4) > 0), NECK.affine)
    assert is_fitted()
    next(out.rglob("*param-fa*.nii.gz")).unlink()
    assert is_fitted()


def test_a_cord_of_low_fa_is_fitted_and_validated(root, out, kit, capsys):
    tube = drawn_cord(slices=6)
    tissue, table = painted(tube, tube.mask, DIFFUSE), preset_kit("aligned").scheme
    values = with_noise(tissue.signals(table), 40, 0)
    write_run(root, "sub-01", values, tissue.affine, table.bvals, table.directions)
    run_app(root, out, "--study-table", kit)
    assert "FA 0.37" in capsys.readouterr().out
    assert list(out.glob("sub-01/dwi/*validation.json"))
