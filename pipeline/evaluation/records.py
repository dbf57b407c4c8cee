"""What is said of a table: the typed content of a plan's JSON file."""

from collections.abc import Iterable, Mapping

from ..core.analyses import DEFAULT_ANALYSIS
from ..core.by_quantity import ByQuantity
from ..core.notices import Notice, as_notices
from ..core.records import Interval, Record, Rows, Stored, Vector, always_stored
from ..core.wording import percent, ratio_for
from ..models.prior import PriorRecord
from ..models.timing import Timing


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
    """One quantity in the study's fit, against the present protocol.

    ``scan_time_ratio`` is that of ``change``, the worst of those that the study looks for. If the
    quantity is watched for none of them, it is not ``detected``, and the worst of its own stands.
    The ranges span the axon shares that the tissue may have. Shifts and biases are relative. The
    further ratios are those of other tissues, and of uniform directions with this table's shells.

    A quantity that is mostly noise floor is not ``measurable``, and its ratio is 1. It would be
    from the stated SNR at b=0, or with the b-values lowered until the highest is the stated one.

    A gain in kurtosis depends on details of the tissue that no prior tells. The
    ``cautious_scan_time_ratio`` is for white matter with much kurtosis along the fibre, and credits
    no stronger response. It is given where it is clearly worse.
    """

    scan_time_ratio: float
    scan_time_ratio_ci: Interval
    shift: float | None = None
    bias: float | None = None
    present_bias: float | None = None
    non_gaussian_shift: float | None = None
    non_gaussian_scan_time_ratio: float | None = None
    grey_matter_scan_time_ratio: float | None = None
    lesion_scan_time_ratio: float | None = None
    uniform_scan_time_ratio: float | None = None
    change: str | None = None
    detected: bool = True
    by_change: ByQuantity[float] | None = None
    scan_time_ratio_range: Interval | None = None
    range_by_change: ByQuantity[Interval] | None = None
    measurable: bool | None = None
    measurable_from_snr: float | None = None
    measurable_up_to_b: float | None = None
    cautious_scan_time_ratio: float | None = None
    # Of a cohort: its slowest person, and everyone tilted by 18°.
    worst_person_scan_time_ratio: float | None = None
    tilted_scan_time_ratio: float | None = None
    tilt_shift: float | None = None  # the most that the value moves at a tilt of 20°
    failed_share: float | None = None  # of this table's fits, and of the present protocol's
    present_failed_share: float | None = None
    has_outliers: bool = False  # they carry the variance, so it is not ``measurable``
    other_definition: str | None = None  # of this quantity, in wide use
    other_definition_scan_time_ratio: float | None = None
    mixed_tissue_scan_time_ratio: float | None = None  # of a scanned cord, whose voxels differ
    net_scan_time_ratio: float | None = None  # with the preliminary scan counted
    # If a higher b costs the least or the most echo time that it may; and if TE stays as it is.
    scan_time_ratio_over_scanners: Interval | None = None
    same_echo_time_scan_time_ratio: float | None = None

    @property
    def in_words(self) -> str:
        """The ratio with what it is for, as in "66 % for demyelination"."""
        if self.measurable is False:
            return "not measurable"
        cautious = self.cautious_scan_time_ratio
        upper = f" (or up to {percent(cautious)})" if cautious else ""
        if other := self.other_definition_scan_time_ratio:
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


class CohortRecord(Record, frozen=True, kw_only=True):
    """Whom a study's table is for. A subject further than ``max_tilt`` from the axis gains little.

    ``source`` is a preset, or says how many were scanned. Few are ``widened`` into more ``people``.
    """

    axis_ras: Vector
    source: str
    people: int
    widened: bool
    follows_slices: bool
    max_tilt: float


class Costs(Record, frozen=True, kw_only=True):
    """What the gains count besides the volumes. Times are in ms.

    Echo times come from the "console", the "sidecar" or the "model", and have a range unless their
    cause is known. ``pace`` is the time of one volume over the present protocol's. The preliminary
    scan is set against ``passes`` of the table, and pays from ``passes_to_pay``.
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
        against the present protocol, and the relative shift of each value. Each one's ``by_change``
        has the ratio for every kind of change that it is watched for.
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

    def warned(self, *warnings: str) -> "Figures":
        """These figures with further warnings."""
        added = as_notices("other", warnings)
        return self.replace(warnings=(*self.warnings, *added))
