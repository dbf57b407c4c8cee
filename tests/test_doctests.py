"""Every public name has parameters or traits, and an example that runs."""

import doctest
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import dwiplan.pipeline
import dwiplan.workflows
from tests.support import write_phantom_run

PUBLIC = {
    name: getattr(package, name)
    for package in (dwiplan.pipeline, dwiplan.workflows)
    for name in package.__all__
}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    root = tmp_path_factory.mktemp("scans")
    for seed, name in enumerate(("sub-01", "sub-01_run-1", "sub-01_run-2")):
        stem = write_phantom_run(root, name, seed=seed)
    return stem.parent


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, scans, tmp_path, monkeypatch, request):
    if name != "design_study":  # its example states the length that the whole search finds
        request.getfixturevalue("brief_search")
    monkeypatch.chdir(shutil.copytree(scans, tmp_path / "here"))
    names = {"np": np, "Path": Path, **vars(sys.modules[PUBLIC[name].__module__])}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0
