"""A study with one table: from the kit's own files to the group's report."""

import errno
import json
import shutil
from dataclasses import replace
from pathlib import Path

import msgspec
import nibabel as nib
import numpy as np
import pytest
from statsmodels.stats.power import TTestIndPower

from dwiplan.bids_app.cli import dicom
from dwiplan.bids_app.running.kit import write_kit
from dwiplan.pipeline import (
    DwiplanError,
    Prior,
    ScannerSettings,
    Scheme,
    read_plan,
    uniform_table,
    write_prior,
)
from dwiplan.pipeline.gradients.frame import ScannerFrame
from tests.dicom_files import export, phantom_series
from tests.kits import preset_kit
from tests.support import (
    ROOT,
    SMALL,
    UNIFORM,
    Outputs,
    angle,
    codes,
    dwiplan,
    dwiplan_scheme,
    phantom_values,
    refusal,
    rows_of,
    run_app,
    write_phantom_run,
    write_run,
)

NECK = replace(SMALL, tissue="white-matter", snr=12)
QUICK = "--n-boot", 20
FREE_WATER_FOR_OEDEMA = "--analysis", "free-water", "--detect", "oedema"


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
    first = "0.9 of 2.5 minutes", "18 people", "larger in MD", "Load this file", "needs dwiplan's"
    assert [words for words in first if words not in page.first_screen] == []
    text = page.inner_text("body")
    assert "your protocol" not in text.lower() and "Kingma" not in text and "Novikov DS" in text
    for sheet in page.locator(".sheet").all_inner_texts():
        needed = "average", "Keep everything else", "one fixed TE", "own sequence", "yet run"
        assert [words for words in needed if words not in sheet.replace("NEX", "average")] == []
    assert page.pdf(format="A4").count(b"/Type /Page\n") == 1 + 3, "a sheet for each scanner"


def test_both_kits_say_the_same_of_each_other():
    full, short = (preset_kit("aligned", *flag) for flag in ((), (True,)))
    assert full.figures.cohort.savings == short.figures.cohort.savings
    assert full.figures.cohort.savings.short.description == short.scheme.describe()


def test_a_study_with_the_short_kit_and_a_restless_subject(tmp_path):
    kit, root = tmp_path / "kit", tmp_path / "bids"
    write_kit(preset_kit("aligned", True), kit)
    table, neck = on_siemens(kit), replace(NECK, motion=0.6, shape=(36, 30, 10))
    for number in (1, 2, 3):
        values = phantom_values(neck, table, number).copy()
        for volume, depth in ((2, 3), (9, 5), (14, 7))[:number]:
            values[:, :, depth, np.flatnonzero(table.weighted)[volume]] *= 0.2
        write_run(root, f"sub-0{number}", values, neck.affine, table.bvals, table.directions)
    output = run_app(root, tmp_path / "out", "--stage", "fit", "--study-table", kit).folder
    assert dwiplan(root, output, "group") == 0
    scans = rows_of(output / "group_quality.tsv")
    assert [scan["include"] for scan in scans] == ["yes"] * 3
    assert all(float(scan["dropped_slices"]) > 0 for scan in scans)
    rows = [row for row in rows_of(output / "group_regions.tsv") if row["quantity"] == "fa"]
    write_phantom_run(root, "sub-04", replace(neck, motion=0, eddy=0), UNIFORM)
    still = run_app(root, tmp_path / "still", "--stage", "fit", "--participant-label", "04")
    (usual,) = (row for row in rows_of(still.path("_regions.tsv")) if row["quantity"] == "fa")
    assert {row["analysis"] for row in rows} == {"aligned"}
    assert [float(row["mean"]) for row in rows] == pytest.approx(
        [float(usual["mean"])] * 3, rel=0.05
    )


def test_a_kit_for_another_site_keeps_the_table_and_loses_no_file(kit, tmp_path):
    folder, flags = tmp_path / "kit", ("study", "--study-table", kit)
    assert dwiplan_scheme(*flags, "--scanner", "siemens", "-o", folder) == 0
    same = read_plan(folder / "study_scheme.json").figures
    assert same.cohort.savings == preset_kit("aligned").figures.cohort.savings
    (folder / "study_scheme_notes.txt").write_text("mine")
    scan = write_phantom_run(tmp_path, "sub-01", SMALL, UNIFORM, AcquisitionDuration=240)
    site = "--present", scan.with_suffix(".bvec"), "--echo-times", "800=60", "1000=66"
    assert dwiplan_scheme(*flags, *site, "--scanner", "philips", "-o", folder) == 0
    plan = read_plan(folder / "study_scheme.json")
    assert plan.id == preset_kit("aligned").id and list(plan.consoles) == ["siemens", "philips"]
    assert (
        round(plan.figures.costs.echo_time) == 63
        and plan.figures.cohort.savings.reference.minutes == 4
    )
    assert (folder / "study_scheme_notes.txt").read_text() == "mine"
    assert read_plan(folder / "plans" / plan.id / "study_scheme.json").figures == same


