"""Whole runs on scans whose noise, level or labels are not what a simple reading assumes."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import DesignSettings, plan_scan
from dwiplan.pipeline.simulation.phantom import S0
from tests.altered_scans import PATHS, by_mppca, halves, moved, with_data, written
from tests.sharing import shared
from tests.support import (
    SMALL,
    UNIFORM,
    as_scan,
    dwiplan,
    real_cord,
    real_stem,
    run_app,
    save_image,
    write_atlas,
)

pytestmark = pytest.mark.thorough

VALIDATE = "--stage", "validate", "--n-boot", 50, "--max-voxels", 100
IMAGE = "sub-01/dwi/sub-01_dwi.nii.gz"


def regions_of(outputs):
    with outputs.path("_precision.tsv").open() as file:
        rows = csv.DictReader(file, delimiter="\t")
        return {(row["region"], row["level"], row["quantity"]): row for row in rows}


@pytest.fixture(scope="module")
def cord(data):
    return real_cord("sub-01")


def test_a_sinking_cord_with_cropped_labels_from_derivatives(cord, tmp_path, capsys):
    (scan, mask), affine, means = cord, cord[0].affine.copy(), {}
    corner = int(np.argwhere(mask)[:, 0].mean()) - 17, 2
    window = slice(corner[0], corner[0] + 35), slice(2, 34)
    affine[:3, 3] += affine[:3, :2] @ corner
    levels = (mask * (5 - np.arange(15) // 4))[window]
    labels = write_atlas(
        tmp_path / "sct/sub-01/dwi", [h[window] for h in halves(mask)], levels, affine
    )
    listing = labels / "atlas/info_label.txt"
    listing.write_text(listing.read_text().replace("white matter", "cord, both halves"))
    flags = "--derivatives", tmp_path / "sct", "--levels", 2, 5, "--combine-labels", 0, 1
    for name, own in (("still", scan), ("sinking", moved(scan, PATHS["drift of 1.8 mm"]))):
        outputs = run_app(
            written(own, tmp_path / name), tmp_path / f"{name}-out", *VALIDATE, *flags
        )
        means[name] = {
            k: float(r["mean"]) for k, r in regions_of(outputs).items() if k[1:] == ("C2-C5", "fa")
        }
    assert means["sinking"] == pytest.approx(means["still"], rel=0.02)
    both = means["still"]["cord, both halves", "C2-C5", "fa"]
    assert both == means["still"]["tract 0 + tract 1", "C2-C5", "fa"]
    assert means["still"]["whole", "C2-C5", "fa"] == pytest.approx(0.754, abs=0.01)
    assert "off the cord" not in capsys.readouterr().out


def test_levels_without_tracts_that_lie_beside_the_cord(cord, tmp_path, capsys):
    scan, mask = cord
    levels = np.roll(mask, 3, axis=1) * (5 - np.arange(15) // 4)
    save_image(tmp_path / "label/template/PAM50_levels.nii.gz", levels, scan.affine)
    flags = *VALIDATE, "--regions", tmp_path / "label"
    rows = regions_of(run_app(written(scan, tmp_path / "bids"), tmp_path / "out", *flags))
    assert {key[:2] for key in rows} == {("whole", k) for k in ("all", "C2", "C3", "C4", "C5")}
    said = capsys.readouterr().out
    assert float(said.partition("The atlas in label/ lies ")[2].split()[0]) == pytest.approx(
        2.7, abs=0.2
    )


@pytest.mark.parametrize("name", ["sub-01", "sub-01_space-ACPC_desc-preproc"])
def test_one_denoised_pass_gives_means_but_no_precision_or_advice(
    name, cord, program, tmp_path, capsys
):
    program("dwidenoise")
    root = written(by_mppca(cord[0]), tmp_path / "clean", name)
    raw = written(cord[0], tmp_path / "bids"), "--derivatives", root
    root, *flags = raw if "preproc" in name else (root,)
    outputs = run_app(root, tmp_path / "out", *VALIDATE, *flags)
    row, said = regions_of(outputs)["whole", "all", "fa"], capsys.readouterr().out
    assert (row["sd"], row["detectable_change"]) == ("n/a", "n/a") and float(row["mean"]) > 0.6
    assert "Precision cannot be measured" in said and "denoised" in said
    assert "gating" not in said + (tmp_path / "out/sub-01.html").read_text()
    (scheme,) = outputs.record("_validation.json")["Schemes"].values()
    assert scheme["SD"]["FA"] is None
    assert dwiplan(root, tmp_path / "out", "group") == 0
    assert not (tmp_path / "out/group_power.tsv").exists()


def test_a_plan_from_a_denoised_scan_says_so_in_its_verdict(cord, program, tmp_path):
    program("dwidenoise")
    plan = plan_scan(written(by_mppca(cord[0]), tmp_path) / IMAGE)
    assert "denoised" in plan.decision.doubt


@shared
def clean_eigenvalues():
    return plan_scan(real_stem("sub-01").with_suffix(".nii.gz")).prior.eigenvalues


@pytest.mark.parametrize("gain", [1.15, 1.3])
def test_appended_references_give_the_clean_values(gain, cord, tmp_path):
    data = cord[0].data * np.where(np.arange(35) >= 31, gain, 1)
    plan = plan_scan(written(with_data(cord[0], data), tmp_path) / IMAGE)
    assert plan.prior.eigenvalues == pytest.approx(clean_eigenvalues(), abs=0.025e-3)
    assert any("at volume 31" in warning for warning in plan.warnings)


def test_a_clipped_scan_is_named_and_gets_no_precision(cord, tmp_path, capsys):
    root = written(
        with_data(cord[0], np.minimum(np.rint(2.4 * cord[0].data), 4095)), tmp_path / "in"
    )
    outputs = run_app(root, tmp_path / "out", *VALIDATE)
    assert "% of the region's b=0 values" in capsys.readouterr().out
    assert regions_of(outputs)["whole", "all", "fa"]["sd"] == "n/a"
    assert plan_scan(root / IMAGE).decision.ground == "prior-too-rough"


def test_real_values_are_fitted_and_designed_for_as_gaussian(tmp_path):
    """No sidecar says so. A Rician fit would put the axial diffusivity far too high."""
    phantom, rng = replace(SMALL, shape=(40, 36, 10), snr=1e4, motion=0), np.random.default_rng(0)
    values = phantom.scan(UNIFORM, rng)[0] + rng.normal(0, S0 / 7, (*phantom.shape, 35))
    root = written(as_scan(values, phantom.affine, UNIFORM), tmp_path / "bids")
    plan = plan_scan(root / IMAGE)
    assert plan.prior.axial == pytest.approx(phantom.truth().axial_diffusivity, rel=0.08)
    assert plan.prior.sigma == pytest.approx(1 / 7, rel=0.1)
    assert plan.prior.real_valued and plan.figures.noise == "gaussian"
    row = regions_of(run_app(root, tmp_path / "out", *VALIDATE, "--fit-with", "ml"))
    assert 0 < float(row["whole", "all", "fa"]["sd"]) < 0.02


def test_six_directions_are_too_rough_to_act_on(cord, tmp_path, capsys):
    kept = [0, 8, 16, 6, 30, 3, 24]
    scan = replace(cord[0], data=cord[0].data[..., kept], scheme=cord[0].scheme[kept])
    verdict = plan_scan(
        written(scan, tmp_path / "bids") / IMAGE, DesignSettings(target="fa")
    ).verdict
    assert verdict.kind == "keep" and "too rough" in verdict.reason
    run_app(tmp_path / "bids", tmp_path / "out", *VALIDATE)
    assert "Precision cannot be measured: your scan has too few volumes" in capsys.readouterr().out
