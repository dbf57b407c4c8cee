"""What is known of the tissue before the scan, and its file."""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..core.design_settings import B0_THRESHOLD, MAX_B_VALUE, DesignSettings
from ..core.errors import damaged, require
from ..core.files import encode
from ..core.geometry import (
    GOLDEN_ANGLE,
    Array,
    angle_between,
    frame_of,
    from_spherical,
    mean_axis,
    unit,
)
from ..core.records import (
    Record,
    Rows,
    Stored,
    Vector,
    always_stored,
    as_rows,
    checked,
    fields_of,
    read_record,
    write_record,
)
from ..gradients.frame import ScannerFrame
from ..gradients.identity import ProtocolIdentity, sort_by_protocol
from ..gradients.scheme import Scheme
from .base import fractional_anisotropy

MAX_DIFFUSIVITY = 1e-2
MIN_AXIAL_DIFFUSIVITY = 1e-5
# Besides the tract and its noise, a prior says which scan it came from. Tracts share that.
_OF_THE_SCAN = ("protocol", "frame", "anatomy", "scan")
_OF_THE_ACQUISITION = ("protocol", "b_value", "fitted_b", "measured_with", "scan")
# The fields that a ``PriorRecord`` holds as they are: under the same name, or under another.
_SAME_NAMES = (
    "sigma", "b_value", "radial_split", "frame", "measured", "axon_share", "anatomy", "real_valued",
    "too_rough", "caveats", "scan",
)  # fmt: skip
_STORED_AS = {name: name for name in _SAME_NAMES} | {
    "axial": "axial_diffusivity",
    "radial": "radial_diffusivity",
    "fitted_b": "fitted_b_value",
}


@dataclass(frozen=True, eq=False)
class Cone:
    """Where fibres lie.

    Parameters
    ----------
    axis : (3,)
        In world RAS; it is normalised.
    angle
        The half-angle in degrees. 90 is every direction.

    Examples
    --------
    >>> Cone([0, 0, 2], 15).axis.tolist()
    [0.0, 0.0, 1.0]
    """

    axis: Array
    angle: float

    def __post_init__(self) -> None:
        axis = np.asarray(self.axis, dtype=float)
        require(
            axis.shape == (3,) and np.isfinite(axis).all() and axis.any(),
            "the axis needs three numbers, not all zero, for example 0 0 1",
        )
        require(
            0 <= self.angle <= 90,
            f"a cone of {self.angle:g}° is impossible; give the half-angle, from 0 to 90 "
            "(90 already covers every direction)",
        )
        object.__setattr__(self, "axis", unit(axis))


