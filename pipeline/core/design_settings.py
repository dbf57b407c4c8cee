"""What to design, by concern. ``DesignSettings`` joins the parts into one list of arguments."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace

from .analyses import (
    ANALYSES,
    DEFAULT_ANALYSIS,
    AnalysisKind,
    known_quantities,
    measures_of,
)
from .declarations import POSITIVE, Group, Range, check_declared, documented, setting
from .defaults import Defaults, as_default, assign, fill_defaults, is_given, reopen
from .errors import require
from .quantities import CHANGES, TENSOR_NAMES, usual_changes
from .wording import change_name, fit_name, label_of, listed

B0_THRESHOLD = 50.0
MAX_DIRECTIONS = 1000
MAX_B_VALUE = 50_000.0
# The full-tensor fits that studies use, and the estimator behind each.
TENSOR_FITS = {"cls": "cls", "dipy": "wls", "fsl": "ols", "mrtrix": "iwls", "ml": "ml"}
TARGETS = ("all", "diffusivities", "orientation", "fa", "md", "axial", "radial", "tensor")
MAX_TENSOR_B, MAX_SHELL_B = 1500.0, 3000.0
_B_VALUES = Range(B0_THRESHOLD, MAX_B_VALUE, above=True)
_MILLISECONDS = Range(0, 500)
_LOW_HIGH = ("LOW", "HIGH")


def known_changes(changes: Collection[str]) -> tuple[str, ...]:
    """The changes to detect, each once and in a fixed order."""
    given = [changes] if isinstance(changes, str) else list(changes)
    require(given, f"--detect needs at least one of {', '.join(CHANGES)}")
    return tuple(change for change in CHANGES if change in given)


def require_modelled(analysis: str, fit_with: str) -> None:
    """Refuse a model, or a program's fit of it, of which we have no copy."""
    require(
        fit_with in (programs := ANALYSES[analysis].programs),
        f"only {fit_name(programs[0])}'s {analysis} fit is modelled, not that of --fit-with "
        f"{fit_with}; leave that flag out, or evaluate tables by your own fit with "
        "Analysis.from_function",
    )


def b_and_echo_time(text: str) -> tuple[float, float]:
    """From one value of --echo-times, such as "800=62"."""
    b_value, echo_time = text.split("=")
    return float(b_value), float(echo_time)


def improvable() -> list[str]:
    """The names of the quantities that --improve takes."""
    return [name for name, quantity in known_quantities().items() if not quantity.is_error]


