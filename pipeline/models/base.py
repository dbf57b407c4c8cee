"""What every signal model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.geometry import Array


@dataclass(frozen=True, eq=False)
class Tissues:
    """Cases to plan for: frames (cases, 3, 3) with the fibre as last row, and eigenvalues.

    Eigenvalues are in mm²/s, in the order of the frame's rows, so the axial one is last.
    """

    frames: Array
    eigenvalues: Array

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, cases: Array | slice) -> "Tissues":
        return Tissues(self.frames[cases], self.eigenvalues[cases])

    @property
    def axial(self) -> Array:
        return self.eigenvalues[:, 2]

    @property
    def radial(self) -> Array:
        return np.asarray(self.eigenvalues[:, :2].mean(axis=1))


class Response(NamedTuple):
    """log(S/S0) as (cases, volumes), and its Jacobian as (cases, volumes, parameters).

    ``pull_back`` turns a cost's gradients by those two into its gradient by the directions.
    """

    log_signal: Array
    jacobian: Array
    pull_back: Callable[[Array, Array], Array]


class Model(ABC):
    """A model at given tissues. ``diffusion_time`` (ms) matters only to restricted diffusion."""

    def __init__(self, tissues: Tissues, diffusion_time: float = 40.0) -> None:
        self.tissues = tissues
        self.diffusion_time = diffusion_time

    @abstractmethod
    def respond(self, bvals: Array, directions: Array) -> Response: ...

    @abstractmethod
    def derivatives(self) -> dict[str, Array]:
        """Derivatives (cases, parameters, k) of each target by the parameters.

        The key ``error`` is ``all`` in units that can be summed, for the trace criteria.
        """


def fractional_anisotropy(eigenvalues: Array) -> Array:
    """The standard FA. It passes 1 when noise makes an eigenvalue negative enough."""
    deviation = eigenvalues - eigenvalues.mean(axis=-1, keepdims=True)
    norm = np.maximum((eigenvalues**2).sum(axis=-1), 1e-300)
    return np.asarray(np.sqrt(1.5 * (deviation**2).sum(axis=-1) / norm))


def eigenvalue_targets(eigenvalues: Array, slopes: Array) -> dict[str, Array]:
    """The scalar targets, given the eigenvalues' derivatives (cases, parameters, 3)."""
    fa = fractional_anisotropy(eigenvalues)[:, None]
    deviation = eigenvalues - eigenvalues.mean(axis=1, keepdims=True)
    norm = (eigenvalues**2).sum(axis=1, keepdims=True)
    fa_slope = (1.5 * deviation - fa**2 * eigenvalues) / (np.maximum(fa, 1e-9) * norm)
    return {
        "axial": slopes[:, :, 2:],
        "radial": slopes[:, :, :2].mean(axis=2, keepdims=True),
        "md": slopes.mean(axis=2, keepdims=True),
        "fa": slopes @ fa_slope[:, :, None],
    }


def identity_per_case(cases: int, size: int) -> Array:
    return np.broadcast_to(np.eye(size), (cases, size, size))
