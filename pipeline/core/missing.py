"""Statistics of values among which NaN marks a dropped measurement or a failed fit."""

import numpy as np

from .geometry import Array


def finite_mean(values: Array, axis: int = -1) -> Array:
    """The mean of the finite values along an axis. NaN, with no warning, if there are none."""
    sound = np.isfinite(values)
    counts = sound.sum(axis=axis)
    return np.asarray(np.where(sound, values, 0).sum(axis=axis) / np.where(counts, counts, np.nan))


def is_measured(signals: Array) -> Array:
    """Mark the signals that a study's fit uses.

    Interpolation can take a magnitude to zero or below. Its logarithm would outweigh all others.
    """
    return np.asarray(np.nan_to_num(signals) > 0)