@documented
@dataclass(frozen=True, kw_only=True)
class Hardware:
    """What a b-value costs in echo time.

    Examples
    --------
    >>> Hardware(gradient_strength=80).t2
    70.0
    """

    gradient_strength: float = setting(
        40.0, "of the scanner", Group.ECHO_TIME, unit="mT/m", within=Range(1, 5000), metavar="MT_M"
    )
    t2: float = setting(
        None,
        "of the tissue",
        Group.ECHO_TIME,
        unit="ms",
        within=Range(1, 5000),
        usually="70; 32 for muscle",
        follows=True,
    )
    excitation: float = setting(
        5.0, "length of the 90° pulse", Group.ECHO_TIME, unit="ms", within=_MILLISECONDS
    )
    refocusing: float = setting(
        4.0, "length of the 180° pulse", Group.ECHO_TIME, unit="ms", within=_MILLISECONDS
    )
    dead_times: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0, 0.0),
        "before and after the first gradient pulse, then the second",
        Group.ECHO_TIME,
        unit="ms",
        within=_MILLISECONDS,
        nargs=4,
    )
    readout_range: tuple[float, float] = setting(
        (10.0, 33.8),
        "of the read-out before the echo",
        Group.ECHO_TIME,
        unit="ms",
        within=_MILLISECONDS,
        metavar=_LOW_HIGH,
    )
    readout_after_echo: float = setting(
        33.8, "its length", Group.ECHO_TIME, unit="ms", within=Range(0, 500, above=True)
    )
    defaults: Defaults = ()
    echo_times: tuple[tuple[float, float], ...] = setting(
        (),
        "the shortest echo times in ms that your console shows for two or more b-values, such as "
        "800=62 1400=71; they replace the timing model",
        Group.ECHO_TIME,
        type=b_and_echo_time,
        metavar="B=MS",
    )
    gating: str | None = setting(
        None,
        "an ungated scan grows longer with its echo time; a gated one waits for the heart anyway",
        Group.ECHO_TIME,
        choices=("gated", "ungated"),
        usually="from the sidecar; failing that, gated for a cord",
    )

    def _check_echo_times(self) -> None:
        assign(self, "echo_times", tuple(sorted((float(b), float(t)) for b, t in self.echo_times)))
        b_values = [b for b, _ in self.echo_times]
        times = [time for _, time in self.echo_times]
        require(
            len(set(b_values)) == len(b_values) != 1 and all(map(_B_VALUES.holds, b_values)),
            "--echo-times needs two or more different b-values in s/mm², such as 800=62 1400=71",
        )
        require(all(5 <= time <= 500 for time in times), "--echo-times are in ms, from 5 to 500")
        require(times == sorted(times), "--echo-times cannot fall as b rises; read them again")

    def __post_init__(self) -> None:
        fill_defaults(self, t2=70.0)
        check_declared(self)
        self._check_echo_times()
        require(len(self.dead_times) == 4, "--dead-times takes four times")
        require(
            len(self.readout_range) == 2 and self.readout_range[0] <= self.readout_range[1],
            "--readout-range takes the shortest time, then the longest",
        )


@dataclass(frozen=True, kw_only=True)
class TableSettings:
    """How many volumes the table has, and at which b."""

    directions: int = setting(
        None,
        "diffusion-weighted volumes",
        Group.TABLE,
        usually="30; with --improve, as many volumes as today",
        follows=True,
    )
    b0_volumes: int = setting(
        None, "b=0 volumes", Group.TABLE, usually="5", follows=True, metavar="M"
    )
    volumes: int | None = setting(
        None,
        "a budget instead, which the optimiser splits between b=0 and directions",
        Group.TABLE,
        follows=True,
    )
    b_value: float | str | None = setting(
        None,
        "of the table; auto lets the optimiser choose it",
        Group.TABLE,
        unit="s/mm²",
        within=_B_VALUES,
        usually="that of the preliminary scan, else 1000",
        metavar="{B,auto}",
    )
    b_range: tuple[float, float] = setting(
        (200.0, 4000.0),
        "limits of an automatic b",
        Group.TABLE,
        unit="s/mm²",
        within=_B_VALUES,
        metavar=_LOW_HIGH,
    )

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
            self.b_value == "auto" or not isinstance(self.b_value, str),
            "--b-value is in s/mm², or auto",
        )
        require(self.b_range[0] <= self.b_range[1], "--b-range takes the lower b-value first")

    @property
    def fixed_b(self) -> float | None:
        """The b-value, if one is prescribed."""
        return float(self.b_value) if isinstance(self.b_value, int | float) else None

    @property
    def frees_top_b(self) -> bool:
        """Whether the highest b may move, although the analysis would keep it."""
        return self.b_value == "auto" or self.b_range[1] != TableSettings.b_range[1]

    @property
    def counts_given(self) -> bool:
        """Whether the counts are prescribed, and not left to a budget or to the search."""
        given = is_given(self, "directions") or is_given(self, "b0_volumes")
        return given and self.volumes is None


