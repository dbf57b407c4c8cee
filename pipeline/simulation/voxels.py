"""A batch of simulated voxels: their fibres, their noise, and their signals under a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.geometry import GOLDEN_ANGLE, Array, frame_of, from_spherical
from ..gradients.scheme import Scheme, TableGradient
from ..models.prior import Cone
from .tissue import UNCHANGED, Step, Tissue

_NOISE_FREE_SNR = 300.0  # so high that even a Rician fit has no noise floor to allow for
_NOISE_FREE_VOXELS = 16


@dataclass(frozen=True, eq=False)
class NoisyTable:
    """A table with its noise level, relative to S0, at its own echo time.

    Its images hold magnitudes, unless they are ``real_valued``.
    """

    scheme: Scheme
    sigma: float
    real_valued: bool = False


def draw_frames(cones: tuple[Cone, ...], count: int, rng: np.random.Generator) -> Array:
    """Frames (count, 3, 3) whose last rows are fibres, spread evenly over the cones.

    The fibres follow a low-discrepancy sequence, so any stretch of them is even too.
    """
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
    """Real and imaginary noise of unit variance, as (2, volumes, voxels)."""
    return rng.standard_normal((2, volumes, count), dtype=np.float32)


class Magnitudes(NamedTuple):
    """Signals (volumes, columns) in units of the noise level.

    ``pull_back`` takes a cost's gradient by their logarithms. It returns the gradients by the table
    and by log σ.
    """

    values: Array
    pull_back: Callable[[Array], tuple[TableGradient, float]]


class Columns(NamedTuple):
    """The values of a batch, by the part that each voxel plays. Leading axes are kept."""

    unchanged: Array  # (..., voxels)
    changed: Array  # (..., steps, up and down, responding voxels)
    noise_free: Array  # (..., a few voxels)


class Batch:
    """Voxels that give a variance, a response to each step, and the value without noise.

    The first ``responding`` voxels are scanned again after each step up and down, with the same
    noise. That noise cancels in the difference, so a response needs few voxels.
    """

    def __init__(self, frames: Array, noise: Array, steps: Sequence[str], responding: int) -> None:
        self.frames, self.steps, self.responding = frames, tuple(steps), responding
        again, exact = 2 * len(steps), frames[:_NOISE_FREE_VOXELS]
        self.fibres = np.vstack([frames[:, 2], *[frames[:responding, 2]] * again, exact[:, 2]]).T
        silence = np.zeros((*noise.shape[:2], len(exact)), dtype=noise.dtype)
        self.noise = np.concatenate([noise, *[noise[..., :responding]] * again, silence], axis=2)

    def split(self, values: Array) -> Columns:
        """Views of values that have one entry for each column of the signals."""
        count, end = len(self.frames), values.shape[-1] - _NOISE_FREE_VOXELS
        shape = (*values.shape[:-1], len(self.steps), 2, self.responding)
        return Columns(
            values[..., :count], values[..., count:end].reshape(shape), values[..., end:]
        )

    def scan(self, tissue: Tissue, table: NoisyTable) -> Magnitudes:
        scheme, volumes = table.scheme, len(table.scheme)
        steps = [Step(name, sign) for name in self.steps for sign in (1, -1)] or [UNCHANGED]
        unchanged = tissue.signals(scheme, self.frames)
        changed = tissue.signals(scheme, self.frames[: self.responding], steps)
        clean = np.empty(self.noise[0, :volumes].shape, dtype=np.float32)
        parts, scale = self.split(clean), np.float32(1 / table.sigma)
        parts.unchanged[:] = scale * unchanged.values[:, 0]
        parts.changed[:] = scale * changed.values[:, : 2 * len(self.steps)].reshape(
            parts.changed.shape
        )
        parts.noise_free[:] = _NOISE_FREE_SNR * unchanged.values[:, 0, :_NOISE_FREE_VOXELS]
        real = clean + self.noise[0, :volumes]
        squares = real * real + self.noise[1, :volumes] ** 2 + np.float32(1e-12)
        values = np.sqrt(squares)
        if table.real_valued:  # near zero, the logarithm's slope is capped
            values, squares = real, np.where(real > 0, real * real + np.float32(0.1), np.inf)

        def pull_back(by_logs: Array) -> tuple[TableGradient, float]:
            by_clean = self.split(by_logs * (clean * real / squares))
            by_log_sigma = -float(by_clean.unchanged.sum() + by_clean.changed.sum())
            by_clean.unchanged[:, :_NOISE_FREE_VOXELS] += by_clean.noise_free
            by_table = unchanged.pull_back(by_clean.unchanged[:, None])
            if self.steps:
                by_table += changed.pull_back(by_clean.changed.reshape(changed.values.shape))
            return by_table, by_log_sigma

        return Magnitudes(values, pull_back)
