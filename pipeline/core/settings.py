"""Frozen settings. Each stage receives only its own part, so caches depend on nothing else."""

import math
import shutil
from dataclasses import dataclass, field
from typing import Any

from .errors import MissingInput, require

B0_THRESHOLD = 50.0
MAX_DIRECTIONS = 1000
MAX_B_VALUE = 50_000.0
ANATOMIES = ("cord", "brain", "muscle")
EDDY_CORRECTIONS = ("auto", "slicewise", "affine", "fsl", "none")
REGISTRATIONS = ("auto", "builtin", "flirt", "none")
ESTIMATORS = ("ml", "nls", "lsc", "wls", "ols")
FIT_MODELS = ("adti", "dti")
TARGETS = ("all", "diffusivities", "orientation", "fa", "md", "axial", "radial", "tensor")
AGGREGATES = ("worst", "mean")
PRIOR_SHAPES = ("cone", "measured")
VOXEL_SELECTIONS = ("pooled", "intersection")
VENDORS = ("siemens", "ge", "philips")
FREQUENCY_AXES = ("RL", "AP")


def require_choice(name: str, value: str, choices: Any) -> None:
    require(value in choices, f"unknown {name} {value!r}; choose from {', '.join(choices)}")


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """Volumes up to ``b0_threshold`` are references; shells above ``max_b`` are left out."""

    b0_threshold: float = B0_THRESHOLD
    max_b: float = 1500.0

    def __post_init__(self) -> None:
        require(
            0 <= self.b0_threshold < self.max_b,
            "--b0-threshold must be 0 or more, and below --max-fit-b",
        )


@dataclass(frozen=True, kw_only=True)
class RegionSettings:
    """Where to look. ``box`` is in voxels of the stored image: i0, i1, j0, j1, k0, k1."""

    anatomy: str = "cord"
    box: tuple[int, ...] | None = None
    labels: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require_choice("anatomy", self.anatomy, ANATOMIES)
        require(self.box is None or len(self.box) == 6, "--roi-box takes six voxel indices")


@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """``phase_axis`` (i, j or k of the stored image) overrides the sidecar."""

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
    """Which voxels define the cone, and which of those are the tract."""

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
    """What a b-value costs in echo time. Times in ms, gradient strength in mT/m."""

    gradient_strength: float = 40.0
    t2: float = 70.0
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
    """What to design. ``b_value`` is a number, "auto", or None for the prior's own."""

    directions: int = 30
    b0_volumes: int = 5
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

    def __post_init__(self) -> None:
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
    """How precision is measured. ``retrospective`` is a subset size, or 0 for half."""

    n_boot: int = 6000
    model: str = "adti"
    estimator: str = "ml"
    target: str = "all"
    known_s0: bool = False
    voxel_selection: str = "pooled"
    score_rim: bool = False
    max_voxels: int = 5000
    retrospective: int | None = None
    tracking_fa: float = 0.6
    tracking_angle: float = 40.0
    seed: int = 0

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


@dataclass(frozen=True, kw_only=True)
class ScannerSettings:
    """Which vendor files to write, and facts that override the sidecar's."""

    vendors: tuple[str, ...] = ()
    patient_position: str | None = None
    frequency_axis: str | None = None

    def __post_init__(self) -> None:
        for vendor in self.vendors:
            require_choice("scanner", vendor, VENDORS)
        require_choice("frequency direction", self.frequency_axis or "RL", FREQUENCY_AXES)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that decides a result. ``sigma`` overrides the estimate, in image units."""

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

    @property
    def tract_thresholds(self) -> Thresholds:
        """The given thresholds, else the anatomy's preset."""
        return self.thresholds or THRESHOLD_PRESETS[self.region.anatomy]
