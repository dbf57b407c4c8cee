"""A study with one table: from the kit's own files to the group's report."""

import json
import shutil
from dataclasses import replace

import msgspec
import nibabel as nib
import numpy as np
import pytest

from dwiplan.bids_app.cli import dicom
from dwiplan.bids_app.running.kit import write_kit
from dwiplan.pipeline import ScannerSettings, Scheme, read_plan
from tests.dicom_files import export, phantom_series
from tests.kits import preset_kit
from tests.support import (
    SMALL,
    UNIFORM,
    Outputs,
    angle,
    dwiplan,
    dwiplan_scheme,
    refusal,
    run_app,
    write_phantom_run,
)

NECK = replace(SMALL, tissue="white-matter", snr=12)
QUICK = "--n-boot", 20


@pytest.fixture(scope="module")
def kit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kit")
    write_kit(preset_kit("aligned"), folder)
    return folder


def vectors_of(path):
    """A console's b-values and unit vectors, read without dwiplan."""
    lines = path.read_text().splitlines()
    if path.suffix == ".dvs":
        rows = [
            line.split("(")[1].strip(" )").split(",") for line in lines if line.startswith("Vec")
        ]
    else:
        rows = [line.split() for line in lines[-35:]]
    vectors = np.array(rows, dtype=float)
    b_value = float(next(line for line in lines if "b-value:" in line).split()[-1])
    lengths = np.linalg.norm(vectors, axis=1)
    return b_value * lengths**2, vectors / np.maximum(lengths, 1e-9)[:, None]


def on_siemens(kit):
    bvals, vectors = vectors_of(kit / "study_scheme.dvs")
    return Scheme(bvals, vectors * [-1, 1, -1])  # head-first supine


def in_slices(path, phantom, change):
    """As a scanner acquires a file in the slices' axes. The phantom's are stored LAS."""
    bvals, vectors = vectors_of(path)
    axes = phantom.affine[:3, :3] / phantom.voxel_size * [-1, 1, 1]
    return Scheme(bvals, vectors @ change @ axes.T)


