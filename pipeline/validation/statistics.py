"""Measured precision beside the predicted, and the comparison of two schemes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.by_quantity import ByQuantity
from ..core.design_settings import DesignSettings
from ..core.errors import BadData
from ..core.geometry import Array, angle_between, frame_of
from ..core.intervals import mean_interval
from ..core.quantities import TENSOR_NAMES
from ..core.settings import ValidationSettings
from ..evaluation.bound.objective import Measurements, Objective, invert, moment
from ..evaluation.bound.precision import root_mean_squares, trial_of
from ..fitting.features import FEATURES, target_columns
from ..fitting.fit import Fit
from ..models.base import Tissues
from .bootstrap import Precision
from .records import Comparison, DeviationRatio, MeanDifference, Number, SchemePrecision, Spread
from .resampling import Pool

MOST_FAILURES = 0.1  # a voxel with more has no trustworthy covariance
SAME_NOISE = 0.1
_BIAS_VOXELS, _BIAS_DRAWS = 100, 200


def welch_p(first: Array, second: Array, alternative: str = "two-sided") -> float:
    from scipy.stats import ttest_ind

    return float(ttest_ind(first, second, equal_var=False, alternative=alternative).pvalue)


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


class SmallSampleBias(NamedTuple):
    """The factors by which few repeats shrink two averages of the voxels' hypervolumes."""

    of_geometric_mean: float
    of_root_mean_square: float


def _small_sample_bias(objective: Objective, table: Measurements, repeats: int) -> SmallSampleBias:
    """Simulate how far few repeats understate a hypervolume.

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
    return SmallSampleBias(float(np.exp(shrunk.mean() / 2)), float(np.sqrt(np.exp(shrunk).mean())))


@dataclass(frozen=True, eq=False)
class Measured:
    """One scheme's precision at each voxel, for one pass through its table."""

    name: str
    pool: Pool
    precision: Precision
    hypervolume: Array
    bias: SmallSampleBias
    predicted: Array
    predicted_deviations: dict[str, Array]
    power: float

    @property
    def sound(self) -> Array:
        return (self.precision.failures <= MOST_FAILURES) & (self.hypervolume > 0)

    @property
    def deviations(self) -> dict[str, Array]:
        values = {name: self.precision.deviation(name) for name in TENSOR_NAMES}
        return {**values, "angle": np.degrees(self.precision.deviation("orientation"))}

    @property
    def means(self) -> dict[str, Array]:
        return {name: self.precision.means[:, FEATURES[name][0]] for name in TENSOR_NAMES}

    @property
    def relative_noise(self) -> float:
        """The scatter of one measurement over S0, taken between repeats if there are any."""
        pool, weighted = self.pool, self.pool.scheme.weighted
        squares = np.nanmean((pool.candidates - pool.centre[..., None]) ** 2, axis=2)
        scatter = np.sqrt(np.nanmean(squares / pool.noise.variance(pool.centre / pool.sigma)))
        return float(scatter / np.nanmean(pool.centre[:, ~weighted]))

    def record(self, voxels: Array) -> SchemePrecision:
        def rms(values: dict[str, Array]) -> ByQuantity[Number]:
            return ByQuantity(
                root_mean_squares({name: each[voxels] for name, each in values.items()})
            )

        scheme = self.pool.scheme
        return SchemePrecision(
            repeats=self.pool.repeats,
            method=self.pool.method,
            description=scheme.describe(),
            volumes=len(scheme),
            hypervolume=np.sqrt(np.mean(self.hypervolume[voxels] ** 2))
            / self.bias.of_root_mean_square,
            predicted_hypervolume=np.sqrt(np.mean(self.predicted[voxels] ** 2)),
            sd=rms(self.deviations),
            predicted_sd=rms(self.predicted_deviations),
            mean=ByQuantity({name: values[voxels].mean() for name, values in self.means.items()}),
            sigma=self.pool.sigma,
            effective_snr=self.pool.centre[voxels][:, scheme.weighted].mean() / self.pool.sigma,
            small_sample_bias=self.bias.of_geometric_mean,
            failed_fit_percent=100 * self.precision.failures.mean(),
            failed_voxels=int((~self.sound).sum()),
        )


