"""What is said of a table: the typed content of a plan's JSON file."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Self

from msgspec import field

from ..core.analyses import DEFAULT_ANALYSIS
from ..core.by_quantity import ByQuantity
from ..core.notices import Notice, as_notices
from ..core.records import Interval, Record, Rows, Stored, Vector, always_stored
from ..core.scenarios import Scenario
from ..core.wording import percent, ratio_for
from ..models.prior import PriorRecord
from ..models.timing import Timing
from .cohort_records import CohortRecord


class HardwareRecord(Record, frozen=True, kw_only=True):
    gradient_strength: float
    t2: float
    excitation: float
    refocusing: float
    dead_times: Vector
    readout_range: Vector
    readout_after_echo: float
    echo_times: Rows = ()
    gating: str | None = None


class Request(Stored, frozen=True, kw_only=True):
    """What a table was asked to serve. ``prior`` includes the cone margin and the averages."""

    model: str
    noise: str
    target: str
    criterion: str
    aggregate: str
    prior_shape: str
    known_s0: bool
    fa_range: Vector | None
    md_range: Vector | None
    prior: PriorRecord
    echo_time_cost: bool
    hardware: HardwareRecord
    improve: tuple[str, ...] | None = None


class AgainstTilt(Record, frozen=True, kw_only=True):
    tilt: Vector
    worst: Vector
    best: Vector


class TableFigures(Record, frozen=True, kw_only=True):
    """A table's precision by the Cramér-Rao bound, for one pass through it."""

    description: str
    volumes: int
    sigma: float
    value: float
    on_axis: float
    sd: ByQuantity[float]
    sd_on_axis: ByQuantity[float]
    effective_snr: float
    energy: float
    smallest_separation: float
    condition_number: float | None
    against_tilt: AgainstTilt


class Reference(TableFigures, frozen=True, kw_only=True):
    """A rival table's figures, with the ratios of ours to them."""

    value_ratio: float
    scan_time_ratio: float
    scan_time_ratio_by_quantity: ByQuantity[float]
    worst_scan_time_ratio_at_any_tilt: float
    break_even_tilt: float | None
    assumed: bool | None = None


class OverSphere(Record, frozen=True, kw_only=True):
    fibres_ras: Rows
    values: Vector
    scan_time_ratio: Vector


class Certificate(Record, frozen=True, kw_only=True):
    lower_bound: float
    gap: float
    uniform_value: float
    covers: str = ""


class Trial(Record, frozen=True, kw_only=True):
    success_rate: float
    mean_success_ratio: float | None
    geometric_mean_ratio: float


class SimulatedGain(Record, frozen=True, kw_only=True):
    reference: str
    scan_time_ratio: float
    predicted_scan_time_ratio: float


class Gain(Record, frozen=True, kw_only=True):
    """One quantity in the study's fit, against the reference protocol.

    Parameters
    ----------
    scan_time_ratio, scan_time_ratio_ci, change, detected
        The ratio for ``change``, the worst of those that the study looks for, and its 95 %
        interval. If the quantity is watched for none of them, it is not ``detected``, and the worst
        of its own changes stands.
    detectable_change_ratio
        The least such change that one pass of the table detects, over that of one pass of the
        reference protocol. Unlike the scan time, it depends on the table's length.
    by_change, scan_time_ratio_range, range_by_change
        The ratio for each change, and the ranges over the intra-axonal fractions that the tissue
        may have.
    scenarios
        The ratio under other conditions. ``gain.lesion_scan_time_ratio`` and the like read it too.
    scan_time_ratio_over_scanners
        The ratios if a higher b costs the least and the most echo time that it may.
    shift, non_gaussian_shift, tilt_shift
        The relative bias against the reference protocol: in the study's tissue and in white
        matter. The last is the largest bias that a tilt of 20° causes.
    imbalance_shift
        How far that bias differs from tract to tract, either way, if the two radial diffusivities
        are as unequal as in a real cord.
    bias, present_bias, failed_share, present_failed_share
        The relative noise bias and the share of failed fits, of this table and of the reference.
    measurable, has_outliers, measurable_from_snr, measurable_up_to_b
        A quantity that is mostly noise floor, or whose variance a few outliers carry, is not
        measurable, and its ratio is 1. The stated SNR at b=0, or the stated highest b, would do.
    other_definition
        The name of another definition of the quantity that is in wide use.
    """

    scan_time_ratio: float
    scan_time_ratio_ci: Interval
    detectable_change_ratio: float | None = None
    change: str | None = None
    detected: bool = True
    by_change: ByQuantity[float] | None = None
    scan_time_ratio_range: Interval | None = None
    range_by_change: ByQuantity[Interval] | None = None
    scenarios: dict[Scenario, float] = field(default_factory=dict)
    scan_time_ratio_over_scanners: Interval | None = None
    shift: float | None = None
    non_gaussian_shift: float | None = None
    tilt_shift: float | None = None
    imbalance_shift: float | None = None
    bias: float | None = None
    present_bias: float | None = None
    failed_share: float | None = None
    present_failed_share: float | None = None
    measurable: bool | None = None
    has_outliers: bool = False
    measurable_from_snr: float | None = None
    measurable_up_to_b: float | None = None
    other_definition: str | None = None

    def with_scenario(self, scenario: Scenario, ratio: float | None) -> Self:
        """A copy with this ratio for a scenario, or with none."""
        ratios = {name: value for name, value in self.scenarios.items() if name != scenario}
        if ratio is not None:
            ratios[scenario] = round(float(ratio), 4)
        return self.replace(scenarios=ratios)

    def __hash__(self) -> int:
        return hash((self.scan_time_ratio, self.change))

    if not TYPE_CHECKING:  # or the type checker would accept any attribute

        def __getattr__(self, name):
            """Released programs read each scenario as an attribute."""
            for scenario in Scenario:
                if name == f"{scenario}_scan_time_ratio":
                    return self.scenarios.get(scenario)
            raise AttributeError(name)

    @property
    def in_words(self) -> str:
        """The ratio with what it is for, as in "66 % for demyelination". Programs may use it."""
        if self.measurable is False:
            return "not measurable"
        cautious = self.scenarios.get(Scenario.CAUTIOUS)
        upper = f" (or up to {percent(cautious)})" if cautious else ""
        if other := self.scenarios.get(Scenario.OTHER_DEFINITION):
            upper += f" ({percent(other)} by {self.other_definition})"
        return ratio_for(self.scan_time_ratio, self.change) + upper


