"""Frozen settings. Each stage receives only its own part, so caches depend on nothing else."""

import shutil
from dataclasses import dataclass, field, replace

from .analyses import ANALYSES, DEFAULT_ANALYSIS
from .declarations import POSITIVE, Group, Range, check_declared, documented, setting
from .defaults import Defaults, assign, fill_defaults, is_given, with_defaults
from .design_settings import (
    B0_THRESHOLD,
    MAX_SHELL_B,
    MAX_TENSOR_B,
    TARGETS,
    TENSOR_FITS,
    DesignSettings,
    Hardware,
    known_changes,
    require_modelled,
)
from .errors import MissingInput, require
from .kit_settings import KitSettings
from .quantities import CHANGES, usual_changes

ANATOMIES = ("cord", "brain", "muscle", "nerve")
THIN_ANATOMIES = ("cord", "nerve")  # each moves by itself, and is followed slice by slice
PRESETS = ("cervical-cord",)
ESTIMATORS = ("ml", "cls", "nls", "lsc", "wls", "ols", "iwls")
FIT_MODELS = ("adti", "dti")
VENDORS = ("siemens", "ge", "philips")
_FA = Range(0, 1)


@documented
@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """How a run is read.

    Examples
    --------
    >>> ReadSettings(max_b=1000).b0_threshold
    50.0
    """

    b0_threshold: float = setting(
        B0_THRESHOLD,
        "volumes up to this b count as b=0",
        Group.REFERENCES,
        unit="s/mm²",
        within=Range(0),
    )
    max_b: float = setting(MAX_TENSOR_B, "no tensor is fitted above this b", unit="s/mm²")
    fix_bvec: str | None = setting(
        None,
        "read every bvec with these rows, such as i,-j,k or j,i,k, as its check advises",
        Group.CORRECTION,
        metavar="ROWS",
    )
    trust_frame: bool = setting(
        False, "write console files even if the scan's header or bvec is in doubt", Group.FRAME
    )
    max_shell_b: float = setting(
        MAX_SHELL_B,
        "shells up to this b are corrected too, for the intra-axonal fraction and kurtosis",
        unit="s/mm²",
    )

    def __post_init__(self) -> None:
        check_declared(self)
        rows = sorted(row.removeprefix("-") for row in (self.fix_bvec or "i,j,k").split(","))
        require(rows == ["i", "j", "k"], "--fix-bvec takes three rows, such as i,-j,k or j,i,k")
        require(self.b0_threshold < self.max_b, "--b0-threshold must lie below --max-fit-b")


@documented
@dataclass(frozen=True, kw_only=True)
class RegionSettings:
    """Where to look.

    Examples
    --------
    >>> RegionSettings(anatomy="muscle", labels=(17,)).box is None
    True
    """

    anatomy: str = setting(
        "cord",
        "presets for thresholds, correction and T2; a nerve has no fluid around it",
        Group.REGION,
        choices=ANATOMIES,
    )
    box: tuple[int, ...] | None = setting(
        None,
        "voxels of the stored image, from 0; each upper end is excluded",
        Group.REGION,
        flag="--roi-box",
        nargs=6,
        metavar=("I0", "I1", "J0", "J1", "K0", "K1"),
    )
    labels: tuple[int, ...] = setting(
        (), "labels of the mask to use", Group.REGION, flag="--roi-label", usually="all"
    )
    each_label: bool = setting(
        False,
        "each label is a tract with a prior of its own, and the table serves the worst",
        Group.REGION,
    )

    def __post_init__(self) -> None:
        check_declared(self)
        require(self.box is None or len(self.box) == 6, "--roi-box takes six voxel indices")


@documented
@dataclass(frozen=True, kw_only=True)
class CorrectionSettings:
    """How motion and eddy currents are corrected.

    Examples
    --------
    >>> CorrectionSettings().within_run("cord")
    'slicewise'
    """

    eddy_correction: str = setting(
        "auto",
        "within a run; auto is slicewise for a cord or nerve, else affine",
        Group.CORRECTION,
        choices=("auto", "slicewise", "affine", "fsl", "none"),
    )
    registration: str = setting(
        "auto",
        "between runs; auto is builtin",
        Group.CORRECTION,
        choices=("auto", "builtin", "flirt", "none"),
    )
    phase_axis: str | None = setting(
        None,
        "of the stored image",
        Group.CORRECTION,
        choices=("i", "j", "k"),
        usually="the sidecar's, else anterior-posterior",
    )
    reject_outliers: bool = setting(
        True,
        "dimmed slices are left out of every fit, unless the flag keeps them",
        Group.CORRECTION,
        flag="--keep-outliers",
        action="store_false",
    )
    mask_position: str = setting(
        "start",
        "where masks and labels were drawn: on the first volumes, as by Spinal Cord Toolbox, "
        "or on the run's mean",
        Group.REGION,
        choices=("start", "middle"),
    )

    def __post_init__(self) -> None:
        check_declared(self)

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
        return "slicewise" if anatomy in THIN_ANATOMIES else "affine"


