"""Where a corrected scan lies: where the subject was when the first run began.

Masks and labels are drawn there, because Spinal Cord Toolbox aligns a run to its first volumes.
Motion is estimated around the middle of a run, and this is the one place that moves it from there.
"""

from dataclasses import replace

import numpy as np

from ..core.geometry import Array, transform_points
from ..gradients.scheme import Scheme
from ..scans.scan import Scan
from .interpolation import pull
from .motion import Motion

_NEAREST_VOLUMES = 3
_FEWEST_FOR_EDDY = 12


def without_eddy(values: Array, scheme: Scheme) -> Array:
    """Take out what follows the gradient, as fitted to the steps between weighted volumes."""
    if len(values) < _FEWEST_FOR_EDDY:
        return values
    gradients = scheme.directions * np.sqrt(scheme.bvals / scheme.b_max)[:, None]
    steps = np.column_stack([np.diff(gradients, axis=0), np.ones(len(values) - 1)])
    changes = np.diff(values, axis=0)
    for _ in range(2):  # the second time without the largest misfits, where a jump would lie
        slopes = np.linalg.lstsq(steps, changes)[0]
        usual = np.argsort(np.linalg.norm(changes - steps @ slopes, axis=1))[:-2]
        steps, changes = steps[usual], changes[usual]
    return np.asarray(values - (gradients - gradients.mean(axis=0)) @ slopes[:3])


def at_time(values: Array, times: Array) -> Array:
    """Volumes' positions (volumes, any) at time 0: the nearest few, less the run's drift."""
    lag = max(len(values) // 6, 1)
    rates = (values[lag:] - values[:-lag]) / (times[lag:] - times[:-lag])[:, None]
    drift = np.median(rates, axis=0) if len(rates) else 0
    nearest = np.argsort(np.abs(times), kind="stable")[:_NEAREST_VOLUMES]
    return np.asarray(values[nearest].mean(axis=0) - drift * times[nearest].mean())


def to_middle(motion: Motion, scan: Scan, region: Array) -> Array:
    """World maps (slices, 4, 4) from where the run began to the reference of its ``motion``."""
    scan, slices = scan.all_shells, motion.matrices.shape[1]
    used = np.flatnonzero(scan.scheme.weighted & ~motion.rejected)
    if not len(used):
        return np.tile(np.eye(4), (slices, 1, 1))
    # About the region's own centre, a shift and a turn can be averaged apart.
    centres = np.tile(np.append(np.argwhere(region).mean(axis=0)[:2], 0), (slices, 1))
    centres[:, 2] = np.arange(slices) if motion.method == "slicewise" else slices / 2
    origin = np.tile(np.eye(4), (slices, 1, 1))
    origin[:, :3, 3] = transform_points(scan.affine, centres)
    local = np.linalg.inv(origin) @ motion.matrices[used] @ origin
    positions = without_eddy(local.reshape(len(used), -1), scan.scheme[used])
    start = at_time(positions, scan.volumes[used])
    return origin @ np.linalg.inv(start.reshape(slices, 4, 4)) @ np.linalg.inv(origin)


def from_start(motion: Motion, maps: Array) -> Motion:
    """The same motion, measured from the start. ``maps`` come from ``to_middle``.

    Directions stay in the frame of the run's middle, which is nearer to the next scan's.
    """
    return replace(motion, matrices=motion.matrices @ maps)


def carried(mask: Array, maps: Array, affine: Array) -> Array:
    """A mask at the place from which these world maps lead to its own."""
    moved = pull(mask, np.linalg.inv(affine) @ maps @ affine, mask.shape) >= 0.5
    return moved if moved.any() else mask
