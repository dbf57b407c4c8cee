"""What to design, by concern. ``DesignSettings`` joins the parts into one list of arguments."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace

from .defaults import NOT_GIVEN, Defaults, fill_defaults, is_given, reopen
from .errors import require, require_choice
from .quantities import (
    CHANGES,
    TENSOR_NAMES,
    usual_changes,
)
from .registries import ANALYSES, DEFAULT_ANALYSIS, analysis_class, known_quantities, measures_of
from .wording import change_name, fit_name, label_of, listed

B0_THRESHOLD = 50.0
MAX_DIRECTIONS = 1000
MAX_B_VALUE = 50_000.0
# The full-tensor fits that studies use, and the estimator behind each.
TENSOR_FITS = {"dipy": "wls", "fsl": "ols", "mrtrix": "iwls", "ml": "ml"}
MOST_SHELLS = 4
TARGETS = ("all", "diffusivities", "orientation", "fa", "md", "axial", "radial", "tensor")
AGGREGATES = ("worst", "mean")
PRIOR_SHAPES = ("cone", "measured")
MAX_TENSOR_B, MAX_SHELL_B = 1500.0, 3000.0


def known_changes(changes: Collection[str]) -> tuple[str, ...]:
    """The changes to detect, each once and in a fixed order. An unknown one is refused."""
    given = [changes] if isinstance(changes, str) else list(changes)
    require(given, f"--detect needs at least one of {', '.join(CHANGES)}")
    for change in given:
        require_choice("change to detect", change, CHANGES)
    return tuple(change for change in CHANGES if change in given)


def require_modelled(analysis: str, fit_with: str) -> None:
    """Refuse a model, or a program's fit of it, of which we have no copy."""
    require_choice("analysis", analysis, ANALYSES)
    require_choice("fit", fit_with, TENSOR_FITS)
    require(
        fit_with in (programs := analysis_class(analysis).programs),
        f"only {fit_name(programs[0])}'s {analysis} fit is modelled, not that of --fit-with "
        f"{fit_with}; leave that flag out, or judge tables by your own fit with "
        "Analysis.from_function",
    )


def improvable() -> list[str]:
    """The names of the quantities that --improve takes."""
    return [name for name, quantity in known_quantities().items() if not quantity.is_error]


def _is_b_value(value: float) -> bool:
    return B0_THRESHOLD < value <= MAX_B_VALUE


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """What a b-value costs in echo time. Times are in ms.

    Parameters
    ----------
    gradient_strength
        In mT/m.
    t2
        Of the tissue. Inside ``Settings``, the default is the anatomy's.
    excitation, refocusing
        Lengths of the 90° and 180° pulses.
    dead_times
        Before and after the first gradient pulse, then the second.
    readout_range, readout_after_echo
        The shortest and longest read-out before the echo, and the read-out after it.

    Examples
    --------
    >>> Hardware(gradient_strength=80).t2
    70.0
    """

    gradient_strength: float = 40.0
    t2: float = NOT_GIVEN
    excitation: float = 5.0
    refocusing: float = 4.0
    dead_times: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    readout_range: tuple[float, float] = (10.0, 33.8)
    readout_after_echo: float = 33.8
    defaults: Defaults = ()

    def __post_init__(self) -> None:
        fill_defaults(self, t2=70.0)
        require(1 <= self.gradient_strength <= 5000, "--gradient-strength is in mT/m, such as 40")
        require(1 <= self.t2 <= 5000, "--t2 is in ms, for example 70")
        times = (self.excitation, self.refocusing, *self.dead_times, *self.readout_range)
        require(
            len(times) == 8 and all(0 <= time <= 500 for time in times),
            "pulse, dead and read-out times are in ms, from 0 to 500",
        )
        require(0 < self.readout_after_echo <= 500, "--readout-after-echo is in ms, above 0")
        require(
            self.readout_range[0] <= self.readout_range[1],
            "--readout-range takes the shortest time first",
        )


@dataclass(frozen=True, kw_only=True)
class TableSettings:
    """How many volumes the table has, and at which b."""

    directions: int = NOT_GIVEN
    b0_volumes: int = NOT_GIVEN
    volumes: int | None = None
    b_value: float | str | None = None
    b_range: tuple[float, float] = (200.0, 4000.0)

    def _check_table(self, fewest_b0: int) -> None:
        require(
            self.directions >= 6,
            f"{self.directions} directions cannot determine a tensor; use --directions 6 or more",
        )
        require(
            self.b0_volumes >= fewest_b0,
            f"--b0-volumes must be at least {fewest_b0}; it can be 0 only with --known-s0",
        )
        require(
            self.volumes is None or self.volumes >= 7,
            "a tensor needs 6 directions and a b=0 volume; use --volumes 7 or more",
        )
        require(
            max(self.directions, self.b0_volumes, self.volumes or 0) <= MAX_DIRECTIONS,
            f"tables are limited to {MAX_DIRECTIONS} directions; repeat a shorter one",
        )
        require(
            self.b_value in (None, "auto")
            or (not isinstance(self.b_value, str) and _is_b_value(self.b_value or 0)),
            f"--b-value is in s/mm², above {B0_THRESHOLD:g} (for example 1000), or auto",
        )
        require(
            all(map(_is_b_value, self.b_range)) and self.b_range[0] <= self.b_range[1],
            f"--b-range takes a low and a high b-value in s/mm², above {B0_THRESHOLD:g}",
        )

    @property
    def counts_given(self) -> bool:
        """Whether the counts are prescribed, and not left to a budget or to the search."""
        given = is_given(self, "directions") or is_given(self, "b0_volumes")
        return given and self.volumes is None


