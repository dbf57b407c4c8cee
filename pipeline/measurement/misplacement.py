"""What the correction of a moving subject adds to the error of a region's mean.

The mask, and the b=0 volumes together, each come to lie slightly off the weighted volumes. No
volume's residual shows that, because all share it.
"""

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from .repeats import RepeatSet

# The error along each axis: in voxels, and as a share of the subject's jitter. Both are calibrated
# on known motion.
_LEAST_ERROR, _OF_JITTER = 0.1, 0.8


def position_errors(repeat_set: RepeatSet, mask: Array) -> Array:
    """How four independent misplacements change each voxel's log of b=0 over weighted signal.

    The result is (4, voxels). It is zero if no volume had to be moved.
    """
    if not any(row.displacement > 1e-3 for run in repeat_set.runs for row in run.confounds):
        return np.zeros((4, mask.sum()))
    scan, slopes = repeat_set.runs[0].scan, []
    for volumes in (~scan.scheme.weighted, scan.scheme.weighted):
        image = ndimage.gaussian_filter(scan.mean(volumes), (0.6, 0.6, 0))
        logs = np.log(np.maximum(image, repeat_set.runs[0].noise.sigma))
        slopes.append(np.array(np.gradient(logs, axis=(0, 1)))[:, mask])
    steps = [row.framewise_displacement or 0 for run in repeat_set.runs for row in run.confounds]
    jitter = np.median(steps) / (1.66 * scan.sizes[:2].mean())  # the median of a step in a plane
    error = np.hypot(_LEAST_ERROR, _OF_JITTER * jitter)
    return np.asarray(error * np.vstack([slopes[0], slopes[0] - slopes[1]]))
