"""Straight tracts with known shot noise, scanned many times and fitted by DIPY."""

from functools import cache

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from dwiplan.pipeline.anatomy.labels import read_regions
from dwiplan.pipeline.correction.corrected import Corrected
from dwiplan.pipeline.correction.noise import Noise
from dwiplan.pipeline.fitting.registry import ChosenFit
from dwiplan.pipeline.measurement.repeats import find_repeats
from dwiplan.pipeline.validation.regions import region_precision

from .dipy_reference import quick_tensor_values
from .support import UNIFORM, as_scan

SHAPES = {30: (6, 5, 1), 60: (5, 4, 3), 300: (10, 6, 5), 2000: (14, 12, 12)}


def scan_tract(shape, snr, shot, rng, table=UNIFORM):
    clean = np.exp(-table.bvals * (0.3e-3 + 1.4e-3 * (table.directions @ [0, 0.1, 0.995]) ** 2))
    signal = snr * clean * (1 + rng.normal(0, shot, (shape[2], len(table))))
    real, imaginary = rng.normal(size=(2, *shape, len(table)))
    return 50 * np.hypot(signal + real, imaginary)


def dipy_maps(values, table=UNIFORM):
    fit = TensorModel(gradient_table(table.bvals, bvecs=table.directions)).fit(values)
    return np.array([fit.fa, fit.md, fit.ad, fit.rd])


def dipy_means(values, table=UNIFORM):
    return dipy_maps(values, table).mean(axis=(1, 2, 3))


def as_run(values, table=UNIFORM, sigma=55.0):
    """Its σ is a tenth too high, as shot noise would make it."""
    scan, still = as_scan(values, np.eye(4), table), np.tile(np.eye(3), (len(table), 1, 1))
    noise = Noise(sigma=sigma, method="given", floor=None, coils=1)
    return Corrected(scan, "none", still, noise, np.zeros(values.shape[2:], bool), (), np.eye(4))


def stated(passes, table=UNIFORM, fit="dipy"):
    """Mean, deviation and detectable change, as (3, 4)."""
    runs, whole = [as_run(values, table) for values in passes], np.ones(passes[0].shape[:3], bool)
    (group,) = find_repeats(runs, whole)[0].values()
    regions, analysis = read_regions(runs[0].scan, whole, None), ChosenFit("tensor", fit, "cord")
    rows = region_precision("", group, regions, analysis.built(), threads=1)
    return np.array([(row.mean, row.sd, row.detectable_change) for row in rows]).T


@cache
def true_means(voxels, snr, shot, scans, fit):
    """The means of many scans. No other program has the default fit, so ours gives those."""
    rng = np.random.default_rng([voxels, snr])
    if fit == "cls":
        images = (scan_tract(SHAPES[voxels], snr, shot, rng) for _ in range(scans))
        return np.array([stated([image], fit=fit)[0] for image in images])
    means = []
    for _ in range(scans):
        signals = scan_tract(SHAPES[voxels], snr, shot, rng).reshape(-1, len(UNIFORM))
        fitted, _ = quick_tensor_values(UNIFORM.rows(), signals / 1000)
        means.append([values.mean() for values in fitted.values()])
    return np.array(means)


def calibration(voxels, snr, shot, repeats, scans=300, studies=30, fit="dipy"):
    """Stated over true deviation, and the share of unchanged pairs beyond the stated change."""
    rng = np.random.default_rng([voxels, snr, repeats])
    means = true_means(voxels, snr, shot, scans, fit)
    found = [
        stated([scan_tract(SHAPES[voxels], snr, shot, rng) for _ in range(repeats)], fit=fit)
        for _ in range(studies)
    ]
    _, deviations, changes = np.swapaxes(found, 0, 1)
    gaps = np.abs([means - np.roll(means, lag, axis=0) for lag in range(1, 30)]).reshape(-1, 4)
    exceeded = np.mean([(gaps > change).mean(axis=0) for change in changes], axis=0)
    return deviations.mean(axis=0) / means.std(axis=0, ddof=1), exceeded
