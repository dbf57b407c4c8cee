"""The bootstrap and its interval, against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dwiplan.pipeline import ValidationSettings, fit_signals
from dwiplan.pipeline.anatomy.tract import slabs
from dwiplan.pipeline.fitting.features import target_columns
from dwiplan.pipeline.group.subjects import population_prior, ratio_across_subjects
from dwiplan.pipeline.validation.bootstrap import bootstrap
from dwiplan.pipeline.validation.resampling import build_pool
from dwiplan.pipeline.validation.statistics import common_voxels, compare, measure
from dwiplan.pipeline.validation.tracking import track
from tests.support import UNIFORM, angle
from tests.tissues import cone_prior, signal

TENSOR = np.diag([3e-4, 3e-4, 1.7e-3])


def repeats(rng, shape, count, sigma, table=UNIFORM, blur=0):
    """(voxels, repeats, volumes)"""
    noise = rng.normal(size=(*shape, 2, count, len(table)))
    if blur:
        noise = ndimage.gaussian_filter(noise, blur, axes=(0, 1, 2), mode="wrap")
        noise /= noise.std()
    real, imaginary = np.moveaxis(sigma * noise.reshape(-1, 2, count, len(table)), 1, 0)
    return np.hypot(signal(TENSOR, table) + real, imaginary)


def measured(values, sigma, settings, table=UNIFORM):
    pool = build_pool(values, table, sigma)
    truth = fit_signals(
        np.tile(signal(TENSOR, table), (len(values), 1)),
        table.bvals,
        table.directions,
        "adti",
        "wls",
    )
    return measure("", pool, bootstrap(pool, settings, threads=1), truth, sigma, settings)


def deviation_ratios(count, sigma):
    """Bootstrap over true deviations."""
    rng = np.random.default_rng(count)
    true = fit_signals(
        repeats(rng, (50_000,), 1, sigma)[:, 0],
        UNIFORM.bvals,
        UNIFORM.directions,
        "adti",
        "ml",
        sigma,
    )
    expected = [
        true.axial.std(),
        true.radial.std(),
        true.fa.std(),
        true.md.std(),
        np.sqrt(np.mean(angle(true.axis, [0, 0, 1]) ** 2)),
    ]
    result = measured(repeats(rng, (1000,), count, sigma), sigma, ValidationSettings(n_boot=300))
    sd = result.record(result.sound).sd
    return np.array([sd[name] for name in ("axial", "radial", "fa", "md", "angle")]) / expected


@pytest.mark.parametrize("sigma", [50, 100])
@pytest.mark.parametrize("count", [1, 2, 4, 6])
def test_bootstrap_deviations_are_the_true_ones(count, sigma):
    assert deviation_ratios(count, sigma) == pytest.approx(np.ones(5), rel=0.05)


def coverage(blur, studies=200):
    rng, settings, shape = np.random.default_rng(0), ValidationSettings(n_boot=40), (3, 3, 8)
    groups, covered = slabs(np.ones(shape, bool), np.diag([1, 1, 5, 1])), 0
    # The prediction depends on the table and the tissue alone, so all studies share it.
    predicted = measured(repeats(np.random.default_rng(1), shape, 4, 60), 60, settings)

    def scanned(stream):
        pool = build_pool(repeats(rng, shape, 4, 60, blur=blur), UNIFORM, 60)
        precision = bootstrap(pool, settings, stream, threads=1)
        hypervolume = precision.hypervolume(target_columns("adti", "all"))
        return replace(predicted, pool=pool, precision=precision, hypervolume=hypervolume)

    for _ in range(studies):
        pair = [scanned(0), scanned(1)]
        low, high = compare(*pair, common_voxels(pair), groups).hypervolume_ratio_ci
        covered += low <= 1 <= high
    return covered / studies


@pytest.mark.thorough
@pytest.mark.parametrize("blur", [0, (1.0, 1.0, 0.4)])
def test_the_interval_covers_one_for_identical_schemes(blur):
    assert 0.90 <= coverage(blur) <= 0.99  # 95 %, within three binomial deviations of 200 studies


@pytest.mark.slow
def test_twice_the_volumes_is_no_gain_per_scan_time():
    """Nor do unequal repeat counts pass for one."""
    rng, settings, double = (
        np.random.default_rng(0),
        ValidationSettings(n_boot=300),
        UNIFORM[np.tile(np.arange(35), 2)],
    )
    pair = [
        measured(repeats(rng, (800,), count, 40, table), 40, settings, table)
        for table, count in ((double, 5), (UNIFORM, 2))
    ]
    result = compare(*pair, common_voxels(pair), np.arange(800) // 100)
    assert result.hypervolume_ratio == pytest.approx(0.25, rel=0.06)
    assert result.scan_time_ratio == pytest.approx(1, rel=0.03)


def test_bootstrap_ignores_the_thread_count():
    pool = build_pool(repeats(np.random.default_rng(0), (20,), 3, 60), UNIFORM, 60)
    one, three = (bootstrap(pool, ValidationSettings(n_boot=2500), threads=n) for n in (1, 3))
    assert np.array_equal(one.covariance, three.covariance)


def test_failed_fits_are_counted():
    """At σ = 300 the signal along the fibre (183) is under the noise, and some fits run away."""
    clear, drowned = (
        measured(repeats(np.random.default_rng(0), (30,), 3, s), s, ValidationSettings(n_boot=200))
        for s in (60, 300)
    )
    assert clear.record(clear.sound).failed_fit_percent == 0
    assert drowned.record(drowned.sound).failed_fit_percent > 1
    assert 0 < drowned.sound.sum() < 30
    assert np.isfinite(drowned.hypervolume).all()


def test_fact_follows_a_bundle_and_stops_at_a_turn_or_low_fa():
    fa, axes, affine = (
        np.full((3, 3, 10), 0.8),
        np.zeros((3, 3, 10, 3)) + np.array([0, 0, 1]),
        np.diag([1, 1, 2, 1]),
    )
    bottom = np.zeros(fa.shape, bool)
    bottom[..., 0] = True
    assert track(fa, axes, affine, bottom).metrics == pytest.approx(
        {"FibreCount": 90, "FibresPerVoxel": 10, "MeanLength": 20}
    )
    axes[:, :, 6:] = [np.sin(np.radians(50)), 0, np.cos(np.radians(50))]
    assert track(fa, axes, affine, bottom).metrics["MeanLength"] == pytest.approx(12)
    fa[:, :, 4] = 0.5
    assert track(fa, axes, affine, bottom).metrics["MeanLength"] == pytest.approx(8)


def test_the_subject_is_the_unit():
    result = ratio_across_subjects({"a": [0.5] * 9, "b": [2.0]})
    assert (result.subjects, result.geometric_mean) == (2, pytest.approx(1))
    assert np.log(result.ci[1]) == pytest.approx(
        12.706 * np.log(2), rel=1e-3
    )  # Student's t, 1 degree
    leaning = {
        name: [cone_prior(cone=10, axis=(0, side * np.tan(np.radians(8)), 1))]
        for name, side in (("a", 1), ("b", -1))
    }
    prior = population_prior(leaning)
    assert (angle(prior.axis, [0, 0, 1]), prior.cones[0].angle) == pytest.approx((0, 18))
