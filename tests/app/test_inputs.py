"""What users bring. Unless it must be refused, each gives the result of the clean scan."""

import gzip
import json
import shutil
import struct
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform
from scipy import ndimage

from dwiplan.pipeline import DwiplanError, RegionSettings
from dwiplan.pipeline.anatomy.bvec_check import check_bvec
from dwiplan.pipeline.anatomy.region import locate_region
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.scheme import Scheme, concatenate
from dwiplan.pipeline.gradients.uniform import minimum_energy
from tests.support import (
    SMALL,
    UNIFORM,
    angle,
    dwiplan,
    plan,
    read_run,
    refusal,
    run_app,
    save_image,
    single_shell,
    write_phantom_run,
    write_run,
)


@pytest.fixture
def stem(bids):
    return bids / "sub-01/dwi/sub-01_dwi"


@pytest.fixture
def clean(stem):
    return read_run(stem)


@pytest.fixture
def refuse(bids, tmp_path, capsys):
    def run(code, *flags):
        return refusal(capsys, dwiplan(bids, tmp_path / "out", "participant", *flags), code)

    return run


def edit_table(path, change):
    np.savetxt(path, np.atleast_2d(change(np.loadtxt(path))), "%.10g")


def values_of(stem):
    return nib.load(stem.with_suffix(".nii.gz")).get_fdata()


def assert_same_prior(found, expected):
    assert angle(found["AxisRAS"], expected["AxisRAS"]) < 1
    assert found["AxialDiffusivity"] == pytest.approx(expected["AxialDiffusivity"], rel=0.03)


@pytest.mark.parametrize(
    ("separator", "line_end", "encoding", "transposed"),
    [
        (",", "\r\n", "utf-8-sig", False),
        ("\t", "\n\n", "utf-16", True),
        (", ", "\n", "utf-8", True),
    ],
)
def test_spellings_of_bval_and_bvec(stem, clean, separator, line_end, encoding, transposed):
    for path in (stem.with_suffix(".bval"), stem.with_suffix(".bvec")):
        rows = np.atleast_2d(np.loadtxt(path))
        lines = (
            separator.join(f"{value:.8E}" for value in row)
            for row in (rows.T if transposed else rows)
        )
        path.write_bytes(line_end.join(["", *lines, ""]).encode(encoding))
    assert read_run(stem).scheme.rows() == pytest.approx(clean.scheme.rows())


def test_mismatched_counts(stem, refuse):
    edit_table(stem.with_suffix(".bval"), lambda bvals: bvals[:-1])
    edit_table(stem.with_suffix(".bvec"), lambda bvecs: bvecs[:, :-2])
    line = refuse(65)
    assert all(words in line for words in ("35 volumes", "34 b-values", "33 directions"))


def test_missing_bvec(stem, refuse):
    stem.with_suffix(".bvec").unlink()
    assert "sub-01_dwi.bvec: no such file" in refuse(66)


def test_unknown_subject_and_session(refuse):
    assert "no sub-07" in refuse(18, "--participant-label", "01", "07")
    assert "--session-label" in refuse(18, "--session-label", "2")


def test_low_references_and_jitter(bids, stem, tmp_path, clean_plan):
    bvals = UNIFORM.bvals + np.random.default_rng(0).choice([-15, 0, 10], 35) * UNIFORM.weighted
    directions = np.array(UNIFORM.directions)
    bvals[[0, 7, 14]], directions[7] = (0.001, 5, 60), (1, 0, 0)
    directions[14] = (0, 1, 0)
    write_phantom_run(bids, "sub-01", table=Scheme(bvals, directions))
    assert read_run(stem).scheme.b0_count == 4
    outputs = plan(bids, tmp_path / "out", "--b0-threshold", 70)
    assert np.loadtxt(outputs.path("corrected_dwi.bval")) == pytest.approx(bvals)
    assert outputs.record("_scheme.json")["References"]["Present"]["Description"].endswith(
        "+ 5 b=0"
    )
    assert_same_prior(outputs.prior, clean_plan.prior)


def test_several_shells(bids, tmp_path, clean_plan):
    shells = [UNIFORM, *(single_shell(minimum_energy(10), b) for b in (500, 3000))]
    write_phantom_run(bids, "sub-01", table=concatenate(shells))
    prior = plan(bids, tmp_path / "out").prior
    assert "fitted to b = 500, 1000 " in prior["Warnings"][0]
    assert_same_prior(prior, clean_plan.prior)


