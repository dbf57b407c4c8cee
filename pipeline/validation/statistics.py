"""Measured precision beside the predicted, and the comparison of two schemes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..core.errors import BadData
from ..core.geometry import Array, angle_between, frame_of
from ..core.settings import DesignSettings, ValidationSettings
from ..design.evaluate import root_mean_squares, success_indices
from ..design.objective import QUANTITIES, Measurements, Objective, invert, moment
from ..fitting.fit import Fit
from ..models.base import Tissues
from .bootstrap import FEATURES, Pool, Precision, target_columns

MOST_FAILURES = 0.1  # a voxel with more has no trustworthy covariance
SAME_NOISE = 0.1
_BIAS_VOXELS, _BIAS_DRAWS = 100, 200


def mean_interval(values: Array, groups: Array | None = None) -> tuple[float, float, float]:
    """The mean and its 95 % interval, with whole groups as the independent units (a jackknife)."""
    labels = np.arange(len(values)) if groups is None else np.unique(groups, return_inverse=True)[1]
    sums, sizes, mean = np.bincount(labels, values), np.bincount(labels), float(values.mean())
    count = len(sums)
    if count < 2:
        return mean, np.nan, np.nan
    without = (sums.sum() - sums) / (len(values) - sizes)
    half = float(stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * without.var()))
    return mean, mean - half, mean + half


def _objective(tissue: Fit, settings: ValidationSettings) -> Objective:
    axial = np.maximum(np.nan_to_num(tissue.axial), 1e-4)
    radial = np.clip(np.nan_to_num(tissue.radial), 0.01 * axial, 0.95 * axial)
    tissues = Tissues(
        frame_of(np.nan_to_num(tissue.axis, nan=1.0)), np.column_stack([radial, radial, axial])
    )
    return Objective(
        tissues,
        DesignSettings(model=settings.model, target=settings.target, known_s0=settings.known_s0),
    )


def _small_sample_bias(
    objective: Objective, table: Measurements, repeats: int
) -> tuple[float, float]:
    """Factors by which few repeats shrink the geometric mean, and the RMS, of hypervolumes.

    Each variance is unbiased, but a determinant of noisy variances is not: it comes out low, and
    more so for a table that leans on few volumes. That would pass for a gain.
    """
    _, rows, weights, _ = objective.rows(table)
    step = 1 + len(rows) // _BIAS_VOXELS
    rows = (rows * np.sqrt(weights)[..., None])[::step]
    influence = rows @ invert(rows.mT @ rows) @ objective.target[::step]
    freedom = max(repeats - 1, 1)
    variances = (
        np.random.default_rng(0).chisquare(freedom, (_BIAS_DRAWS, *rows.shape[:2])) / freedom
    )
    variances /= variances.mean(axis=0)
    shrunk = (
        np.linalg.slogdet(moment(influence, variances))[1]
        - np.linalg.slogdet(influence.mT @ influence)[1]
    )
    return float(np.exp(shrunk.mean() / 2)), float(np.sqrt(np.exp(shrunk).mean()))


@dataclass(frozen=True, eq=False)
class Measured:
    """One scheme's precision at each voxel, for one pass through its table."""

    name: str
    pool: Pool
    precision: Precision
    hypervolume: Array
    bias: tuple[float, float]
    predicted: Array
    predicted_deviations: dict[str, Array]
    power: float

    @property
    def sound(self) -> Array:
        return np.asarray((self.precision.failures <= MOST_FAILURES) & (self.hypervolume > 0))

    @property
    def deviations(self) -> dict[str, Array]:
        values = {label: self.precision.deviation(name) for label, name in QUANTITIES.items()}
        return {**values, "Angle": np.degrees(values["Angle"])}

    @property
    def means(self) -> dict[str, Array]:
        scalars = ((label, name) for label, name in QUANTITIES.items() if label != "Angle")
        return {label: self.precision.means[:, FEATURES[name][0]] for label, name in scalars}

    def record(self, voxels: Array) -> dict[str, Any]:
        def rms(values: dict[str, Array]) -> dict[str, float]:
            return root_mean_squares({name: value[voxels] for name, value in values.items()})

        scheme = self.pool.scheme
        return {
            "Repeats": self.pool.repeats,
            "Method": self.pool.method,
            "Description": scheme.describe(),
            "Volumes": len(scheme),
            **rms(
                {
                    "Hypervolume": self.hypervolume / self.bias[1],
                    "PredictedHypervolume": self.predicted,
                }
            ),
            "SD": rms(self.deviations),
            "PredictedSD": rms(self.predicted_deviations),
            "Mean": {name: values[voxels].mean() for name, values in self.means.items()},
            "Sigma": self.pool.sigma,
            "EffectiveSNR": self.pool.centre[voxels][:, scheme.weighted].mean() / self.pool.sigma,
            "SmallSampleBias": self.bias[0],
            "FailedFitPercent": 100 * self.precision.failures.mean(),
            "FailedVoxels": (~self.sound).sum(),
        }