@documented
@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """Which voxels define the cone, and which of those are the tract.

    Examples
    --------
    >>> Thresholds(fa=0.4).md
    0.0025
    """

    fa: float = setting(
        0.35,
        "lowest FA of the voxels that give the cone",
        Group.REGION,
        flag="--fa-threshold",
        within=_FA,
        usually="0.35; brain 0.3; muscle 0.1; nerve 0.2",
        metavar="FA",
    )
    md: float = setting(
        2.5e-3,
        "their highest MD",
        Group.REGION,
        flag="--md-threshold",
        unit="mm²/s",
        within=Range(0, 0.1, above=True),
        usually="2.5e-3; brain 1.5e-3; muscle 2.2e-3",
    )
    tract_fa: float = setting(
        0.6,
        "lowest FA of the voxels in the cone that give the diffusivities",
        Group.REGION,
        flag="--tract-fa-threshold",
        within=_FA,
        usually="0.6; brain 0.45; muscle 0.15; nerve 0.35",
        metavar="FA",
    )
    cone_percentile: float = setting(
        80.0,
        "the fibres inside the cone",
        Group.REGION,
        unit="percent",
        within=Range(0, 100, above=True),
    )

    def __post_init__(self) -> None:
        check_declared(self)


THRESHOLD_PRESETS = {
    "cord": Thresholds(),
    "brain": with_defaults(Thresholds(), fa=0.3, md=1.5e-3, tract_fa=0.45),
    "muscle": with_defaults(Thresholds(), fa=0.1, md=2.2e-3, tract_fa=0.15),
    "nerve": with_defaults(Thresholds(), fa=0.2, tract_fa=0.35),
}
T2_PRESETS = {"cord": 70.0, "brain": 70.0, "muscle": 32.0, "nerve": 70.0}