def measure(
    name: str,
    pool: Pool,
    precision: Precision,
    tissue: Fit,
    sigma: float,
    settings: ValidationSettings,
) -> Measured:
    """Set a bootstrap's precision beside the Cramér-Rao prediction for ``tissue`` and ``sigma``."""
    objective = _objective(tissue, settings)
    table = Measurements.of(
        pool.scheme, sigma / np.maximum(np.nan_to_num(tissue.s0), sigma)[:, None]
    )
    return Measured(
        name,
        pool,
        precision,
        precision.hypervolume(target_columns(settings.model, settings.target)),
        _small_sample_bias(objective, table, pool.repeats),
        np.exp(objective.power * objective.log_times(table)),
        objective.deviations(table),
        objective.power,
    )


def common_voxels(schemes: list[Measured]) -> Array:
    """Mark the voxels whose covariance is sound under every scheme."""
    voxels = np.logical_and.reduce([scheme.sound for scheme in schemes])
    if voxels.sum() < 2:
        raise BadData(
            "the bootstrap gave no usable covariance: the repeats are identical, or over "
            f"{MOST_FAILURES:.0%} of fits failed in every voxel; check the runs, or try "
            "--estimator wls"
        )
    return np.asarray(voxels)


def voxel_ratios(
    optimised: Measured, reference: Measured, voxels: Array, noise_ratio: float = 1.0
) -> Array:
    first, second = (
        s.hypervolume[voxels] / s.bias.of_geometric_mean for s in (optimised, reference)
    )
    return np.asarray(first / second / noise_ratio ** (2 * optimised.power))


def compare(
    optimised: Measured,
    reference: Measured,
    voxels: Array,
    slab_labels: Array,
    differences: tuple[str, ...] = (),
    noise_ratio: float = 1.0,
) -> Comparison:
    """The optimised scheme's precision over the reference's, with intervals over slabs."""
    slab_labels, power = slab_labels[voxels], optimised.power
    ratios = voxel_ratios(optimised, reference, voxels, noise_ratio)
    ratio, *interval = np.exp(mean_interval(np.log(ratios), slab_labels))
    predicted = np.exp(np.log(optimised.predicted[voxels] / reference.predicted[voxels]).mean())
    volumes = len(optimised.pool.scheme) / len(reference.pool.scheme)
    deviations, means, trial = {}, {}, trial_of(ratios)
    for name, ours in optimised.deviations.items():
        ours, theirs = ours[voxels] / noise_ratio, reference.deviations[name][voxels]
        deviations[name] = DeviationRatio(
            ratio=np.sqrt((ours**2).mean() / (theirs**2).mean()),
            welch_p=welch_p(ours, theirs, "less"),
        )
    for name, ours in optimised.means.items():
        ours, theirs = ours[voxels], reference.means[name][voxels]
        difference, *limits = (
            100 * np.array(mean_interval(ours - theirs, slab_labels)) / theirs.mean()
        )
        means[name] = MeanDifference(
            difference_percent=difference,
            difference_percent_ci=tuple(limits),
            welch_p=welch_p(ours, theirs),
        )
    axes = (scheme.precision.centre.axis[voxels] for scheme in (optimised, reference))
    return Comparison(
        optimized=optimised.name,
        reference=reference.name,
        hypervolume_ratio=ratio,
        hypervolume_ratio_ci=tuple(interval),
        predicted_hypervolume_ratio=predicted,
        success_rate=trial.success_rate,
        mean_success_ratio=trial.mean_success_ratio,
        hypervolume_ratio_per_scan_time=ratio * volumes**power,
        scan_time_ratio=ratio ** (1 / power) * volumes,
        scan_time_ratio_ci=tuple(np.array(interval) ** (1 / power) * volumes),
        slabs=len(np.unique(slab_labels)),
        sd=ByQuantity(deviations),
        means=ByQuantity(means),
        median_axis_difference=np.median(angle_between(*axes)),
        differences=differences,
        noise_ratio=noise_ratio,
    )


def model_agreement(tensor: Fit, axisymmetric: Fit) -> ByQuantity[Spread]:
    """How far the axisymmetric tensor's values lie from the full one's (Majumdar 2011, 7.4.1).

    Differences are in percent, and the angle in degrees.
    """
    values = {"angle": angle_between(tensor.axis, axisymmetric.axis)}
    for name in TENSOR_NAMES:
        full, reduced = getattr(tensor, name), getattr(axisymmetric, name)
        values[name] = 100 * (full - reduced) / np.abs((full + reduced) / 2).mean()
    return ByQuantity({name: Spread(mean=v.mean(), sd=v.std()) for name, v in values.items()})
