"""The step of the stochastic descent: Adam (Kingma and Ba 2015), with clipped gradients."""

import numpy as np

from ...core.geometry import Array

_MOMENTUM, _SCALE_MEMORY = 0.8, 0.95
_LARGEST_GRADIENT = 3.0  # in running root mean squares


class Adam:
    """Variables with the same label in ``blocks`` share a scale, like a direction's components."""

    def __init__(self, blocks: Array) -> None:
        self.blocks, self.steps = blocks, 0
        self.velocity, self.scale = np.zeros((2, len(blocks)))

    def step(self, gradient: Array) -> Array:
        """The move against the gradient, at most about 1 in size for each block."""
        gradient = np.nan_to_num(gradient)
        squares = np.bincount(self.blocks, gradient**2)[self.blocks] + 1e-20
        if self.steps:  # one voxel near the noise floor can have a gradient without bound
            gradient *= np.minimum(_LARGEST_GRADIENT * np.sqrt(self.scale / squares), 1)
            squares = np.minimum(squares, _LARGEST_GRADIENT**2 * self.scale)
        self.steps += 1
        self.scale += (squares - self.scale) * max(1 - _SCALE_MEMORY, 1 / self.steps)
        self.velocity = _MOMENTUM * self.velocity + (1 - _MOMENTUM) * gradient
        return -self.velocity / np.sqrt(self.scale)
