"""Which volumes repeat which, within a run and between runs."""

import math

import numpy as np

from ..core.geometry import Array
from .matching import B_TOLERANCE, pair_up
from .scheme import SAME_DIRECTION, Scheme

# Degrees, within a run. The second allows for directions that preprocessing has rotated.
_WITHIN_RUN = (SAME_DIRECTION, 3.0)
# Between runs, preprocessing or a new slice tilt may have turned the same table a little.
SAME_TABLE_MEDIAN, SAME_TABLE_WORST = 4.0, 7.0


def _same_b(first: Array, second: Array) -> Array:
    return np.asarray(np.abs(first - second) <= B_TOLERANCE * first + 20)


def _passes(scheme: Scheme, tolerance: float) -> Array:
    volumes = np.flatnonzero(scheme.weighted)
    table = scheme[volumes]
    alike = np.abs(table.directions @ table.directions.T) > np.cos(np.radians(tolerance))
    leaders = (alike & _same_b(table.bvals[:, None], table.bvals)).argmax(axis=1)
    clusters = [volumes[leaders == leader] for leader in np.unique(leaders)]
    passes = math.gcd(*map(len, clusters))
    return np.hstack([cluster.reshape(passes, -1) for cluster in clusters])


def passes_within(scheme: Scheme) -> Array:
    """Weighted volumes as (passes, entries): each column repeats one direction and b."""
    return max((_passes(scheme, tolerance) for tolerance in _WITHIN_RUN), key=len)


def _partners(first: Scheme, second: Scheme) -> Array | None:
    """Entry by entry, where one pass lies in another; None if they are different tables."""
    if len(first) != len(second):
        return None
    partners, angles = pair_up(first, second)
    close = np.median(angles) <= SAME_TABLE_MEDIAN and angles.max() <= SAME_TABLE_WORST
    return partners if close and _same_b(first.bvals, second.bvals[partners]).all() else None


def same_table(first: Scheme, second: Scheme) -> bool:
    return _partners(*(s[passes_within(s)[0]] for s in (first, second))) is not None


def repeat_index(schemes: list[Scheme]) -> Array:
    """Volumes of the concatenated runs as (repeats, entries of one pass); -1 where one is missing.

    The runs must share a table. Their b=0 volumes are shared out evenly among the passes.
    """
    reference = schemes[0][passes_within(schemes[0])[0]]
    weighted, references, offset = [], [], 0
    for scheme in schemes:
        passes = passes_within(scheme)
        weighted.append(offset + passes[:, _partners(reference, scheme[passes[0]])])
        references.append(offset + np.flatnonzero(~scheme.weighted))
        offset += len(scheme)
    index, b0 = np.vstack(weighted), np.concatenate(references)
    per_pass = max(1, len(b0) // len(index))
    b0 = np.pad(b0, (0, max(0, len(index) - len(b0))), constant_values=-1)
    return np.hstack([b0[: per_pass * len(index)].reshape(len(index), per_pass), index])
