"""σ and the noise floor of drawn scans, whose noise is known."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline.anatomy.tract import fit_maps
from dwiplan.pipeline.scans.signal_checks import drop_garbage
from tests.kits import still
from tests.patients import drawn_cord, inside_rim, table_named
from tests.replay import with_noise
from tests.support import as_scan

TUBE, TABLE = drawn_cord(slices=6), table_named("uniform")


def run_of(values):
    scan = as_scan(values, TUBE.affine, TABLE)
    return still(scan, scan.storage.to_working(TUBE.mask))


@pytest.mark.parametrize("coils", [1, 2, 6, 16])
@pytest.mark.parametrize("sigma", [50, 150])
def test_the_level_and_the_floor_are_the_true_ones(coils, sigma):
    beside_bone = replace(TUBE, s0=np.where(TUBE.s0 < 200, 60, TUBE.s0))
    noise = run_of(with_noise(beside_bone.signals(TABLE), sigma, 0, coils)).noise
    assert noise.sigma == pytest.approx(sigma, rel=0.04)
    assert noise.added_power == pytest.approx(2 * coils * sigma**2, rel=0.08)


def test_a_faint_signal_that_does_not_decay_is_no_floor():
    clean = TUBE.signals(TABLE) + 170 * (TUBE.s0 < 200)[..., None]
    assert run_of(with_noise(clean, 100, 0)).noise.coils == 1


def test_tissue_all_around_is_no_floor():
    filled = replace(TUBE, s0=np.maximum(TUBE.s0, 700))
    noise = run_of(with_noise(filled.signals(TABLE), 60, 0)).noise
    assert (noise.coils, noise.floor) == (1, None)


def test_averaged_magnitudes_keep_their_floor():
    values = np.mean([with_noise(TUBE.signals(TABLE), 250, seed) for seed in range(4)], axis=0)
    assert run_of(values).noise.floor == pytest.approx(250 * np.sqrt(np.pi / 2), rel=0.05)


def test_the_priors_fit_allows_for_the_floor():
    run = run_of(with_noise(TUBE.signals(TABLE), 120, 0, 6))
    fit = fit_maps([run], run.scan.storage.to_working(inside_rim(TUBE.mask))).axisymmetric
    assert [np.median(fit.axial), np.median(fit.radial)] == pytest.approx(
        [1.8e-3, 0.35e-3], rel=0.04
    )


def test_garbage_is_told_from_values_that_overflowed():
    x, y = np.indices((40, 40)) - 20
    bright = (45_000 * np.exp(-(x**2 + y**2) / 200)).astype(np.uint16).view(np.int16)
    striped = np.full((40, 40), 1000)
    striped[::4, 10:20] = np.random.default_rng(0).integers(-(2**15), 2**15, (10, 10))
    data = np.stack([bright, striped], axis=-1)[:, :, None].astype(np.float32)
    assert drop_garbage(data, 1).tolist() == [[0, 1]]
    assert np.isnan(data[..., 1]).all() and np.array_equal(data[:, :, 0, 0], bright)
