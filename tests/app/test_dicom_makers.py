"""dwiplan-dicom on the forms that real exports take."""

import io

import numpy as np
import pydicom
import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian, ExplicitVRBigEndian, generate_uid

from dwiplan.pipeline import read_plan, read_table
from tests.app.test_dicom import TILTED, convert
from tests.dicom_files import dicom_series, edited, export, phantom_series
from tests.support import UNIFORM, Outputs, angle, dwiplan_scheme

pytestmark = pytest.mark.thorough

MIRROR = np.diag([1, -1, 1])


def big_endian(content):
    header, stream = pydicom.dcmread(io.BytesIO(content)), io.BytesIO()
    header.PixelData = np.frombuffer(header.PixelData, "<u2").astype(">u2").tobytes()
    header.file_meta.TransferSyntaxUID = ExplicitVRBigEndian
    list(header)  # decodes every element, so that it can be written in another order
    pydicom.dcmwrite(stream, header, little_endian=False, implicit_vr=False, force_encoding=True)
    return stream.getvalue()


def one_series_a_volume(content):
    def change(header):
        header.SoftwareVersions, header.SeriesNumber = (
            "syngo MR XA30",
            3000 + header.AcquisitionNumber,
        )
        header.SeriesInstanceUID = generate_uid(entropy_srcs=[str(header.SeriesNumber)])

    return edited(content, change)


@pytest.mark.parametrize("form", [big_endian, one_series_a_volume])
def test_what_dcm2niix_converts_is_planned_from(form, tmp_path):
    export(tmp_path / "in", [form(file) for file in phantom_series(3, phantom=TILTED)])
    assert convert(tmp_path / "in", tmp_path / "out") == 0
    assert angle(Outputs(tmp_path / "out/plans").prior["AxisRAS"], TILTED.truth().axis_ras) < 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda h: setattr(h.file_meta, "TransferSyntaxUID", DeflatedExplicitVRLittleEndian),
            "deflated",
        ),
        (lambda h: h.remove_private_tags(), "anonymiser"),
    ],
)
def test_what_it_cannot_convert_gets_the_true_reason(change, words, tmp_path, capsys):
    export(tmp_path / "in", [edited(file, change) for file in phantom_series(3)])
    assert convert(tmp_path / "in", tmp_path / "out") == 65
    assert words in capsys.readouterr().err


def test_a_title_is_matched_unmasked_and_the_usual_scan_raises_no_alarm(tmp_path, capsys):
    person = "Li^Xu", "7391640528", "19310417"
    export(tmp_path / "in", phantom_series(3, person=person, title="DTI_prelim", counted=False))
    export(tmp_path / "in/b", phantom_series(2, person=person))
    assert convert(tmp_path / "in", tmp_path / "out") == 0
    (verdict,) = (line for line in capsys.readouterr().out.splitlines() if "Keep your" in line)
    assert "assumed to be complete at 35 volumes" in verdict
    export(tmp_path / "in/c", phantom_series(4, person=person))
    assert convert(tmp_path / "in", tmp_path / "out") == 0
    said = capsys.readouterr().out
    assert "scan is series 3" in said and "series 4" in said and "NOT" not in said


def test_fix_bvec_holds_for_the_check_of_the_played_table(tmp_path, capsys):
    """This scanner reports every direction with a wrong sign."""

    def scanned(number, table):
        values, _ = TILTED.scan(table, np.random.default_rng(number))
        files = dicom_series(values, TILTED.affine, table.rotated(axes @ MIRROR @ axes.T), number)
        export(tmp_path / f"in/{number}", files)

    axes = TILTED.affine[:3, :3] / np.linalg.norm(TILTED.affine[:3, :3], axis=0)
    flags, plans = ("--fix-bvec", "i,-j,k", "--target", "fa"), Outputs(tmp_path / "out/plans")
    scanned(3, UNIFORM)
    assert convert(tmp_path / "in", tmp_path / "out", *flags) == 0
    assert angle(read_plan(plans.path("_scheme.json")).prior.axis, TILTED.truth().axis_ras) < 2
    table = read_table(plans.path(".dvs"))
    scanned(4, table)
    scanned(5, table.rotated(axes @ MIRROR @ axes.T))
    capsys.readouterr()
    assert convert(tmp_path / "in", tmp_path / "out", *flags) == 65
    said = capsys.readouterr()
    assert "08:04). The scanner acquired" in said.out and "08:05). The scanner did NOT" in said.err
    right = tmp_path / "out/bids/sub-01/dwi/sub-01_acq-opt_run-1_dwi.nii.gz"
    assert dwiplan_scheme("verify", plans.path(".dvs"), right) == 0