def test_a_full_disk_leaves_the_earlier_kit_whole(kit, tmp_path, monkeypatch):
    folder = shutil.copytree(kit, tmp_path / "kit")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    opened, open_file = [], Path.open

    def filling(path, mode="r", *others, **named):
        opened.extend([path] if mode == "wb" and path.parent == folder else [])
        if len(opened) == 3:
            opened.append(path)
            raise OSError(errno.ENOSPC, "No space left on device")
        return open_file(path, mode, *others, **named)

    monkeypatch.setattr(Path, "open", filling)
    with pytest.raises(DwiplanError, match="No space"):
        write_kit(preset_kit("aligned", True), folder)
    assert {path: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before


def test_a_released_kits_shift_is_named_if_the_fit_has_it(tmp_path):
    released = ROOT / "tests/data/release-847ed9f/kit"
    write_phantom_run(
        tmp_path / "bids", "sub-01", NECK, read_plan(released / "study_scheme.json").scheme
    )
    for name, warned in (("cls", []), ("dipy", ["unbalanced-table"])):
        flags = "--stage", "fit", "--study-table", released, "--fit-with", name
        record = run_app(tmp_path / "bids", tmp_path / name, *flags).record("_quality.json")
        assert record["Kit"]["Played"] and record.get("WarningCodes", []) == warned


MUSCLE = "--axial-diffusivity", 2.05e-3, "--radial-diffusivity", 1.41e-3, "--sigma", 0.04


@pytest.mark.thorough
def test_a_kit_from_published_values(brief_search, tmp_path, capsys):
    spreads = "--tissue-spread", 0.1e-3, 0.08e-3, "--tilt-spread", 5, "--spread", 8, 2
    flags = "--anatomy", "muscle", *MUSCLE, *spreads, "--analysis", "aligned", "--axis", 0, 1, 0
    assert dwiplan_scheme("study", *flags, "-o", tmp_path) == 0
    plan = read_plan(tmp_path / "study_scheme.json")
    assert plan.settings.detect == ("diffusivity",) and list(plan.consoles) == [
        "siemens",
        "philips",
    ]
    assert np.std([each.radial for each in plan.prior.people]) == pytest.approx(0.08e-3, rel=0.1)
    tilts = angle([each.axis for each in plan.prior.people], [0, 1, 0])
    assert np.sqrt(np.mean(tilts**2) / 2) == pytest.approx(5, rel=0.1)
    needed = TTestIndPower().solve_power(effect_size=5 / 8, alpha=0.05, power=0.8)
    assert plan.figures.cohort.savings.reference.people == (np.ceil(needed),)
    assert "Assumed, as not given: --cone-angle" in capsys.readouterr().out


@pytest.mark.thorough
def test_pilots_that_cannot_be_trusted(brief_search, tmp_path, capsys):
    def study(*priors, flags=()):
        files = [write_prior(each, tmp_path / f"{k}_prior.json") for k, each in enumerate(priors)]
        flags = "--analysis", "aligned", "--scanner", "siemens", "-o", tmp_path / "kit", *flags
        return dwiplan_scheme("study", "--prior", *files, *flags)

    cord = replace(Prior.of([0, 0, 1], 12, 2e-3, 0.4e-3, 0.12, 800), anatomy="cord")
    rough = replace(cord, radial=0.1e-3, too_rough=("7 volumes are too few",))
    assert "--anatomy" in refusal(
        capsys, study(Prior.of([0, 0, 1], 15, 2.05e-3, 1.41e-3, 0.04)), 64
    )
    assert "too rough" in refusal(capsys, study(rough), 65)
    philips = ScannerFrame.of(np.eye(4)).replace(vendor="philips")
    lone = replace(cord, protocol=uniform_table(30, 800, 1), frame=philips)
    assert study(lone, rough, flags=["--volumes", 31]) == 0
    plan, said = read_plan(tmp_path / "kit/study_scheme.json"), capsys.readouterr().out
    assert "1_prior.json is too rough" in said and plan.prior.radial > 0.38e-3
    assert "averaged-b0" in codes(plan.warnings) and "--b0-averages" in plan.verdict.headline
    assert study(lone, flags=["--volumes", 31, "--b0-averages", 5]) == 0
    told = read_plan(tmp_path / "kit/study_scheme.json")
    assert "averaged-b0" not in codes(told.warnings) and told.figures.present_volumes == 35
    assert told.figures.scan_time_ratio > 1.4 * plan.figures.scan_time_ratio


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


@pytest.mark.thorough
def test_the_group_makes_a_kit_that_stays(
    clean_run, clean_plan, kit, tmp_path, capsys, brief_search
):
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
        (("--preset", "cervical-cord", "--shorten", "--volumes", 20), "--shorten"),
        (("--preset", "cervical-cord", "--sigma", 0.1), "published values"),
        (MUSCLE, "--anatomy"),
        (("--preset", "cervical-cord", "--improve", "fa", *FREE_WATER_FOR_OEDEMA), "hardly moves"),
    ],
)
def test_a_kit_that_cannot_be_made(tmp_path, capsys, flags, named):
    assert named in refusal(capsys, dwiplan_scheme("study", *flags, "-o", tmp_path / "kit"), 64)


def test_no_ge_kit_is_made_for_fibres_that_axial_slices_cannot_cross(tmp_path, capsys):
    flags = "--anatomy", "muscle", *MUSCLE, "--axis", 0, 1, 0, "--scanner", "ge", "-o", tmp_path
    assert "axial ones only" in refusal(capsys, dwiplan_scheme("study", *flags), 65)