@dataclass(frozen=True, kw_only=True)
class BoundSettings:
    """Which Cramér-Rao bound to minimise, and how."""

    min_esnr: float = 0.0
    target: str = "all"
    model: str = "adti"
    noise: str = "rician"
    criterion: str = "hypervolume"
    aggregate: str | None = None
    known_s0: bool = False
    optimizer: str = "gradient"

    def _check_bound(self) -> None:
        require_choice("target", self.target, TARGETS)
        require_choice("aggregate", self.aggregate or "worst", AGGREGATES)
        require(0 <= self.min_esnr < math.inf, "--min-esnr must be 0 or more")
        require(
            (self.model, self.target) != ("quaq", "tensor"),
            "the quaq model has no tensor; use --target all, or --model dti",
        )

    @property
    def model_name(self) -> str:
        """The model to use: all six tensor elements exist only in the full one."""
        return "dti" if self.target == "tensor" else self.model


@dataclass(frozen=True, kw_only=True)
class PriorSettings:
    """How the main scan may differ from what the prior says."""

    cone_margin: float = 5.0
    prior_shape: str = "cone"
    fa_range: tuple[float, ...] | None = None
    md_range: tuple[float, ...] | None = None
    averages: float = 1.0

    def _check_prior(self) -> None:
        require_choice("prior shape", self.prior_shape, PRIOR_SHAPES)
        require(0 <= self.cone_margin <= 90, "--cone-margin is in degrees, from 0 to 90")
        require(0 < self.averages < math.inf, "--averages must be above 0")


@dataclass(frozen=True, kw_only=True)
class SequenceSettings:
    """What the scanner can play, and at what cost in echo time."""

    diffusion_time: float = 40.0
    min_separation: float = 5.0
    te_cost: bool = True
    hardware: Hardware = field(default_factory=Hardware)

    def _check_sequence(self) -> None:
        require(0 <= self.min_separation <= 45, "--min-separation is in degrees, from 0 to 45")
        require(1 <= self.diffusion_time <= 2000, "--diffusion-time is in ms, for example 40")


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """What the study fits and looks for. Every table is judged by this."""

    seed: int = 0
    improve: tuple[str, ...] | None = None
    fit_with: str = "dipy"
    shells: int = NOT_GIVEN
    max_loss: float = 1.25
    max_b: float = NOT_GIVEN
    detect: tuple[str, ...] = NOT_GIVEN
    max_shift: float | None = None
    analysis: str = NOT_GIVEN

    @property
    def reported(self) -> tuple[str, ...]:
        """The names of the quantities that the analysis reports."""
        return measures_of(self.analysis)

    def _fill_for_analysis(self) -> None:
        """Settle the analysis, which the quantities may imply, and the defaults that follow it."""
        named = {self.improve} if isinstance(self.improve, str) else set(self.improve or ())
        for name in named:
            require_choice("quantity to improve", name, improvable())
        if not is_given(self, "analysis"):
            candidates = (self.analysis or DEFAULT_ANALYSIS, *ANALYSES)
            fitting = (each for each in candidates if named <= set(measures_of(each)))
            reopen(self, analysis=next(fitting, DEFAULT_ANALYSIS))
        require_modelled(self.analysis, self.fit_with)
        lacking = listed([label_of(name) for name in sorted(named - set(self.reported))])
        require(not lacking, f"--analysis {self.analysis} has no {lacking}; leave that flag out")

        analysis, designing = analysis_class(self.analysis), self.improve is not None
        fewest = analysis.fewest_shells if designing else 1
        # One shell means the present b-values, whether that was said or not.
        usual = analysis.default_shells if designing else 1
        if not is_given(self, "shells") or self.shells == usual == 1:
            reopen(self, shells=usual)
        require(self.shells >= fewest, f"{self.analysis} needs --shells {fewest} or more")
        if not is_given(self, "max_b") and self.max_b in (None, MAX_TENSOR_B):
            reopen(self, max_b=MAX_SHELL_B if analysis.fits_high_b else MAX_TENSOR_B)

    def _check_study(self) -> None:
        object.__setattr__(self, "detect", known_changes(self.detect))
        require(
            self.max_shift is None or 0 < self.max_shift < math.inf,
            "--max-shift is a percentage above 0, such as 5",
        )
        require(self.seed >= 0, "--random-seed must be 0 or more")
        require(1 <= self.shells <= MOST_SHELLS, f"--shells is from 1 to {MOST_SHELLS}")
        require(1 <= self.max_loss < math.inf, "--max-loss is a ratio of 1 or more, such as 1.25")
        if self.improve is None:
            require(self.shells == 1, "only --improve designs several shells; add it")
            require(self.max_shift is None, "only --improve limits the shift of values; add it")
            return
        named = [self.improve] if isinstance(self.improve, str) else list(self.improve)
        chosen = tuple(name for name in self.reported if name in named or not named)
        object.__setattr__(self, "improve", chosen)
        # Bare, --improve means all the quantities that these changes move.
        for quantity in (known_quantities()[name] for name in chosen if chosen != self.reported):
            require(
                quantity.watched_among(self.detect),
                f"{quantity.label} hardly moves with "
                f"{listed(list(map(change_name, self.detect)))}; "
                f"improve another quantity, or --detect {' or '.join(quantity.changes)}",
            )


