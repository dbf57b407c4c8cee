"""What release 09dfbec wrote and offered still works."""

import argparse
import inspect
import json
import shutil
from importlib import import_module

import pytest

import dwiplan.workflows
from dwiplan.bids_app.cli import app_parser, phantom, scheme_parser
from dwiplan.pipeline import Scheme, read_plan, read_prior, read_table
from tests.support import ROOT, Outputs, angle, dwiplan_scheme, run_app, write_phantom_run
from tests.support import dwiplan as app

RELEASE = ROOT / "tests/data/release-09dfbec"
SURFACE = json.loads((RELEASE / "surface.json").read_text())
STORED = Outputs(RELEASE / "out")
SIEMENS = {
    "Manufacturer": "Siemens",
    "ManufacturersModelName": "simulation",
    "PatientPosition": "HFS",
    "PhaseEncodingDirection": "j",
    "EchoTime": 0.06,
}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    root, present = tmp_path_factory.mktemp("scans"), Scheme.from_rows(STORED.prior["Protocol"])
    write_phantom_run(root, "sub-01_acq-prelim", table=present, **SIEMENS)
    for run in (1, 2):
        write_phantom_run(root, f"sub-01_acq-uniform_run-{run}", table=present, seed=run, **SIEMENS)
        planned = read_table(STORED.path(".dvs"))
        write_phantom_run(
            root, f"sub-01_acq-opt_run-{run}", table=planned, seed=10 + run, **SIEMENS
        )
    return root


@pytest.fixture
def old(tmp_path):
    return Outputs(shutil.copytree(STORED.folder, tmp_path / "out"))


def keys_of(value, path=""):
    if isinstance(value, list):
        return keys_of(value[0], path) if value else set()
    pairs = value.items() if isinstance(value, dict) else ()
    return {path}.union(*(keys_of(inner, f"{path}/{key}") for key, inner in pairs))


def test_stored_values_open_whole():
    plan, record = read_plan(STORED.path(".dvs")), STORED.record("_scheme.json")
    assert plan.scheme.rows() == pytest.approx(STORED.table, abs=1e-5)
    assert (plan.settings.target, plan.figures.table.value) == ("fa", record["Table"]["Value"])
    assert list(plan.consoles) == ["siemens"]
    assert read_prior(STORED.path("_prior.json")).axial == STORED.prior["AxialDiffusivity"]


def test_reports_group_and_prior(scans, old, tmp_path):
    assert app(scans, old.folder, "participant", "--reports-only") == 0
    assert "_scheme.dvs" in (old.folder / "sub-01.html").read_text()
    assert app(scans, old.folder, "group") == 0
    before, after = (json.loads((each.folder / "group.json").read_text()) for each in (STORED, old))
    assert keys_of(before) <= keys_of(after)
    assert after["HypervolumeRatio"] == pytest.approx(before["HypervolumeRatio"])
    before, after = (
        (each.folder / "group.tsv").read_text().split("\n")[0] for each in (STORED, old)
    )
    assert after.startswith(before)
    for prior in (STORED.path("_prior.json"), STORED.folder / "group_prior.json"):
        flags = "--prior", prior, "--target", "fa", "--json", tmp_path / "p.json"
        assert dwiplan_scheme("design", *flags, "-o", tmp_path / "t.b") == 0
        value = read_plan(tmp_path / "p.json").figures.table.value
        assert value <= 1.002 * STORED.record("_scheme.json")["Table"]["Value"]


def test_a_bare_run_keeps_the_stored_plan_and_validates_against_it(scans, old):
    record = run_app(scans, old.folder, "--n-boot", 100).record("_validation.json")
    assert old.path(".dvs").read_bytes() == STORED.path(".dvs").read_bytes()
    assert (record["PlanID"], record["Target"]) == (read_plan(STORED.path(".dvs")).id, "fa")
    assert [check["Matches"] for check in record["TableCheck"]] == [True, True]


def test_file_names_and_keys_remain(scans, tmp_path):
    new = run_app(scans, tmp_path / "out", "--target", "fa", "--n-boot", 100)
    assert app(scans, new.folder, "group", "--target", "fa") == 0
    names = (RELEASE / "files.txt").read_text().split()
    assert [name for name in names if not (new.folder / name).exists()] == []
    assert angle(new.prior["AxisRAS"], STORED.prior["AxisRAS"]) < 1
    for path in STORED.folder.rglob("*.json"):
        again = new.folder / path.relative_to(STORED.folder)
        before, after = (keys_of(json.loads(each.read_text())) for each in (path, again))
        assert before - after == set(), path.name


def test_flags_remain():
    actions = scheme_parser.build_parser()._actions
    commands = next(a.choices for a in actions if isinstance(a, argparse._SubParsersAction))
    for parser in (app_parser.build_parser(), phantom.build_parser(), *commands.values()):
        assert set(SURFACE["flags"][parser.prog].split()) <= set(parser._option_string_actions)


def test_names_parameters_and_ports_remain():
    for path, parameters in SURFACE["parameters"].items():
        module, _, name = path.rpartition(".")
        assert name in import_module(module).__all__
        if parameters:
            now = list(inspect.signature(getattr(import_module(module), name)).parameters)
            assert now[: len(parameters.split())] == parameters.split(), name
    for path, ports in SURFACE["ports"].items():
        factory, node = path.split(".")
        inputs = getattr(dwiplan.workflows, factory)().get_node(node).inputs
        assert set(ports.split()) <= set(inputs.trait_names())
