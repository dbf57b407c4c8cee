"""How many subjects a study needs, from the spread between subjects and the measured noise."""

from collections.abc import Sequence

import msgspec
import numpy as np

from .sample_size import subjects_needed
from .scatter import Observation, between_people, between_visits, by_person, mean_of, within_scans
from .study import ValueKey

# With fewer, the 95 % interval of a variance, and so of a sample size, spans over twelvefold.
FEWEST_DEGREES = 6


class PowerRow(msgspec.Struct, frozen=True):
    """The subjects needed for one protocol, region, level, tissue and quantity.

    Deviations are those of the region's mean in one pass. ``sd_rescan`` is the noise, or the
    scatter between sessions if that is larger. ``two_group`` counts are for each of the groups.
    ``sd_within_site`` is the scatter of people's means within group and site, as it was observed.
    """

    scheme: str
    region: str
    level: str
    quantity: str
    subjects: int
    mean: float
    change: float
    sd_between: float | None
    sd_rescan: float | None
    sd_noise: float | None
    sd_thermal: float | None
    paired: int | None
    two_group: int | None
    better_table_ratio: float | None
    paired_better_table: int | None
    two_group_better_table: int | None
    tissue: str
    protocol: str
    analysis: str
    sd_within_site: float | None
    degrees_of_freedom: int


def _root(variance: float | None) -> float | None:
    return None if variance is None else float(np.sqrt(variance))


def power_row(
    scheme: str,
    key: ValueKey,
    observations: Sequence[Observation],
    change: float,
    repositioning: float | None = None,
    table_ratio: float | None = None,
) -> PowerRow:
    """Count the subjects needed, from the regional means of those scanned so far.

    ``change`` and ``repositioning`` are shares of the mean. ``table_ratio`` is a better table's
    scan time, which is taken to shrink the thermal noise alone. A count is given only if the
    scatter that it rests on is known: from enough people, or from ``repositioning``.
    """
    people = by_person(observations)
    spread = between_people(people)
    visits = between_visits(people)
    noise = within_scans(observations)
    mean = float(np.mean([mean_of(own) for own in people]))
    step = abs(mean) * change

    knows_spread = spread.degrees >= FEWEST_DEGREES
    knows_visits = visits.degrees >= FEWEST_DEGREES
    of_scan = noise.of_scan or 0.0
    from_moving = ((repositioning or 0) * mean) ** 2
    if knows_visits:
        from_moving = max(from_moving, visits.variance - of_scan)
    rescan = (noise.of_pass or 0.0) + from_moving
    # The means of people scatter by their own differences, and by what their visits leave of that.
    left_by_visits = (of_scan + from_moving) * float(np.mean([1 / len(own) for own in people]))
    between = max(spread.variance - left_by_visits, 0.0)
    knows_rescan = knows_visits or (repositioning is not None and noise.of_pass is not None)

    def counts(saved: float) -> tuple[int | None, int | None]:
        """Both counts, for a table that takes this much off each scan's variance."""
        own = max(rescan - saved, 1e-300)
        return (
            subjects_needed(step / np.sqrt(2 * own), 1) if knows_rescan else None,
            subjects_needed(step / np.sqrt(between + own), 2) if knows_spread else None,
        )

    paired, two_group = counts(0)
    better: tuple[int | None, int | None] = None, None
    if table_ratio is not None and noise.thermal is not None:
        better = counts(noise.thermal * (1 - table_ratio))
    return PowerRow(
        scheme=scheme,
        region=key.region,
        level=key.level,
        quantity=key.quantity,
        subjects=len(people),
        mean=mean,
        change=step,
        sd_between=_root(between) if knows_spread else None,
        sd_rescan=_root(rescan or None),
        sd_noise=_root(noise.of_pass),
        sd_thermal=_root(noise.thermal),
        paired=paired,
        two_group=two_group,
        better_table_ratio=table_ratio,
        paired_better_table=better[0],
        two_group_better_table=better[1],
        tissue=key.tissue,
        protocol=key.protocol,
        analysis=key.analysis,
        sd_within_site=_root(spread.variance) if knows_spread else None,
        degrees_of_freedom=spread.degrees,
    )
