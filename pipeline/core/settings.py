"""Frozen settings. Each stage receives only its own part, so caches depend on nothing else."""

import math
import shutil
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import TypeVar

from .errors import MissingInput, require

S = TypeVar("S")
B0_THRESHOLD = 50.0
MAX_DIRECTIONS = 1000
MAX_B_VALUE = 50_000.0
ANATOMIES = ("cord", "brain", "muscle")
EDDY_CORRECTIONS = ("auto", "slicewise", "affine", "fsl", "none")
REGISTRATIONS = ("auto", "builtin", "flirt", "none")
ESTIMATORS = ("ml", "nls", "lsc", "wls", "ols", "iwls")
# The full-tensor fits that studies use, and the estimator behind each.
TENSOR_FITS = {"dipy": "wls", "fsl": "ols", "mrtrix": "iwls", "ml": "ml"}
QUANTITIES = ("fa", "md", "axial", "radial")
MOST_SHELLS = 4
FIT_MODELS = ("adti", "dti")
TARGETS = ("all", "diffusivities", "orientation", "fa", "md", "axial", "radial", "tensor")
AGGREGATES = ("worst", "mean")
PRIOR_SHAPES = ("cone", "measured")
VOXEL_SELECTIONS = ("pooled", "intersection")
VENDORS = ("siemens", "ge", "philips")
PATIENT_POSITIONS = ("HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL")
FREQUENCY_AXES = ("RL", "AP")
# Settings of the Cramér-Rao bound, which a design by simulated fits has no use for.
BOUND_ONLY = (
    "target", "model", "noise", "criterion", "aggregate", "known_s0", "optimizer", "prior_shape",
    "fa_range", "md_range", "min_esnr",
)  # fmt: skip


class Preset:
    """Marks a default that the anatomy or the plan may replace, unlike a value that was given."""


class _PresetNumber(Preset, float):
    pass


class _PresetCount(Preset, int):
    pass


class _PresetWord(Preset, str):
    pass


def _with_presets(settings: S, **values: object) -> S:
    """Only fields that still hold a preset take their new value."""
    open_fields = {k: v for k, v in values.items() if isinstance(getattr(settings, k), Preset)}
    return replace(settings, **open_fields)  # type: ignore[type-var]


def only(settings: S, *names: str) -> S:
    """The settings with all other fields at their defaults, so that a cache ignores those."""
    return type(settings)(**{name: getattr(settings, name) for name in names})


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    require(value in choices, f"unknown {name} {value!r}; choose from {', '.join(choices)}")


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How a run is read.

    Parameters
    ----------
    b0_threshold, max_b
        In s/mm². Volumes up to the first are references; those above the second are left out.
    fix_bvec
        The bvec's rows as they should be, such as "i,-j,k" to mirror the second.
    trust_frame
        Write console files even if the header or the bvec is in doubt.

    Examples
    --------
    >>> ReadSettings(max_b=1000).b0_threshold
    50.0
    """

    b0_threshold: float = B0_THRESHOLD
    max_b: float = 1500.0
    fix_bvec: str | None = None
    trust_frame: bool = False

    def __post_init__(self) -> None:
        rows = sorted(row.removeprefix("-") for row in (self.fix_bvec or "i,j,k").split(","))
        require(rows == ["i", "j", "k"], "--fix-bvec takes three rows, such as i,-j,k or j,i,k")
        require(
            0 <= self.b0_threshold < self.max_b,
            "--b0-threshold must be 0 or more, and below --max-fit-b",
        )


@dataclass(frozen=True, kw_only=True)
class RegionSettings:
    """Where to look.

    Parameters
    ----------
    anatomy
        "cord", "brain" or "muscle": presets for thresholds, correction and T2.
    box
        Voxels of the stored image, from 0: i0, i1, j0, j1, k0, k1. Upper ends are excluded.
    labels
        The labels of the mask to use; by default, all.

    Examples
    --------
    >>> RegionSettings(anatomy="muscle", labels=(17,)).box is None
    True
    """

    anatomy: str = "cord"
    box: tuple[int, ...] | None = None
    labels: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require_choice("anatomy", self.anatomy, ANATOMIES)
        require(self.box is None or len(self.box) == 6, "--roi-box takes six voxel indices")


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """How motion and eddy currents are corrected.

    Parameters
    ----------
    eddy_correction, registration
        The methods within a run and between runs, as the flags of those names give them.
    phase_axis
        "i", "j" or "k" of the stored image; it overrides the sidecar.
    reject_outliers
        Leave dimmed slices out of every fit.

    Examples
    --------
    >>> CorrectionSettings().within_run("cord")
    'slicewise'
    """

    eddy_correction: str = "auto"
    registration: str = "auto"
    phase_axis: str | None = None
    reject_outliers: bool = True

    def __post_init__(self) -> None:
        require_choice("eddy correction", self.eddy_correction, EDDY_CORRECTIONS)
        require_choice("registration", self.registration, REGISTRATIONS)
        require_choice("phase axis", self.phase_axis or "j", ("i", "j", "k"))

    def require_programs(self) -> None:
        """Refuse a method whose program is absent, before any work is done."""
        asked = {"--eddy-correction": self.eddy_correction, "--registration": self.registration}
        for flag, method in asked.items():
            if method in ("fsl", "flirt") and shutil.which("flirt") is None:
                raise MissingInput(
                    f"{flag} {method} needs FSL, but flirt is not on the PATH; install FSL, or "
                    f"use {flag} auto"
                )

    def within_run(self, anatomy: str) -> str:
        """The eddy correction, with auto resolved."""
        if self.eddy_correction != "auto":
            return self.eddy_correction
        return "slicewise" if anatomy == "cord" else "affine"


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Which voxels define the cone, and which of those are the tract.

    Parameters
    ----------
    fa, md
        Voxels above this FA and below this MD, in mm²/s, give the axis and the cone.
    tract_fa
        Those in the cone and above this FA give the diffusivities.
    cone_percentile
        The percentage of the fibres that the cone holds.

    Examples
    --------
    >>> Thresholds(fa=0.4).md
    0.0025
    """

    fa: float = 0.35
    md: float = 2.5e-3
    tract_fa: float = 0.6
    cone_percentile: float = 80.0

    def __post_init__(self) -> None:
        require(0 <= self.fa <= 1 and 0 <= self.tract_fa <= 1, "FA thresholds lie between 0 and 1")
        require(0 < self.md < 0.1, "--md-threshold is in mm²/s, for example 2.5e-3")
        require(0 < self.cone_percentile <= 100, "--cone-percentile lies between 0 and 100")