@documented
@dataclass(frozen=True, kw_only=True)
class ValidationSettings:
    """How precision is measured. What names a fit or a change is the scanned plan's, unless given.

    Examples
    --------
    >>> from dwiplan.pipeline import DesignSettings
    >>> ValidationSettings().following(DesignSettings(target="fa")).target
    'fa'
    """

    n_boot: int = setting(6000, "bootstrap samples", Group.VALIDATION, within=Range(20))
    model: str = setting(
        None, "fitted to each sample: adti or dti", choices=FIT_MODELS, follows=True
    )
    estimator: str = setting(
        None,
        "Rician maximum likelihood, or least squares: conditional, nonlinear, bias-corrected, "
        "weighted, ordinary or iterated",
        Group.VALIDATION,
        choices=ESTIMATORS,
        usually="the plan's, else ml, or cls if the noise floor is raised",
        follows=True,
    )
    target: str = setting(None, "of each voxel's hypervolume", choices=TARGETS, follows=True)
    known_s0: bool = setting(False, "treat S0 as exact")
    voxel_selection: str = setting(
        "pooled",
        "threshold one fit of all runs, or each run's own",
        Group.VALIDATION,
        choices=("pooled", "intersection"),
    )
    score_rim: bool = setting(
        False,
        "also score the structure's outermost voxels, where misregistration adds to the noise",
        Group.VALIDATION,
    )
    max_voxels: int = setting(
        5000, "a larger tract is sampled evenly", Group.VALIDATION, within=Range(10)
    )
    retrospective: int | None = setting(
        None,
        "compare a tailored with a uniform subset of K acquired directions; 0 or no value means "
        "half",
        Group.VALIDATION,
        nargs="?",
        const=0,
        metavar="K",
    )
    tracking_fa: float = setting(
        None,
        "fibres end below this FA",
        Group.VALIDATION,
        within=_FA,
        usually="the tract's threshold",
        follows=True,
        metavar="FA",
    )
    tracking_angle: float = setting(
        40.0,
        "fibres end at a sharper turn",
        Group.VALIDATION,
        unit="degrees",
        within=Range(0, 90, above=True),
    )
    seed: int = setting(0, "of the bootstrap's random numbers")
    fit_with: str = setting(
        None,
        "the fit of the study's scans",
        choices=TENSOR_FITS,
        usually="cls for values; for a table's gain, the fit that it was designed for",
        follows=True,
    )
    levels: tuple[int, ...] | None = setting(
        None,
        "also report this span of vertebral levels, such as 2 5 for C2 to C5",
        Group.VALIDATION,
        nargs=2,
        metavar=("FIRST", "LAST"),
    )
    detect: tuple[str, ...] = setting(
        None, "the changes that the study looks for", choices=CHANGES, follows=True
    )
    analysis: str = setting(None, "the model that the study fits", choices=ANALYSES, follows=True)
    combine: tuple[tuple[int, ...], ...] = setting(
        (),
        "also report these labels as one region, such as 4 5 for both corticospinal tracts; "
        "repeat it for more",
        Group.VALIDATION,
        flag="--combine-labels",
        type=int,
        action="append",
    )
    defaults: Defaults = ()
    keep_rim: bool = setting(
        False,
        "count a cord's outermost voxels in its means, as Spinal Cord Toolbox does, although they "
        "hold fluid",
        Group.VALIDATION,
    )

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
        check_declared(self)
        assign(self, "detect", known_changes(self.detect))
        assign(self, "combine", tuple(map(tuple, self.combine)))
        require(
            all(len(set(each)) > 1 for each in self.combine), "--combine-labels takes two or more"
        )
        require(
            not self.retrospective or self.retrospective >= 6,
            "--retrospective needs at least 6 directions",
        )
        require_modelled(self.analysis, self.fit_with)
        require(
            self.levels is None or (len(self.levels) == 2 and 0 < self.levels[0] <= self.levels[1]),
            "--levels takes the first and the last level, such as 2 5 for C2 to C5",
        )

    def following(self, design: DesignSettings) -> "ValidationSettings":
        """What was not given is taken from the settings of the plan that was scanned."""
        fit = self.fit_with if is_given(self, "fit_with") else design.fit_with
        if is_given(self, "analysis") and fit not in ANALYSES[self.analysis].programs:
            fit = self.fit_with
        full_tensor = design.improve or design.model_name == "dti"
        target = design.target
        if design.improve and len(design.improve) == 1 and design.improve[0] in TARGETS:
            target = design.improve[0]
        planned = {
            "detect": design.detect,
            "analysis": design.analysis,
            "fit_with": fit,
            "target": target,
            "model": "dti" if full_tensor else "adti",
            "estimator": TENSOR_FITS[fit] if design.improve else "ml",
        }
        return replace(with_defaults(self, **planned), known_s0=self.known_s0 or design.known_s0)


@documented
@dataclass(frozen=True, kw_only=True)
class ScannerSettings:
    """Which console files to write, and facts that override the sidecar's.

    Examples
    --------
    >>> ScannerSettings(vendors=("siemens",), patient_position="FFS").vendors
    ('siemens',)
    """

    vendors: tuple[str, ...] = setting(
        (),
        "whose console files to write",
        Group.VENDORS,
        flag="--scanner",
        choices=VENDORS,
        usually="the sidecar's Manufacturer",
        action="extend",
    )
    patient_position: str | None = setting(
        None,
        "for Siemens",
        Group.FRAME,
        choices=("HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL"),
        usually="the sidecar's, else HFS",
        type=str.upper,
    )
    frequency_axis: str | None = setting(
        None,
        "for GE",
        Group.FRAME,
        flag="--frequency-direction",
        choices=("RL", "AP"),
        usually="from the sidecar, else RL",
    )

    def __post_init__(self) -> None:
        check_declared(self)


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
    sigma: float | None = setting(
        None,
        "the noise level",
        Group.CORRECTION,
        flag="--noise-sigma",
        unit="image units",
        within=POSITIVE,
        usually="estimated",
        metavar="SIGMA",
    )

    def __post_init__(self) -> None:
        check_declared(self)
        # They stay open, so that a copy with another anatomy follows that one.
        t2 = T2_PRESETS[self.region.anatomy]
        detect = usual_changes(self.region.anatomy)
        fits_high_b = self.design.kind.is_multi_shell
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


SETTINGS_CLASSES = (
    RegionSettings, Thresholds, ReadSettings, CorrectionSettings, DesignSettings, Hardware,
    ValidationSettings, ScannerSettings, KitSettings, Settings,
)  # fmt: skip