# A design by simulated fits has no use for these.
BOUND_ONLY = (*(f.name for f in fields(BoundSettings)), "prior_shape", "fa_range", "md_range")


@dataclass(frozen=True, kw_only=True)
class DesignSettings(StudySettings, SequenceSettings, PriorSettings, BoundSettings, TableSettings):
    """What to design. Each field is the flag of the same name; b is in s/mm², angles in degrees.

    Parameters
    ----------
    improve
        Quantities in which to beat the present protocol, by simulated fits: any of "fa", "md",
        "axial", "radial", "mk", "ak" and "rk", or () for all that the analysis reports. With None,
        the bound of ``target`` is minimised.
    analysis
        "tensor" or "kurtosis". A kurtosis table has three shells, and keeps the present highest b
        unless ``b_value`` or the upper end of ``b_range`` is given.
    detect
        What the study looks for: any of "axon-loss", "demyelination", "axonal-injury", "oedema" and
        "diffusivity". Default: the first three; for muscle, the last.
    max_shift
        With ``improve``: the most, in percent, that a fitted value may move from the present one.
    fit_with
        The study's fit: "dipy", "fsl", "mrtrix" or "ml".
    shells, max_loss, max_b
        With ``improve``: how many b-values, the most scan time that a quantity not named may
        need, and the highest b.
    directions, b0_volumes, volumes
        The counts, or a budget that the optimiser splits. With ``improve``, the default is a
        budget as long as the present protocol.
    b_value, b_range
        A number, "auto" within the range, or None for that of the preliminary scan.
    target, model, noise, criterion, aggregate, known_s0, optimizer
        The bound to minimise, and how.
    cone_margin, averages
        Added to a measured cone; and the main scan's averages over the preliminary scan's.
    te_cost, hardware
        Whether a higher b pays for its echo time, and on which scanner.

    Examples
    --------
    >>> DesignSettings(improve=("fa",), shells=2).named
    ('fa',)
    """

    defaults: Defaults = ()

    def __post_init__(self) -> None:
        self._fill_for_analysis()
        fill_defaults(self, directions=30, b0_volumes=5, detect=usual_changes(None))
        self._check_study()
        self._check_bound()
        self._check_prior()
        self._check_table(fewest_b0=0 if self.known_s0 else 1)
        self._check_sequence()
        for name in BOUND_ONLY if self.improve else ():
            require(
                getattr(self, name) == getattr(DesignSettings, name),
                f"--{name.replace('_', '-')} belongs to --target, not to --improve; leave one out",
            )
        require(
            self.shells == 1
            or analysis_class(self.analysis).keeps_top_b
            or self.b_value in (None, "auto"),
            "from --shells 2 the b-values are chosen; leave out --b-value, or give --b-range",
        )

    @property
    def named(self) -> tuple[str, ...]:
        """The reported quantities that the table is meant to measure better."""
        several = {"orientation": ("angle",), "diffusivities": ("axial", "radial")}
        single = (self.target,) if self.target in TENSOR_NAMES else self.reported
        names = self.improve or several.get(self.target, single)
        return (
            tuple(name for name in names if known_quantities()[name].watched_among(self.detect))
            or names
        )

    @property
    def for_bound(self) -> "DesignSettings":
        """These settings without ``improve``."""
        return (
            replace(self, improve=None, shells=NOT_GIVEN, max_shift=None) if self.improve else self
        )

    @property
    def worst_case(self) -> bool:
        """Whether the worst fibre counts. Measured fibres include strays, so they are averaged."""
        default = "mean" if self.prior_shape == "measured" else "worst"
        return (self.aggregate or default) == "worst"