@dataclass(frozen=True, kw_only=True)
class BoundSettings:
    """Which Cramér-Rao bound to minimise, and how."""

    min_esnr: float = setting(
        0.0, "lowest mean weighted signal over σ", Group.TABLE, within=Range(0), metavar="SNR"
    )
    target: str = setting(
        "all",
        "in place of --improve: whose Cramér-Rao bound to minimise; tensor implies --model dti",
        Group.CRITERION,
        choices=TARGETS,
    )
    model: str = setting(
        "adti",
        "axisymmetric tensor, full tensor or restricted cylinder",
        Group.CRITERION,
        choices=("adti", "dti", "quaq"),
    )
    noise: str = setting("rician", "noise model", Group.CRITERION, choices=("rician", "gaussian"))
    criterion: str = setting(
        "hypervolume",
        "or the summed variance: of the bound, or of weighted or ordinary least squares",
        Group.CRITERION,
        choices=("hypervolume", "trace", "trace-wls", "trace-ols"),
    )
    aggregate: str | None = setting(
        None,
        "over the prior",
        Group.CRITERION,
        choices=("worst", "mean"),
        usually="worst for a cone, mean for measured fibres",
    )
    known_s0: bool = setting(False, "treat S0 as exact, as the dissertation does", Group.CRITERION)
    optimizer: str = setting(
        "gradient",
        "annealing is the dissertation's, and slower",
        Group.TABLE,
        choices=("gradient", "annealing"),
    )

    @property
    def model_name(self) -> str:
        """The model to use: all six tensor elements exist only in the full one."""
        return "dti" if self.target == "tensor" else self.model


@dataclass(frozen=True, kw_only=True)
class PriorSettings:
    """How the main scan may differ from what the prior says."""

    cone_margin: float = setting(
        5.0,
        "added to a measured cone for movement between scans",
        Group.CRITERION,
        unit="degrees",
        within=Range(0, 90),
    )
    prior_shape: str = setting(
        "cone",
        "the cone, or the subject's own fibres",
        Group.CRITERION,
        choices=("cone", "measured"),
    )
    fa_range: tuple[float, ...] | None = setting(
        None, "plan for every FA in this range", Group.CRITERION, nargs=2, metavar=_LOW_HIGH
    )
    md_range: tuple[float, ...] | None = setting(
        None,
        "plan for every MD in this range",
        Group.CRITERION,
        unit="mm²/s",
        nargs=2,
        metavar=_LOW_HIGH,
    )
    averages: float = setting(
        1.0,
        "averages or passes of the main scan, over those of the preliminary one",
        Group.CRITERION,
        within=POSITIVE,
    )