class ScanFacts(Record, frozen=True, kw_only=True):
    """What a table's costs depend on, of the scan that gave a prior. Times are in ms.

    ``volumes`` is None if no subject needs such a scan. ``echo_time`` belongs to ``b_value``, and
    ``shots`` are the excitations in one repetition. ``gated`` is whether the sidecar shows gating.
    ``minutes`` is the whole scan's duration.
    """

    volumes: int | None = None
    b_value: float | None = None
    echo_time: float | None = None
    repetition_time: float | None = None
    shots: int | None = None
    bipolar: bool = False
    gated: bool = False
    minutes: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """What is known of the tissue before the scan.

    Parameters
    ----------
    cones
        Where the fibres lie, in world RAS. ``axis`` and ``cone_angle`` are the first one's.
    axial, radial, radial_split
        Diffusivities in mm²/s; the last is λ2 - λ3.
    sigma, b_value
        The noise relative to S0, and the highest b (s/mm²) of the scan in which it holds.
    fibres : (n, 3)
        Measured axes, each as likely as the next.
    protocol
        The table that the user runs today.
    fitted_b
        The b-value of that table's main shell, if it is not its highest.
    measured, noise_cone
        A measured cone gets the cone margin, and holds this many degrees of noise.
    frame
        The scan's geometry and vendor, for console files.
    axon_share
        White matter's intra-axonal fraction, if several shells have shown it.
    anatomy
        "cord", "brain", "muscle" or "nerve", if known. It decides what a study looks for.
    measured_with
        The volumes that the diffusivities were fitted to, if they had several shells.
    tracts
        Several tracts by name, each with a prior of its own; see ``of_tracts``.
    real_valued
        The scanner stores real parts, whose noise is Gaussian, and not magnitudes.
    too_rough, caveats
        Why no table should be chosen by this prior, and why its gains are less sure than usual.
    people
        Of a cohort: each one's own prior. A table is then evaluated over them all; see
        ``design_study``.
    scan
        The length and timing of the preliminary scan, if there was one.

    Examples
    --------
    >>> prior = Prior.of([0, 0, 1], cone_angle=15, axial=1.7e-3, radial=0.3e-3, sigma=0.1)
    >>> round(prior.fa, 2)
    0.8
    """

    # Released programs pass these by name, so they stay side by side.
    cones: tuple[Cone, ...]
    axial: float
    radial: float
    sigma: float
    b_value: float | None = None
    radial_split: float = 0.0
    fibres: Array | None = field(default=None, repr=False)
    protocol: Scheme | None = field(default=None, repr=False)
    fitted_b: float | None = None
    noise_cone: float = 0.0
    measured: bool = False
    frame: ScannerFrame | None = field(default=None, repr=False)
    axon_share: float | None = None
    anatomy: str | None = None
    measured_with: Scheme | None = field(default=None, repr=False)
    tracts: Mapping[str, "Prior"] = field(default_factory=dict, repr=False)
    real_valued: bool = False
    too_rough: tuple[str, ...] = field(default=(), repr=False)
    caveats: tuple[str, ...] = field(default=(), repr=False)
    people: tuple["Prior", ...] = field(default=(), repr=False)
    scan: ScanFacts | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        axis: ArrayLike,
        cone_angle: float,
        axial: float,
        radial: float,
        sigma: float,
        b_value: float | None = None,
    ) -> Self:
        """A prior with one cone."""
        cones = (Cone(np.asarray(axis), cone_angle),)
        return cls(cones=cones, axial=axial, radial=radial, sigma=sigma, b_value=b_value)

    @classmethod
    def of_tracts(cls, tracts: Mapping[str, "Prior"]) -> "Prior":
        """Tracts that one table must serve. Each keeps its own cone, tissue and noise level.

        The prior's own values are their means, and its frame is the first that is known.
        """
        own = list(tracts.values())
        require(own, "a prior needs at least one tract")
        require(not any(each.tracts for each in own), "a tract cannot hold further tracts")
        if len(own) == 1:
            return own[0]
        cone = enclosing_cone(own, mean_axis(np.array([each.axis for each in own])))
        return replace(
            pooled_prior(own, cone),
            measured=own[0].measured,
            noise_cone=own[0].noise_cone,
            too_rough=tuple(dict.fromkeys(text for each in own for text in each.too_rough)),
            caveats=tuple(dict.fromkeys(text for each in own for text in each.caveats)),
            frame=next((each.frame for each in own if each.frame), None),
            tracts={
                name: replace(each, protocol=None, frame=None) for name, each in tracts.items()
            },
        )

    def tract(self, name: str) -> "Prior":
        """One of the tracts as a prior that stands alone, with what is known of its scan."""
        own = self.tracts[name]
        if own.b_value is None:
            own = replace(own, b_value=self.b_value, fitted_b=self.fitted_b)
        return replace(own, **{k: getattr(own, k) or getattr(self, k) for k in _OF_THE_SCAN})

    def _with_each_part(self, change: Callable[["Prior"], "Prior"]) -> Self:
        tracts = {name: change(each) for name, each in self.tracts.items()}
        return replace(self, tracts=tracts, people=tuple(map(change, self.people)))

    def __post_init__(self) -> None:
        require(
            MIN_AXIAL_DIFFUSIVITY <= self.axial <= MAX_DIFFUSIVITY,
            f"an axial diffusivity of {self.axial:g} is not in mm²/s; tissue is near 1.7e-3",
        )
        require(
            self.axial * 1e-3 <= self.radial - self.radial_split / 2 <= MAX_DIFFUSIVITY,
            f"a radial diffusivity of {self.radial:g} is not in mm²/s; tissue is near 0.3e-3",
        )
        require(
            self.radial + self.radial_split / 2 < self.axial,
            f"the radial diffusivity ({self.radial:g}) must be below the axial one "
            f"({self.axial:g}); are they swapped?",
        )
        require(
            1e-6 <= self.sigma <= 1,
            f"sigma {self.sigma:g} must be relative to S0, above 0 and up to 1: 0.1 for an SNR "
            "of 10",
        )
        require(
            self.b_value is None or B0_THRESHOLD < self.b_value <= MAX_B_VALUE,
            "the b-value at which sigma holds is in s/mm², for example 1000",
        )
        require(
            self.axon_share is None or 0.1 <= self.axon_share <= 0.9,
            "the intra-axonal fraction (AxonShare) lies from 0.1 to 0.9, for example 0.55",
        )

    @property
    def axis(self) -> Array:
        return self.cones[0].axis

    @property
    def cone_angle(self) -> float:
        return self.cones[0].angle

    @property
    def eigenvalues(self) -> Array:
        half = self.radial_split / 2
        return np.array([self.radial + half, self.radial - half, self.axial])

    @property
    def fa(self) -> float:
        return float(fractional_anisotropy(self.eigenvalues))

    @property
    def identity(self) -> ProtocolIdentity:
        """That of the protocol to beat."""
        return ProtocolIdentity.of(
            self.protocol, self.frame, self.scan.echo_time if self.scan else None
        )

    def rotated(self, rotation: Array) -> Self:
        cones = tuple(Cone(rotation @ cone.axis, cone.angle) for cone in self.cones)
        fibres = None if self.fibres is None else self.fibres @ rotation.T
        protocol = None if self.protocol is None else self.protocol.rotated(rotation)
        fitted = None if self.measured_with is None else self.measured_with.rotated(rotation)
        turned = self._with_each_part(lambda part: part.rotated(rotation))
        return replace(turned, cones=cones, fibres=fibres, protocol=protocol, measured_with=fitted)

    def widened(self, margin: float) -> Self:
        """Allow for movement: cones grow, and each measured fibre turns its own way."""
        cones = tuple(Cone(cone.axis, min(cone.angle + margin, 90.0)) for cone in self.cones)
        if self.fibres is None:
            return replace(self, cones=cones)
        turns = from_spherical(np.radians(margin), np.arange(len(self.fibres)) * GOLDEN_ANGLE)
        return replace(self, cones=cones, fibres=(turns[:, None] @ frame_of(self.fibres))[:, 0])

    def for_main_scan(self, settings: DesignSettings) -> "PlannedPrior":
        """What to design for: a measured cone gets its margin, and averages lower the noise.

        Simulated fits add noise of their own, so they start from the fibres' own cone.
        """
        prior = self.without_noise() if settings.improve else self
        prior = prior.widened(settings.cone_margin) if self.measured else prior
        sigma = float(self.sigma / np.sqrt(settings.averages))
        prior = replace(prior, sigma=sigma, measured=False, noise_cone=0.0)
        planned = PlannedPrior.without_margin(
            prior._with_each_part(lambda part: part.for_main_scan(settings))
        )
        if not self.tracts:
            return planned
        own = planned.tracts.values()
        measured = [tract.fibres for tract in own if tract.fibres is not None]
        fibres = np.vstack(measured) if len(measured) == len(own) else None
        return replace(planned, cones=tuple(c for tract in own for c in tract.cones), fibres=fibres)

    def without_noise(self) -> Self:
        """Scatter from noise and from anatomy add as squares."""
        own = round(float(np.sqrt(max(self.cone_angle**2 - self.noise_cone**2, 0))), 1)
        cones = (Cone(self.axis, own), *self.cones[1:])
        return replace(self, cones=cones, noise_cone=0.0) if self.noise_cone else self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> bytes:
        """Without the last digits, which normalising a unit vector again may change."""
        rounded = json.loads(encode(self.record()), parse_float=lambda text: f"{float(text):.4g}")
        return encode(rounded)

    def as_part(self) -> Self:
        """Without what a cohort or a plan holds once for all: fibres, protocol, frame and parts."""
        return replace(self, fibres=None, protocol=None, frame=None, tracts={}, people=())

    def record(self) -> "PriorRecord":
        first, *further = (
            ConeRecord(axis_ras=tuple(c.axis), cone_angle=c.angle) for c in self.cones
        )
        record = PriorRecord(
            **{key: getattr(self, name) for name, key in _STORED_AS.items()},
            **fields_of(first),
            further_cones=tuple(further),
            protocol=_rows_of(self.protocol),
            measured_with=_rows_of(self.measured_with),
            b0_threshold=self.protocol.b0_threshold if self.protocol else None,
            fibres_ras=None if self.fibres is None else as_rows(np.round(self.fibres, 5)),
            cone_angle_from_noise=self.noise_cone or None,
            tracts={name: tract.record() for name, tract in self.tracts.items()} or None,
            people=tuple(person.record() for person in self.people),
        )
        return checked(record)


