"""A stored result is the same file, whichever process has held it."""

import importlib
import pickle
import pkgutil

import msgspec

from dwiplan import bids_app, pipeline, workflows
from dwiplan.pipeline import Prior
from dwiplan.pipeline.core.records import Record


def through_another_process(value):
    return pickle.loads(pickle.dumps(value))


def subclasses(kind):
    return {found for child in kind.__subclasses__() for found in (child, *subclasses(child))}


def test_no_default_is_left_out_in_one_process_and_stored_in_another():
    for package in (pipeline, workflows, bids_app):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    defaults = {
        f"{record.__name__}.{field.name}": field.default
        for record in subclasses(Record)
        for field in msgspec.structs.fields(record)
        if field.default is not msgspec.NODEFAULT
    }
    copied = [
        name for name, value in defaults.items() if through_another_process(value) is not value
    ]
    assert "PriorRecord.format_version" in defaults
    assert not copied, "give these their default by always_stored"


def test_a_prior_equals_its_copy_from_another_process():
    prior = Prior.of([0, 0, 1], cone_angle=20, axial=1.7e-3, radial=0.3e-3, sigma=0.1)
    assert through_another_process(prior) == prior
