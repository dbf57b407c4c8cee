"""What is known of the tissue before the scan, and its file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..core.errors import BadData, DwiplanError, require
from ..core.files import read_record
from ..core.geometry import GOLDEN_ANGLE, Array, frame_of, from_spherical, unit
from ..core.settings import B0_THRESHOLD, MAX_B_VALUE, DesignSettings
from ..gradients.scheme import Scheme
from .base import fractional_anisotropy

MAX_DIFFUSIVITY = 1e-2
MIN_AXIAL_DIFFUSIVITY = 1e-5


@dataclass(frozen=True, eq=False)
class Cone:
    """An axis in world RAS and a half-angle in degrees. 90° is every direction."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """Diffusivities in mm²/s. ``sigma`` is relative to S0, at the echo time of ``b_value``.

    ``radial_split`` is λ2 - λ3. ``fibres`` are measured axes, each as likely as the next.
    ``protocol`` is the table that the user runs today.
    """

    cones: tuple[Cone, ...]
    axial: float
    radial: float
    sigma: float
    b_value: float | None = None
    radial_split: float = 0.0
    fibres: Array | None = None
    protocol: Scheme | None = None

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

    @property
    def axis(self) -> Array:
        return self.cones[0].axis

    @property
    def eigenvalues(self) -> Array:
        half = self.radial_split / 2
        return np.array([self.radial + half, self.radial - half, self.axial])

    @property
    def fa(self) -> float:
        return float(fractional_anisotropy(self.eigenvalues))

    def rotated(self, rotation: Array) -> Self:
        cones = tuple(Cone(rotation @ cone.axis, cone.angle) for cone in self.cones)
        fibres = None if self.fibres is None else self.fibres @ rotation.T
        protocol = None if self.protocol is None else self.protocol.rotated(rotation)
        return replace(self, cones=cones, fibres=fibres, protocol=protocol)

    def widened(self, margin: float) -> Self:
        """Allow for movement: cones grow, and each measured fibre turns its own way."""
        cones = tuple(Cone(cone.axis, min(cone.angle + margin, 90.0)) for cone in self.cones)
        if self.fibres is None:
            return replace(self, cones=cones)
        turns = from_spherical(np.radians(margin), np.arange(len(self.fibres)) * GOLDEN_ANGLE)
        return replace(self, cones=cones, fibres=(turns[:, None] @ frame_of(self.fibres))[:, 0])

    def for_main_scan(self, settings: DesignSettings) -> Self:
        """A measured prior with the margin added and the main scan's averaging applied."""
        sigma = self.sigma / np.sqrt(settings.averages)
        return replace(self.widened(settings.cone_margin), sigma=float(sigma))

    def record(self) -> dict[str, Any]:
        """The keys of a ``_prior.json``."""
        extra = [{"AxisRAS": cone.axis, "ConeAngle": cone.angle} for cone in self.cones[1:]]
        optional = {
            "BValue": self.b_value,
            "RadialSplit": self.radial_split or None,
            "FurtherCones": extra or None,
            "Protocol": None if self.protocol is None else np.round(self.protocol.rows(), 6),
            "FibresRAS": None if self.fibres is None else np.round(self.fibres, 5),
        }
        return {
            "AxisRAS": self.axis,
            "ConeAngle": self.cones[0].angle,
            "AxialDiffusivity": self.axial,
            "RadialDiffusivity": self.radial,
            "Sigma": self.sigma,
            **{key: value for key, value in optional.items() if value is not None},
        }


def prior_from_record(record: dict[str, Any]) -> Prior:
    cones = [record, *record.get("FurtherCones", [])]
    fibres, protocol = None, None
    if "FibresRAS" in record:
        fibres = unit(record["FibresRAS"])
        usable = fibres.ndim == 2 and fibres.shape[1] == 3 and np.isfinite(fibres).all()
        require(usable and fibres.any(axis=1).all(), "FibresRAS must be rows of x, y, z")
    if "Protocol" in record:
        threshold = float(record.get("B0Threshold", B0_THRESHOLD))
        protocol = Scheme.from_rows(record["Protocol"], threshold)
    return Prior(
        cones=tuple(Cone(cone["AxisRAS"], float(cone["ConeAngle"])) for cone in cones),
        axial=float(record["AxialDiffusivity"]),
        radial=float(record["RadialDiffusivity"]),
        sigma=float(record["Sigma"]),
        b_value=float(record["BValue"]) if "BValue" in record else None,
        radial_split=float(record.get("RadialSplit", 0)),
        fibres=fibres,
        protocol=protocol,
    )


def read_prior(path: Path) -> Prior:
    record = read_record(path)
    try:
        return prior_from_record(record)
    except KeyError as error:
        raise BadData(f"{path}: the key {error} is missing; give a _prior.json") from None
    except DwiplanError as error:
        raise BadData(f"{path}: {error}") from None
    except (TypeError, ValueError) as error:
        raise BadData(f"{path}: a value is not a plain number ({error}); correct it") from None