def _rows_of(table: Scheme | None) -> Rows | None:
    return as_rows(table.stored_rows()) if table else None


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedPrior(Prior):
    """The prior of a main scan: its cone has the margin, and its noise counts the averages."""

    @classmethod
    def without_margin(cls, prior: Prior) -> "PlannedPrior":
        """A prior that already describes the main scan."""
        return cls(**{each.name: getattr(prior, each.name) for each in fields(Prior)})

    def for_main_scan(self, settings: DesignSettings) -> "PlannedPrior":
        return self


def enclosing_cone(priors: Sequence[Prior], axis: Array) -> Cone:
    """The cone about an axis that holds the cones of all these priors."""
    reach = max(angle_between(each.axis, axis) + each.cone_angle for each in priors)
    return Cone(axis, round(min(float(reach), 90.0), 1))


def of_commonest_protocol(priors: Sequence[Prior]) -> list[Prior]:
    """Those of these priors that share the commonest protocol; all, if none names one."""
    known = [prior for prior in priors if prior.protocol]
    groups = sort_by_protocol([prior.identity for prior in known])
    return [known[index] for index in groups[0]] if known else list(priors)


def pooled_prior(priors: Sequence[Prior], cone: Cone) -> Prior:
    """One prior, with this cone, in place of those of several tracts, sessions or people.

    The tissue and the noise level are their means. What describes the acquisition is that of the
    commonest protocol. A doubt remains if it holds for every one of them.
    """
    like = of_commonest_protocol(priors)[0]
    fractions = [each.axon_share for each in priors if each.axon_share]
    return Prior(
        cones=(cone,),
        axial=float(np.mean([each.axial for each in priors])),
        radial=float(np.mean([each.radial for each in priors])),
        sigma=float(np.mean([each.sigma for each in priors])),
        axon_share=round(float(np.median(fractions)), 2) if fractions else None,
        anatomy=Counter(each.anatomy for each in priors).most_common(1)[0][0],
        real_valued=all(each.real_valued for each in priors),
        too_rough=priors[0].too_rough if all(each.too_rough for each in priors) else (),
        caveats=priors[0].caveats if all(each.caveats for each in priors) else (),
        **{name: getattr(like, name) for name in _OF_THE_ACQUISITION},
    )


