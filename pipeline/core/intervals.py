"""The confidence interval of a mean."""

import numpy as np
from scipy import special

from .geometry import Array


def mean_interval(values: Array, slab_labels: Array | None = None) -> tuple[float, float, float]:
    """The mean and its 95 % interval, with whole slabs as the independent units (a jackknife)."""
    labels = (
        np.arange(len(values))
        if slab_labels is None
        else np.unique(slab_labels, return_inverse=True)[1]
    )
    sums = np.bincount(labels, values)
    sizes = np.bincount(labels)
    mean = float(values.mean())
    count = len(sums)
    if count < 2:
        return mean, np.nan, np.nan
    without = (sums.sum() - sums) / (len(values) - sizes)
    half = float(special.stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * without.var()))
    return mean, mean - half, mean + half
