"""Public scans, against MRtrix3 and against one another."""

import json
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from dwiplan.pipeline.anatomy.bvec_check import check_bvec
from dwiplan.pipeline.anatomy.tract import fit_maps
from dwiplan.pipeline.correction.corrected import correct
from dwiplan.pipeline.correction.motion import Motion
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.scans.tissue import foreground
from dwiplan.workflows.maps import write_tensor_maps
from tests import reference
from tests.pictures import FITTED_SCAN, PLANNED_SCAN, VALIDATION, drawing
from tests.support import BRAINS, CORDS, angle, dwiplan, plan, read_run, real_stem, run, run_app


def prior_of(output, subject):
    return json.loads((output / subject / "dwi" / f"{subject}_prior.json").read_text())


@pytest.fixture(scope="module")
@drawing()
def cords(data, tmp_path_factory):
    output = tmp_path_factory.mktemp("cords")
    assert (
        dwiplan(
            data / "cord",
            output,
            "participant",
            "--derivatives",
            data / "cord/derivatives/roi",
            "--nprocs",
            1,
        )
        == 0
    )
    return output


@pytest.mark.thorough
@pytest.mark.parametrize("subject", CORDS)
def test_axis_and_cone_with_and_without_a_mask(data, cords, tmp_path, subject):
    masked, (axis, cone) = prior_of(cords, subject), CORDS[subject]
    assert angle(masked["AxisRAS"], axis) < 3
    assert masked["ConeAngle"] == pytest.approx(cone, abs=5)
    found = plan(data / "cord", tmp_path, "--participant-label", subject).prior
    assert found["Region"] == "found automatically"
    assert angle(found["AxisRAS"], masked["AxisRAS"]) < 3
    assert masked["Warnings"] == found["Warnings"] == []


@pytest.mark.thorough
def test_the_table_beats_a_uniform_one(cords):
    prior = prior_of(cords, "sub-01")
    tissue = [
        prior[key]
        for key in ("AxisRAS", "ConeAngle", "AxialDiffusivity", "RadialDiffusivity", "Sigma")
    ]
    tables = (
        np.loadtxt(cords / "sub-01/dwi/sub-01_desc-optimized_scheme.b"),
        arrange(minimum_energy(30), 800, 5).rows(),
    )
    ours, uniform = (reference.worst(rows, *tissue, known_s0=False) for rows in tables)
    assert ours / uniform <= 0.93


@pytest.mark.thorough
def test_repeats_within_one_run_are_validated(cords):
    (path,) = cords.rglob("*_validation.json")
    (scheme,) = json.loads(path.read_text())["Schemes"].values()
    assert (path.name, scheme["Repeats"], scheme["Volumes"]) == ("sub-02_validation.json", 4, 13)
    assert 0.5 < scheme["SD"]["FA"] / scheme["PredictedSD"]["FA"] < 2


@pytest.mark.thorough
def test_cord_reports_in_chromium(cords, browse):
    pictures = {"sub-01": PLANNED_SCAN, "sub-02": [*FITTED_SCAN, *PLANNED_SCAN, *VALIDATION]}
    for subject in CORDS:
        screen = browse(cords / f"{subject}.html", pictures[subject]).first_screen
        # The bound's table for all parameters is slower for FA in DIPY's fit (docs/benchmarks.md).
        assert "Keep your protocol" in screen
        assert "Scan time needed" in screen and "35 volumes" in screen
    assert "12 directions x 4" in screen and "can detect a change of" in screen


def brain_fibres(name, folder):
    """Our world directions in white matter, as the app maps them, with correction off."""
    scan = read_run(real_stem(name))
    assert check_bvec(scan).verdict == "agrees"
    tissue = foreground(scan)
    still = Motion.still(len(scan.scheme), scan.shape[2])
    run = correct(scan, still, scan, tissue)
    write_tensor_maps(run, fit_maps([run], tissue), folder / name)
    fa, s0, direction = (
        nib.load(folder / name / f"model-tensor_param-{key}_dwimap.nii.gz").get_fdata()
        for key in ("fa", "s0", "direction")
    )
    white = (fa > 0.5) & (fa < 0.95)
    white &= s0 > 0.5 * np.median(s0[white])
    return nib.Nifti1Image(direction * white[..., None], scan.storage.affine)


def mrtrix_fibres(name, folder):
    stem = real_stem(name)
    tensor, vectors = folder / f"{name}_tensor.nii", folder / f"{name}_vectors.nii"
    table = "-fslgrad", stem.with_suffix(".bvec"), stem.with_suffix(".bval")
    run("dwi2tensor", "-quiet", stem.with_suffix(".nii.gz"), tensor, *table)
    run("tensor2metric", "-quiet", tensor, "-vector", vectors, "-modulate", "none")
    return nib.load(vectors)


def median_angle(first, second):
    moved = np.stack(
        [
            resample_from_to(
                second.slicer[..., k], (first.shape[:3], first.affine), order=0
            ).get_fdata()
            for k in range(3)
        ],
        axis=-1,
    )
    both = first.get_fdata().any(axis=3) & np.nan_to_num(moved).any(axis=3)
    assert both.sum() > 1000
    return np.median(angle(first.get_fdata()[both], moved[both]))


@pytest.mark.thorough
@pytest.mark.parametrize("head", BRAINS)
def test_brain_fibres_in_world_axes(data, program, tmp_path, head):
    program("dwi2tensor")
    ours = {name: brain_fibres(name, tmp_path) for name in BRAINS[head]}
    for name, fibres in ours.items():
        assert median_angle(fibres, mrtrix_fibres(name, tmp_path)) < 3
    # Noise and unlike voxels leave about 8°; a mirrored axis would leave over 30°.
    assert all(median_angle(*pair) < 12 for pair in combinations(ours.values(), 2))


@pytest.mark.thorough
def test_runs_on_different_grids_are_validated_together(data, tmp_path):
    flags = "--participant-label sagittal --anatomy brain --stage validate"
    outputs = run_app(
        data / "brain", tmp_path, *flags.split(), "--n-boot", 100, "--max-voxels", 300
    )
    record = outputs.record("_validation.json")
    (scheme,) = record["Schemes"].values()
    assert scheme["Repeats"] == 2
    assert 0.7 < scheme["SD"]["Angle"] / scheme["PredictedSD"]["Angle"] < 1.6
