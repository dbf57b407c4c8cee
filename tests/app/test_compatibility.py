"""What each release wrote and offered still works."""

import argparse
import hashlib
import inspect
import json
import shlex
import shutil
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

import dwiplan.workflows
from dwiplan.bids_app.cli import app_parser, dicom, phantom, scheme_parser
from dwiplan.bids_app.derivatives.results import read_results
from dwiplan.bids_app.reading.earlier_releases import looks_like_same_mask, tissues_from_means
from dwiplan.pipeline import Scheme, read_plan, read_prior, read_table
from dwiplan.pipeline.anatomy.measure import Measurement
from dwiplan.pipeline.core.records import read_record, record_text
from dwiplan.pipeline.plans.plan import PlanRecord
from dwiplan.pipeline.validation.records import ValidationRecord
from tests.dicom_files import export, phantom_series
from tests.support import ROOT, Outputs, angle, dwiplan_scheme, rows_of, run_app, write_phantom_run
from tests.support import dwiplan as app

RELEASE = ROOT / "tests/data/release-09dfbec"
LATER = ROOT / "tests/data/release-7980fda"
THIRD = ROOT / "tests/data/release-cbf4101"
LATEST = ROOT / "tests/data/release-847ed9f"
FITTED = ROOT / "tests/data/release-0b719c4"
SURFACES = [
    json.loads((each / "surface.json").read_text()) for each in (RELEASE, LATER, THIRD, LATEST)
]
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


@pytest.mark.usefixtures("brief_search")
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
        assert read_plan(tmp_path / "p.json").prior.axial == read_prior(prior).axial


@pytest.mark.thorough
def test_a_bare_run_keeps_the_stored_plan_and_validates_against_it(scans, old):
    record = run_app(scans, old.folder, "--n-boot", 100).record("_validation.json")
    assert old.path(".dvs").read_bytes() == STORED.path(".dvs").read_bytes()
    assert (record["PlanID"], record["Target"]) == (read_plan(STORED.path(".dvs")).id, "fa")
    assert [check["Matches"] for check in record["TableCheck"]] == [True, True]


def test_file_names_and_keys_remain(scans, tmp_path, pictures):
    new = run_app(scans, tmp_path / "out", "--target", "fa", "--n-boot", 100)
    assert app(scans, new.folder, "group", "--target", "fa") == 0
    names = (RELEASE / "files.txt").read_text().split()
    assert [name for name in names if not (new.folder / name).exists()] == []
    assert angle(new.prior["AxisRAS"], STORED.prior["AxisRAS"]) < 1
    for path in STORED.folder.rglob("*.json"):
        again = new.folder / path.relative_to(STORED.folder)
        before, after = (keys_of(json.loads(each.read_text())) for each in (path, again))
        assert before - after == set(), path.name


@pytest.mark.parametrize("surface", SURFACES)
def test_flags_remain(surface):
    actions = scheme_parser.build_parser()._actions
    commands = next(a.choices for a in actions if isinstance(a, argparse._SubParsersAction))
    for parser in (
        *(each.build_parser() for each in (app_parser, phantom, dicom)),
        *commands.values(),
    ):
        assert set(surface["flags"].get(parser.prog, "").split()) <= set(
            parser._option_string_actions
        )


@pytest.mark.parametrize("surface", SURFACES)
def test_names_parameters_and_ports_remain(surface):
    for path, parameters in surface["parameters"].items():
        module, _, name = path.rpartition(".")
        assert name in import_module(module).__all__
        if parameters:
            now = list(inspect.signature(getattr(import_module(module), name)).parameters)
            assert now[: len(parameters.split())] == parameters.split(), name
    for path, ports in surface["ports"].items():
        factory, node = path.split(".")
        inputs = getattr(dwiplan.workflows, factory)().get_node(node).inputs
        assert set(ports.split()) <= set(inputs.trait_names())
    for name, ports in surface.get("inputs", {}).items():
        assert set(ports.split()) <= set(getattr(dwiplan.workflows, name)().inputs.trait_names())


