"""Gradient files: their frames, their spellings, and what scanners really made of them."""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline.core.errors import DwiplanError
from dwiplan.pipeline.gradients.formats import FORMATS, read_file, write_file
from dwiplan.pipeline.gradients.formats.siemens import TO_WORLD
from dwiplan.pipeline.gradients.frame import ScannerFrame
from dwiplan.pipeline.gradients.matching import match_tables
from dwiplan.pipeline.gradients.scheme import Scheme
from dwiplan.pipeline.gradients.uniform import minimum_energy
from tests.support import UNIFORM, angle, dwiplan_scheme, real_stem, save_image, single_shell

SHELLS = Scheme(UNIFORM.bvals * np.where(np.arange(35) % 3, 1, 2.5), UNIFORM.directions)
SEEDS = st.integers(0, 10**6)


def oblique(seed):
    """Tilted by up to 35°, with each axis stored either way."""
    rng, affine = np.random.default_rng(seed), np.eye(4)
    tilt = Rotation.from_rotvec(rng.uniform(-20, 20, 3), degrees=True).as_matrix()
    affine[:3] = np.column_stack(
        [tilt * rng.uniform(0.5, 5, 3) * rng.choice([-1, 1], 3), rng.normal(0, 50, 3)]
    )
    return affine


def assert_same(found, expected, degrees=0.01):
    assert found.bvals == pytest.approx(expected.bvals, abs=0.05)
    weighted = expected.weighted
    assert np.abs(found.directions - expected.directions)[weighted].max() < np.radians(degrees)


def written(folder, name, frame, table=SHELLS):
    path = Path(folder) / f"table{FORMATS[name].extensions[0]}"
    write_file(table, path, frame)
    return path


@pytest.mark.parametrize("name", FORMATS)
@given(SEEDS, st.sampled_from(list(TO_WORLD)), st.sampled_from(["RL", "AP"]))
def test_round_trip(name, seed, position, frequency):
    frame = ScannerFrame.of(
        affine=oblique(seed), patient_position=position, frequency_axis=frequency
    )
    table = SHELLS.rotated(Rotation.random(rng=seed).as_matrix())
    with tempfile.TemporaryDirectory() as folder:
        assert_same(read_file(written(folder, name, frame, table), frame), table)


@pytest.mark.parametrize(
    ("name", "facts", "row"),
    [
        ("siemens", {"patient_position": "HFS"}, "-0.480000, 0.600000, -0.640000"),
        ("siemens", {"patient_position": "HFP"}, "0.480000, -0.600000, -0.640000"),
        ("siemens", {"patient_position": "HFDR"}, "-0.600000, -0.480000, -0.640000"),
        ("siemens", {"patient_position": "HFDL"}, "0.600000, 0.480000, -0.640000"),
        ("siemens", {"patient_position": "FFS"}, "0.480000, 0.600000, 0.640000"),
        ("siemens", {"patient_position": "FFP"}, "-0.480000, -0.600000, 0.640000"),
        ("siemens", {"patient_position": "FFDR"}, "0.600000, -0.480000, 0.640000"),
        ("siemens", {"patient_position": "FFDL"}, "-0.600000, 0.480000, 0.640000"),
        ("philips", {}, "-0.480000 -0.600000 0.640000 1000"),
        ("ge", {"frequency_axis": "RL"}, "0.480000 0.600000 0.640000"),
        ("ge", {"frequency_axis": "AP"}, "-0.600000 0.480000 0.640000"),
        # Slices tilted by asin(0.6) about the left-right axis.
        (
            "ge",
            {
                "affine": np.array(
                    [[-1, 0, 0, 0], [0, 0.8, -0.6, 0], [0, 0.6, 0.8, 0], [0, 0, 0, 1]]
                )
            },
            "0.480000 0.864000 0.152000",
        ),
        ("camino", {}, "-0.480000 0.600000 0.640000 1000000000"),
    ],
)
def test_documented_signs(name, facts, row):
    text = (
        FORMATS[name]
        .render(single_shell([[0.48, 0.6, 0.64]], 1000), ScannerFrame.of(**facts))
        .texts[""]
    )
    assert text.splitlines()[-1].rpartition("( ")[2].removesuffix(" )") == row


@pytest.mark.parametrize(
    ("name", "facts", "words"),
    [
        ("siemens", {"patient_position": "SITTING"}, "not known for patient position"),
        ("ge", {"affine": np.eye(4), "slice_axis": 0}, "axial slices only"),
    ],
)
def test_unknown_frames_are_refused(name, facts, words):
    with pytest.raises(DwiplanError, match=words):
        FORMATS[name].render(UNIFORM, ScannerFrame.of(**facts))


