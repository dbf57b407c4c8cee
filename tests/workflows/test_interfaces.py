"""The interfaces are ordinary ones, and take other programs' files."""

import json

import pytest
from nipype.pipeline.engine import Node

import dwiplan.workflows
from dwiplan.pipeline import DwiplanError, read_prior
from dwiplan.workflows import MeasureCone, OptimizeGradients, ThresholdRegion
from tests.support import SMALL, angle, save_image, write_phantom_run
from tests.tissues import STILL

INTERFACES = [name for name in dwiplan.workflows.__all__ if not name.startswith("init_")]


@pytest.mark.parametrize("name", INTERFACES)
def test_every_trait_is_described(name):
    interface = getattr(dwiplan.workflows, name)
    for spec in (interface.input_spec(), interface.output_spec()):
        assert [key for key, trait in spec.traits(transient=None).items() if not trait.desc] == []


def test_another_programs_corrected_scan_and_mask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = str(write_phantom_run(tmp_path, "sub-01", STILL).with_suffix(".nii.gz"))
    mask = save_image(tmp_path / "cord.nii", STILL.cord_mask(), STILL.affine)
    kept = ThresholdRegion(dwi_files=scan, mask_file=mask).run().outputs
    prior = read_prior(
        MeasureCone(dwi_files=scan, mask_file=kept.mask_file).run().outputs.prior_file
    )
    assert angle(prior.axis, SMALL.truth().axis_ras) < 1
    assert (prior.axial, prior.radial) == pytest.approx((1.7e-3, 0.3e-3), rel=0.05)


def test_a_changed_file_beside_the_input_changes_the_cache_key(tmp_path):
    stem = write_phantom_run(tmp_path, "sub-01")
    node = Node(dwiplan.workflows.EddyCorrect(dwi_file=stem.with_suffix(".nii.gz")), "node")
    before = node.inputs.get_hashval()[1]
    stem.with_suffix(".json").write_text(json.dumps({"PatientPosition": "FFS"}))
    assert node.inputs.get_hashval()[1] != before


def test_a_refusal_names_the_file_and_the_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.json").write_text("{}")
    with pytest.raises(DwiplanError, match=r"p\.json.*AxisRAS"):
        OptimizeGradients(prior_file="p.json").run()
