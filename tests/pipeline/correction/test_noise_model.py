"""The noise model is checked before it is used: one level, independent, Rician and unclipped."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.pipeline.anatomy.cord import find_cord
from dwiplan.pipeline.correction.levels import at_one_level, find_change
from dwiplan.pipeline.correction.noise import CLIPPED, interior
from dwiplan.pipeline.correction.noise_checks import (
    clipped_share,
    is_real_valued,
    sign_of_denoising,
)
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.scans.tissue import foreground
from tests.altered_scans import (
    PATHS,
    by_mppca,
    by_regression,
    interpolated,
    moved,
    raw_scans,
    with_data,
    zero_filled,
)
from tests.support import SMALL, UNIFORM, as_scan, read_run, real_cord, real_stem, single_shell


@pytest.mark.slow
@pytest.mark.parametrize("folders", ["*", "scanners/bids"])
def test_no_raw_scan_is_accused(data, folders):
    """Some of the eight scanners do clip the fluid at b=0, so there only the cord is looked at."""
    for scan in raw_scans(folders):
        region = foreground(scan) if folders == "*" else find_cord(scan).mask
        assert sign_of_denoising(scan) is None, scan.name
        assert at_one_level(scan) is scan, at_one_level(scan).notes
        assert clipped_share(scan, interior(region)) < CLIPPED, scan.name
        assert not is_real_valued(scan, 0.02 * np.percentile(scan.data[..., 0], 90)), scan.name


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["sub-01", "sub-02", "sub-oblique_acq-ortho", "sub-philips"])
def test_interpolation_is_not_taken_for_denoising(data, name):
    scan = read_run(real_stem(name))
    scan = with_data(scan, scan.data[:, :, scan.shape[2] // 3 :][:, :, :6])
    for change, factor in (
        (zero_filled, 2),
        (zero_filled, 4),
        *((interpolated, k) for k in (1, 2, 3)),
    ):
        assert sign_of_denoising(change(scan, factor)) is None, (change.__name__, factor)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["sub-01", "sub-02"])
def test_denoising_is_found(data, program, name):
    program("dwidenoise")
    scan = read_run(real_stem(name))
    for denoised in (by_mppca(scan), by_regression(scan)):
        assert sign_of_denoising(denoised) == "its volumes share their noise"


def phantom(table=UNIFORM):
    own = replace(SMALL, shape=(48, 48, 6))
    return as_scan(own.scan(table, np.random.default_rng(0))[0], own.affine, table)


def test_a_scanner_says_that_it_denoised():
    scan = phantom()
    sidecar = msgspec.structs.replace(scan.sidecar, image_type_text=("ORIGINAL", "DRB"))
    assert sign_of_denoising(replace(scan, sidecar=sidecar)) == "its sidecar says so"


@pytest.mark.parametrize(
    "gains",
    [
        np.where(np.arange(35) >= 31, 1.3, 1),
        np.where(np.arange(35) >= 31, 1.15, 1),
        np.where(np.arange(35) >= 31, 0.8, 1),
        np.where(np.arange(35) == 0, 1.2, 1),
        np.where(np.arange(35) >= 15, 0.85, 1),
        np.linspace(1, 0.88, 35),
    ],
)
def test_a_real_cords_level_is_restored(data, gains):
    scan, _ = real_cord("sub-01")
    levelled = at_one_level(with_data(scan, scan.data * gains))
    left = levelled.data.mean(axis=(0, 1, 2)) / scan.data.mean(axis=(0, 1, 2))
    assert np.ptp(left) < 0.025 * left.mean() and "taken out" in levelled.notes[-1]


def test_motion_is_no_change_of_level(data):
    scan, _ = real_cord("sub-01")
    assert not at_one_level(moved(scan, PATHS["jump of 3 mm"])).notes


def test_a_second_series_with_its_own_gain_and_shell():
    table = concatenate(
        [single_shell(UNIFORM[UNIFORM.weighted].directions, b, 3) for b in (500, 1000)]
    )
    scan = phantom(table)
    masked = scan.data * foreground(scan)[..., None]
    levelled = at_one_level(with_data(scan, masked * np.where(np.arange(66) >= 33, 1.4, 1)))
    left = levelled.data.mean(axis=(0, 1, 2)) / masked.mean(axis=(0, 1, 2))
    assert np.ptp(left) < 0.02 * left.mean()


def test_without_a_background_an_open_gain_is_a_doubt(data):
    scan, mask = real_cord("sub-01")
    gains = np.where(np.arange(35) >= 31, 1.3, 1)
    levelled = at_one_level(with_data(scan, scan.data * mask[..., None] * gains))
    assert "it is unclear" in levelled.frame.doubts[0] and levelled.level_doubt


@given(st.integers(0, 10**6))
def test_pulsation_and_odd_volumes_are_no_change_of_level(seed):
    rng = np.random.default_rng(seed)
    levels = -0.8 * UNIFORM.weighted - 0.3 * UNIFORM.directions[:, 2] ** 2
    levels = levels + rng.normal(0, 0.06, (8, 35)) * UNIFORM.weighted
    levels[:, rng.choice(np.flatnonzero(UNIFORM.weighted), 2)] -= 0.5
    assert find_change(levels, UNIFORM) is None


def test_the_clipped_share_is_the_true_one(data):
    scan, mask = real_cord("sub-01")
    values = np.minimum(np.rint(2.4 * scan.data), 4095)
    truth = (values[mask][:, ~scan.scheme.weighted] == 4095).mean()
    assert clipped_share(with_data(scan, values), mask) == pytest.approx(truth)


@pytest.mark.parametrize("b_value", [2200, 3000])
def test_a_high_shells_directions_are_no_change_of_level(b_value):
    table = concatenate([UNIFORM, arrange(minimum_energy(30), b_value, 1)])
    own = replace(SMALL, tissue="white-matter")
    scan = as_scan(own.scan(table, np.random.default_rng(0))[0], own.affine, table)
    assert at_one_level(scan) is scan
