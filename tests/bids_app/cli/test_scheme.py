"""dwiplan-scheme, as its users call it."""

import csv
import json
import re
import shlex

import numpy as np
import pytest

from tests import reference
from tests.support import ROOT, angle, dwiplan_scheme, refusal

TISSUE = ["--axial-diffusivity", 1.62e-3, "--radial-diffusivity", 0.148e-3, "--sigma", 0.1]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(tmp_path):
    return json.loads((tmp_path / "r.json").read_text())


def test_the_documented_example(tmp_path, capsys):
    flags = shlex.split(
        "--axis 1 -1e0 0 --cone-angle 35 --directions 30 --b-value 1000 --known-s0 --target all"
    )
    assert dwiplan_scheme("design", *TISSUE, *flags, "-o", "out.b") == 0
    bound = re.search(r"above the lower bound (\S+),", capsys.readouterr().out)[1]
    assert 1.043e-11 <= float(bound) <= 1.044e-11  # how tight it is depends on SciPy's version
    assert (
        reference.worst(np.loadtxt("out.b"), [1, -1, 0], 35, 1.62e-3, 0.148e-3) < 1.005 * 1.044e-11
    )
    assert dwiplan_scheme("convert", "out.b", "--format", "siemens", "-o", "out.any") == 0
    assert dwiplan_scheme("verify", "out.any", "out.b") == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--directions", 5], "--directions 6 or more"),
        (["--radial-diffusivity", 2e-3], "swapped"),
        (["--axial-diffusivity", 1.7], "mm²/s"),
        (["--axial-diffusivity", 1.7e-9], "mm²/s"),
        (["--cone-angle", 120], "from 0 to 90"),
        (["--sigma", 20], "relative to S0"),
        (["--sigma", "nan"], "--sigma"),
        (["--axis", 0, 0, 0], "not all zero"),
        (["--b-value", 1], "s/mm²"),
        (["--b0-volumes", 0], "--known-s0"),
        (["--volumes", 31, "--directions", 30], "leave out --directions"),
        (["-o", "out.xyz"], "--format"),
    ],
)
def test_impossible_requests(capsys, tmp_path, flags, words):
    assert words in refusal(capsys, dwiplan_scheme("design", *TISSUE, "-o", "out.b", *flags), 64)
    assert not list(tmp_path.iterdir())


def test_a_stored_prior_gets_the_margin_and_a_typed_cone_does_not(tmp_path):
    """The file is one of format version 1, with only the keys that it must have."""
    prior = {
        "FormatVersion": 1,
        "AxisRAS": [0, 0.6, 0.8],
        "ConeAngle": 12,
        "AxialDiffusivity": 1.7e-3,
        "RadialDiffusivity": 3e-4,
        "Sigma": 0.1,
    }
    (tmp_path / "p.json").write_text(json.dumps(prior))
    for flags, cone, sigma in (([], 17, 0.1), (["--cone-angle", 12, "--averages", 4], 12, 0.05)):
        assert (
            dwiplan_scheme("design", "--prior", "p.json", *flags, "--json", "r.json", "-o", "t.b")
            == 0
        )
        used = record(tmp_path)["Prior"]
        assert (used["ConeAngle"], used["Sigma"]) == (cone, sigma)


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"FormatVersion": 2}', "upgrade"), ("{}", "AxisRAS"), ("{", "invalid JSON")],
)
def test_unusable_priors(tmp_path, capsys, text, words):
    (tmp_path / "p.json").write_text(text)
    assert words in refusal(capsys, dwiplan_scheme("design", "--prior", "p.json"), 65)


def test_evaluate_any_table(tmp_path):
    tissue = shlex.split(
        "--axial-diffusivity 1.819e-3 --radial-diffusivity 0.233e-3 --sigma 0.1 --cone-angle 35"
    )
    table = ROOT / "tests/data/appendix-b1.txt"
    assert (
        dwiplan_scheme(
            "evaluate", table, "--b-value", 1000, *tissue, "--known-s0", "--json", "r.json"
        )
        == 0
    )
    found = record(tmp_path)
    assert (found["Table"]["Value"], found["References"]["Twin"]["Value"]) == pytest.approx(
        (1.618e-11, 1.516e-11), rel=5e-3, abs=0
    )
    assert 0 < found["Trials"]["Criterion"]["SuccessRate"] < 100


def test_band_and_subsets():
    assert (
        dwiplan_scheme(
            "uniform",
            *shlex.split("--kind band --elevation 30 --axis 1 0 0 --b0-volumes 0 -o band.b"),
        )
        == 0
    )
    assert np.abs(angle(np.loadtxt("band.b")[:, :3], [1, 0, 0]) - 60).max() < 5
    assert dwiplan_scheme("uniform", "--directions", 16, "--subsets", 6, "-o", "all.b") == 0
    assert dwiplan_scheme("subset", "all.b", "-k", 8, "--axis", 0, 0, 1, "-o", "best.b") == 0
    master = np.loadtxt("all.b").tolist()
    for name, size in (("all_subset-6.b", 6), ("best.b", 8)):
        rows = np.loadtxt(name)
        assert len(rows) == size + 5
        assert all(np.abs(master - row).max(axis=1).min() < 1e-5 for row in rows)


def test_sweep_gains_most_in_a_narrow_cone(tmp_path):
    assert (
        dwiplan_scheme("sweep", *TISSUE, "--known-s0", "--cone-angles", 15, 35, "-o", "s.tsv") == 0
    )
    rows = csv.DictReader((tmp_path / "s.tsv").read_text().splitlines(), delimiter="\t")
    assert [float(row["value"]) for row in rows] == pytest.approx(
        [9.332e-12, 1.044e-11], rel=5e-3, abs=0
    )


def test_an_input_is_never_replaced(tmp_path, capsys):
    assert dwiplan_scheme("uniform", "-o", "t.bvec") == 0
    before = (tmp_path / "t.bvec").read_bytes()
    assert "replace an input" in refusal(
        capsys, dwiplan_scheme("subset", "t.bvec", "-k", 6, "-o", "t.bval"), 64
    )
    assert (tmp_path / "t.bvec").read_bytes() == before


def test_a_narrow_cylinder_confines_its_water(tmp_path):
    """After a long time, the mean squared displacement across a cylinder is R²/2."""
    flags = shlex.split("--cylinder-radius 2 --diffusion-time 50 --cone-angle 10 --json r.json")
    assert dwiplan_scheme("uniform", "-o", "t.b") == 0
    assert dwiplan_scheme("evaluate", "t.b", "--model", "quaq", *flags) == 0
    radial = record(tmp_path)["Prior"]["RadialDiffusivity"]
    assert radial == pytest.approx(0.002**2 / (4 * 0.05), rel=1e-3)
