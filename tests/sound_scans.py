"""Still, sound scans in many forms: real anatomy under any table, with fresh noise."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dwiplan.pipeline import (
    CorrectionSettings,
    ReadSettings,
    RegionSettings,
    Scheme,
    Settings,
    uniform_table,
)
from dwiplan.pipeline.anatomy.bvec_check import with_bvec_check
from dwiplan.pipeline.anatomy.labels import read_regions
from dwiplan.pipeline.core.geometry import frame_of, spiral_cap
from dwiplan.pipeline.correction.levels import at_one_level
from dwiplan.pipeline.correction.steps import correct_runs
from dwiplan.pipeline.fitting.shape_analysis import ShapeAnalysis
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.measurement.repeats import find_repeats
from dwiplan.pipeline.validation.regions import region_precision

from .altered_scans import moved, with_data
from .support import CORDS, ROOT, as_scan, codes, real_cord

SIGMA = 272.0  # of the real cord, in image units


def _design(table):
    x, y, z = table.directions.T
    terms = np.array([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    return np.c_[np.ones(len(table)), (-1e-3 * table.bvals * terms).T]


@cache
def _neck(slices):
    """A real cord's scan, its mask, and tensors that are fitted to its smoothed squared signal."""
    scan, mask = real_cord("sub-01")
    part = slice(20, -20), slice(None), slice(7 - slices // 2, 7 - slices // 2 + slices)
    scan, rows = with_data(scan, scan.data[part]), _design(scan.scheme)
    power = ndimage.gaussian_filter(scan.data.astype(float) ** 2, (0.8, 0.8, 0, 0))
    power = np.maximum(power - 2 * SIGMA**2, 40**2)
    normal = np.einsum("xyzv,vi,vj->xyzij", power, rows, rows)
    tensors = np.linalg.solve(normal, ((power * np.log(power) / 2) @ rows)[..., None])[..., 0]
    return scan, mask[part], tensors


def _noisy(clean, sigma, rng):
    real, imaginary = rng.normal(0, sigma, (2, *clean.shape))
    return np.hypot(clean + real, imaginary)


def neck(table=None, seed=0, sigma=SIGMA, slices=15):
    """A scan of a real neck and its cord's mask. Its own noise level gives an SNR of 6."""
    scan, mask, tensors = _neck(slices)
    table = table or scan.scheme
    s0 = np.exp(tensors[..., :1])
    clean = np.minimum(np.minimum(np.exp(tensors @ _design(table).T), s0), 4095)
    return as_scan(_noisy(clean, sigma, np.random.default_rng(seed)), scan.affine, table), mask


def tract(table, seed=0, sigma=SIGMA):
    """A square tract of one tissue in air, along the real cord's axis."""
    mask = np.pad(np.ones((10, 10, 6), bool), ((7, 7), (7, 7), (0, 0)))
    cosines = table.directions @ CORDS["sub-01"][0]
    clean = 1700 * mask[..., None] * np.exp(-table.bvals * (0.3e-3 + 1.4e-3 * cosines**2))
    values = _noisy(clean, sigma, np.random.default_rng(seed))
    return as_scan(values, np.diag([1.0, 1, 3, 1]), table), mask


def _stored(name):
    table = Scheme.from_rows(np.loadtxt(ROOT / f"tests/data/{name}.b"))
    return table.rotated(frame_of(CORDS["sub-01"][0]).T)


TABLES = {
    "uniform": lambda: uniform_table(30, 800, 5),
    "short": lambda: uniform_table(15, 1000, 2),
    "spiral": lambda: Scheme(np.repeat([0, 1000], [5, 30]), [*np.zeros((5, 3)), *spiral_cap(30)]),
    "two shells": lambda: concatenate([uniform_table(20, 500, 2), uniform_table(24, 1200, 3)]),
    "tailored": lambda: _stored("cohort-tensor"),
    "aligned": lambda: _stored("cohort-aligned"),
}
ORDERS = {
    "as designed": lambda table, rng: np.arange(len(table)),
    "shuffled": lambda table, rng: rng.permutation(len(table)),
    "b=0 first": lambda table, rng: np.argsort(table.weighted, kind="stable"),
    "by elevation": lambda table, rng: np.argsort(np.abs(table.directions[:, 2]), kind="stable"),
    "by b": lambda table, rng: np.argsort(table.bvals, kind="stable"),
}


def sound_scan(number):
    """One of many scans, with its mask and a description. Neighbours differ in every respect."""
    rng = np.random.default_rng(number)
    table_name, order = list(TABLES)[number % 6], list(ORDERS)[number % 5]
    table = TABLES[table_name]()
    table, sigma = table[ORDERS[order](table, rng)], float(rng.choice([272, 150, 60]))
    is_tract = number % 7 in (3, 6)
    scan, mask = tract(table, number, sigma) if is_tract else neck(table, number, sigma, 7)
    name = f"{'tract' if is_tract else 'neck'}, {table_name}, {order}, σ = {sigma:g}"
    return replace(scan, name=name), mask


class Examined(NamedTuple):
    """The repairs and warnings that fired, and the most that they moved a mean, in deviations."""

    name: str
    fired: list[str]
    moved: float


def regional_rows(run, mask):
    (repeats,) = find_repeats([run], mask)[0].values()
    regions = read_regions(run.scan, mask, None)
    rows = region_precision("", repeats, regions, ShapeAnalysis("cls"), threads=1)
    return np.array([(row.mean, row.sd) for row in rows]).T


def corrected(scan, mask, anatomy="cord", **correction):
    settings = Settings(
        region=RegionSettings(anatomy=anatomy), correction=CorrectionSettings(**correction)
    )
    return next(correct_runs(scan, [], mask, settings, 1)[0])


def examined(number):
    """Run every repair and check on a sound scan. A tract is corrected as a brain's is, too."""
    scan, mask = sound_scan(number)
    anatomy = "brain" if number % 14 == 3 else "cord"
    run = corrected(with_bvec_check(at_one_level(scan), ReadSettings()), mask, anatomy)
    fired = codes(run.warnings)
    fired += ["motion"] if run.record().largest_displacement > 1e-3 else []
    fired += ["dropped slices"] if run.outliers.any() else []
    if not fired:
        assert np.array_equal(run.scan.data, scan.data)
        return Examined(scan.name, [], 0.0)
    plain = corrected(scan, mask, eddy_correction="none", reject_outliers=False)
    (means, _), (untouched, deviations) = regional_rows(run, mask), regional_rows(plain, mask)
    return Examined(scan.name, fired, float(np.abs((means - untouched) / deviations).max()))


def rescan(seed, jitter=0.0, slices=7):
    """The cord's four means and their stated deviations, in a session with fresh noise.

    Each volume but the first lies off by ``jitter`` mm, as a standard deviation.
    """
    scan, mask = neck(None, 100 + seed, 0, slices)
    rng = np.random.default_rng(100 + seed)
    if jitter:
        scan = moved(scan, lambda t: (t > 0) * rng.normal(0, jitter, (len(t), 2)))
    scan = with_data(scan, _noisy(scan.data, SIGMA, rng))
    return regional_rows(corrected(at_one_level(scan), mask), mask)
