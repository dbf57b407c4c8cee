"""The flags that only ``dwiplan-scheme`` has."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...pipeline.core.declarations import setting
from ...pipeline.core.settings import ANATOMIES, ESTIMATORS
from .parsing import b_value, count

_RAS: dict[str, Any] = {"nargs": 3, "metavar": ("R", "A", "S")}


# fmt: off
@dataclass(frozen=True)
class TissueFlags:
    anatomy: str | None = setting(
        None, "what the tissue is; it sets T2 and the changes to look for", choices=ANATOMIES,
        usually="the prior's, else white matter")
    axial_diffusivity: float = setting(1.7e-3, "along the fibres", unit="mm²/s")
    radial_diffusivity: float = setting(0.3e-3, "across them", unit="mm²/s")
    axon_share: float | None = setting(
        None, "of white matter's water, if you know it", usually="the prior's, else 0.55")
    radial_split: float = setting(
        0.0, "--model dti's second minus third eigenvalue", unit="mm²/s")
    cylinder_radius: float | None = setting(
        None, "replaces the radial diffusivity of --model quaq", unit="µm")
    axis: tuple[float, ...] = setting(
        (0, 0, 1), "in world RAS; repeat it for several cones", action="append", **_RAS)
    cone_angle: float = setting(
        20.0, "the half-angle of all cones or of each (90 is a uniform prior)", unit="degrees",
        action="append")
    sigma: float = setting(0.1, "noise level relative to S0")
    sigma_b: float | None = setting(
        None, "the b-value at whose echo time σ holds", unit="s/mm²",
        usually="the table's, or 1000 if b is free")


@dataclass(frozen=True)
class PriorFlags(TissueFlags):
    prior: tuple[Path, ...] = setting(
        (), "a _prior.json, or one for each tract; the flags above override its values",
        action="extend")


@dataclass(frozen=True)
class Results:
    report: Path | None = setting(None, "write an HTML report with figures")
    json: Path | None = setting(None, "write every number")


@dataclass(frozen=True)
class Simulation:
    simulate: int = setting(
        0, "also fit this many simulated signals for each tissue", usually="none", type=count,
        metavar="TRIALS")
    estimator: str = setting("ml", "for those fits", choices=ESTIMATORS)


@dataclass(frozen=True)
class Uniform:
    kind: str = setting("energy", "of the table", choices=("energy", "icosahedral", "band"))
    directions: int | None = setting(None, "weighted volumes", usually="30; icosahedral, 6")
    b0_volumes: int = setting(5, "b=0 volumes", metavar="M")
    b_value: float = setting(1000.0, "of the table", unit="s/mm²")
    axis: tuple[float, ...] = setting((0, 0, 1), "the table's z is turned onto this", **_RAS)
    elevation: float = setting(
        30.0, "the angle between a band's middle and the plane across the axis", unit="degrees")
    band_width: float = setting(10.0, "of that band", unit="degrees")
    subsets: tuple[int, ...] = setting(
        (), "design the table together with subsets of these sizes, written beside it", metavar="K")
    subset_weight: float = setting(1.0, "of the subsets' energies against the table's")
    seed: int = setting(0, "the same seed gives the same table", flag="--random-seed")


@dataclass(frozen=True)
class SweptValues:
    b_values: tuple[float, ...] = setting(
        (), "values of --b-value", usually="if nothing is swept, 500 to 2500 in steps of 500",
        type=b_value, metavar="B")
    direction_counts: tuple[int, ...] = setting((), "values of --directions")
    cone_angles: tuple[float, ...] = setting((), "values of --cone-angle", metavar="DEG")
    output: Path | None = setting(None, "write the rows as TSV", flag="-o --output")
# fmt: on
