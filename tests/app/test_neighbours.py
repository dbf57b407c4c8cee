"""The files of Spinal Cord Toolbox, spine-generic, QSIPrep and QSIRecon, by their real names."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import (
    SMALL,
    Outputs,
    dwiplan,
    phantom_values,
    rows_of,
    run_app,
    save_image,
    write_atlas,
    write_run,
)

from .test_accidents import KIT, TABLE

NECK = replace(SMALL, motion=0, eddy=0, tissue="white-matter", snr=12)
SHARES = NECK.anatomy(NECK._points())[0]
CORD = SHARES["white"] + SHARES["grey"] > 0.5
WRONG = np.roll(CORD, 2, axis=0) | CORD
# Each subject's files in the toolbox's output, and the mask among them that is the cord's.
TOOLBOX = {
    "tutorial": ("dmri_dwi_mean_seg", "mask_dmri_dwi_mean", "dmri_moco_dwi_mean_seg"),
    "lesion": ("{}_dwi_dwi_mean_seg", "{}_dwi_moco_dwi_mean_seg"),
    "canal": ("{}_dwi_dwi_mean_centerline", "{}_rec-average_dwi_label-SC_seg_dil",
              "{}_dwi_dwi_mean_seg", "{}_rec-average_dwi_label-SC_seg"),
    "older": ("{}_dwi_dwi_mean_seg", "{}_dwi_crop_moco_dwi_mean_seg",
              "{}_dwi_crop_moco_dwi_mean_seg_manual"),
}  # fmt: skip
LEVELS = CORD * np.array([5, 5, 4, 3, 3, 2])


def scan(root, name, seed=0, table=TABLE):
    values = phantom_values(NECK, TABLE, seed)
    return write_run(root, name, values, NECK.affine, table.bvals, table.directions), values


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    """As sct_run_batch leaves it: no dataset_description.json, and a copy of the raw files."""
    root = tmp_path_factory.mktemp("toolbox")
    for subject, (*others, own) in TOOLBOX.items():
        name, folder = f"sub-{subject}", root / "data_processed" / f"sub-{subject}/dwi"
        values = scan(root / "bids", name)[1]
        scan(root / "data_processed", name)
        for each in (*others, own):
            mask = CORD if each is own else WRONG
            save_image(folder / f"{each.format(name)}.nii.gz", mask, NECK.affine)
        save_image(folder / f"{name}_dwi_moco.nii.gz", values, NECK.affine)
        save_image(folder / f"{name}_rec-average_dwi.nii.gz", values.mean(axis=3), NECK.affine)
        save_image(
            folder.parent / f"anat/{name}_space-other_T1w_label-SC_seg.nii.gz", WRONG, NECK.affine
        )
        write_atlas(folder, [SHARES["white"], SHARES["grey"]], LEVELS, NECK.affine)
    (root / "data_processed/dataset_description.json").unlink()
    return root


def whole_fa(outputs):
    rows = rows_of(outputs.path("_regions.tsv"))
    return next(float(r["mean"]) for r in rows if (r["region"], r["quantity"]) == ("whole", "fa"))


def test_the_toolboxs_folder_needs_no_flag_but_derivatives(processed):
    flags = "--stage", "fit", "--derivatives", processed / "data_processed"
    output = run_app(processed / "bids", processed / "out", *flags).folder
    assert dwiplan(processed / "bids", output, "group") == 0
    rows = rows_of(output / "group_regions.tsv")
    for subject, (*_, own) in TOOLBOX.items():
        name = f"sub-{subject}"
        found = {(row["region"], row["level"]) for row in rows if row["participant_id"] == name}
        assert {("whole", "all"), ("tract 0", "C3"), ("white matter", "C5")} <= found
        mask = nib.load(output / name / f"dwi/{name}_desc-region_mask.nii.gz").get_fdata()
        assert np.array_equal(mask, CORD), subject
        sidecar = json.loads(next(output.glob(f"{name}/dwi/*param-fa_dwimap.json")).read_text())
        assert f"bids:derivatives1:{name}/dwi/{own.format(name)}.nii.gz" in sidecar["Sources"]
        assert sidecar["Model"]["Parameters"]["FitMethod"] == "nlls"
    assert "--use-moco takes sub-older_dwi_moco" in (output / "sub-older.html").read_text()


@pytest.fixture(scope="module")
def by_dwiplan(processed):
    flags = "--participant-label", "lesion", "--derivatives", processed / "data_processed"
    return run_app(
        processed / "bids", processed / "raw", "--stage", "fit", "--study-table", KIT, *flags
    )


def test_the_toolboxs_corrected_scan_can_be_chosen(processed, by_dwiplan):
    flags = "--participant-label", "lesion", "--derivatives", processed / "data_processed"
    flags += "--stage", "fit", "--study-table", KIT, "--use-moco"
    outputs = run_app(processed / "bids", processed / "moco", *flags)
    record = outputs.record("_quality.json")
    assert record["Analysis"] == "aligned" and record["Kit"]["Played"]
    assert "Fitted: sub-lesion_dwi_moco.nii.gz" in (outputs.folder / "sub-lesion.html").read_text()
    assert whole_fa(outputs) == pytest.approx(whole_fa(by_dwiplan), rel=0.01)
    assert outputs.path("_desc-corrected_dwi.nii.gz").name == "sub-lesion_desc-corrected_dwi.nii.gz"


@pytest.mark.parametrize(("degrees", "jitter", "stage"), [(0, 0, "fit"), (12, 1.5, "auto")])
def test_a_kits_analysis_goes_with_a_preprocessed_scan(
    by_dwiplan, tmp_path, degrees, jitter, stage
):
    """The whole scan is turned, as onto the line between the commissures."""
    turn, affine = Rotation.from_euler("x", degrees, degrees=True).as_matrix(), np.eye(4)
    each = Rotation.from_rotvec(
        np.random.default_rng(0).normal(0, jitter / 2, (35, 3)), degrees=True
    )
    affine[:3, :3], table = turn, TABLE.rotated(turn).rotated(each.as_matrix())
    values = scan(tmp_path / "bids", "sub-01")[1]
    name, rows = "sub-01_desc-preproc", (table.bvals, table.directions)
    write_run(tmp_path / "prep", name, values, affine @ NECK.affine, *rows)
    save_image(tmp_path / "prep/sub-01/dwi/sub-01_label-SC_mask.nii.gz", CORD, affine @ NECK.affine)
    flags = "--stage", stage, "--derivatives", tmp_path / "prep", "--n-boot", 20
    outputs = run_app(tmp_path / "bids", tmp_path / "out", *flags, "--study-table", KIT)
    record, raw = (own.record("_quality.json") for own in (outputs, by_dwiplan))
    assert record["Analysis"] == "aligned" and record["Kit"]["Played"]
    assert record["Kit"]["PlanID"] == TABLE.id
    assert record["Kit"]["Tilt"] == pytest.approx(raw["Kit"]["Tilt"], abs=1)
    assert whole_fa(outputs) == pytest.approx(whole_fa(by_dwiplan), rel=0.01)
    if stage == "auto":
        assert outputs.record("_validation.json")["Analysis"] == "aligned"
    else:
        again = run_app(tmp_path / "bids", tmp_path / "out", *flags, "--replan")
        assert again.record("_quality.json")["Analysis"] == "aligned", "the kit is remembered"


def test_the_mean_image_has_no_gap_where_a_slice_was_dropped(tmp_path):
    stem, values = scan(tmp_path / "bids", "sub-01")
    spoilt = values.copy()
    for depth, volume in ((1, 3), (3, 9), (4, 13)):
        spoilt[:, :, depth, np.flatnonzero(TABLE.bvals == TABLE.b_max)[volume]] *= 0.2
    save_image(stem.with_suffix(".nii.gz"), spoilt, NECK.affine)
    outputs = run_app(tmp_path / "bids", tmp_path / "out", "--stage", "fit")
    run, mean = (nib.load(outputs.path(e)) for e in ("corrected_dwi.nii.gz", "mean_dwiref.nii.gz"))
    assert np.isnan(run.get_fdata()).any() and np.allclose(mean.affine, NECK.affine)
    truth = values[..., TABLE.weighted].mean(axis=3)
    assert np.isfinite(mean.get_fdata()).all()
    assert mean.get_fdata()[CORD].mean() == pytest.approx(truth[CORD].mean(), rel=0.02)


def test_qsipreps_mask_is_the_structure_and_qsirecons_atlases_are_regions(tmp_path):
    values, space = scan(tmp_path / "bids", "sub-01")[1], "sub-01_space-ACPC"
    write_run(
        tmp_path / "qsiprep",
        f"{space}_desc-preproc",
        values,
        NECK.affine,
        TABLE.bvals,
        TABLE.directions,
    )
    halves = CORD * (1 + (np.indices(CORD.shape)[0] > 17))
    images = {
        "qsiprep/sub-01/dwi/{}_desc-brain_mask": CORD,
        "qsiprep/sub-01/anat/{}_desc-brain_mask": WRONG,
        "qsiprep/sub-01/anat/{}_desc-aseg_dseg": 2 * WRONG + CORD,
        "qsiprep/sub-01/anat/{}_dseg": 2 * WRONG + CORD,
        "qsirecon/sub-01/dwi/{}_seg-AAL116_dseg": 2000 * CORD + halves,
        "qsirecon/sub-01/dwi/{}_seg-Gordon333Ext_dseg": halves,
    }
    for name, image in images.items():
        save_image(tmp_path / f"{name.format(space)}.nii.gz", image, NECK.affine)
    names = {
        "AAL116": "2001\tPrecentral_L\n2002\tPrecentral_R\n",
        "Gordon333Ext": "1\tL_Default_1\n",
    }
    for atlas, text in names.items():
        (tmp_path / f"qsirecon/sub-01/dwi/{space}_seg-{atlas}_dseg.txt").write_text(text)
    flags = (
        "--stage",
        "fit",
        "--anatomy",
        "brain",
        "-d",
        tmp_path / "qsiprep",
        tmp_path / "qsirecon",
    )

    def regions(*more):
        outputs = run_app(tmp_path / "bids", tmp_path / "out", *flags, *more)
        assert np.array_equal(nib.load(outputs.path("region_mask.nii.gz")).get_fdata(), CORD)
        return {row["region"] for row in rows_of(Outputs(outputs.folder).path("_regions.tsv"))}

    assert regions() == {"whole", "Precentral_L", "Precentral_R"}
    assert "--atlas chooses Gordon333Ext" in (tmp_path / "out/sub-01.html").read_text()
    assert regions("--atlas", "Gordon333Ext") == {"whole", "L_Default_1", "label-2"}