def measurable(names: Iterable[str], gains: Mapping[str, Gain]) -> list[str]:
    """Those of these quantities that have a gain to speak of."""
    return [name for name in names if name in gains and gains[name].measurable is not False]


class TissueRecord(Record, frozen=True, kw_only=True):
    """The white matter that was simulated, as ``WhiteMatter`` holds it."""

    axon_share: float
    in_axons: float
    along: float
    across: float
    concentration: float
    free_water: float
    axon_share_measured: bool
    axon_share_range: Vector


class FinalEvaluation(Record, frozen=True, kw_only=True):
    """How the gains were found. ``program`` is the real program that took part, if one did."""

    fit_with: str
    program: str | None
    voxels: int
    present: str
    present_assumed: bool
    cone_angle: float
    present_volumes: int | None = None  # with those that are kept
    broken_guards: tuple[str, ...] = ()
    detect: tuple[str, ...] = ()
    white_matter: TissueRecord | None = None
    analysis: str = always_stored(DEFAULT_ANALYSIS)
    kept: str | None = None  # the protocol's volumes that are not compared
    dropped: str | None = None  # its b-values that the table lacks, although nobody asked for that


class TractFigures(Record, frozen=True, kw_only=True):
    """One of several tracts. ``prior`` includes the cone margin and the averages."""

    scan_time_ratio: float
    improvement: ByQuantity[Gain]
    prior: PriorRecord
    last_check: FinalEvaluation


class Costs(Record, frozen=True, kw_only=True):
    """What the gains count besides the volumes. Times are in ms.

    Echo times come from the "console", the "sidecar" or the "model", and have a range unless their
    cause is known. ``pace`` is the time of one volume over the reference protocol's. The
    preliminary scan is set against ``passes`` of the table, and pays from ``passes_to_pay``.
    """

    present_b: float
    echo_time_source: str
    present_echo_time: float
    echo_time: float
    extra_echo_time_range: Vector
    bipolar: bool
    gated: bool
    gating_assumed: bool
    pace: float
    preliminary_volumes: int | None
    passes: float
    passes_to_pay: int | None

    @property
    def extra_echo_time(self) -> float:
        return self.echo_time - self.present_echo_time


class Figures(Request, frozen=True, kw_only=True):
    """What a table gains and costs. Ratios are ours over the other's: below 1 is a gain.

    Parameters
    ----------
    scan_time_ratio
        The figure that decides: the worst of ``improvement`` among the quantities named.
    improvement
        By "fa", "md", "axial", "radial" and "angle": the scan time needed in the study's own fit,
        against the reference protocol, and the relative shift of each value. Each one's
        ``by_change`` has the ratio for every kind of change that it is watched for.
    tracts
        For several tracts, each one's ``improvement`` by name. The figures above are their worst.
    table, references
        The Cramér-Rao figures of the table and of its rivals, in mm²/s and degrees. They hold for
        an ideal fit of one voxel, and decide nothing.
    costs
        The echo time, repetition time and preliminary scan that the gains count.
    certificate
        For a designed bound: how far it lies above the lowest possible.

    Examples
    --------
    >>> from dwiplan.pipeline import Prior, evaluate_table, uniform_table
    >>> prior = Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1)
    >>> round(evaluate_table(uniform_table(), prior).improvement["fa"].scan_time_ratio, 1)
    1.0
    """

    b_value: float
    directions: int
    b0_volumes: int
    table_ras: Rows
    table: TableFigures
    over_sphere: OverSphere
    references: dict[str, Reference]
    warnings: tuple[Notice, ...]
    power: float | None = None  # a ratio of values is this power of the ratio of scan times
    improvement: ByQuantity[Gain] | None = None
    last_check: FinalEvaluation | None = None
    optimizer: str | None = None
    seed: int | None = None
    free_b: bool | None = None
    timing: Timing | None = None
    certificate: Certificate | None = None
    uniform_will_do: bool | None = None
    trials: dict[str, Trial] | None = None
    simulation: dict[str, dict[str, float | None]] | None = None
    simulated_gain: SimulatedGain | None = None
    cone_margin: float | None = None
    averages: float | None = None
    study_plan_id: str | None = None
    scan_time_ratio: float | None = None
    tracts: dict[str, TractFigures] | None = None
    cohort: CohortRecord | None = None
    costs: Costs | None = None

    @property
    def present_volumes(self) -> int:
        """The length of the reference protocol."""
        known = self.last_check.present_volumes if self.last_check else None
        return known or self.references["Present"].volumes

    def warned(self, *warnings: str) -> "Figures":
        """These figures with further warnings."""
        added = as_notices("other", warnings)
        return self.replace(warnings=(*self.warnings, *added))