@dataclass(frozen=True, kw_only=True)
class SequenceSettings:
    """What the scanner can acquire, and at what cost in echo time."""

    diffusion_time: float = setting(
        40.0, "for --model quaq", Group.CRITERION, unit="ms", within=Range(1, 2000)
    )
    min_separation: float = setting(
        5.0,
        "between directions, as far as their count allows",
        Group.TABLE,
        unit="degrees",
        within=Range(0, 45),
    )
    te_cost: bool = setting(
        None,
        "whether a higher b pays for its echo time; the flag's auto is on, except for the "
        "dissertation's set-up: --known-s0 without --volumes or a flag of this group",
        Group.ECHO_TIME,
        follows=True,
        action="store",
        choices=("auto", "on", "off"),
    )
    hardware: Hardware = field(default_factory=Hardware)


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """What the study fits and looks for. Every table is evaluated by this."""

    seed: int = setting(
        0,
        "the same seed gives the same results",
        Group.CRITERION,
        flag="--random-seed",
        within=Range(0),
    )
    improve: tuple[str, ...] | None = setting(
        None,
        "design by simulated fits, to beat the reference protocol in these quantities; with none "
        "named, in all that the analysis reports",
        Group.IMPROVE,
        choices=improvable(),
        nargs="*",
        metavar="QUANTITY",
    )
    fit_with: str = setting(
        "dipy",
        "the fit of your study's scans: cls allows for the noise and its floor; the others are "
        "those programs' fits, and Rician maximum likelihood",
        Group.STUDY,
        choices=TENSOR_FITS,
        usually="cls; a table is designed for dipy",
    )
    shells: int = setting(
        None,
        "with --improve: from 2, the b-values are chosen too",
        Group.IMPROVE,
        within=Range(1, 4),
        usually="1; for a kit or the aligned fit, 2; for kurtosis, 3",
        follows=True,
    )
    max_loss: float = setting(
        1.25,
        "most scan time that a quantity not named may need",
        Group.IMPROVE,
        within=Range(1),
        metavar="R",
    )
    max_b: float = setting(
        None,
        "no higher b is fitted, if a tensor can do without it, or chosen by --improve",
        Group.IMPROVE,
        flag="--max-fit-b",
        unit="s/mm²",
        usually="1500; for kurtosis, 3000",
        follows=True,
    )
    detect: tuple[str, ...] = setting(
        None,
        "the changes in tissue that your study looks for",
        Group.STUDY,
        choices=CHANGES,
        usually="the first three; for muscle, diffusivity",
        follows=True,
        metavar="CHANGE",
    )
    max_shift: float | None = setting(
        None,
        "with --improve: largest bias of any value against the reference protocol",
        Group.IMPROVE,
        unit="percent",
        within=POSITIVE,
    )
    analysis: str = setting(
        None,
        "the model that your study fits",
        Group.STUDY,
        choices=ANALYSES,
        usually="the first that reports what --improve names",
        follows=True,
    )

    @property
    def kind(self) -> AnalysisKind:
        """The defaults and names of the analysis."""
        return ANALYSES[self.analysis]

    @property
    def reported(self) -> tuple[str, ...]:
        """The names of the quantities that the analysis reports."""
        return measures_of(self.analysis)

    def _fill_for_analysis(self) -> None:
        """Settle the analysis, which the quantities may imply, and the defaults that follow it."""
        named = {self.improve} if isinstance(self.improve, str) else set(self.improve or ())
        named &= set(known_quantities())
        if not is_given(self, "analysis"):
            candidates = (self.analysis or DEFAULT_ANALYSIS, *ANALYSES)
            fitting = (each for each in candidates if named <= set(measures_of(each)))
            reopen(self, analysis=next(fitting, DEFAULT_ANALYSIS))
        require_modelled(self.analysis, self.fit_with)
        lacking = listed([label_of(name) for name in sorted(named - set(self.reported))])
        require(not lacking, f"--analysis {self.analysis} has no {lacking}; leave that flag out")

        analysis = self.kind
        designing = self.improve is not None
        if not is_given(self, "detect") and not set(analysis.also_detects) <= set(self.detect):
            reopen(self, detect=(*self.detect, *analysis.also_detects))
        fewest = analysis.fewest_shells if designing else 1
        # One shell means the present b-values, whether that was said or not.
        usual = analysis.default_shells if designing else 1
        if not is_given(self, "shells") or self.shells == usual == 1:
            reopen(self, shells=usual)
        require(self.shells >= fewest, f"{self.analysis} needs --shells {fewest} or more")
        if not is_given(self, "max_b") and self.max_b in (None, MAX_TENSOR_B):
            reopen(self, max_b=MAX_SHELL_B if analysis.is_multi_shell else MAX_TENSOR_B)

    def _check_study(self) -> None:
        assign(self, "detect", known_changes(self.detect))
        if self.improve is None:
            require(self.shells == 1, "only --improve designs several shells; add it")
            require(self.max_shift is None, "only --improve limits the shift of values; add it")
            return
        named = [self.improve] if isinstance(self.improve, str) else list(self.improve)
        chosen = tuple(name for name in self.reported if name in named or not named)
        assign(self, "improve", (*chosen, *(n for n in named if n not in known_quantities())))
        # Bare, --improve means all the quantities that these changes move.
        for quantity in (q for q in self.kind.quantities if q.name in chosen != self.reported):
            require(
                quantity.watched_among(self.detect),
                f"in the {self.analysis} analysis, {quantity.label} hardly moves with "
                f"{listed(list(map(change_name, self.detect)))}; "
                f"improve another quantity, or --detect {' or '.join(quantity.changes)}",
            )