THRESHOLD_PRESETS = {
    "cord": Thresholds(),
    "brain": Thresholds(fa=0.3, md=1.5e-3, tract_fa=0.45),
    "muscle": Thresholds(fa=0.1, md=2.2e-3, tract_fa=0.15),
}
T2_PRESETS = {"cord": 70.0, "brain": 70.0, "muscle": 32.0}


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
    t2: float = _PresetNumber(70.0)
    excitation: float = 5.0
    refocusing: float = 4.0
    dead_times: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    readout_range: tuple[float, float] = (10.0, 33.8)
    readout_after_echo: float = 33.8

    def __post_init__(self) -> None:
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
class DesignSettings:
    """What to design. Each field is the flag of the same name; b is in s/mm², angles in degrees.

    Parameters
    ----------
    improve
        Quantities in which to beat the present protocol, by simulated fits: any of "fa", "md",
        "axial" and "radial", or () for all four. With None, the bound of ``target`` is minimised.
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

    directions: int = _PresetCount(30)
    b0_volumes: int = _PresetCount(5)
    volumes: int | None = None
    b_value: float | str | None = None
    b_range: tuple[float, float] = (200.0, 4000.0)
    min_esnr: float = 0.0
    target: str = "all"
    model: str = "adti"
    noise: str = "rician"
    criterion: str = "hypervolume"
    aggregate: str | None = None
    known_s0: bool = False
    optimizer: str = "gradient"
    cone_margin: float = 5.0
    prior_shape: str = "cone"
    fa_range: tuple[float, ...] | None = None
    md_range: tuple[float, ...] | None = None
    averages: float = 1.0
    diffusion_time: float = 40.0
    min_separation: float = 5.0
    te_cost: bool = True
    hardware: Hardware = field(default_factory=Hardware)
    seed: int = 0
    improve: tuple[str, ...] | None = None
    fit_with: str = "dipy"
    shells: int = 1
    max_loss: float = 1.25
    max_b: float = _PresetNumber(ReadSettings.max_b)

    def __post_init__(self) -> None:
        self._check_improvement()
        require_choice("target", self.target, TARGETS)
        require_choice("aggregate", self.aggregate or "worst", AGGREGATES)
        require_choice("prior shape", self.prior_shape, PRIOR_SHAPES)
        self._check_counts()
        require(
            self.b_value in (None, "auto")
            or (not isinstance(self.b_value, str) and _is_b_value(self.b_value or 0)),
            f"--b-value is in s/mm², above {B0_THRESHOLD:g} (for example 1000), or auto",
        )
        require(
            all(map(_is_b_value, self.b_range)) and self.b_range[0] <= self.b_range[1],
            f"--b-range takes a low and a high b-value in s/mm², above {B0_THRESHOLD:g}",
        )
        require(0 <= self.cone_margin <= 90, "--cone-margin is in degrees, from 0 to 90")
        require(0 <= self.min_separation <= 45, "--min-separation is in degrees, from 0 to 45")
        require(0 <= self.min_esnr < math.inf, "--min-esnr must be 0 or more")
        require(0 < self.averages < math.inf, "--averages must be above 0")
        require(1 <= self.diffusion_time <= 2000, "--diffusion-time is in ms, for example 40")
        require(self.seed >= 0, "--random-seed must be 0 or more")
        require(
            (self.model, self.target) != ("quaq", "tensor"),
            "the quaq model has no tensor; use --target all, or --model dti",
        )

    def _check_improvement(self) -> None:
        require_choice("fit", self.fit_with, TENSOR_FITS)
        require(1 <= self.shells <= MOST_SHELLS, f"--shells is from 1 to {MOST_SHELLS}")
        require(1 <= self.max_loss < math.inf, "--max-loss is a ratio of 1 or more, such as 1.25")
        if self.improve is None:
            require(self.shells == 1, "only --improve designs several shells; add it")
            return
        named = [self.improve] if isinstance(self.improve, str) else list(self.improve)
        for name in named:
            require_choice("quantity to improve", name, QUANTITIES)
        chosen = tuple(name for name in QUANTITIES if name in named or not named)
        object.__setattr__(self, "improve", chosen)
        for name in BOUND_ONLY:
            require(
                getattr(self, name) == getattr(DesignSettings, name),
                f"--{name.replace('_', '-')} belongs to --target, not to --improve; leave one out",
            )
        require(
            self.shells == 1 or self.b_value in (None, "auto"),
            "from --shells 2 the b-values are chosen; leave out --b-value, or give --b-range",
        )

    def _check_counts(self) -> None:
        fewest_b0 = 0 if self.known_s0 else 1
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

    @property
    def named(self) -> tuple[str, ...]:
        """The reported quantities that the table is meant to measure better."""
        several = {"orientation": ("angle",), "diffusivities": ("axial", "radial")}
        single = (self.target,) if self.target in QUANTITIES else QUANTITIES
        return self.improve or several.get(self.target, single)

    @property
    def for_bound(self) -> "DesignSettings":
        return replace(self, improve=None, shells=1) if self.improve else self

    @property
    def counts_given(self) -> bool:
        return not (isinstance(self.directions, Preset) and isinstance(self.b0_volumes, Preset))

    @property
    def model_name(self) -> str:
        """All six tensor elements exist only in the full model."""
        return "dti" if self.target == "tensor" else self.model

    @property
    def worst_case(self) -> bool:
        """A measured distribution has stray fibres, so by default it is averaged over."""
        default = "mean" if self.prior_shape == "measured" else "worst"
        return (self.aggregate or default) == "worst"


def _is_b_value(value: float) -> bool:
    return B0_THRESHOLD < value <= MAX_B_VALUE


@dataclass(frozen=True, kw_only=True)
class ValidationSettings:
    """How precision is measured.

    Parameters
    ----------
    n_boot, seed
        Bootstrap samples, and their random numbers.
    model, estimator, target, known_s0
        The fit and the hypervolume of each voxel. Unless given, they are the plan's.
    fit_with
        The study's fit, for regions and measured gains. Unless given, it is the plan's.
    voxel_selection, score_rim, max_voxels
        Which tract voxels are scored.
    retrospective
        A subset size, or 0 for half of the directions.
    tracking_fa, tracking_angle
        Where fibres end; the angle is in degrees. Inside ``Settings``, the default FA is the
        tract's threshold.
    levels
        The first and last vertebral level of a span to report too, such as (2, 5).

    Examples
    --------
    >>> ValidationSettings().following(DesignSettings(target="fa")).target
    'fa'
    """

    n_boot: int = 6000
    model: str = _PresetWord("adti")
    estimator: str = _PresetWord("ml")
    target: str = _PresetWord("all")
    known_s0: bool = False
    voxel_selection: str = "pooled"
    score_rim: bool = False
    max_voxels: int = 5000
    retrospective: int | None = None
    tracking_fa: float = _PresetNumber(0.6)
    tracking_angle: float = 40.0
    seed: int = 0
    fit_with: str = _PresetWord("dipy")
    levels: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        require(self.n_boot >= 20, "--n-boot must be at least 20")
        require(self.max_voxels >= 10, "--max-voxels must be at least 10")
        require_choice("model", self.model, FIT_MODELS)
        require_choice("estimator", self.estimator, ESTIMATORS)
        require_choice("target", self.target, TARGETS)
        require_choice("voxel selection", self.voxel_selection, VOXEL_SELECTIONS)
        require(
            not self.retrospective or self.retrospective >= 6,
            "--retrospective needs at least 6 directions",
        )
        require(0 <= self.tracking_fa <= 1, "--tracking-fa lies between 0 and 1")
        require(0 < self.tracking_angle <= 90, "--tracking-angle is in degrees, up to 90")
        require_choice("fit", self.fit_with, TENSOR_FITS)
        require(
            self.levels is None or (len(self.levels) == 2 and 0 < self.levels[0] <= self.levels[1]),
            "--levels takes the first and the last level, such as 2 5 for C2 to C5",
        )

    def following(self, design: DesignSettings) -> "ValidationSettings":
        """What was not given is taken from the settings of the plan that was scanned."""
        fit = design.fit_with if isinstance(self.fit_with, Preset) else self.fit_with
        full_tensor = design.improve or design.model_name == "dti"
        target = design.target
        if design.improve and len(design.improve) == 1:
            target = design.improve[0]
        planned = {
            "fit_with": fit,
            "target": target,
            "model": "dti" if full_tensor else "adti",
            "estimator": TENSOR_FITS[fit] if design.improve else "ml",
        }
        return replace(_with_presets(self, **planned), known_s0=self.known_s0 or design.known_s0)


@dataclass(frozen=True, kw_only=True)
class ScannerSettings:
    """Which console files to write, and facts that override the sidecar's.

    Parameters
    ----------
    vendors
        Any of "siemens", "ge" and "philips"; by default, the sidecar's manufacturer.
    patient_position
        A DICOM code such as "HFS", on which the Siemens frame depends.
    frequency_axis
        "RL" or "AP", on which the GE frame depends.

    Examples
    --------
    >>> ScannerSettings(vendors=("siemens",), patient_position="FFS").vendors
    ('siemens',)
    """

    vendors: tuple[str, ...] = ()
    patient_position: str | None = None
    frequency_axis: str | None = None

    def __post_init__(self) -> None:
        require_choice("patient position", self.patient_position or "HFS", PATIENT_POSITIONS)
        for vendor in self.vendors:
            require_choice("scanner", vendor, VENDORS)
        require_choice("frequency direction", self.frequency_axis or "RL", FREQUENCY_AXES)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that decides a result, with the same defaults as the command line.

    Parameters
    ----------
    read, region, correction, design, validation, scanner
        The settings of each stage.
    thresholds
        By default, the anatomy's.
    sigma
        The noise level in image units, in place of the estimate.

    Examples
    --------
    >>> muscle = Settings(region=RegionSettings(anatomy="muscle"))
    >>> muscle.design.hardware.t2, muscle.validation.tracking_fa
    (32.0, 0.15)
    """

    read: ReadSettings = field(default_factory=ReadSettings)
    region: RegionSettings = field(default_factory=RegionSettings)
    correction: CorrectionSettings = field(default_factory=CorrectionSettings)
    thresholds: Thresholds | None = None
    design: DesignSettings = field(default_factory=DesignSettings)
    validation: ValidationSettings = field(default_factory=ValidationSettings)
    scanner: ScannerSettings = field(default_factory=ScannerSettings)
    sigma: float | None = None

    def __post_init__(self) -> None:
        require(self.sigma is None or 0 < self.sigma < math.inf, "--noise-sigma must be above 0")
        # They stay presets, so that a copy with another anatomy follows that one.
        t2 = _PresetNumber(T2_PRESETS[self.region.anatomy])
        design = replace(
            _with_presets(self.design, max_b=_PresetNumber(self.read.max_b)),
            hardware=_with_presets(self.design.hardware, t2=t2),
        )
        tracking_fa = _PresetNumber(self.tract_thresholds.tract_fa)
        object.__setattr__(self, "design", design)
        object.__setattr__(
            self, "validation", _with_presets(self.validation, tracking_fa=tracking_fa)
        )

    @property
    def tract_thresholds(self) -> Thresholds:
        """The given thresholds, else the anatomy's preset."""
        return self.thresholds or THRESHOLD_PRESETS[self.region.anatomy]
