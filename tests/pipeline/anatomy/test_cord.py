"""Finding the cord with no mask."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dwiplan.pipeline import DesignSettings, DwiplanError, Scheme, Thresholds, design_table
from dwiplan.pipeline.anatomy.cord import find_cord
from dwiplan.pipeline.anatomy.tract import fit_maps, select_tract, threshold_structure
from dwiplan.pipeline.core.geometry import transform_points, unit
from dwiplan.pipeline.simulation.phantom import Phantom
from tests.shot_noise import as_run
from tests.support import ROOT, SMALL, UNIFORM, angle, as_scan, read_run, real_cord, real_stem
from tests.tissues import STILL, cone_prior, scanned

SIGMA = {"sub-01": 270, "sub-02": 60}
CHANGES = "none", "coarser", "finer", "shifted", "padded", "padded with noise", "noisier", "dimmer"


def altered(scan, sigma, change):
    values, affine, rng = scan.data, scan.affine, np.random.default_rng(0)
    voxel_map = np.eye(4)
    if change in ("coarser", "finer"):
        step = 1.6 if change == "coarser" else 0.6
        voxel_map[0, 0] = voxel_map[1, 1] = step
        shape = (int(values.shape[0] / step), int(values.shape[1] / step), *values.shape[2:])
        values = ndimage.affine_transform(values, [step, step, 1, 1], output_shape=shape, order=1)
    elif change == "shifted":
        start = np.array(values.shape[:2]) // 5
        values, voxel_map[:2, 3] = values[start[0] :, start[1] :], start
    elif change.startswith("padded"):
        inside = np.pad(values, ((70, 20), (15, 90), (0, 0), (0, 0)))
        air = np.hypot(*rng.normal(0, sigma, (2, *inside.shape))) * (change == "padded with noise")
        values, voxel_map[:2, 3] = np.where(inside > 0, inside, air), (-70, -15)
    elif change == "noisier":
        values = np.hypot(
            values + rng.normal(0, sigma, values.shape), rng.normal(0, sigma, values.shape)
        )
        sigma *= np.sqrt(2)
    elif change == "dimmer":
        values, sigma = values / 5000, sigma / 5000
    return as_scan(values, affine @ voxel_map, scan.scheme), sigma


def tract_of(scan, region, sigma):
    maps = fit_maps([as_run(scan.data, scan.scheme, sigma)], region)
    maps = maps.within(threshold_structure(maps, Thresholds())[0])
    selection = select_tract(maps, Thresholds())
    return selection.axis, maps.volume(selection.tract)


def found_and_masked(subject, change):
    """The angle between their axes, and the share of the found tract within a voxel of the mask."""
    original, mask = real_cord(subject)
    scan, sigma = altered(original, SIGMA[subject], change)
    axis, tract = tract_of(scan, find_cord(scan).mask, sigma)
    to_original = np.linalg.inv(original.affine) @ scan.affine
    voxels = np.rint(transform_points(to_original, np.argwhere(tract))).astype(int)
    near = ndimage.binary_dilation(mask, np.ones((3, 3, 1)))[tuple(voxels.T)]
    return angle(axis, tract_of(original, mask, SIGMA[subject])[0]), near.mean()


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("subject", SIGMA)
@pytest.mark.slow
def test_real_cords(data, subject, change):
    apart, share = found_and_masked(subject, change)
    assert apart < 3 and share >= 0.95


@pytest.mark.parametrize(
    "phantom",
    [
        Phantom(snr=6),
        Phantom(bend=45, tilt=25, motion=1),
        Phantom(shape=(128, 128, 8), voxel_size=(1.5, 1.5, 4)),
        Phantom(shape=(30, 24, 3)),
        Phantom(shape=(24, 24, 30), voxel_size=(2, 2, 2)),
    ],
)
def test_phantoms(phantom):
    scan, cord, _ = scanned(phantom)
    found = find_cord(scan).mask
    assert 2 * (found & cord).sum() / (found.sum() + cord.sum()) > 0.8


@pytest.mark.thorough
def test_moving_fat_is_no_rival_under_a_tailored_table():
    """Such a table shows less of the cord's anisotropy, and moving edges mimic some."""
    phantom = Phantom(motion=1, snr=10)
    prior = cone_prior(1.7e-3, 0.3e-3, 14, phantom.truth().axis_ras, sigma=0.05)
    table = design_table(prior, DesignSettings(target="orientation")).scheme
    for seed in range(15):
        values, _ = phantom.scan(table, np.random.default_rng(seed), between_runs=True)
        found = find_cord(as_scan(values, phantom.affine, table)).mask
        assert found.sum() == pytest.approx(phantom.cord_mask().sum(), rel=0.3)


@pytest.mark.parametrize("case", ["noise", "isotropic", "two cords", "brain"])
def test_refuses_when_unsure(request, case):
    scan, rng = scanned(STILL)[0], np.random.default_rng(0)
    noise = rng.normal(0, 50, (2, *scan.data.shape))
    if case == "brain":
        request.getfixturevalue("data")
        scan = read_run(real_stem("sub-oblique_acq-ortho"))
    elif case == "two cords":
        scan = as_scan(np.concatenate([scan.data, scan.data]), scan.affine, UNIFORM)
    else:
        level = scan.mean(scan.scheme.weighted)[..., None] * (case == "isotropic")
        scan = replace(scan, data=np.hypot(level + noise[0], noise[1]).astype(np.float32))
    with pytest.raises(DwiplanError, match=r"no cord found.*--roi-mask"):
        find_cord(scan)


@pytest.mark.parametrize("target", ["md", "axial"])
def test_a_table_that_hides_the_anisotropy(target):
    prior = cone_prior(1.7e-3, 0.3e-3, 14, SMALL.truth().axis_ras, sigma=0.05)
    table, phantom = design_table(prior, DesignSettings(target=target)).scheme, Phantom()
    for seed in range(4):
        values, _ = phantom.scan(table, np.random.default_rng(seed), between_runs=True)
        found = find_cord(as_scan(values, phantom.affine, table)).mask
        assert found.sum() == pytest.approx(phantom.cord_mask().sum(), rel=0.1)


@pytest.mark.parametrize("name", ["cohort-aligned", "cohort-tensor"])
@pytest.mark.parametrize("flatten", [1, 0.1])
def test_a_cord_is_found_though_the_main_shell_lies_across_it(name, flatten):
    rows = np.loadtxt(ROOT / f"tests/data/{name}.b")
    rows[rows[:, 3] == rows[:, 3].max(), 2] *= flatten
    table, neck = Scheme(rows[:, 3], unit(rows[:, :3])), replace(SMALL, tilt=0, bend=5)
    scan = as_scan(neck.scan(table, np.random.default_rng(0))[0], neck.affine, table)
    found, truth = find_cord(scan).mask, scan.storage.to_working(neck.cord_mask())
    assert (found & truth).sum() > 0.75 * (found | truth).sum()
