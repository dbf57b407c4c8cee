"""A lesion's own values, a small lesion's change, and a thin cord's means, against the truth."""

from dataclasses import replace

import numpy as np

from .patients import (
    LESION,
    QUANTITIES,
    drawn_cord,
    examined,
    fitted,
    healthy,
    inside_rim,
    offsets,
    painted,
    sizes_of,
    table_named,
    true_means,
)
from .replay import with_noise

FINER = 4


def mean_within(outcome, where):
    return np.array([np.nanmean(outcome.maps[name][where]) for name in QUANTITIES])


def lesion_values(condition, disease):
    """The found and the true means of a lesion that takes one side of the cord's middle slices."""
    cord = healthy(condition.cord)
    count = cord.mask.shape[2]
    where = (
        cord.mask
        & (offsets(cord)[..., 0] > 0)
        & (abs(np.arange(count) - (count - 1) / 2) < 0.3 * count)
    )
    tissue, counted = painted(cord, where, disease), where & inside_rim(cord.mask)
    return mean_within(examined(tissue, condition), counted), true_means(tissue, counted)


def small_lesion_share(condition, diameter):
    """The share of the loss of FA that is found in round lesions, each in one slice only.

    Second comes the number of voxels of one lesion.
    """
    cord = healthy(condition.cord)
    x, y = np.moveaxis((offsets(cord) - 0.5) * sizes_of(cord)[:2], -1, 0)
    slices = np.arange(cord.mask.shape[2]) % 3 == 1
    where = (np.hypot(x - 2 * sizes_of(cord)[0], y) <= diameter / 2) & slices
    tissue = painted(cord, where, LESION)
    before, after = (mean_within(examined(each, condition), where)[0] for each in (cord, tissue))
    true = true_means(tissue, where)[0] - true_means(cord, where)[0]
    return (after - before) / true, where.sum() / slices.sum()


def thin_cord_means(area, condition, rings=False):
    """The means of a cord with this share of its area, whose edge voxels hold part of the fluid.

    A voxel is the mean of finer ones. With ``rings``, their spectrum is cut off as a scanner does.
    """
    table, coarse = table_named(condition.table), drawn_cord()
    radii = np.array([6.3, 3.9]) * np.sqrt(area)
    fine = drawn_cord(FINER * radii, FINER * 3.5, slices=1, shape=FINER * np.array([56, 40]))
    signals, blocks = fine.signals(table), (56, FINER, 40, FINER, 1)
    if rings:
        for axis, count in enumerate((56, 40)):
            spectrum = np.fft.rfft(signals, axis=axis)
            np.moveaxis(spectrum, axis, 0)[count // 2 :] = 0
            signals = np.fft.irfft(spectrum, axis=axis)
        signals = signals[1::FINER, 1::FINER] / 2 + signals[2::FINER, 2::FINER] / 2
    else:
        signals = signals.reshape(*blocks, -1).mean(axis=(1, 3))
    mask = fine.mask.reshape(blocks).mean(axis=(1, 3)) >= 0.5
    values = with_noise(
        signals.repeat(12, axis=2), 1000 / condition.snr, condition.seed, condition.coils
    )
    return fitted(values, replace(coarse, mask=mask.repeat(12, axis=2)), condition).means
