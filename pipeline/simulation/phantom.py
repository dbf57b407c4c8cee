"""A simulated neck: a curved cord with grey and white matter, in fluid, with known truth.

Moved volumes are evaluated from the geometry itself, so no interpolation of ours is in them.
"""

from typing import NamedTuple

import numpy as np

from ..core.geometry import (
    Z_AXIS,
    Array,
    angle_between,
    frame_of,
    image_axes,
    mean_axis,
    spiral_cap,
    transform_points,
    unit,
)
from ..core.records import Stored, Vector
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme
from ..models.noise import add_rician_noise
from ..models.prior import Cone
from ..models.tensor import axisymmetric_elements, tensor_signal
from ..models.white_matter import WhiteMatter
from .matching import fitted_diffusivities
from .phantom_settings import PhantomSettings

S0 = 1000.0
# Proton density relative to white matter, axial and radial diffusivity.
TISSUES = {
    "white": (1.0, 1.7e-3, 0.3e-3),
    "grey": (1.05, 1.3e-3, 0.6e-3),
    "fluid": (1.6, 3.0e-3, 3.0e-3),
    "fat": (0.9, 0.1e-3, 0.1e-3),
}
# It has more axons than a design assumes, so a scan of it can prove a prediction wrong.
WHITE_MATTER = WhiteMatter(axon_share=0.65, in_axons=2.1e-3, across=0.7e-3, concentration=25)
_CORD, _CANAL = (7.0, 4.6), (10.5, 8.0)  # semi-axes, mm
_EDGE = 0.12  # voxels; about the blur of averaging over a voxel


class Truth(Stored, frozen=True, kw_only=True):
    """The true values of the phantom's white matter."""

    axis_ras: Vector
    cone_angle: float
    axial_diffusivity: float
    radial_diffusivity: float
    sigma: float
    s0: float
    axon_share: float | None = None


class CordFrame(NamedTuple):
    """Millimetres to the left of the cord's centre, in front of it, and along the slab."""

    across: Array
    forward: Array
    along: Array
    fibres: Array


