"""The typed content of a ``*_validation.json`` and of a table of regions."""

from typing import NamedTuple

import msgspec

from ..core.analyses import ALIGNED, ANALYSES, DEFAULT_ANALYSIS
from ..core.by_quantity import ByQuantity
from ..core.notices import Notice
from ..core.records import Interval, Record, Rows, Stored, Value, Vector, always_stored
from ..correction.corrected import Correction
from ..gradients.identity import ProtocolIdentity
from ..measurement.records import KitCheck, Quality, TableCheck
from ..models.prior import PriorRecord

Number = float | None  # a statistic of too few values is null


class SchemePrecision(Record, frozen=True, kw_only=True):
    """One scheme's precision in one pass, as the root mean square over voxels."""

    repeats: int
    method: str
    description: str
    volumes: int
    hypervolume: Number
    predicted_hypervolume: Number
    sd: ByQuantity[Number]
    predicted_sd: ByQuantity[Number]
    mean: ByQuantity[float]
    sigma: float
    effective_snr: Number
    small_sample_bias: Number
    failed_fit_percent: float
    failed_voxels: int
    runs: tuple[str, ...] | None = None
    protocol: ProtocolIdentity = msgspec.field(default_factory=ProtocolIdentity)
    table_ras: Rows | None = None


class DeviationRatio(Record, frozen=True, kw_only=True):
    ratio: Number
    welch_p: Number


class MeanDifference(Record, frozen=True, kw_only=True):
    difference_percent: Number
    difference_percent_ci: Interval
    welch_p: Number


class Comparison(Record, frozen=True, kw_only=True):
    """Ratios of the optimised scheme to the reference.

    If there are ``differences`` besides the table, nothing is credited to it. The ratios are
    then those at equal noise: ``noise_ratio`` has been divided out.
    """

    optimized: str
    reference: str
    hypervolume_ratio: float
    hypervolume_ratio_ci: Interval
    predicted_hypervolume_ratio: float
    success_rate: float
    mean_success_ratio: Number
    hypervolume_ratio_per_scan_time: float
    scan_time_ratio: float
    scan_time_ratio_ci: Interval
    slabs: int
    sd: ByQuantity[DeviationRatio]
    means: ByQuantity[MeanDifference]
    median_axis_difference: Number
    differences: tuple[str, ...] = ()
    noise_ratio: float = always_stored(1.0)


class MeasuredGain(Record, frozen=True, kw_only=True):
    """One quantity's scan time ratio, from measured variances and simulated responses."""

    scan_time_ratio: Number
    scan_time_ratio_ci: Interval
    predicted_scan_time_ratio: Number
    variance_ratio: Number
    response_ratio: Number
    agrees: bool
    shift: Number = None
    predicted_shift: Number = None
    change: str | None = None
    by_change: ByQuantity[Number] | None = None
    measurable: bool | None = None


class ConeCheck(Record, frozen=True, kw_only=True):
    stayed_inside: bool
    percent_inside: float
    axis_offset: float
    planned_cone_angle: float


class Spread(Record, frozen=True, kw_only=True):
    mean: Number
    sd: Number
    values: Vector | None = None


class Tracking(Record, frozen=True, kw_only=True):
    """The tracking metrics, by scheme and then by metric."""

    schemes: dict[str, dict[str, Spread]]
    welch_p: dict[str, Number] | None = None


class SubsetPrior(PriorRecord, frozen=True, kw_only=True):
    voxel_count: int


class Retrospective(Record, frozen=True, kw_only=True):
    scheme: str
    subset_size: int
    of_directions: int
    voxel_count: int
    prior: SubsetPrior
    schemes: dict[str, SchemePrecision]
    comparison: Comparison


class StatedGain(NamedTuple):
    """A measured scan-time ratio. Without a ``quantity``, it is that of the hypervolume."""

    scan_time_ratio: float
    interval: Interval
    quantity: str | None


class ValidationRecord(Stored, frozen=True, kw_only=True):
    schemes: dict[str, SchemePrecision]
    voxel_count: int
    tract_voxel_count: int
    voxel_selection: str
    bootstrap_samples: int
    model: str
    estimator: str
    target: str
    known_s0: bool
    seed: int
    model_agreement: ByQuantity[Spread]
    corrections: tuple[Correction, ...]
    region: str
    tracking: Tracking
    warnings: tuple[Notice, ...]
    plan_id: str | None = None
    named: tuple[str, ...] | None = None
    fit_with: str | None = None
    comparison: Comparison | None = None
    further_comparisons: tuple[Comparison, ...] = ()
    improvement: ByQuantity[MeasuredGain] | None = None
    table_check: tuple[TableCheck, ...] = ()
    cone_check: ConeCheck | None = None
    kit: KitCheck | None = None
    retrospective: Retrospective | None = None
    detect: tuple[str, ...] = ()
    analysis: str = always_stored(DEFAULT_ANALYSIS)
    withheld: str | None = None  # why no voxel's precision is stated
    # By scheme, the quantities that are mostly noise floor.
    unmeasurable: dict[str, tuple[str, ...]] = msgspec.field(default_factory=dict)

    @property
    def suits_tensor(self) -> bool:
        """Whether the statistics of single voxels, which are a tensor fit's, mean anything."""
        return ANALYSES[self.analysis] is not ALIGNED

    @property
    def stated_gain(self) -> StatedGain | None:
        """The one ratio that every report states: the worst of the named, in the study's fit."""
        comparison, gains = self.comparison, self.improvement
        if comparison is None or comparison.differences:
            return None
        if gains and self.named:
            named = [name for name in self.named if name in gains] or list(gains)
            worst = max(named, key=lambda name: gains[name].scan_time_ratio or 0)
            if ratio := gains[worst].scan_time_ratio:
                return StatedGain(ratio, gains[worst].scan_time_ratio_ci, worst)
        if not self.suits_tensor:
            return None
        return StatedGain(comparison.scan_time_ratio, comparison.scan_time_ratio_ci, None)


class VoxelRow(msgspec.Struct, frozen=True):
    """One scored voxel under one scheme. Each quantity's column is its standard deviation."""

    scheme: str
    hypervolume: float
    predicted_hypervolume: float
    fa: float
    md: float
    axial: float
    radial: float
    angle: float


class RegionRow(Value, frozen=True):
    """The mean of one quantity over a region, and how far it scatters in one pass."""

    scheme: str
    region: str
    level: str
    quantity: str
    voxels: float
    mean: float
    sd: Number = None
    sd_thermal: Number = None
    detectable_change: Number = None


class RegionTissue(Record, frozen=True, kw_only=True):
    """A region's fibres, diffusivities and noise over S0, from which its own gain is simulated."""

    axis_ras: Vector
    axial_diffusivity: float
    radial_diffusivity: float
    sigma: float


class RegionNotes(Stored, frozen=True, kw_only=True):
    """The sidecar of a table of regions. ``methods`` and ``passes`` are by scheme."""

    description: str
    fit_with: str
    methods: dict[str, str]
    passes: dict[str, int]
    warnings: tuple[Notice, ...]
    analysis: str = always_stored(DEFAULT_ANALYSIS)
    # By scheme, why it has no precision.
    withheld: dict[str, str] = msgspec.field(default_factory=dict)
    tissues: dict[str, RegionTissue] = msgspec.field(default_factory=dict)
    without_rim: bool = False
    # By scheme, so that a scan which was only validated is held to the same limits.
    quality: dict[str, Quality] = msgspec.field(default_factory=dict)