def test_direction_lengths(stem, clean, refuse):
    edit_table(stem.with_suffix(".bvec"), lambda bvecs: 1.02 * bvecs)
    assert read_run(stem).scheme.rows() == pytest.approx(clean.scheme.rows())
    edit_table(
        stem.with_suffix(".bvec"),
        lambda bvecs: bvecs * np.where(np.isin(np.arange(35), [3, 9]), 0.7, 1),
    )
    assert "volumes 3, 9 are far from unit length" in refuse(65)


def test_weighted_volumes_without_a_direction(bids, stem):
    values = values_of(stem)
    values = np.concatenate(
        [values, values[..., UNIFORM.weighted].mean(axis=3, keepdims=True)], axis=3
    )
    bvals = np.append(UNIFORM.bvals, 1000)
    bvals[7] = 1000
    write_run(
        bids, "sub-01", values, SMALL.affine, bvals, np.vstack([UNIFORM.directions, np.zeros(3)])
    )
    scan = read_run(stem)
    assert scan.scheme.rows() == pytest.approx(UNIFORM.rows(), abs=1e-6)
    assert "volume 7 as b=0" in scan.notes[0] and "volume 35 as a computed trace" in scan.notes[0]


def test_inheritance_parts_extras_sessions_and_odd_paths(stem, tmp_path, clean_plan):
    root = tmp_path / "my étude"
    folder = root / "sub-01/ses-a/dwi"
    folder.mkdir(parents=True)
    shutil.copy(stem.parents[2] / "dataset_description.json", root)
    shutil.copy(stem.with_suffix(".bval"), root / "dwi.bval")
    shutil.copy(stem.with_suffix(".bvec"), root / "sub-01/sub-01_dwi.bvec")
    np.savetxt(
        root / "dwi.bvec", np.loadtxt(stem.with_suffix(".bvec"))[::-1]
    )  # the nearer one wins
    (root / "dwi.json").write_text('{"Manufacturer": "Philips", "PatientPosition": "HFS"}')
    (folder / "sub-01_ses-a_part-mag_dwi.json").write_text(
        '{"Manufacturer": "SIEMENS"}', "utf-8-sig"
    )
    (folder / "sub-01_ses-a_part-mag_dwi.nii.gz").symlink_to(stem.with_suffix(".nii.gz"))
    save_image(folder / "sub-01_ses-a_part-phase_dwi.nii.gz", np.sin(values_of(stem)), SMALL.affine)
    for suffix in ("ADC", "FA", "sbref"):
        save_image(folder / f"sub-01_ses-a_{suffix}.nii.gz", values_of(stem)[..., 0], SMALL.affine)
    write_phantom_run(root, "sub-01_ses-b", seed=1)
    output = tmp_path / "résultats 1"
    assert (
        dwiplan(
            root, output, "participant", "--participant_label", "sub-01", "--session-label", "ses-a"
        )
        == 0
    )
    folder = output / "sub-01/ses-a/dwi"
    assert np.array_equal(
        np.loadtxt(folder / "sub-01_ses-a_part-mag_desc-optimized_scheme.b"), clean_plan.table
    )
    assert [path.suffix for path in output.rglob("*") if path.suffix in (".dvs", ".txt")] == [
        ".dvs"
    ]
    assert not (output / "sub-01/ses-b").exists()


def test_unusable_runs_are_skipped(bids, stem, tmp_path, clean_plan, refuse):
    flat = [[np.cos(turn), np.sin(turn), 0] for turn in range(8)]
    tables = {
        "b0": UNIFORM[~UNIFORM.weighted],
        "short": UNIFORM[:3],
        "flat": single_shell(flat, 1000, 1),
    }
    for label, table in tables.items():
        write_run(
            bids,
            f"sub-01_acq-{label}",
            values_of(stem)[..., : len(table)],
            SMALL.affine,
            table.bvals,
            table.directions,
        )
    assert np.array_equal(run_app(bids, tmp_path / "good").table, clean_plan.table)
    report = (tmp_path / "good/sub-01.html").read_text()
    assert all(
        words in report
        for words in ("b=0 volumes only", "only 3 volume", "too few distinct directions")
    )
    stem.with_suffix(".nii.gz").unlink()
    assert "no usable run is left" in refuse(65)


@pytest.mark.parametrize("axes", ["RAS", "LPS", "PSL"])
def test_storage_order_changes_nothing(bids, stem, tmp_path, clean_plan, axes):
    image = nib.load(stem.with_suffix(".nii.gz"))
    image = image.as_reoriented(ornt_transform(io_orientation(image.affine), axcodes2ornt(axes)))
    write_run(bids, "sub-01", image.get_fdata(), image.affine, UNIFORM.bvals, UNIFORM.directions)
    outputs = plan(bids, tmp_path / "out")
    assert outputs.table == pytest.approx(clean_plan.table, abs=1e-4)
    ours, theirs = (nib.load(each.path("tract_mask.nii.gz")) for each in (outputs, clean_plan))
    assert ours.affine == pytest.approx(image.affine)
    assert np.array_equal(*(nib.as_closest_canonical(mask).get_fdata() for mask in (ours, theirs)))


