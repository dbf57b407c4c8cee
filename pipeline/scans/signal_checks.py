"""What a run's signal levels show of how it was stored: overflowed values, or a wrong order."""

import numpy as np
from scipy import ndimage

from ..core.errors import BadData
from ..core.geometry import Array
from ..gradients.scheme import Scheme, name_volumes

_SPAN = 2**16
_NEAR_LIMIT = 0.45 * _SPAN
_GARBAGE_JUMP = 0.3 * _SPAN  # from the median of its neighbours
# Of the volumes' levels: b=0 volumes lie within the first, and the second sets them apart.
SAME_CONTRAST, _CONTRAST_GAP = 1.3, 1.25
_CLEARLY_WEIGHTED = 300.0  # s/mm²


def bright_levels(data: Array) -> Array:
    """Each volume's mean over the voxels that are brightest on average."""
    data = np.nan_to_num(data)
    brightness = data.mean(axis=3)
    return np.asarray(data[brightness >= np.percentile(brightness, 90)].mean(axis=0))


def drop_garbage(data: Array, slope: float) -> Array:
    """Set to NaN, in place, the slice images that hold garbage. Returns their slices and volumes.

    A failed transfer or reconstruction leaves numbers from all over the 16-bit range. Values that
    have overflowed lie among the brightest, and form a smooth image once they are unwrapped.
    """
    found = []
    for depth, volume in np.argwhere(np.fmin.reduce(data, axis=(0, 1)) < -_NEAR_LIMIT * slope):
        image = data[:, :, depth, volume]
        wrapped = (image < 0) & (image > -_SPAN / 2 * slope)  # the least number pads an image
        if not (image[wrapped] < -_NEAR_LIMIT * slope).any():
            continue
        unwrapped = np.where(wrapped, image + _SPAN * slope, image)
        jumps = np.abs(unwrapped - ndimage.median_filter(unwrapped, 3))[wrapped]
        if np.median(jumps) > _GARBAGE_JUMP * slope:
            image[:] = np.nan
            found.append((depth, volume))
    return np.reshape(found, (-1, 2))


def undo_overflow(data: Array, slope: float) -> int:
    """Mend, in place, unsigned 16-bit values that were stored as signed. Returns their number.

    Such values run up to the largest signed one, and go on from the smallest. Real-valued noise
    stays near zero, and a converter that uses the whole range also sets an intercept.
    """
    limit = _NEAR_LIMIT * slope
    if not (np.nanmin(data) < -limit and limit < np.nanmax(data) < _SPAN / 2 * slope):
        return 0
    wrapped = data < 0
    values = data[wrapped]
    is_padding = (
        len(np.unique(values[values < -limit])) == 1 and (values == -_SPAN / 2 * slope).any()
    )
    if is_padding or values.min() < -_SPAN / 2 * slope:
        return 0
    data[wrapped] = values + _SPAN * slope
    return len(values)


def require_table_order(data: Array, scheme: Scheme) -> None:
    """Refuse a table whose b=0 rows are not the image's bright volumes, though as many are.

    A b=0 volume that lost signal has no weighted one that is as bright as the others.
    """
    levels, count = bright_levels(data[::2, ::2]), scheme.b0_count
    order = np.argsort(-levels, kind="stable")
    brightest, last, following = levels[order[[0, count - 1, count]]]
    stand_apart = brightest < SAME_CONTRAST * last and last > _CONTRAST_GAP * following
    bright = np.isin(np.arange(len(levels)), order[:count])
    if stand_apart and (bright & (scheme.bvals > _CLEARLY_WEIGHTED)).any():
        raise BadData(
            f"the table does not match the order of the volumes: it has b=0 in "
            f"{name_volumes(~scheme.weighted)}, but the image is that bright in "
            f"{name_volumes(bright)}; convert the run again, and do not sort its bval and bvec"
        )