class Phantom(PhantomSettings):
    """The anatomy that these settings describe, and its scans."""

    @property
    def affine(self) -> Array:
        """From voxels to the world: stored LAS, as dcm2niix does, and centred on the origin."""
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_euler("xy", [-self.tilt, self.tilt / 3], degrees=True).as_matrix()
        affine = np.eye(4)
        affine[:3, :3] = turn * self.voxel_size * [-1, 1, 1]
        affine[:3, 3] = -affine[:3, :3] @ (np.array(self.shape) - 1) / 2
        return affine

    def _points(self) -> Array:
        return transform_points(self.affine, np.moveaxis(np.indices(self.shape), 0, -1))

    def cord_frame(self, points: Array) -> CordFrame:
        """Where world points lie relative to the cord, which leans and bends."""
        axes = image_axes(self.affine)
        x, y, z = np.moveaxis(points @ axes, -1, 0)
        length = self.shape[2] * self.voxel_size[2]
        curvature, lean = np.radians(self.bend) / length, 0.06
        tangents = np.stack([np.full_like(z, lean), curvature * z, np.ones_like(z)], axis=-1)
        return CordFrame(
            across=x - lean * z,
            forward=y - curvature * (z**2 - length**2 / 12) / 2,
            along=z,
            fibres=unit(tangents) @ axes.T,
        )

    def ellipse(self, across: Array, forward: Array, semi_axes: tuple[float, float]) -> Array:
        """Each voxel's share of an ellipse, from its place in mm relative to the centre."""
        u = across / semi_axes[0]
        v = forward / semi_axes[1]
        radius = np.hypot(u, v) + 1e-9
        depth = (1 - radius) * radius / (np.hypot(u / semi_axes[0], v / semi_axes[1]) + 1e-9)
        return np.asarray(0.5 + 0.5 * np.tanh(depth / (2 * _EDGE * self.voxel_size[0])))

    def anatomy(self, points: Array) -> tuple[dict[str, Array], Array]:
        """Tissue fractions and the fibre direction at world points."""
        across, forward, _, fibres = self.cord_frame(points)
        side = np.abs(across)
        cord = self.ellipse(side, forward, _CORD)
        horns = self.ellipse(side - 1.7, forward, (1.0, 2.4))
        grey = np.maximum(horns, self.ellipse(side, forward, (1.8, 0.6)))
        fat = self.ellipse(side - 15.5, forward + 10, (2.5, 2.5)) * self.fat * (across > 0)
        return {
            "white": cord - cord * grey,
            "grey": cord * grey,
            "fluid": self.ellipse(side, forward, _CANAL) - cord,
            "fat": fat,
        }, fibres

    def cord_mask(self) -> Array:
        fractions = self.anatomy(self._points())[0]
        cord = fractions["white"] + fractions["grey"] + fractions.get("lesion", 0)
        return np.asarray(cord > 0.5)

    def truth(self, b_value: float = 1000.0) -> Truth:
        """The diffusivities of white matter are those that a tensor fit gives at this b."""
        _, axial, radial = TISSUES["white"]
        if self.tissue == "white-matter":
            protocol = spread_references(spiral_cap(30), b_value, 5)
            axial, radial = fitted_diffusivities(
                WHITE_MATTER, protocol, (Cone(Z_AXIS, 90),)
            ).tolist()
        fractions, fibres = self.anatomy(self._points())
        white = fibres[fractions["white"] > 0.5]
        return Truth(
            axis_ras=tuple(mean_axis(white)),
            cone_angle=float(np.percentile(angle_between(white, mean_axis(white)), 80)),
            axial_diffusivity=axial,
            radial_diffusivity=radial,
            sigma=1 / self.snr,
            s0=S0,
            axon_share=WHITE_MATTER.axon_share if self.tissue == "white-matter" else None,
        )

    def movements(
        self, scheme: Scheme, rng: np.random.Generator, between_runs: bool
    ) -> tuple[Array, Array]:
        """World maps from rest to each slice (volumes, slices, 4, 4), and the rotations."""
        axes, slices = image_axes(self.affine), self.shape[2]
        place = rng.normal(0, 2 * self.motion, 2) * between_runs
        turn = np.radians(rng.normal(0, 2 * self.motion)) * between_runs
        local = np.tile(np.eye(4), (len(scheme), slices, 1, 1))
        angles = turn + np.radians(rng.normal(0, self.motion, len(scheme)))
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        local[..., 0, 0], local[..., 0, 1], local[..., 1, 0], local[..., 1, 1] = cos, -sin, sin, cos
        rotations = axes @ local[:, 0, :3, :3] @ axes.T
        local[..., :2, 3] = place + rng.normal(0, self.motion, (len(scheme), 1, 2))
        local[..., :2, 3] += rng.normal(0, self.motion / 5, (len(scheme), slices, 2))
        # Eddy currents shear, stretch and shift along the phase axis, in step with the gradient.
        gradient = scheme.directions @ axes * np.sqrt(scheme.bvals / 1000)[:, None]
        eddy = np.tile(np.eye(4), (len(scheme), 1, 1, 1))
        eddy[:, 0, 1] += self.eddy * np.column_stack([gradient, 25 * gradient[:, 2]])
        to_world = np.eye(4)
        to_world[:3, :3] = axes
        return to_world @ eddy @ local @ to_world.T, rotations

    def _signal(self, name: str, fibres: Array, row: Scheme) -> Array:
        """One tissue's signal in one volume, relative to white matter's at b=0."""
        density, axial, radial = TISSUES[name]
        if (name, self.tissue) == ("white", "white-matter"):
            signals = WHITE_MATTER.signals(row, frame_of(fibres.reshape(-1, 3))).values
            return density * signals.reshape(self.shape)
        return density * tensor_signal(axisymmetric_elements(axial, radial, fibres), row)[..., 0]

    def scan(
        self, scheme: Scheme, rng: np.random.Generator, between_runs: bool = False
    ) -> tuple[Array, Array]:
        """Scan the phantom. Returns magnitudes (x, y, slices, volumes) and the true movements."""
        matrices, rotations = self.movements(scheme, rng, between_runs)
        points = self._points()
        data = np.zeros((*self.shape, len(scheme)), dtype=np.float32)
        met = scheme.rotated(rotations.mT)  # the gradients, as the turned tissue meets them
        for volume in range(len(scheme)):
            fractions, fibres = self.anatomy(
                transform_points(np.linalg.inv(matrices[volume]), points)
            )
            signal = np.zeros(self.shape)
            for name, fraction in fractions.items():
                signal += fraction * self._signal(name, fibres, met[[volume]])
            if self.shot_noise:
                signal *= 1 + rng.normal(0, self.shot_noise, self.shape[2])
            data[..., volume] = add_rician_noise(S0 * signal, S0 / self.snr, rng)
        return data, matrices
