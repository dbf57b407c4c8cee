"""How many subjects a study needs, from the spread between subjects and the measured noise."""

from bisect import bisect_left
from collections.abc import Sequence

import msgspec
import numpy as np
from scipy import special

from ..validation.records import RegionRow

POWER, SIGNIFICANCE = 0.8, 0.05  # two-sided
_MOST_SUBJECTS = 10**7


class PowerRow(msgspec.Struct, frozen=True):
    """The subjects needed for one scheme, region, level and quantity.

    Deviations are those of the region's mean in one pass. ``sd_rescan`` is the noise, or the
    scatter between sessions if that is larger. ``two_group`` counts are for each of the groups.
    """

    scheme: str
    region: str
    level: str
    quantity: str
    subjects: int
    mean: float
    change: float
    sd_between: float | None
    sd_rescan: float
    sd_noise: float
    sd_thermal: float | None
    paired: int | None
    two_group: int | None
    better_table_ratio: float | None
    paired_better_table: int | None
    two_group_better_table: int | None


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


def _variances(row: RegionRow, passes: int) -> list[float]:
    """Of one pass, of its thermal part, and of the mean of the passes. NaN where unknown."""
    whole, thermal = np.array([row.sd, row.sd_thermal], dtype=float) ** 2
    return [whole, thermal, whole / passes]


def power_row(
    subjects: Sequence[Sequence[tuple[RegionRow, int]]],
    change: float,
    repositioning: float,
    table_ratio: float | None,
) -> PowerRow:
    """Count the subjects needed, from the regional means of those scanned so far.

    Each subject has a row for each session, with the number of passes in its mean. ``change``
    and ``repositioning`` are shares of the mean. ``table_ratio`` is a better table's scan time,
    which is taken to shrink the thermal noise alone.
    """
    first = subjects[0][0][0]
    means = np.array([np.mean([row.mean for row, _ in own]) for own in subjects])
    noise, thermal, averaged = np.mean(
        [np.mean([_variances(row, passes) for row, passes in own], axis=0) for own in subjects],
        axis=0,
    )
    mean = float(means.mean())
    step = abs(mean) * change
    again = [np.var([row.mean for row, _ in own], ddof=1) for own in subjects if len(own) > 1]
    moved = max((repositioning * mean) ** 2, float(np.mean(again)) - averaged if again else 0)
    rescan, between = noise + moved, None
    if len(subjects) > 1:
        blur = (averaged + moved) * np.mean([1 / len(own) for own in subjects])
        between = max(float(means.var(ddof=1) - blur), 0.0)

    def counts(saved: float) -> tuple[int | None, int | None]:
        paired = subjects_needed(step / np.sqrt(2 * (rescan - saved) + 1e-300), 1)
        if between is None:
            return paired, None
        return paired, subjects_needed(step / np.sqrt(between + rescan - saved + 1e-300), 2)

    paired, two_group = counts(0)
    better = (None, None) if table_ratio is None else counts(thermal * (1 - table_ratio))
    return PowerRow(
        scheme=first.scheme,
        region=first.region,
        level=first.level,
        quantity=first.quantity,
        subjects=len(subjects),
        mean=mean,
        change=step,
        sd_between=None if between is None else between**0.5,
        sd_rescan=float(rescan**0.5),
        sd_noise=float(noise**0.5),
        sd_thermal=float(thermal**0.5) if np.isfinite(thermal) else None,
        paired=paired,
        two_group=two_group,
        better_table_ratio=table_ratio,
        paired_better_table=better[0],
        two_group_better_table=better[1],
    )
