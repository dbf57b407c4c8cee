"""What each image of a session is, and what a run's signal shows of how it was stored."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from dwiplan.bids_app.reading.runs import Run
from dwiplan.pipeline import DwiplanError, Scheme
from dwiplan.pipeline.gradients.matching import match_tables
from dwiplan.pipeline.scans.reader import Unusable
from dwiplan.pipeline.scans.sidecar import Sidecar
from tests.support import SMALL, UNIFORM, codes, phantom_values, read_run, save_image, write_run

from .test_choices import VALUES, runs_in, write_part

AGAIN = phantom_values(SMALL, UNIFORM, 1)
REFERENCE, WEIGHTED = (
    VALUES[..., own].mean(axis=3) for own in (~UNIFORM.weighted, UNIFORM.weighted)
)
ADC = 1e3 * np.log(np.maximum(REFERENCE / WEIGHTED, 1))
FIELD = np.linspace(0.6, 1.5, VALUES.shape[1])[:, None, None]


def write(root, name, values, table=UNIFORM, **sidecar):
    rows = table.bvals, table.directions
    return write_run(root, f"sub-01_{name}", values, SMALL.affine, *rows, **sidecar)


def the_good_run_and_the_reason(root):
    found = runs_in(root)
    (run,), (aside,) = ([each for each in found if isinstance(each, k)] for k in (Run, Unusable))
    assert len(run.protocol) == 35 and not run.files.parts
    return run.image.name, str(aside)


@pytest.mark.parametrize(
    ("name", "count"), [("run-1", 16), ("run-3", 33), ("run-1", 3), ("acq-aborted", 20)]
)
def test_a_fragment_is_set_aside(tmp_path, name, count):
    write(tmp_path, name, AGAIN[..., :count], UNIFORM[:count])
    write(tmp_path, "run-2", VALUES)
    good, reason = the_good_run_and_the_reason(tmp_path)
    assert "run-2" in good and f"{name}_dwi.nii.gz: it is a fragment" in reason


def test_so_is_one_whose_table_lists_the_volumes_that_were_never_acquired(tmp_path):
    write(tmp_path, "run-1", AGAIN[..., :16])
    write(tmp_path, "run-2", VALUES)
    assert "first 16 of the 35" in the_good_run_and_the_reason(tmp_path)[1]


def test_short_runs_that_are_meant_and_true_repeats_stay(tmp_path):
    write(tmp_path, "acq-prelim", AGAIN[..., :16], UNIFORM[:16])
    write(tmp_path, "run-1", VALUES)
    write(tmp_path, "run-2", np.rint(AGAIN))
    twice = np.concatenate([phantom_values(SMALL, UNIFORM, k) for k in (2, 3)], axis=3)
    write(tmp_path, "run-3", twice, UNIFORM[np.tile(np.arange(35), 2)])
    assert [type(each) for each in runs_in(tmp_path)] == [Run] * 4


@pytest.mark.parametrize(
    ("name", "image", "sidecar"),
    [
        ("acq-x", ADC, {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}),
        ("acq-x", WEIGHTED, {"SeriesDescription": "ep2d_diff_TRACEW"}),
        ("rec-average", WEIGHTED, {}),
        ("acq-x", ADC, {}),
        ("acq-x", WEIGHTED, {}),
    ],
)
def test_a_computed_image_is_no_b0_volume(tmp_path, name, image, sidecar):
    write(tmp_path, "acq-main", VALUES)
    stem = write(tmp_path, name, image, **sidecar)
    for ending in (".bval", ".bvec"):
        stem.with_suffix(ending).unlink()
    assert f"{name}_dwi.nii.gz: it " in the_good_run_and_the_reason(tmp_path)[1]


def test_a_series_with_a_table_is_one_whatever_its_name(tmp_path):
    write_part(tmp_path, "acq-iso", slice(None), ImageType=["DERIVED", "DIFFUSION", "TENSOR"])
    assert isinstance(runs_in(tmp_path)[0], Run)


@pytest.mark.parametrize(
    ("copy", "sidecar", "kept"),
    [
        (np.rint(VALUES * FIELD), {"ImageType": ["ORIGINAL", "NORM"]}, "run-2"),
        (VALUES * FIELD, {}, "run-1"),
        (np.rint(3 * VALUES), {}, "run-1"),
    ],
)
def test_of_a_scan_that_was_saved_twice_the_unfiltered_one_stays(tmp_path, copy, sidecar, kept):
    write(tmp_path, "run-1", copy, **sidecar)
    write(tmp_path, "run-2", np.rint(VALUES))
    good, reason = the_good_run_and_the_reason(tmp_path)
    assert kept in good and "a copy" in reason


@pytest.mark.parametrize(
    ("ending", "pointer"),
    [
        (".nii.gz", "/annex/objects/SHA256E-s1234567--abab.nii.gz\n"),
        (".nii.gz", "../../.git/annex/objects/Xq/7z/MD5E-s12--ab.nii.gz"),
        (".bvec", "version git-lfs/spec/v1\noid sha256:ab\nsize 12\n"),
    ],
)
def test_a_pointer_says_to_fetch_the_content(tmp_path, ending, pointer):
    path = write(tmp_path, "run-1", VALUES).with_suffix(ending)
    path.write_text(pointer)
    (error,) = runs_in(tmp_path)
    assert str(error).startswith(f"{path}: ") and "fetch" in str(error) and error.exit_code == 66


def stored_as(stem, values, slope=1):
    image = nib.Nifti1Image(values, SMALL.affine)
    image.header.set_slope_inter(slope, 0)
    nib.save(image, stem.with_suffix(".nii.gz"))
    return read_run(stem)


@pytest.mark.parametrize(("kind", "slope"), [("i2", 1), ("f4", 1), ("i2", 0.25)])
def test_overflowed_integers_are_restored(tmp_path, kind, slope):
    stem = write(tmp_path, "run-1", VALUES)
    unsigned = (VALUES * 60000 / VALUES.max()).astype("u2")
    truth = stored_as(stem, unsigned, slope)
    mended = stored_as(stem, unsigned.view("i2").astype(kind), slope)
    assert np.array_equal(mended.data, truth.data)
    assert (codes(truth.notes), codes(mended.notes)) == ([], ["overflow"])


def test_real_values_and_padding_are_no_overflow(tmp_path):
    stem = write(tmp_path, "run-1", VALUES)
    real = ((VALUES - VALUES.min() - 50) * 32000 / VALUES.max()).astype("i2")
    padded = real.copy()
    padded[0] = -32768
    for values in (real, padded):
        assert stored_as(stem, values).data.min() == values.min()


@pytest.mark.parametrize(
    "order",
    [np.argsort(UNIFORM.bvals, kind="stable"), np.roll(np.arange(35), 1), np.arange(35)[::-1]],
)
def test_a_table_in_another_order_is_blamed(tmp_path, order):
    stem = write(tmp_path, "run-1", VALUES, UNIFORM[order])
    with pytest.raises(DwiplanError, match=r"_dwi.bval: the table does not match the order"):
        read_run(stem)


def test_a_lost_b0_volume_or_a_step_of_the_signal_level_is_no_wrong_order(tmp_path):
    for gains in (np.where(np.arange(35) == 7, 0.1, 1), np.where(np.arange(35) > 17, 2.5, 1)):
        assert len(read_run(write(tmp_path, "run-1", VALUES * gains)).scheme) == 35


@pytest.mark.parametrize(
    ("deleted", "kind", "will_do"),
    [
        ([3, 20], "incomplete", True),
        ([7, 9], "incomplete", True),
        ([7, 14], "b0-count", True),
        ([7, 14, 21, 28], "b0-count", False),
        (range(24, 35), "count", False),
    ],
)
def test_a_table_less_a_few_rows_will_do(deleted, kind, will_do):
    acquired = UNIFORM[np.delete(np.arange(35), list(deleted))]
    match = match_tables(UNIFORM, acquired)
    assert (match.kind, match.will_do, match.ok) == (kind, will_do, False)
    assert ("fragment" in match.message) == (kind == "count")
    assert not match_tables(UNIFORM, acquired.rotated(np.diag([-1, 1, 1]))).will_do
    assert not match_tables(UNIFORM, replace(acquired, bvals=0.8 * acquired.bvals)).will_do


@pytest.mark.parametrize(
    ("options", "gated"),
    [
        ("PFP_SFS_CT", True),
        ("SAT_GEMS_EPI_GEMS_CG_PFF", True),
        (["FS", "PFP_PPG"], True),
        ("PFP\\CT", True),
        ("PFP_FS", False),
        ("ACT_GEMS", False),
    ],
)
def test_gating_is_read_however_the_options_are_joined(options, gated):
    assert Sidecar.of({"ScanOptions": options}).names_gating == gated


@pytest.mark.parametrize("signs", [(-1, -1, 1), (1, 1, 1), (-1, 1, 1)])
def test_qsipreps_table_in_world_axes_is_read(tmp_path, signs):
    """Its bvec holds components along the image's axes, with no flip for their handedness."""
    affine = np.diag([*np.multiply(signs, 2), 1.0])
    stem = tmp_path / "sub-01_space-ACPC_desc-preproc_dwi"
    save_image(stem.with_suffix(".nii.gz"), VALUES, affine)
    np.savetxt(stem.with_suffix(".bval"), [UNIFORM.bvals], "%d")
    np.savetxt(stem.with_suffix(".bvec"), (UNIFORM.directions * signs).T)
    np.savetxt(stem.with_suffix(".b"), UNIFORM.rows(), ["%.8f"] * 3 + ["%d"])
    assert read_run(stem).scheme == Scheme.from_rows(UNIFORM.rows())
