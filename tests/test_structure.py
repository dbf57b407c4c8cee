"""The layers, the public names, and files that are generated from the parsers."""

import ast
import subprocess
import sys

import pytest

import dwiplan.pipeline
import dwiplan.workflows
from dwiplan.pipeline.core.analyses import ANALYSES
from dwiplan.pipeline.core.declarations import declarations
from dwiplan.pipeline.core.design_settings import DesignSettings
from dwiplan.pipeline.evaluation.bound.criteria import CRITERIA
from dwiplan.pipeline.fitting.registry import FITS
from dwiplan.pipeline.models import MODELS
from dwiplan.pipeline.models.noise import NOISE_MODELS
from dwiplan.pipeline.optimisation.bound.engine import OPTIMIZERS
from tools.describe import boutiques_text, flag_reference, reference_list
from tools.describe_api import api_reference

from .support import BIN, ROOT

FORBIDDEN = {
    "pipeline": {"workflows", "bids_app", "nipype", "bids", "matplotlib", "tqdm"},
    "workflows": {"bids_app", "bids"},
    "bids_app": set(),
}
SCIENCE = (
    "core", "gradients", "models", "fitting", "simulation", "evaluation", "specification",
    "optimisation", "scans", "correction", "anatomy", "measurement", "group", "messages", "plans",
    "validation", "api",
)  # fmt: skip
NETWORK = {"socket", "urllib", "http", "requests"}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way_and_are_relative(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            assert not {name.partition(".")[0] for name in names} & (
                FORBIDDEN[layer] | NETWORK | {"dwiplan"}
            ), path
            assert not (
                layer == "pipeline" and isinstance(node, ast.Name) and node.id == "print"
            ), path


def test_each_folder_of_the_science_imports_only_those_before_it():
    for rank, folder in enumerate(SCIENCE):
        for path in (ROOT / "pipeline" / folder).rglob("*.py"):
            depth = len(path.relative_to(ROOT / "pipeline").parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert node.module.partition(".")[0] in SCIENCE[: rank + 1], path
    assert {path.parent.name for path in ROOT.glob("pipeline/*/__init__.py")} == set(SCIENCE)


def imported_modules(path):
    """The modules of the project that a file imports, as paths from the root without an ending."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield path.parents[node.level - 1].joinpath(*(node.module or "").split("."))


def test_only_the_api_imports_an_optimiser_and_none_imports_another():
    optimisation = ROOT / "pipeline/optimisation"
    for path in (path for layer in FORBIDDEN for path in (ROOT / layer).rglob("*.py")):
        for module in (each for each in imported_modules(path) if optimisation in each.parents):
            if optimisation in path.parents:
                assert module.parent in (optimisation, path.parent), path
            else:
                assert path.parent == ROOT / "pipeline/api", path


def test_no_module_of_the_science_is_imported_by_name():
    for path in (ROOT / "pipeline").glob("*/**/*.py"):
        assert "import_module" not in path.read_text(), path


def test_the_design_code_words_no_warning():
    for folder in ("specification", "optimisation", "evaluation"):
        for path in (ROOT / "pipeline" / folder).rglob("*.py"):
            assert "Notice(" not in path.read_text(), path


@pytest.mark.parametrize("package", [dwiplan.pipeline, dwiplan.workflows])
def test_public_names_exist(package):
    assert all(callable(getattr(package, name)) for name in package.__all__)


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from dwiplan.bids_app.cli import app, dicom, phantom, scheme\n"
        "for command in (app, dicom, phantom, scheme): command.build_parser().format_help()\n"
        "print(*{'nipype', 'bids', 'numba', 'scipy', 'matplotlib', 'nibabel'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


def test_a_design_does_not_wait_for_the_libraries_of_images_and_fits():
    code = (
        "import sys, dwiplan.bids_app.cli.scheme_commands\n"
        "print(*{'nipype', 'numba', 'matplotlib', 'nibabel'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", code]).strip()


def test_generated_files_are_current():
    assert (ROOT / "docs/flags.md").read_text() == flag_reference(), "run make generated"
    assert (ROOT / "docs/api.md").read_text() == api_reference(), "run make generated"
    assert (ROOT / "docs/references.md").read_text() == reference_list(), "run make generated"
    assert (ROOT / "deploy/boutiques.json").read_text() == boutiques_text(), "run make generated"


def test_boutiques_accepts_the_descriptor():
    result = subprocess.run(
        [BIN / "bosh", "validate", ROOT / "deploy/boutiques.json"], capture_output=True, text=True
    )
    assert (result.returncode, result.stdout.strip()) == (0, "OK"), result.stdout


def test_each_choice_of_a_setting_has_its_code():
    declared = declarations(DesignSettings)
    registries = {
        "analysis": FITS,
        "model": MODELS,
        "noise": NOISE_MODELS,
        "criterion": CRITERIA,
        "optimizer": OPTIMIZERS,
    }
    for name, registry in registries.items():
        assert declared[name].choices == list(registry)
    assert [fit.kind for fit in FITS.values()] == list(ANALYSES.values())


def test_the_benchmarks_find_what_they_take_from_the_tests():
    from benchmarks.__main__ import main

    assert "choose from" in main(["none-such"])