@pytest.mark.parametrize("name", ["siemens", "ge", "philips", "camino"])
def test_assumptions_surrogate_the_file(name):
    rendered = FORMATS[name].render(UNIFORM, ScannerFrame.of())
    assert rendered.assumptions
    assert "assume" in rendered.texts[""]


@pytest.mark.parametrize("name", FORMATS)
@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    st.sampled_from([" ", "\t", "   "]),
)
def test_encodings_and_spacing(name, encoding, line_end, gap):
    with tempfile.TemporaryDirectory() as folder:
        path = written(folder, name, ScannerFrame.of())
        for file in Path(folder).iterdir():
            lines = (
                line if line.startswith("#") else line.replace(" ", gap)
                for line in file.read_text().splitlines()
            )
            file.write_bytes(line_end.join(lines).encode(encoding))
        assert_same(read_file(path), SHELLS)


@pytest.mark.parametrize("name", FORMATS)
@given(st.integers(0, 1500), st.integers(0, 200), st.text("0123456789.,-e[]=() \n#x", max_size=8))
def test_damage_gives_a_table_or_a_refusal(name, start, length, junk):
    with tempfile.TemporaryDirectory() as folder:
        path = written(folder, name, ScannerFrame.of())
        text = path.read_text()
        path.write_text(text[:start] + junk + text[start + length :])
        try:
            table = read_file(path)
        except DwiplanError as error:
            assert "table." in str(error) and "\n" not in str(error)
        else:
            assert np.linalg.norm(table.directions[table.weighted], axis=1) == pytest.approx(1)


def test_siemens_spellings_and_several_sets(tmp_path):
    path = tmp_path / "DiffusionVectors.txt"
    path.write_text(
        "[Directions=1]\nCoordinatesystem=xyz\nvector[0]=(1,0,0)\n\n"
        "[directions=2]\nNormalization = None\nCoordinateSystem = XYZ\nComment = mine\n"
        "Vector[0]\t= (0, 0, 0)\nVector[1] = ( 0.0, 0.6, -0.8 )\n"
    )
    assert read_file(path, ScannerFrame.of(b_value=900, count=2)).rows().tolist() == [
        [0, 0, 0, 0],
        [0, 0.6, 0.8, 900],
    ]
    with pytest.raises(DwiplanError, match="--table-rows"):
        read_file(path, ScannerFrame.of(b_value=900))


@pytest.mark.parametrize("seed", range(4))
def test_mrinfo_and_dipy_read_our_files(tmp_path, program, seed):
    from dipy.io.gradients import read_bvals_bvecs

    affine = oblique(seed)
    affine[:3, 0] *= np.sign(np.linalg.det(affine)) * (-1) ** seed
    image = save_image(tmp_path / "dwi.nii", np.zeros((3, 3, 3, 35)), affine)
    bvec, mrtrix = (
        written(tmp_path, name, ScannerFrame.of(affine=affine)) for name in ("fsl", "mrtrix")
    )
    for table in (["-fslgrad", bvec, bvec.with_suffix(".bval")], ["-grad", mrtrix]):
        printed = subprocess.check_output([program("mrinfo"), image, *table, "-dwgrad"], text=True)
        assert_same(Scheme.from_rows(np.loadtxt(printed.splitlines())), SHELLS)
    subprocess.run(
        [
            "mrinfo",
            image,
            "-grad",
            mrtrix,
            "-export_grad_fsl",
            tmp_path / "bvecs",
            tmp_path / "bvals",
        ],
        check=True,
    )
    ours, theirs = (
        read_bvals_bvecs(str(bvec.with_suffix(".bval")), str(bvec)),
        np.loadtxt(tmp_path / "bvecs").T,
    )
    assert ours[0] == pytest.approx(SHELLS.bvals)
    assert ours[1] == pytest.approx(theirs, abs=1e-4)


def test_philips_example_predicts_the_acquired_bvec(data, tmp_path, capsys):
    table, stem = data / "scanner/philips/rorden_test.txt", real_stem("sub-philips")
    image = stem.with_suffix(".nii.gz")
    assert dwiplan_scheme("convert", table, "--image", image, "-o", tmp_path / "t.bvec") == 0
    predicted, acquired = (
        np.loadtxt(s.with_suffix(".bvec")).T[np.loadtxt(s.with_suffix(".bval")) > 50]
        for s in (tmp_path / "t", stem)
    )
    assert angle(predicted, acquired).max() < 0.5
    assert dwiplan_scheme("verify", table, image) == 0
    assert "planned table was acquired" in capsys.readouterr().out