def test_a_wrong_bvec_axis_is_noticed_in_a_bent_cord(stem, bids):
    write_phantom_run(bids, "sub-01", replace(SMALL, shape=(36, 30, 10)))
    assert check_bvec(read_run(stem)).verdict != "disagrees"
    for rows in ("i,-j,k", "k,j,i"):
        assert check_bvec(read_run(stem, fix_bvec=rows)).fix == rows


def test_scaled_integers_uncompressed(stem, bids, tmp_path, clean_plan):
    image = nib.Nifti1Image(values_of(stem), SMALL.affine, dtype=np.int16)
    nib.save(image, stem.with_suffix(".nii"))
    stem.with_suffix(".nii.gz").unlink()
    assert nib.load(stem.with_suffix(".nii")).dataobj.slope != 1
    assert_same_prior(plan(bids, tmp_path / "out").prior, clean_plan.prior)


def test_bad_voxels(stem, bids, tmp_path, clean_plan):
    values, rng = values_of(stem), np.random.default_rng(0)
    for bad in (np.nan, 0, -20, np.inf):
        values[rng.random(values.shape) < 5e-4] = bad
        values[rng.random(values.shape[:3]) < 2e-3] = bad
    values[:2] = np.nan
    save_image(stem.with_suffix(".nii.gz"), values, SMALL.affine)
    assert_same_prior(plan(bids, tmp_path / "out").prior, clean_plan.prior)


def test_a_dangling_link(stem, refuse):
    stem.with_suffix(".nii.gz").unlink()
    stem.with_suffix(".nii.gz").symlink_to("../../.git/annex/objects/absent")
    assert "fetch it" in refuse(66)


@pytest.mark.parametrize("kind", ["finer grid", "soft", "labels"])
def test_masks(clean, tmp_path, kind):
    cord, affine = SMALL.cord_mask(), SMALL.affine
    values, labels = ndimage.gaussian_filter(cord.astype(float), (0.6, 0.6, 0)), ()
    if kind == "finer grid":
        values = np.kron(cord, np.ones((2, 2, 5)))[:, ::-1].swapaxes(0, 1)
        affine = affine @ [[0, 0.5, 0, -0.25], [-0.5, 0, 0, 29.25], [0, 0, 0.2, -0.4], [0, 0, 0, 1]]
    elif kind == "labels":
        values, labels = np.where(cord, 3, 7), (3,)
    region = locate_region(
        clean, save_image(tmp_path / "mask.nii", values, affine), RegionSettings(labels=labels)
    )
    assert (clean.storage.to_stored(region.mask) != cord).sum() < 0.03 * cord.sum()


def test_a_box(clean):
    region = locate_region(clean, None, RegionSettings(box=(4, 32, 4, 26, 1, 4)))
    assert np.flatnonzero(region.mask.any(axis=(0, 1))).tolist() == [1, 2, 3]
    with pytest.raises(DwiplanError, match="within 36 x 30 x 6"):
        locate_region(clean, None, RegionSettings(box=(40, 50, 0, 9, 0, 9)))


def test_empty_regions(tmp_path, refuse):
    assert "mask is empty" in refuse(
        65, "--roi-mask", save_image(tmp_path / "m.nii", np.zeros(SMALL.shape), SMALL.affine)
    )
    far = save_image(tmp_path / "m.nii", np.ones((4, 4, 4)), np.eye(4) + 300 * np.eye(4, k=3))
    assert "lies outside" in refuse(65, "--roi-mask", far)


def test_masks_from_derivatives(bids, tmp_path):
    folder = tmp_path / "sct/sub-01"
    for name in (
        "dwi/sub-01_dwi_label-GM_seg",
        "dwi/sub-01_space-PAM50_label-SC_seg",
        "anat/sub-01_T2w_seg",
        "dwi/sub-01_dwi_moco_dwi_mean_seg",
    ):
        save_image(folder / f"{name}.nii.gz", SMALL.cord_mask(), SMALL.affine)
    assert (
        plan(bids, tmp_path / "out", "--derivatives", f"sct={folder.parent}")
        .prior["Region"]
        .endswith("dwi_mean_seg.nii.gz")
    )


def test_no_voxel_passes(refuse):
    line = refuse(65, "--md-threshold", 1e-5)
    assert all(
        words in line
        for words in (
            "in the region",
            "with FA > 0.35",
            "0 with MD < 1e-05",
            "raise --md-threshold",
        )
    )


