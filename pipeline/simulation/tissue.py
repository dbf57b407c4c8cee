"""What every simulated tissue provides; a Gaussian tensor; and tissues made from others."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Protocol

import numpy as np

from ..core.geometry import Array, unit
from ..core.quantities import DIFFUSIVITY, SCALED
from ..gradients.scheme import Scheme, TableGradient
from ..models.signal_model import SignalModel
from ..models.signals import UNCHANGED, Signals, Step
from ..models.tensor import frame_products, weighting, weighting_gradient


class Tissue(Protocol):
    """Gives voxels' signals under any table, as it is and after a change."""

    @property
    def changes(self) -> tuple[str, ...]:
        """The kinds of change that this tissue can undergo."""

    def signals(
        self, scheme: Scheme, frames: Array, steps: Sequence[Step] = (UNCHANGED,)
    ) -> Signals:
        """Signals after each step, of voxels whose ``frames`` (voxels, 3, 3) end with the fibre."""


# Relative steps of the two radial eigenvalues and the axial one.
_TENSOR_STEPS = {
    "": (0.0, 0.0, 0.0),
    "radial": (0.2, 0.2, 0.0),
    "axial": (0.0, 0.0, 0.1),
    "both": (0.1, 0.1, 0.1),
}


@dataclass(frozen=True)
class TensorTissue:
    """Gaussian diffusion, in mm²/s. ``split`` is the difference of the two radial eigenvalues."""

    axial: float
    radial: float
    split: float = 0.0
    changes: ClassVar[tuple[str, ...]] = (DIFFUSIVITY,)

    def signals(
        self, scheme: Scheme, frames: Array, steps: Sequence[Step] = (UNCHANGED,)
    ) -> Signals:
        own = self.radial + self.split / 2, self.radial - self.split / 2, self.axial
        factors = 1 + np.array([np.multiply(_TENSOR_STEPS[s.name], s.sign) for s in steps])
        products = frame_products(frames.swapaxes(0, 1).astype(np.float32)).reshape(3, -1)
        elements = ((factors * own).astype(np.float32) @ products).reshape(-1, 6)
        rows = weighting(scheme.bvals, scheme.directions).astype(np.float32)

        def pull_back(by_logs: Array) -> TableGradient:
            by_rows = by_logs.reshape(len(scheme), -1) @ elements
            return weighting_gradient(scheme.bvals, scheme.directions, by_rows)

        return Signals(np.exp(rows @ elements.T).reshape(len(scheme), len(steps), -1), pull_back)


def _no_derivatives(by_logs: Array) -> TableGradient:
    raise NotImplementedError


@dataclass(frozen=True)
class UsersTissue:
    """A ``SignalModel`` as a tissue. It has no derivatives."""

    model: SignalModel

    @property
    def changes(self) -> tuple[str, ...]:
        return tuple(self.model.changes)

    def signals(
        self, scheme: Scheme, frames: Array, steps: Sequence[Step] = (UNCHANGED,)
    ) -> Signals:
        def after(step: Step) -> Array:
            name = DIFFUSIVITY if step.name in SCALED else step.name
            moves = {k: step.sign * size for k, size in self.model.changes.get(name, {}).items()}
            return self.model.signals(scheme, frames[:, 2], **moves).T

        values = np.stack(list(map(after, steps)), axis=1).astype(np.float32)
        return Signals(values, _no_derivatives)


@dataclass(frozen=True)
class UnequalRadial:
    """A tissue whose radial diffusivity is higher towards one side, by ``split`` in mm²/s.

    Collateral fibres do this to a real cord. Unlike the split of a ``TensorTissue``, which each
    voxel turns its own way, it has one direction throughout a tract, and so does not average out.
    """

    tissue: Tissue
    split: float
    towards: tuple[float, ...]

    @property
    def changes(self) -> tuple[str, ...]:
        return self.tissue.changes

    def signals(
        self, scheme: Scheme, frames: Array, steps: Sequence[Step] = (UNCHANGED,)
    ) -> Signals:
        slow = unit(np.cross(frames[:, 2], self.towards))
        fast = np.cross(slow, frames[:, 2])
        excess = (scheme.directions @ fast.T) ** 2 - (scheme.directions @ slow.T) ** 2
        factors = np.exp(-scheme.bvals[:, None] * self.split / 2 * excess).astype(np.float32)
        values = self.tissue.signals(scheme, frames, steps).values
        return Signals(values * factors[:, None], _no_derivatives)


@dataclass(frozen=True)
class Cohort:
    """Several people's tissues, which take the voxels in turn.

    Their signals are multiplied by ``scales``, so that one noise level serves all.
    """

    people: tuple[Tissue, ...]
    scales: tuple[float, ...]

    @property
    def changes(self) -> tuple[str, ...]:
        return self.people[0].changes

    def signals(
        self, scheme: Scheme, frames: Array, steps: Sequence[Step] = (UNCHANGED,)
    ) -> Signals:
        count = len(self.people)
        parts = [own.signals(scheme, frames[k::count], steps) for k, own in enumerate(self.people)]
        values = np.empty((len(scheme), len(steps), len(frames)), dtype=np.float32)
        for k, part in enumerate(parts):
            values[..., k::count] = self.scales[k] * part.values

        def pull_back(by_logs: Array) -> TableGradient:
            own = (part.pull_back(by_logs[..., k::count].copy()) for k, part in enumerate(parts))
            return reduce(operator.add, own)

        return Signals(values, pull_back)