@pytest.fixture
def later(tmp_path):
    """A copy of what 7980fda wrote, and the phantom that it was written for."""
    outputs, root = Outputs(shutil.copytree(LATER / "out", tmp_path / "out")), tmp_path / "bids"
    flags = "--b-value", 800, "--snr", 10, "--shape", 36, 30, 6, "--repeats", 2
    assert phantom.main(list(map(str, [root, *flags, "--table", outputs.path(".dvs")]))) == 0
    return root, outputs


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("**/*_scheme.json", PlanRecord),
        ("**/sub-*_prior.json", Measurement),
        ("**/*_validation.json", ValidationRecord),
    ],
)
@pytest.mark.parametrize("release", [LATER, THIRD, LATEST])
def test_records_open_whole(release, pattern, kind):
    def leaves(value, path=()):
        if isinstance(value, list):
            value = {"length": len(value), **dict(enumerate(value))}
        if not isinstance(value, dict):
            return {path: value}
        return {
            where: leaf
            for key, inner in value.items()
            for where, leaf in leaves(inner, (*path, key)).items()
        }

    paths = list(release.glob(pattern))
    assert paths
    for path in paths:
        again = leaves(json.loads(record_text(read_record(path, kind))))
        assert leaves(json.loads(path.read_text())).items() <= again.items()


def test_gains_without_a_kind_of_change_are_read_as_a_scaled_tensors():
    path = next(LATER.glob("out/sub-01/dwi/*_scheme.json"))
    plan, stored = read_plan(path), json.loads(path.read_text())["Improvement"]["FA"]
    assert plan.settings.detect == plan.figures.last_check.detect == ("diffusivity",)
    assert plan.figures.improvement.fa.by_change == {"diffusivity": stored["ScanTimeRatio"]}


def test_a_plan_without_settings_gets_those_that_it_states(tmp_path):
    content = STORED.record("_scheme.json")
    del content["Settings"]
    (tmp_path / "plan.json").write_text(json.dumps(content))
    settings = read_plan(tmp_path / "plan.json").settings
    assert (settings.target, settings.b_value) == ("fa", content["BValue"])
    assert settings.hardware.readout_after_echo == content["Hardware"]["ReadoutAfterEcho"]


def test_regions_without_a_stored_tissue_get_it_from_their_means():
    results = read_results(THIRD / "out", "01")
    (validation,), study = results.validations, results.plans[0].plan
    means = {r.quantity: r.mean for r in validation.regions if r.region == "whole"}
    tissue = tissues_from_means(validation, study)["whole"]
    assert tissue.axial_diffusivity == means["axial"]
    assert tissue.radial_diffusivity == means["radial"]
    assert angle(tissue.axis_ras, study.prior.axis) < 1e-3


def test_a_mask_without_a_stored_digest_is_known_by_its_name():
    (stored,) = read_results(THIRD / "out", "01").plans
    assert not looks_like_same_mask(stored, Path("cord.nii.gz"))
    masked = replace(stored, measurement=stored.measurement.replace(region="mask cord.nii.gz"))
    assert looks_like_same_mask(masked, Path("moved/cord.nii.gz"))
    assert not looks_like_same_mask(masked, Path("nerve.nii.gz"))


@pytest.mark.parametrize("release", [THIRD, LATEST])
def test_outputs_stay_and_go_on(release, tmp_path):
    outputs, root = Outputs(shutil.copytree(release / "out", tmp_path / "out")), tmp_path / "bids"
    flags = shlex.split("--b-value 800 --snr 10 --shape 36 30 6 --tissue white-matter --repeats 2")
    assert phantom.main([str(root), *flags, "--table", str(outputs.path(".dvs"))]) == 0
    console, before = outputs.path(".dvs").read_bytes(), outputs.record("_validation.json")
    study = (outputs.folder / "group_desc-study_scheme.b").read_bytes()
    assert app(root, outputs.folder, "participant", "--reports-only") == 0
    run_app(root, outputs.folder, "--improve", "fa", "--shells", 2, "--n-boot", 100)
    assert app(root, outputs.folder, "group") == 0
    after = outputs.record("_validation.json")
    assert after["PlanID"] == before["PlanID"] and keys_of(before) <= keys_of(after)
    assert outputs.path(".dvs").read_bytes() == console
    assert (outputs.folder / "group_desc-study_scheme.b").read_bytes() == study