def test_truncated_and_oversized_images(stem, refuse):
    path = stem.with_suffix(".nii.gz")
    content = bytearray(gzip.decompress(path.read_bytes()))
    path.write_bytes(path.read_bytes()[:50_000])
    assert "truncated" in refuse(65)
    struct.pack_into("<3h", content, 42, 2000, 2000, 2000)
    path.write_bytes(gzip.compress(content))
    assert "size limit" in refuse(65)


def test_several_candidates_for_the_preliminary_scan(bids, tmp_path, refuse):
    write_phantom_run(bids, "sub-01_acq-other", table=arrange(minimum_energy(12), 800, 2), seed=1)
    line = refuse(64)
    assert all(
        words in line
        for words in (
            "sub-01_dwi.nii.gz",
            "acq-other_dwi.nii.gz",
            "acq-prelim",
            "--bids-filter-file",
        )
    )
    filters = tmp_path / "filter.json"
    for query, name in (
        ({"dwi": {"acquisition": None}}, "sub-01_dwi"),
        ({"prelim": {"acquisition": "*"}}, "sub-01_acq-other_dwi"),
    ):
        filters.write_text(json.dumps(query))
        assert (
            plan(bids, tmp_path / name, "--bids-filter-file", filters).prior["Correction"]["Run"]
            == f"{name}.nii.gz"
        )
    filters.write_text('{"dwi": {"colour": "red"}}')
    assert "colour" in refuse(64, "--bids-filter-file", filters)


def test_invalid_bids(bids, stem, refuse):
    for path in list(stem.parent.iterdir()):
        path.rename(path.with_name(path.name.replace("_dwi", "_run-1_acq-a_dwi")))
    assert "acq-a_dwi" in refuse(16)
    (bids / "dataset_description.json").unlink()
    assert "dataset_description.json" in refuse(16)


def test_json_files_saved_on_windows(bids, stem, tmp_path):
    for path, encoding in (
        (bids / "dataset_description.json", "utf-8-sig"),
        (stem.with_suffix(".json"), "utf-16"),
    ):
        path.write_text(path.read_text(), encoding=encoding)
    assert dwiplan(bids, tmp_path / "out", "participant", "--nprocs", 1) == 0


def test_a_scanner_file_that_cannot_be_made(bids, stem, tmp_path, refuse):
    stem.with_suffix(".json").write_text('{"Manufacturer": "Siemens", "PatientPosition": "LFP"}')
    assert "patient position LFP" in refuse(65, "--scanner", "siemens")
    assert (
        "No scanner file is written"
        in plan(bids, tmp_path / "a").record("_scheme.json")["Warnings"][0]
    )
    assert (
        "position: FFS"
        in plan(bids, tmp_path / "b", "--patient-position", "FFS").path(".dvs").read_text()
    )


def test_preprocessed_scans_are_validated_but_never_planned_from(bids, tmp_path, refuse):
    for run in (1, 2):
        name = f"sub-01_run-{run}_space-ACPC_desc-preproc"
        write_phantom_run(tmp_path / "qsiprep", name, replace(SMALL, motion=0, eddy=0), seed=run)
    flags = "--derivatives", tmp_path / "qsiprep"
    outputs = run_app(bids, tmp_path / "validated", *flags, "--n-boot", 50)
    record = outputs.record("_validation.json")
    assert [(run["Method"], run["MeanDisplacement"]) for run in record["Corrections"]] == [
        ("none", 0)
    ] * 2
    assert not list(outputs.folder.rglob("*_scheme*"))
    assert "realigned" in refuse(65, *flags, "--stage", "plan")
    assert "realigned" in refuse(65, *flags, "--scanner", "ge")


def test_muscle_preset(bids, tmp_path):
    axis = np.array([0.36, 0.48, 0.8])
    limb = np.hypot(*(np.indices((30, 30, 6))[:2] - 14.5)) < 11
    table = arrange(minimum_energy(20), 450, 3)
    clean = (
        1000
        * limb[..., None]
        * np.exp(-table.bvals * (1.3e-3 + 0.7e-3 * (table.directions @ axis) ** 2))
    )
    noise = np.random.default_rng(0).normal(0, 20, (2, *clean.shape))
    write_run(
        bids,
        "sub-01",
        np.hypot(clean + noise[0], noise[1]),
        np.diag([3, 3, 6, 1]),
        table.bvals,
        table.directions,
    )
    prior = plan(bids, tmp_path / "out", "--anatomy", "muscle").prior
    assert angle(prior["AxisRAS"], axis) < 1
    assert (prior["AxialDiffusivity"], prior["RadialDiffusivity"]) == pytest.approx(
        (2e-3, 1.3e-3), rel=0.05
    )
