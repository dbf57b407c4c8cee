"""Simulated voxels: their fibres, their signals and their noise. Samples lie on the last axis."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.geometry import GOLDEN_ANGLE, Array, frame_of, from_spherical
from ..models.base import fractional_anisotropy
from ..models.prior import Cone, Prior
from ..models.tensor import COLUMNS, ROWS

# The changes whose detection is timed, as relative steps of axial and radial diffusivity.
CHANGES = {"radial": (0.0, 0.2), "axial": (0.1, 0.0), "both": (0.1, 0.1)}
CHANGE_FOR = ("radial", "both", "axial", "radial")  # FA, MD, axial, radial


@dataclass(frozen=True)
class Tissue:
    """Diffusivities in mm²/s, as they show at low b.

    ``sticks`` is the share of the water that cannot move across the fibre; the rest moves faster.
    """

    axial: float
    radial: float
    split: float = 0.0
    sticks: float = 0.0

    @classmethod
    def of(cls, prior: Prior) -> Self:
        return cls(prior.axial, prior.radial, prior.radial_split)

    def changed(self, axial: float, radial: float) -> Self:
        across = {"radial": self.radial * (1 + radial), "split": self.split * (1 + radial)}
        return replace(self, axial=self.axial * (1 + axial), **across)

    @property
    def eigenvalues(self) -> Array:
        """In 1e-3 mm²/s, the axial one last."""
        half = self.split / 2
        return np.asarray(1e3 * np.array([self.radial + half, self.radial - half, self.axial]))

    @property
    def truth(self) -> Array:
        """FA, MD, axial and radial, as fits report them."""
        values = self.eigenvalues
        return np.array(
            [fractional_anisotropy(values), values.mean(), values[2], values[:2].mean()]
        )

    def tensors(self, frames: Array, across: float = 1.0) -> Array:
        """(6, samples), for frames (samples, 3, 3) whose last row is the fibre."""
        eigenvalues = self.eigenvalues * [across, across, 1]
        return np.asarray((eigenvalues @ (frames[..., ROWS] * frames[..., COLUMNS])).T)

    def signals(self, design: Array, frames: Array) -> Array:
        """Relative to S0, as (volumes, samples)."""

        def decay(across: float) -> Array:
            tensors = self.tensors(frames, across).astype(np.float32)
            return np.asarray(np.exp(design[:, 1:].astype(np.float32) @ tensors))

        if not self.sticks:
            return decay(1.0)
        return self.sticks * decay(0.0) + (1 - self.sticks) * decay(1 / (1 - self.sticks))


def draw_frames(cones: tuple[Cone, ...], count: int, rng: np.random.Generator) -> Array:
    """Fibres spread evenly over the cones, in an order whose every start is even too."""
    index = np.arange(count) + rng.integers(2**20)
    owners = index % len(cones)
    depths = 1 - np.cos(np.radians([cone.angle for cone in cones]))
    height = 1 - (index * np.sqrt(2) % 1) * depths[owners]
    local = from_spherical(np.arccos(height), index * GOLDEN_ANGLE)
    frames = frame_of((local[:, None] @ frame_of([cone.axis for cone in cones])[owners])[:, 0])
    roll = rng.uniform(0, np.pi, (count, 1))
    frames[:, 0] = np.cos(roll) * frames[:, 0] + np.sin(roll) * frames[:, 1]
    frames[:, 1] = np.cross(frames[:, 2], frames[:, 0])
    return frames


def draw_noise(volumes: int, count: int, rng: np.random.Generator) -> Array:
    """Real and imaginary parts of unit variance: (2, volumes, samples)."""
    return rng.standard_normal((2, volumes, count), dtype=np.float32)


def magnitudes(signals: Array, noise: Array) -> Array:
    """Signals are in units of the noise level."""
    real = signals + noise[0]
    return np.asarray(np.sqrt(real * real + noise[1] * noise[1]))
