"""Frozen settings. Each stage receives only its own part, so caches depend on nothing else."""

import math
import shutil
from dataclasses import dataclass, field, replace

from .defaults import NOT_GIVEN, Default, Defaults, fill_defaults, is_given, with_defaults
from .design_settings import (
    B0_THRESHOLD,
    MAX_SHELL_B,
    MAX_TENSOR_B,
    TARGETS,
    TENSOR_FITS,
    DesignSettings,
    known_changes,
    require_modelled,
)
from .errors import MissingInput, require, require_choice
from .quantities import usual_changes
from .registries import DEFAULT_ANALYSIS, analysis_class

ANATOMIES = ("cord", "brain", "muscle")
EDDY_CORRECTIONS = ("auto", "slicewise", "affine", "fsl", "none")
REGISTRATIONS = ("auto", "builtin", "flirt", "none")
MASK_POSITIONS = ("start", "middle")
ESTIMATORS = ("ml", "nls", "lsc", "wls", "ols", "iwls")
FIT_MODELS = ("adti", "dti")
VOXEL_SELECTIONS = ("pooled", "intersection")
VENDORS = ("siemens", "ge", "philips")
PATIENT_POSITIONS = ("HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL")
FREQUENCY_AXES = ("RL", "AP")


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How a run is read.

    Parameters
    ----------
    b0_threshold, max_b
        In s/mm². Volumes up to the first are references; no tensor is fitted above the second.
    max_shell_b
        Shells up to this b are corrected too, although no tensor is fitted to them. They show the
        axon share and kurtosis.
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
    max_b: float = MAX_TENSOR_B
    fix_bvec: str | None = None
    trust_frame: bool = False
    max_shell_b: float = MAX_SHELL_B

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
    each_label
        Each of them is a tract with a prior of its own.

    Examples
    --------
    >>> RegionSettings(anatomy="muscle", labels=(17,)).box is None
    True
    """

    anatomy: str = "cord"
    box: tuple[int, ...] | None = None
    labels: tuple[int, ...] = ()
    each_label: bool = False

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
    mask_position
        Where masks and labels were drawn, and so where the corrected scan lies: at the "start" of
        the first run, or in its "middle", as on its mean image.

    Examples
    --------
    >>> CorrectionSettings().within_run("cord")
    'slicewise'
    """

    eddy_correction: str = "auto"
    registration: str = "auto"
    phase_axis: str | None = None
    reject_outliers: bool = True
    mask_position: str = "start"

    def __post_init__(self) -> None:
        require_choice("eddy correction", self.eddy_correction, EDDY_CORRECTIONS)
        require_choice("registration", self.registration, REGISTRATIONS)
        require_choice("mask position", self.mask_position, MASK_POSITIONS)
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
class ValidationSettings:
    """How precision is measured.

    Parameters
    ----------
    n_boot, seed
        Bootstrap samples, and their random numbers.
    model, estimator, target, known_s0
        The fit and the hypervolume of each voxel. Unless given, they are the plan's.
    fit_with, analysis, detect
        The study's fit and the changes that it looks for, for regions and measured gains. Unless
        given, they are the plan's.
    voxel_selection, score_rim, max_voxels
        Which tract voxels are scored.
    retrospective
        A subset size, or 0 for half of the directions.
    tracking_fa, tracking_angle
        Where fibres end; the angle is in degrees. Inside ``Settings``, the default FA is the
        tract's threshold.
    levels
        The first and last vertebral level of a span to report too, such as (2, 5).
    combine
        Groups of labels to report as one region too, such as ((4, 5),).

    Examples
    --------
    >>> from dwiplan.pipeline import DesignSettings
    >>> ValidationSettings().following(DesignSettings(target="fa")).target
    'fa'
    """

    n_boot: int = 6000
    model: str = NOT_GIVEN
    estimator: str = NOT_GIVEN
    target: str = NOT_GIVEN
    known_s0: bool = False
    voxel_selection: str = "pooled"
    score_rim: bool = False
    max_voxels: int = 5000
    retrospective: int | None = None
    tracking_fa: float = NOT_GIVEN
    tracking_angle: float = 40.0
    seed: int = 0
    fit_with: str = NOT_GIVEN
    levels: tuple[int, ...] | None = None
    detect: tuple[str, ...] = NOT_GIVEN
    analysis: str = NOT_GIVEN
    combine: tuple[tuple[int, ...], ...] = ()
    defaults: Defaults = ()

    def __post_init__(self) -> None:
        fill_defaults(
            self,
            model="adti",
            estimator="ml",
            target="all",
            tracking_fa=0.6,
            fit_with="dipy",
            detect=usual_changes(None),
            analysis=DEFAULT_ANALYSIS,
        )
        object.__setattr__(self, "detect", known_changes(self.detect))
        object.__setattr__(self, "combine", tuple(map(tuple, self.combine)))
        require(
            all(len(set(each)) > 1 for each in self.combine), "--combine-labels takes two or more"
        )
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
        require_modelled(self.analysis, self.fit_with)
        require(
            self.levels is None or (len(self.levels) == 2 and 0 < self.levels[0] <= self.levels[1]),
            "--levels takes the first and the last level, such as 2 5 for C2 to C5",
        )

    def following(self, design: DesignSettings) -> "ValidationSettings":
        """What was not given is taken from the settings of the plan that was scanned."""
        fit = self.fit_with if is_given(self, "fit_with") else design.fit_with
        if is_given(self, "analysis") and fit not in analysis_class(self.analysis).programs:
            fit = self.fit_with
        full_tensor = design.improve or design.model_name == "dti"
        target = design.target
        if design.improve and len(design.improve) == 1 and design.improve[0] in TARGETS:
            target = design.improve[0]
        planned: dict[str, Default] = {
            "detect": design.detect,
            "analysis": design.analysis,
            "fit_with": fit,
            "target": target,
            "model": "dti" if full_tensor else "adti",
            "estimator": TENSOR_FITS[fit] if design.improve else "ml",
        }
        return replace(with_defaults(self, **planned), known_s0=self.known_s0 or design.known_s0)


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
        # They stay open, so that a copy with another anatomy follows that one.
        t2, detect = T2_PRESETS[self.region.anatomy], usual_changes(self.region.anatomy)
        fits_high_b = analysis_class(self.design.analysis).fits_high_b
        max_b = self.read.max_shell_b if fits_high_b else self.read.max_b
        design = replace(
            with_defaults(self.design, max_b=max_b, detect=detect),
            hardware=with_defaults(self.design.hardware, t2=t2),
        )
        tracking_fa = self.tract_thresholds.tract_fa
        object.__setattr__(self, "design", design)
        object.__setattr__(
            self,
            "validation",
            with_defaults(
                self.validation, tracking_fa=tracking_fa, detect=detect, analysis=design.analysis
            ),
        )

    @property
    def tract_thresholds(self) -> Thresholds:
        """The given thresholds, else the anatomy's preset."""
        return self.thresholds or THRESHOLD_PRESETS[self.region.anatomy]