# A design by simulated fits has no use for these.
BOUND_ONLY = (*(f.name for f in fields(BoundSettings)), "prior_shape", "fa_range", "md_range")


@documented
@dataclass(frozen=True, kw_only=True)
class DesignSettings(StudySettings, SequenceSettings, PriorSettings, BoundSettings, TableSettings):
    """What to design. ``hardware`` is a ``Hardware``.

    With ``improve``, the table beats the reference protocol in simulated fits; ``()`` names every
    quantity. With None, it minimises the Cramér-Rao bound of ``target``.

    Examples
    --------
    >>> DesignSettings(improve=("fa",), shells=2).named
    ('fa',)
    """

    defaults: Defaults = ()
    # Later fields come last, so that the released ones keep their order.
    shorten: bool = setting(
        False,
        "with --improve, or for a kit: find the fewest volumes that are as precise as the "
        "reference protocol in the named quantities",
        Group.IMPROVE,
    )
    b0_averages: int | None = setting(
        None,
        "how many scans the reference protocol averages into its only b=0 volume, as Philips does",
        Group.STUDY,
        within=Range(1, 32),
    )

    def __post_init__(self) -> None:
        fill_defaults(self, directions=30, b0_volumes=5, detect=usual_changes(None), te_cost=True)
        check_declared(self, but=["improve"])  # a user's fit has quantities of its own
        self._fill_for_analysis()
        self._check_study()
        self._check_table(fewest_b0=0 if self.known_s0 else 1)
        require(
            (self.model, self.target) != ("quaq", "tensor"),
            "the quaq model has no tensor; use --target all, or --model dti",
        )
        for name in BOUND_ONLY if self.improve else ():
            require(
                getattr(self, name) == getattr(DesignSettings, name),
                f"--{name.replace('_', '-')} belongs to a design by the Cramér-Rao bound, and "
                f"{self._why_by_fits} designs by simulated fits; leave one out",
            )
        require(
            not (self.shorten and (self.counts_given or is_given(self, "volumes"))),
            "--shorten chooses the length; leave out --volumes, --directions and --b0-volumes",
        )
        require(
            self.shells == 1 or self.kind.is_multi_shell or not self.fixed_b,
            "from --shells 2 the b-values are chosen; leave out --b-value, or give --b-range",
        )

    @property
    def _why_by_fits(self) -> str:
        return "--improve" if self.analysis == DEFAULT_ANALYSIS else f"--analysis {self.analysis}"

    @property
    def named(self) -> tuple[str, ...]:
        """The reported quantities that the table is meant to measure better."""
        several = {"orientation": ("angle",), "diffusivities": ("axial", "radial")}
        single = (self.target,) if self.target in TENSOR_NAMES else self.reported
        names = self.improve or several.get(self.target, single)
        known = known_quantities() | {each.name: each for each in self.kind.quantities}
        moved = (n for n in names if n not in known or known[n].watched_among(self.detect))
        return tuple(moved) or names

    @property
    def for_bound(self) -> "DesignSettings":
        """These settings without ``improve``."""
        return (
            replace(self, improve=None, shells=as_default(1), max_shift=None, shorten=False)
            if self.improve
            else self
        )

    @property
    def study_shells(self) -> int:
        """The default for a study's kit: two, unless b is prescribed or the analysis needs more."""
        return max(self.kind.default_shells, 1 if self.b_value else 2)

    @property
    def worst_case(self) -> bool:
        """Whether the worst fibre counts. Measured fibres include strays, so they are averaged."""
        default = "mean" if self.prior_shape == "measured" else "worst"
        return (self.aggregate or default) == "worst"
