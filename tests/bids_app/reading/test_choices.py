"""Which files make a run, and which mask is its own."""

import shutil

import numpy as np
import pytest

from dwiplan.bids_app.reading.dataset import Dataset
from dwiplan.bids_app.reading.masks import pick_mask, require_shared_space
from dwiplan.bids_app.reading.runs import Run, gather_runs
from dwiplan.pipeline import DwiplanError, RegionSettings, Settings
from dwiplan.pipeline.scans.reader import read_scan
from tests.support import SMALL, UNIFORM, save_image, turned, write_phantom_run, write_run

VALUES, _ = SMALL.scan(UNIFORM, np.random.default_rng(0))
ELSEWHERE = SMALL.affine + 500 * np.eye(4, k=3)


def runs_in(root, subject="01"):
    dataset = Dataset.open("raw", root, [subject])
    return list(gather_runs(dataset.images(subject, {}), dataset, dataset, Settings()).values())


def write_part(root, name, volumes, gain=1, affine=SMALL.affine, **sidecar):
    table = UNIFORM[volumes]
    values = gain * VALUES[..., volumes]
    return write_run(
        root, f"sub-01_{name}", values, affine, table.bvals, table.directions, **sidecar
    )


def test_b0_volumes_stored_apart_with_no_table(tmp_path):
    write_part(tmp_path, "acq-main", np.append(0, np.flatnonzero(UNIFORM.weighted)))
    stem = write_part(tmp_path, "acq-b0", np.flatnonzero(~UNIFORM.weighted)[1:], gain=3)
    for ending in (".bval", ".bvec"):
        stem.with_suffix(ending).unlink()
    (run,) = runs_in(tmp_path)
    scan = read_scan(run.files, Settings().read)
    assert run.protocol.describe() == UNIFORM.describe()
    assert scan.data[..., 31:].mean() == pytest.approx(scan.data[..., 0].mean(), rel=0.05)


@pytest.mark.parametrize(
    "parts", [(UNIFORM.weighted, ~UNIFORM.weighted), (slice(12), slice(12, 20), slice(20, 35))]
)
def test_parts_of_one_protocol_are_joined(tmp_path, parts):
    for number, volumes in enumerate(parts):
        write_part(tmp_path, f"acq-p{number}", volumes, MultipartID="a")
    (run,) = runs_in(tmp_path)
    assert run.protocol.describe() == UNIFORM.describe() and len(run.uris) == len(parts)


def test_b0_volumes_of_the_opposite_phase_direction_are_not_joined(tmp_path):
    write_part(tmp_path, "dir-AP", slice(None), PhaseEncodingDirection="j-")
    write_part(tmp_path, "dir-PA", ~UNIFORM.weighted, PhaseEncodingDirection="j")
    (run,) = (each for each in runs_in(tmp_path) if isinstance(each, Run))
    assert len(run.protocol) == 35


@pytest.mark.parametrize(("vendor", "doubted"), [("Siemens", True), ("GE", False)])
def test_one_bvec_for_two_tilts_is_a_doubt(tmp_path, vendor, doubted):
    for run, affine in enumerate([SMALL.affine, turned(15) @ SMALL.affine], start=1):
        stem = write_part(tmp_path, f"run-{run}", slice(None), affine=affine, Manufacturer=vendor)
        shutil.move(stem.with_suffix(".bvec"), tmp_path / "dwi.bvec")
    assert [bool(run.files.doubts) for run in runs_in(tmp_path)] == [doubted] * 2


def test_a_stored_index_sees_new_runs(bids, tmp_path):
    assert len(Dataset.open("raw", bids, ["01"], tmp_path / "index").images("01", {})) == 1
    write_phantom_run(bids, "sub-01_run-2")
    assert len(Dataset.open("raw", bids, ["01"], tmp_path / "index").images("01", {})) == 2


@pytest.fixture(scope="module")
def chunk(tmp_path_factory):
    root = tmp_path_factory.mktemp("chunk")
    write_phantom_run(root, "sub-01_acq-prelim_chunk-2")
    return runs_in(root)[0]


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["dwi/chunk-1_label-SC_seg", "dwi/chunk-2_label-SC_seg"], 1),
        (["dwi/PAM50_seg", "dwi/seg"], 1),
        (["anat/dseg", "dwi/label-SC_mask"], 1),
        (["anat/T2w_seg", "dwi/seg"], 1),
        (["dwi/acq-far_seg", "anat/T2w_seg"], 1),
        (["dwi/hemi-L_mask", "dwi/mask"], 1),
        (["dwi/seg", "dwi/seg-manual"], 1),
        (["dwi/hemi-L_mask", "dwi/hemi-R_mask"], None),
        (["anat/T1w_seg", "anat/T2w_seg"], None),
    ],
)
def test_masks_by_entities_and_geometry(tmp_path, chunk, names, chosen):
    files = [
        save_image(
            tmp_path / f"{name.replace('/', '/sub-01_')}.nii.gz",
            np.roll(SMALL.cord_mask(), shift, axis=0),
            ELSEWHERE if "far" in name else SMALL.affine,
        )
        for shift, name in enumerate(names)
    ]
    if chosen is None:
        with pytest.raises(DwiplanError, match=f"{files[0].name}, {files[1].name}"):
            pick_mask([files], chunk, RegionSettings())
    else:
        assert pick_mask([files], chunk, RegionSettings()) == files[chosen]


def test_one_mask_serves_only_subjects_who_share_its_space(tmp_path, chunk):
    write_part(tmp_path, "run-1", slice(None))
    write_part(tmp_path, "run-2", slice(None), affine=turned(9) @ SMALL.affine)
    same, other = runs_in(tmp_path)
    require_shared_space("--roi-mask", tmp_path, {"a": chunk, "b": same})
    with pytest.raises(DwiplanError, match="--derivatives"):
        require_shared_space("--roi-mask", tmp_path, {"a": chunk, "b": other})


@pytest.mark.parametrize("added", ["dseg", "label-lesion_seg", "lesion_seg", "desc-tracts_probseg"])
@pytest.mark.parametrize("cord", ["mask", "label-SC_seg"])
def test_an_added_segmentation_never_changes_the_cords_mask(chunk, tmp_path, cord, added):
    mask, other = (
        save_image(tmp_path / f"dwi/sub-01_{name}.nii.gz", SMALL.cord_mask() * k, SMALL.affine)
        for k, name in enumerate((cord, added), start=1)
    )
    for folders in ([[mask, other]], [[other], [mask]]):
        assert pick_mask(folders, chunk, RegionSettings()) == mask