def test_the_examples_that_are_tested_are_still_those_of_847ed9f():
    """Before an example is changed, its released form must become a test of its own."""
    for name, digest in SURFACES[-1]["examples"].items():
        assert hashlib.sha256((ROOT / "examples" / name).read_bytes()).hexdigest()[:16] == digest


def test_the_kit_of_847ed9f_opens_whole():
    path = LATEST / "kit/study_scheme.json"
    kit, stored = read_plan(path), json.loads(path.read_text())
    assert (kit.id, kit.decision.kind) == (stored["PlanID"], stored["Verdict"]["Kind"])
    fa = kit.figures.improvement.fa
    assert fa.lesion_scan_time_ratio == stored["Improvement"]["FA"]["LesionScanTimeRatio"]
    assert fa.net_scan_time_ratio is None


@pytest.mark.thorough
def test_an_improve_plan_of_7980fda_stays_and_is_validated(later, tmp_path):
    root, outputs = later
    console, before = outputs.path(".dvs").read_bytes(), outputs.record("_validation.json")
    assert app(root, outputs.folder, "participant", "--reports-only") == 0
    report = (outputs.folder / "sub-01.html").read_text()
    assert "The new table helped" in report and "assume a Gaussian tensor" in report
    after = run_app(root, outputs.folder, "--improve", "fa", "--shells", 2, "--n-boot", 100).record(
        "_validation.json"
    )
    assert outputs.path(".dvs").read_bytes() == console
    assert after["PlanID"] == before["PlanID"] and keys_of(before) <= keys_of(after)
    assert after["Detect"] == ["diffusivity"] and after["Improvement"]["FA"]["Agrees"]

    study = outputs.folder / "group_desc-study_scheme.json"
    turned = run_app(root, tmp_path / "new", "--stage", "plan", "--study-table", study)
    record, stored = turned.record("optimized_scheme.json"), json.loads(study.read_text())
    assert record["StudyPlanID"] == stored["PlanID"]
    assert keys_of(outputs.record("optimized_scheme.json")) <= keys_of(record)


@pytest.mark.thorough
def test_a_dicom_folder_of_7980fda_goes_on(tmp_path, capsys):
    output = shutil.copytree(LATER / "dicom", tmp_path / "out")
    console = Outputs(output / "plans").path(".dvs")
    table = console.read_bytes()
    export(tmp_path / "in", phantom_series(3) + phantom_series(4, read_table(console)))
    assert dicom.main([str(tmp_path / "in"), str(output), "--improve"]) == 0
    printed = capsys.readouterr().out
    assert "(unchanged)" in printed and "The scanner acquired plan" in printed
    assert console.read_bytes() == table and [p.name for p in output.glob("bids/sub-*")] == [
        "sub-01"
    ]


@pytest.fixture
def finished(tmp_path):
    """A copy of a study that 0b719c4 fitted and gathered, and the phantom that it was made from."""
    output, root = shutil.copytree(FITTED / "out", tmp_path / "out"), tmp_path / "bids"
    flags = "--subjects 3 --patients 1 --repeats 0 --b-value 800 --snr 10 --shape 36 30 6"
    assert phantom.main([str(root), *flags.split()]) == 0
    return root, output


def means_of(output):
    keys = "participant_id", "region", "level", "tissue", "quantity"
    rows = rows_of(output / "group_regions.tsv")
    return {tuple(row[key] for key in keys): float(row["mean"]) for row in rows}


def test_a_finished_study_is_gathered_whole_and_named_as_outdated(finished):
    root, output = finished
    assert app(root, output, "group") == 0
    assert means_of(output) == means_of(FITTED / "out")
    assert "outdated" in json.loads((output / "group.json").read_text())["WarningCodes"]


def test_a_finished_study_is_fitted_again_after_an_upgrade(finished):
    root, output = finished
    flags = "--stage", "fit", "--derivatives", root / "derivatives/labels", "--levels", 2, 5
    run_app(root, output, *flags)
    assert app(root, output, "group") == 0
    before, after = means_of(FITTED / "out"), means_of(output)
    whole = "sub-01", "whole", "all", "all", "fa"
    assert after.keys() == before.keys() and after[whole] != before[whole]
    assert "outdated" not in json.loads((output / "group.json").read_text()).get("WarningCodes", [])