def measure(
    name: str,
    pool: Pool,
    precision: Precision,
    tissue: Fit,
    sigma: float,
    settings: ValidationSettings,
) -> Measured:
    """``tissue`` and ``sigma`` are what the prediction assumes; compared schemes share them."""
    objective = _objective(tissue, settings)
    table = Measurements.of(
        pool.scheme, sigma / np.maximum(np.nan_to_num(tissue.s0), sigma)[:, None]
    )
    return Measured(
        name,
        pool,
        precision,
        precision.hypervolume(target_columns(settings)),
        _small_sample_bias(objective, table, pool.repeats),
        np.exp(objective.power * objective.log_times(table)),
        objective.deviations(table),
        objective.power,
    )


def common_voxels(schemes: list[Measured]) -> Array:
    voxels = np.logical_and.reduce([scheme.sound for scheme in schemes])
    if voxels.sum() < 2:
        raise BadData(
            "the bootstrap gave no usable covariance: the repeats are identical, or over "
            f"{MOST_FAILURES:.0%} of fits failed in every voxel; check the runs, or try "
            "--estimator wls"
        )
    return np.asarray(voxels)


def voxel_ratios(optimised: Measured, reference: Measured, voxels: Array) -> Array:
    first, second = (s.hypervolume[voxels] / s.bias[0] for s in (optimised, reference))
    return np.asarray(first / second)


def compare(
    optimised: Measured, reference: Measured, voxels: Array, groups: Array
) -> dict[str, Any]:
    """Ratios are optimised / reference. ``groups`` are the voxels' slabs."""
    groups = groups[voxels]
    ratios = voxel_ratios(optimised, reference, voxels)
    ratio, *interval = np.exp(mean_interval(np.log(ratios), groups))
    predicted = np.exp(np.log(optimised.predicted[voxels] / reference.predicted[voxels]).mean())
    volumes = len(optimised.pool.scheme) / len(reference.pool.scheme)
    deviations, means = {}, {}
    for name, ours in optimised.deviations.items():
        ours, theirs = ours[voxels], reference.deviations[name][voxels]
        deviations[name] = {
            "Ratio": np.sqrt((ours**2).mean() / (theirs**2).mean()),
            "WelchP": stats.ttest_ind(ours, theirs, equal_var=False, alternative="less").pvalue,
        }
    for name, ours in optimised.means.items():
        ours, theirs = ours[voxels], reference.means[name][voxels]
        difference, *limits = 100 * np.array(mean_interval(ours - theirs, groups)) / theirs.mean()
        means[name] = {
            "DifferencePercent": difference,
            "DifferencePercentCI": limits,
            "WelchP": stats.ttest_ind(ours, theirs, equal_var=False).pvalue,
        }
    axes = (scheme.precision.centre.axis[voxels] for scheme in (optimised, reference))
    return {
        "Optimized": optimised.name,
        "Reference": reference.name,
        "HypervolumeRatio": ratio,
        "HypervolumeRatioCI": interval,
        "PredictedHypervolumeRatio": predicted,
        **success_indices(ratios),
        "HypervolumeRatioPerScanTime": ratio * volumes**optimised.power,
        "ScanTimeRatio": ratio ** (1 / optimised.power) * volumes,
        "ScanTimeRatioCI": np.array(interval) ** (1 / optimised.power) * volumes,
        "Slabs": len(np.unique(groups)),
        "SD": deviations,
        "Means": means,
        "MedianAxisDifference": np.median(angle_between(*axes)),
    }


def model_agreement(tensor: Fit, axisymmetric: Fit) -> dict[str, Any]:
    """ADTI against DTI (Majumdar 2011, 7.4.1): percent differences, and the angle in degrees."""
    record = {}
    for label, name in QUANTITIES.items():
        if label == "Angle":
            values = angle_between(tensor.axis, axisymmetric.axis)
        else:
            full, reduced = getattr(tensor, name), getattr(axisymmetric, name)
            values = 100 * (full - reduced) / np.abs((full + reduced) / 2).mean()
        record[label] = {"Mean": values.mean(), "SD": values.std()}
    return record