def test_a_study_from_its_vendor_files_to_the_groups_report(kit, tmp_path, browse, capsys):
    root, far = tmp_path / "bids", replace(NECK, tilt=32)
    write_phantom_run(root, "sub-01", NECK, on_siemens(kit), Manufacturer="Siemens")
    write_phantom_run(root, "sub-02", far, on_siemens(kit), Manufacturer="Siemens")
    turning = in_slices(kit / "study_scheme_tensor.dat", far, np.eye(3))
    write_phantom_run(root, "sub-03", far, turning, Manufacturer="GE")
    write_phantom_run(root, "sub-04", NECK, UNIFORM, Manufacturer="Siemens")
    output = run_app(root, tmp_path / "out", "--study-table", kit, *QUICK).folder
    assert not [*output.rglob("*optimized*"), *output.rglob("*prior*")]
    found = [json.loads(p.read_text())["Kit"] for p in sorted(output.rglob("*_validation.json"))]
    assert [each["Played"] for each in found] == [True, True, True, False]
    axis, normal = preset_kit("aligned").prior.axis, far.affine[:3, 2]
    truths = [(NECK, axis), (far, axis), (far, normal)]
    tilts = [angle(neck.truth().axis_ras, own) for neck, own in truths]
    assert [each["Tilt"] for each in found[:3]] == pytest.approx(tilts, abs=2)

    own, scan = output / "sub-01/dwi", nib.load(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    radial = nib.load(own / "sub-01_model-aligned_param-rd_desc-validation_dwimap.nii.gz")
    assert radial.shape == scan.shape[:3] and np.allclose(radial.affine, scan.affine)
    white = NECK.anatomy(NECK._points())[0]["white"] > 0.95
    truth = NECK.truth(800).radial_diffusivity
    assert np.median(radial.get_fdata()[white]) == pytest.approx(truth, rel=0.1)
    assert nib.load(own / "sub-01_desc-corrected_dwi.nii.gz").shape == scan.shape
    screen = browse(output / "sub-01.html", []).first_screen
    assert all(
        words in screen for words in ("was acquired", "from its axis", "can detect a change")
    )

    assert dwiplan(root, output, "group") == 0
    group = json.loads((output / "group.json").read_text())
    said = dict(zip(group["WarningCodes"], group["Warnings"], strict=True))
    assert "sub-04" in said["wrong-table"] and said["outside-cone"].count("sub-") == 1
    assert "sub-02" in said["outside-cone"] in browse(output / "group.html", []).first_screen

    run_app(root, output, "--participant-label", "01", "--analysis", "tensor", *QUICK)
    record = json.loads((own / "sub-01_validation.json").read_text())
    assert record["WarningCodes"][0] == "wrong-fit", "the kit is remembered"


def test_the_page_to_print(kit, browse):
    page = browse(kit / "study.html", [])
    assert all(
        words in page.first_screen for words in ("Load this file", "needs dwiplan's aligned")
    )
    text = page.inner_text("body")
    assert all(
        words in text for words in ("DiffusionVectorSets", "verify", "slowest person", "paper")
    )
    assert page.pdf(format="A4").count(b"/Type /Page\n") == 1


def test_a_table_that_follows_the_slices_is_verified_whatever_its_signs(tmp_path, capsys):
    plan, neck = preset_kit("aligned"), replace(SMALL, shape=(8, 8, 3), tilt=20)
    frame = msgspec.structs.replace(plan.frame, follows_slices=True)
    plan = replace(plan, scheme=replace(plan.scheme, frame=frame))
    write_kit(plan.for_scanner(ScannerSettings(vendors=("siemens",))), tmp_path / "kit")
    file = tmp_path / "kit/study_scheme.dvs"
    assert (
        "CoordinateSystem = prs" in file.read_text() and "No scan has confirmed" in file.read_text()
    )
    bvals, vectors = vectors_of(file)
    assert angle(vectors[(bvals > 0) & (bvals < 0.9 * bvals.max())], [0, 0, 1]).mean() < 20

    def verify(planned, table):
        scan = write_phantom_run(tmp_path, "sub-01", neck, table).with_suffix(".nii.gz")
        return dwiplan_scheme("verify", planned, scan)

    for change in (np.eye(3), np.diag([-1, 1, 1]), np.diag([1, 1, -1]), np.eye(3)[[1, 0, 2]]):
        table = in_slices(file, neck, change)
        assert verify(file, table) == verify(tmp_path / "kit", table) == 0
    assert verify(file, Scheme(bvals, vectors)) == 65, "it stayed fixed to the magnet"
    assert verify(file, in_slices(file, neck, np.eye(3)[[2, 1, 0]])) == 65


def test_a_fixed_table_is_verified_with_its_signs(kit, tmp_path):
    for signs, code in (([1, 1, 1], 0), ([1, -1, 1], 65), ([-1, 1, 1], 65)):
        table = on_siemens(kit).rotated(np.diag(signs))
        stem = write_phantom_run(tmp_path, "sub-01", replace(SMALL, shape=(8, 8, 3)), table)
        for name in ("study_scheme.dvs", "study_scheme_dti_vectors_input.txt", ""):
            assert dwiplan_scheme("verify", kit / name, stem.with_suffix(".nii.gz")) == code


def test_from_dicom_nothing_is_planned(kit, tmp_path, capsys):
    export(tmp_path / "in", phantom_series(3, on_siemens(kit)))
    assert dicom.main([str(tmp_path / "in"), str(tmp_path / "out"), "--study-table", str(kit)]) == 0
    assert "acquired the study's plan" in capsys.readouterr().out
    outputs = Outputs(tmp_path / "out/plans")
    assert outputs.record("_validation.json")["Kit"]["Played"]
    assert not list(outputs.folder.rglob("*.dvs"))


def test_the_group_makes_a_kit_that_stays(clean_run, clean_plan, kit, tmp_path, capsys, one_start):
    output = shutil.copytree(clean_plan.folder, tmp_path / "out")
    shutil.copytree(kit, output / "kit")
    assert dwiplan(clean_run, output, "group", "--fixed-table") == 0
    assert "unchanged" in capsys.readouterr().out
    assert dwiplan(clean_run, output, "group", "--fixed-table", "--replan", "--scanner", "ge") == 0
    plan = read_plan(output / "kit/study_scheme.json")
    assert plan.figures.cohort.follows_slices and plan.figures.cohort.widened
    assert (plan.settings.improve, len(plan.scheme.shells())) == (("fa",), 2)
    assert not list(output.glob("kit/*.dvs")) and list(output.glob("kit/plans/*/*.dvs"))


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ((), "--preset"),
        (("--preset", "cervical-cord", "--target", "fa"), "--target"),
        (("--preset", "cervical-cord", "--follow-slices", "--scanner", "philips"), "Philips"),
    ],
)
def test_a_kit_that_cannot_be_made(tmp_path, capsys, flags, named):
    assert named in refusal(capsys, dwiplan_scheme("study", *flags, "-o", tmp_path / "kit"), 64)
