"""A batch of simulated voxels: their fibres, their noise, and their signals under a table."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..core.geometry import GOLDEN_ANGLE, Array, frame_of, from_spherical
from ..core.missing import finite_mean
from ..fitting.analysis import Analysis, SharesAxis, SlabMeans
from ..fitting.tensor_analysis import log_signals
from ..gradients.scheme import Scheme, TableGradient
from ..models.prior import Cone
from ..models.signals import UNCHANGED, Step
from .tissue import Cohort, Tissue

A = TypeVar("A", bound=Analysis)
_NOISE_FREE_SNR = 300.0  # so high that even a Rician fit has no noise floor to allow for
_NOISE_FREE_VOXELS = 16
_IN_SLICE = 50  # voxels that share an axis, as in a cord
# Of a cone's half-angle, the parts within a slice and between slices. They add as squares, and
# follow spine-generic's cords: 10° within a slice, whose axis scatters by 4° each way.
_WITHIN_SLICE, _BETWEEN_SLICES = 0.78, 0.625


@dataclass(frozen=True, eq=False)
class NoisyTable:
    """A table with its noise level, relative to S0, at its own echo time.

    Its images hold magnitudes, unless they are ``real_valued``. The protocol that ``is_reference``
    is fitted as the study fits it today. ``pace`` is the relative time that one volume takes.
    """

    scheme: Scheme
    sigma: float
    real_valued: bool = False
    is_reference: bool = False
    pace: float = 1.0


def _spread(axes: Array, angles: Array, rng: np.random.Generator) -> Array:
    """A direction in each of these cones, from a low-discrepancy sequence."""
    index = np.arange(len(axes)) + rng.integers(2**20)
    height = 1 - (index * np.sqrt(2) % 1) * (1 - np.cos(np.radians(angles)))
    local = from_spherical(np.arccos(height), index * GOLDEN_ANGLE)
    return (local[:, None] @ frame_of(axes))[:, 0]


def draw_frames(
    cones: tuple[Cone, ...], count: int, rng: np.random.Generator, slices: int = 0
) -> Array:
    """Frames (count, 3, 3) whose last rows are fibres, spread evenly over the cones.

    Cones take the voxels in turn, so that any stretch of them is even too. So do ``slices``, each
    with an axis of its own.
    """
    owners = np.arange(slices or count) % len(cones)
    axes = np.array([cone.axis for cone in cones])[owners]
    angles = np.array([cone.angle for cone in cones])[owners]
    if slices:
        in_slice = np.arange(count) % slices
        axes = _spread(axes, _BETWEEN_SLICES * angles, rng)[in_slice]
        angles = _WITHIN_SLICE * angles[in_slice]
    frames = frame_of(_spread(axes, angles, rng))
    roll = rng.uniform(0, np.pi, (count, 1))
    frames[:, 0] = np.cos(roll) * frames[:, 0] + np.sin(roll) * frames[:, 1]
    frames[:, 1] = np.cross(frames[:, 2], frames[:, 0])
    return frames


@dataclass(frozen=True, eq=False)
class Tract:
    """A tissue, with fibres spread evenly over these cones. A cohort has a cone for each person."""

    tissue: Tissue
    cones: tuple[Cone, ...]

    @property
    def people(self) -> int:
        return len(self.tissue.people) if isinstance(self.tissue, Cohort) else 1

    def slices(self, voxels: int, analysis: Analysis) -> int:
        """How many slices these voxels form; 0 if the analysis takes no axis from them."""
        each_cone = max(round(voxels / _IN_SLICE / len(self.cones)), 1)
        return each_cone * len(self.cones) if isinstance(analysis, SharesAxis) else 0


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

    def __init__(
        self,
        frames: Array,
        noise: Array,
        steps: Sequence[str],
        responding: int,
        people: int = 1,
        slices: int = 0,
    ) -> None:
        self.frames = frames
        self.steps = tuple(steps)
        self.people = people
        self.slices = slices
        # Every person has an equal share of each part.
        self.responding = people * math.ceil(responding / people)
        self.exact = people * math.ceil(_NOISE_FREE_VOXELS / people)
        again = [np.arange(self.responding)] * (2 * len(steps))
        self.voxel_of = np.concatenate([np.arange(len(frames)), *again, np.arange(self.exact)])
        self.noise = noise.take(self.voxel_of, axis=2)
        self.noise[..., -self.exact :] = 0

    @property
    def fibres(self) -> Array:
        """The true ones (3, columns)."""
        return np.asarray(self.frames[self.voxel_of, 2].T)

    def split(self, values: Array) -> Columns:
        """Views of values that have one entry for each column of the signals."""
        count = len(self.frames)
        end = values.shape[-1] - self.exact
        shape = (*values.shape[:-1], len(self.steps), 2, self.responding)
        return Columns(
            values[..., :count], values[..., count:end].reshape(shape), values[..., end:]
        )

    def deviations(self, unchanged: Array) -> Array:
        """Values (..., voxels) less their own person's mean. NaN stays."""
        deviations = unchanged.astype(float)
        for person in range(self.people):
            own = deviations[..., person :: self.people]
            own -= finite_mean(own)[..., None]
        return deviations

    def set_up(self, analysis: A, signals: Array, scheme: Scheme) -> tuple[A, Array]:
        """The fit for these signals, and its ``fibres``: the true ones, or estimates."""
        if not isinstance(analysis, SharesAxis):
            return analysis, self.fibres
        whole = len(self.frames) // self.slices * self.slices
        slices = signals[:, :whole].reshape(len(signals), -1, self.slices)
        means = SlabMeans((slices**2).mean(axis=1).T, log_signals(slices).mean(axis=1).T)
        fit, axes = analysis.pooled(means, scheme)
        return fit, axes[self.voxel_of % self.slices].T

    def scan(self, tissue: Tissue, table: NoisyTable) -> Magnitudes:
        scheme, volumes = table.scheme, len(table.scheme)
        steps = [Step(name, sign) for name in self.steps for sign in (1, -1)] or [UNCHANGED]
        unchanged = tissue.signals(scheme, self.frames)
        changed = tissue.signals(scheme, self.frames[: self.responding], steps)
        clean = np.empty(self.noise[0, :volumes].shape, dtype=np.float32)
        parts = self.split(clean)
        scale = np.float32(1 / table.sigma)
        parts.unchanged[:] = scale * unchanged.values[:, 0]
        parts.changed[:] = scale * changed.values[:, : 2 * len(self.steps)].reshape(
            parts.changed.shape
        )
        parts.noise_free[:] = _NOISE_FREE_SNR * unchanged.values[:, 0, : self.exact]
        real = clean + self.noise[0, :volumes]
        squares = real * real + self.noise[1, :volumes] ** 2 + np.float32(1e-12)
        values = np.sqrt(squares)
        if table.real_valued:  # near zero, the logarithm's slope is capped
            values = real
            squares = np.where(real > 0, real * real + np.float32(0.1), np.inf)

        def pull_back(by_logs: Array) -> tuple[TableGradient, float]:
            by_clean = self.split(by_logs * (clean * real / squares))
            by_log_sigma = -float(by_clean.unchanged.sum() + by_clean.changed.sum())
            by_clean.unchanged[:, : self.exact] += by_clean.noise_free
            by_table = unchanged.pull_back(by_clean.unchanged[:, None])
            if self.steps:
                by_table += changed.pull_back(by_clean.changed.reshape(changed.values.shape))
            return by_table, by_log_sigma

        return Magnitudes(values, pull_back)
