"""Which transform is the scanner's, and when no console file may come from a scan."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import (
    CorrectionSettings,
    DwiplanError,
    ReadSettings,
    Settings,
    plan_scan,
    write_table,
)
from dwiplan.pipeline.api.planning import read_run as read_with
from dwiplan.pipeline.scans.placement import place
from dwiplan.pipeline.scans.runs import run_files
from dwiplan.pipeline.scans.sidecar import Sidecar
from tests.support import SMALL, UNIFORM, angle, read_run, set_forms, turned, write_phantom_run

AFFINE, ALIGNED = SMALL.affine, turned(15) @ SMALL.affine
DICOM_AXES = {
    "ImageOrientationPatientDICOM": ((AFFINE[:3, :2] / 0.8).T * [-1, -1, 1]).ravel().tolist()
}


def placed(qform, sform, **sidecar):
    image = nib.Nifti1Image(np.zeros((2, 2, 2)), None)
    image.header.set_qform(*qform)
    image.header.set_sform(*sform)
    return place(image.header, Sidecar.of(sidecar))


@given(st.integers(0, 10**6), st.integers(2, 4), st.booleans())
def test_the_scanners_form_wins_whichever_it_is(seed, code, swapped):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.random(rng=seed).as_matrix()
    forms = [(AFFINE, 1), (turn @ AFFINE, code)]
    found = placed(*(forms[::-1] if swapped else forms))
    assert found.affine == pytest.approx(AFFINE, abs=1e-3) and not found.doubts


@pytest.mark.parametrize(
    ("qform", "sform", "sidecar", "doubted"),
    [
        ((ALIGNED, 2), (ALIGNED, 2), {}, True),
        ((ALIGNED, 0), (ALIGNED, 4), {}, True),
        ((AFFINE, 1), (ALIGNED, 1), {}, True),
        ((AFFINE, 1), (AFFINE * [-1, 1, 1, 1], 1), {}, True),
        ((ALIGNED, 1), (ALIGNED, 1), DICOM_AXES, True),
        ((AFFINE, 1), (ALIGNED, 1), DICOM_AXES, False),
        ((AFFINE, 2), (AFFINE, 2), DICOM_AXES, False),
    ],
)
def test_doubts(qform, sform, sidecar, doubted):
    found = placed(qform, sform, **sidecar)
    assert bool(found.doubts) == doubted
    assert doubted or found.affine == pytest.approx(AFFINE, abs=1e-3)


def test_a_frame_in_doubt_gives_no_console_file_unless_it_is_trusted(tmp_path):
    image = write_phantom_run(tmp_path, "sub-01", Manufacturer="Siemens").with_suffix(".nii.gz")
    set_forms(image, (ALIGNED, 2), (ALIGNED, 2))
    plan = plan_scan(image)
    assert (plan.verdict.headline, plan.consoles) == ("Do not use this plan", {})
    with pytest.raises(DwiplanError, match="--trust-frame"):
        write_table(plan.scheme, tmp_path / "t.dvs")
    assert not read_with(
        run_files(image), Settings(read=ReadSettings(trust_frame=True))
    ).frame.doubts


@pytest.mark.parametrize(("unit", "scale"), [("micron", 1e3), ("meter", 1e-3), ("meter", 1)])
def test_units_of_length(tmp_path, unit, scale):
    stem = write_phantom_run(tmp_path, "sub-01")
    scaled = np.diag([scale] * 3 + [1]) @ AFFINE
    set_forms(stem.with_suffix(".nii.gz"), (scaled, 1), (scaled, 1), unit)
    scan = read_run(stem)
    assert sorted(scan.sizes) == pytest.approx([0.8, 0.8, 5], rel=1e-4)
    assert angle(scan.scheme.directions, UNIFORM.directions)[UNIFORM.weighted].max() < 0.01


@pytest.mark.parametrize(("flag", "frequency"), [(None, "RL"), ("i", "AP")])
def test_the_phase_flag_overrules_the_sidecar_for_ge(tmp_path, flag, frequency):
    stem = write_phantom_run(tmp_path, "sub-01")
    sidecar = {"PhaseEncodingDirection": "j", "InPlanePhaseEncodingDirectionDICOM": "COL"}
    stem.with_suffix(".json").write_text(json.dumps({"Manufacturer": "GE", **sidecar}))
    settings = Settings(correction=CorrectionSettings(phase_axis=flag))
    assert (
        read_with(run_files(stem.with_suffix(".nii.gz")), settings).frame.frequency_axis
        == frequency
    )
