"""The size of a t-test that finds a given change, and the published spread of the cord's FA."""

from bisect import bisect_left

import numpy as np
from scipy import special

POWER, SIGNIFICANCE = 0.8, 0.05  # two-sided
# Standard deviations of white matter's FA from C2 to C5, over its mean: between people at one site
# (spine-generic, Cohen-Adad et al. 2021), and between two visits (Xu et al. 2013; NeuroMod).
PUBLISHED_SPREAD, PUBLISHED_RESCAN = 0.051, 0.039
_MOST_SUBJECTS = 10**7


def subjects_needed(effect: float, groups: int) -> int | None:
    """The subjects that a t-test needs to find a change of ``effect`` deviations.

    ``groups`` is 1 for a paired test, and 2 for two equal groups. None if no count would do.
    """
    if not effect > 0:
        return None

    def enough(count: int) -> bool:
        freedom = groups * (count - 1)
        shift = effect * np.sqrt(count / groups)
        limit = special.stdtrit(freedom, 1 - SIGNIFICANCE / 2)
        # The far tail is tiny, and SciPy gives up on it.
        missed, beyond = np.nan_to_num(special.nctdtr(freedom, shift, [limit, -limit]))
        return bool(1 - missed + beyond >= POWER)

    most = 2
    while not enough(most):
        if most > _MOST_SUBJECTS:
            return None
        most *= 2
    return bisect_left(range(most), True, lo=2, key=enough)


def published_counts(change: float) -> tuple[int | None, int | None]:
    """The people scanned twice, and in each of two groups, by the cervical cord's published FA."""
    return (
        subjects_needed(change / (np.sqrt(2) * PUBLISHED_RESCAN), 1),
        subjects_needed(change / PUBLISHED_SPREAD, 2),
    )
