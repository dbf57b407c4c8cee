"""The people of a simulated study: controls and patients, at several sites."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.geometry import Z_AXIS, Array, frame_of, spiral_cap
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme
from ..models.prior import Cone
from ..models.tensor import axisymmetric_elements, tensor_signal
from ..models.white_matter import WhiteMatter
from .matching import fitted_diffusivities
from .phantom import TISSUES, Phantom

# Relative standard deviations of radial diffusivity, between people and between one person's
# visits, and its step from site to site.
_BETWEEN_PEOPLE, _BETWEEN_VISITS, _BETWEEN_SITES = 0.18, 0.1, 0.08
_PATIENTS_RADIAL = 1.2  # in normal-appearing white matter, over the controls'
_LESION = WhiteMatter(axon_share=0.25, in_axons=2.2e-3, along=1.9e-3, across=1.1e-3)
_LESION_TENSOR = 1.6e-3, 0.75e-3
_LESION_BRIGHTNESS = 1.15
# The centres and semi-axes of lesions in the lateral and the dorsal columns, in mm.
_LESION_SITES = ((-4.7, 0.0, 1.9, 2.4), (4.7, 0.0, 1.9, 2.4), (0.0, -3.0, 2.6, 1.5))
_STILL_VOLUMES = 4  # masks are drawn on the first volumes
_LEVELS = (5, 4, 3, 2)  # from the lowest slice up


class Lesion(NamedTuple):
    """An ellipse in the cord's cross-section, in mm, through the slices from first to last."""

    across: float
    forward: float
    width: float
    depth: float
    first: int
    last: int


@dataclass(frozen=True, kw_only=True)
class Person(Phantom):
    """One person at one visit. ``radial_scale`` multiplies white matter's radial diffusivity."""

    site: int = 0
    radial_scale: float = 1.0
    lesions: tuple[Lesion, ...] = ()

    def anatomy(self, points: Array) -> tuple[dict[str, Array], Array]:
        fractions, fibres = super().anatomy(points)
        frame = self.cord_frame(points)
        slices = np.rint(frame.along / self.voxel_size[2] + (self.shape[2] - 1) / 2)
        share = np.zeros_like(slices)
        for each in self.lesions:
            offsets = frame.across - each.across, frame.forward - each.forward
            inside = self.ellipse(*offsets, (each.width, each.depth))
            share = np.maximum(
                share, np.where((slices >= each.first) & (slices <= each.last), inside, 0)
            )
        white = fractions["white"]
        return fractions | {"white": white * (1 - share), "lesion": white * share}, fibres

    def _model(self, name: str) -> WhiteMatter:
        """A higher radial diffusivity comes from fewer axons, and freer water between them."""
        if name == "lesion":
            return _LESION
        usual = WhiteMatter()
        step = float(np.log(self.radial_scale))
        return replace(
            usual,
            axon_share=usual.axon_share - 0.35 * step,
            across=usual.across * self.radial_scale,
        )

    def diffusivities(self, name: str) -> tuple[float, float]:
        """The true axial and radial diffusivity of "white" or "lesion", in mm²/s.

        White matter is no tensor, so its values are those that a uniform table would give.
        """
        if self.tissue == "white-matter":
            protocol = spread_references(spiral_cap(30), self.b_value, 5)
            axial, radial = fitted_diffusivities(self._model(name), protocol, (Cone(Z_AXIS, 90),))
            return float(axial), float(radial)
        _, axial, radial = TISSUES["white"]
        return _LESION_TENSOR if name == "lesion" else (axial, radial * self.radial_scale)

    def _signal(self, name: str, fibres: Array, row: Scheme) -> Array:
        if name not in ("white", "lesion"):
            return super()._signal(name, fibres, row)
        density = _LESION_BRIGHTNESS if name == "lesion" else 1.0
        if self.tissue == "white-matter":
            signals = self._model(name).signals(row, frame_of(fibres.reshape(-1, 3))).values
            return density * signals.reshape(self.shape)
        elements = axisymmetric_elements(*self.diffusivities(name), fibres)
        return density * tensor_signal(elements, row)[..., 0]

    def movements(
        self, scheme: Scheme, rng: np.random.Generator, between_runs: bool
    ) -> tuple[Array, Array]:
        """A visit begins at rest, where its masks lie."""
        matrices, rotations = super().movements(scheme, rng, between_runs)
        if not between_runs:
            still = Phantom.movements(replace(self, motion=0), scheme, rng, False)
            for moving, resting in zip((matrices, rotations), still, strict=True):
                moving[:_STILL_VOLUMES] = resting[:_STILL_VOLUMES]
        return matrices, rotations

    def fractions(self) -> dict[str, Array]:
        """Each tissue's share of each voxel, at rest."""
        return self.anatomy(self._points())[0]

    def tracts(self) -> dict[str, Array]:
        """An atlas: each region's share of each voxel. The last one is the grey matter."""
        fractions, frame = self.fractions(), self.cord_frame(self._points())
        white = fractions["white"] + fractions["lesion"]
        is_lateral = np.abs(frame.across) > 2.7
        return {
            "left lateral column": white * (is_lateral & (frame.across > 0)),
            "right lateral column": white * (is_lateral & (frame.across < 0)),
            "dorsal columns": white * (~is_lateral & (frame.forward < 0)),
            "ventral columns": white * (~is_lateral & (frame.forward >= 0)),
            "grey matter": fractions["grey"],
        }

    def levels(self) -> Array:
        """The cord's vertebral levels, numbered as by Spinal Cord Toolbox."""
        slices = self.shape[2]
        by_slice = np.take(_LEVELS, np.arange(slices) * len(_LEVELS) // slices)
        return np.asarray(self.cord_mask() * by_slice)


def _lesions(slices: int, rng: np.random.Generator) -> tuple[Lesion, ...]:
    """Two lesions in different columns, each through about a quarter of the slices."""
    found = []
    for place in rng.permutation(len(_LESION_SITES))[:2]:
        length = max(slices // 4, 2) + int(rng.integers(2))
        first = int(rng.integers(max(slices - length, 0) + 1))
        found.append(Lesion(*_LESION_SITES[place], first, first + length - 1))
    return tuple(found)


def person_at(study: Phantom, subject: int, visit: int) -> Person:
    """One subject at one visit, both counted from 1. The last subjects are the patients."""
    own = np.random.default_rng([study.seed, subject])
    today = np.random.default_rng([study.seed, subject, visit, 1])
    site = (subject - 1) % study.sites
    is_patient = subject > study.subjects - study.patients
    scale = own.normal(0, _BETWEEN_PEOPLE) + today.normal(0, _BETWEEN_VISITS)
    scale += _BETWEEN_SITES * (site % 3)
    person = Person(
        **asdict(study),
        site=site,
        radial_scale=float(np.exp(scale)) * (_PATIENTS_RADIAL if is_patient else 1),
        lesions=_lesions(study.shape[2], own) if is_patient else (),
    )
    person = replace(
        person, snr=max(study.snr * 0.9 ** (site % 3), 1), tilt=study.tilt + today.normal(0, 2)
    )
    if visit == 1 and subject > study.subjects - study.ruined:
        return replace(person, motion=1.5, shot_noise=0.3)
    return person