class ConeRecord(Record, frozen=True, kw_only=True):
    axis_ras: Vector
    cone_angle: float


class PriorRecord(Stored, frozen=True, kw_only=True):
    """The keys of a ``_prior.json`` that a design needs."""

    axis_ras: Vector
    cone_angle: float
    axial_diffusivity: float
    radial_diffusivity: float
    sigma: float
    b_value: float | None = None
    fitted_b_value: float | None = None
    radial_split: float = always_stored(0.0)
    further_cones: tuple[ConeRecord, ...] = ()
    protocol: Rows | None = None
    b0_threshold: float | None = None
    fibres_ras: Rows | None = None
    cone_angle_from_noise: float | None = None
    frame: ScannerFrame | None = None
    measured: bool = True
    axon_share: float | None = None
    anatomy: str | None = None
    measured_with: Rows | None = None
    tracts: dict[str, "PriorRecord"] | None = None
    real_valued: bool = False
    too_rough: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    people: tuple["PriorRecord", ...] = ()
    scan: ScanFacts | None = None

    def prior(self) -> Prior:
        for key, rows, width in (
            ("FibresRAS", self.fibres_ras, 3),
            ("Protocol", self.protocol, 4),
            ("MeasuredWith", self.measured_with, 4),
        ):
            usable = rows is None or (rows and all(len(row) == width for row in rows))
            require(usable, f"{key} must be rows of {width} numbers")
        fibres = None if self.fibres_ras is None else unit(self.fibres_ras)
        require(fibres is None or fibres.any(axis=1).all(), "FibresRAS holds a zero vector")
        threshold = B0_THRESHOLD if self.b0_threshold is None else self.b0_threshold

        further = (Cone(np.array(cone.axis_ras), cone.cone_angle) for cone in self.further_cones)

        def table(rows: Rows | None) -> Scheme | None:
            return Scheme.from_rows(rows, threshold) if rows else None

        protocol = table(self.protocol)
        return Prior(
            **{name: getattr(self, key) for name, key in _STORED_AS.items()},
            cones=(Cone(np.array(self.axis_ras), self.cone_angle), *further),
            protocol=protocol and replace(protocol, frame=self.frame),
            measured_with=table(self.measured_with),
            fibres=fibres,
            noise_cone=self.cone_angle_from_noise or 0.0,
            tracts={name: tract.prior() for name, tract in (self.tracts or {}).items()},
            people=tuple(person.prior() for person in self.people),
        )


def read_prior(path: str | Path) -> Prior:
    """Read a ``*_prior.json``. Unless it says otherwise, a design adds the cone margin to it.

    Parameters
    ----------
    path
        The file needs ``AxisRAS``, ``ConeAngle`` in degrees, ``AxialDiffusivity`` and
        ``RadialDiffusivity`` in mm²/s, and ``Sigma`` relative to S0.

    Examples
    --------
    >>> write_prior(Prior.of([0, 0, 1], 12, 1.7e-3, 0.3e-3, 0.1), "prior.json").name
    'prior.json'
    >>> read_prior("prior.json").cone_angle
    12.0
    """
    record = read_record(Path(path), PriorRecord)
    with damaged(path):
        return record.prior()


def write_prior(prior: Prior, path: str | Path) -> Path:
    """Write a prior as JSON, for ``read_prior`` and ``dwiplan-scheme --prior``.

    Parameters
    ----------
    prior, path
        The axis is stored in world RAS, and diffusivities in mm²/s.

    Examples
    --------
    >>> prior = Prior.of([0, 0.6, 0.8], 12, 1.7e-3, 0.3e-3, 0.1)
    >>> read_prior(write_prior(prior, "prior.json")) == prior
    True
    """
    return write_record(Path(path), prior.record())