def test_siemens_example_has_its_wrong_sign_named(data, tmp_path, capsys):
    table, wrong = (
        data / "scanner/siemens/FWF_DATAINBRIEF_LTE_pt1.dvs",
        data / "scanner/siemens/LTE_pt1_acquired_rawLPS.bvec",
    )
    assert dwiplan_scheme("verify", table, wrong, "--table-b", 2000) == 65
    assert "anterior-posterior (y) axis is mirrored" in capsys.readouterr().out
    np.savetxt(tmp_path / "t.bvec", np.loadtxt(wrong) * [[1], [-1], [1]])
    (tmp_path / "t.bval").write_bytes(wrong.with_suffix(".bval").read_bytes())
    assert dwiplan_scheme("verify", table, tmp_path / "t.bvec", "--table-b", 2000) == 0


def test_every_real_table_reads(data):
    files = sorted((data / "tables").rglob("*.bvec"))
    assert len(files) >= 22
    for path in files:
        table, bvals, bvecs = (
            read_file(path),
            np.loadtxt(path.with_suffix(".bval")),
            np.loadtxt(path),
        )
        bvecs = bvecs.T if len(bvecs) == 3 else bvecs
        kept = (bvals <= 50) | bvecs.any(axis=1)
        assert table.bvals.tolist() == bvals[kept].tolist(), path
        assert angle(table.directions, bvecs[kept] * [-1, 1, 1])[table.weighted].max() < 1e-6, path
    assert (
        len(read_file(data / "scanner/ge/tensor521.dat", ScannerFrame.of(b_value=2000, count=100)))
        == 100
    )
    philips = read_file(data / "scanner/philips/brain_mk2_short_LTE.txt")
    siemens = read_file(
        data / "scanner/siemens/brain_mk2_short_LTE.dvs", ScannerFrame.of(b_value=philips.b_max)
    )
    assert siemens.shell_values() == pytest.approx(philips.shell_values(), abs=5)


@given(SEEDS)
def test_sign_order_rounding_and_extra_b0_still_match(seed):
    rng = np.random.default_rng(seed)
    rows = np.vstack([SHELLS.rows(), [0.6, 0, 0.8, 5]])
    rows[:, :3] = np.round(rows[:, :3] * rng.choice([-1, 1], (36, 1)), 3)
    assert match_tables(SHELLS, Scheme.from_rows(rng.permutation(rows))).ok


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("matrix", "scale", "kind", "words"),
    [
        (np.diag([1, 1, -1]), 1, "mirror", "head-foot (z) axis is mirrored"),
        (np.eye(3)[[1, 0, 2]], 1, "swap", "(x) and anterior-posterior (y) axes are swapped"),
        (Rotation.from_euler("x", 12, degrees=True).as_matrix(), 1, "rotation", "rotated by 12.0°"),
        (np.eye(3), 0.8, "b-value", "acquired"),
    ],
)
def test_faults_are_named(matrix, scale, kind, words, shuffled):
    acquired = Scheme(scale * SHELLS.bvals, SHELLS.directions @ matrix.T)
    match = match_tables(
        SHELLS, acquired[np.random.default_rng(0).permutation(35)] if shuffled else acquired
    )
    assert match.kind == kind
    assert words in match.message


def test_verify_sees_that_ge_slices_were_not_copied(tmp_path, capsys):
    """On GE the bvec stays the same, and the table turns with the slices."""
    planned, tilted = np.diag([-1.0, 1, 5, 1]), np.eye(4)
    tilted[:3, :3] = Rotation.from_euler("x", 9, degrees=True).as_matrix()
    table = written(tmp_path, "ge", ScannerFrame.of(affine=planned, frequency_axis="RL"))
    write_file(SHELLS, tmp_path / "dwi.bvec", ScannerFrame.of(affine=planned))
    for affine, code in ((planned, 0), (tilted @ planned, 65)):
        nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 35), np.int16), affine), tmp_path / "dwi.nii")
        assert dwiplan_scheme("verify", table, tmp_path / "dwi.nii") == code
    assert "rotated by 9.0°" in capsys.readouterr().out


@given(st.lists(st.integers(60, 3000), min_size=1, max_size=3), st.booleans())
def test_a_table_that_xa_has_rounded_is_the_planned_one(shells, scales):
    """XA rounds the typed b and each reported b to 50. The lower shells may follow the first."""
    planned = Scheme(np.append(np.resize([*shells, 3020], 30), 0), [*minimum_energy(30), [0] * 3])
    acquired = 50 * np.floor(planned.bvals * (3000 / 3020 if scales else 1) / 50 + 0.5)
    assert match_tables(planned, Scheme(acquired, planned.directions)).ok
    assert not match_tables(planned, Scheme(acquired + 200 * (acquired > 0), planned.directions)).ok
