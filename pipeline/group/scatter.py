"""The scatter of one regional value between people, between visits, and within a scan."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Observation(NamedTuple):
    """One scan's mean of ``passes`` passes, with its ``sd``. ``sd_thermal`` is that of one pass.

    ``setup`` names what sets the scan apart from others at its site.
    """

    participant: str
    mean: float
    group: str | None = None
    site: str | None = None
    setup: str = ""
    sd: float | None = None
    passes: int = 1
    sd_thermal: float | None = None

    @property
    def cell(self) -> tuple[str | None, ...]:
        """Only values of one cell are expected to share their mean."""
        return self.group, self.site, self.setup


class Pooled(NamedTuple):
    """A variance about several samples' own means, which is 0 without degrees of freedom."""

    variance: float
    degrees: int


def pooled(samples: Iterable[Sequence[float]]) -> Pooled:
    residuals = [np.subtract(sample, np.mean(sample)) for sample in samples]
    degrees = sum(len(each) - 1 for each in residuals)
    return Pooled(float(sum(each @ each for each in residuals)) / max(degrees, 1), degrees)


def by_person(observations: Iterable[Observation]) -> list[list[Observation]]:
    """Each person's visits. One with another setup than the first is no rescan, and is left out."""
    people: dict[str, list[Observation]] = defaultdict(list)
    for each in observations:
        own = people[each.participant]
        if not own or own[0].cell == each.cell:
            own.append(each)
    return list(people.values())


def mean_of(visits: Sequence[Observation]) -> float:
    return float(np.mean([visit.mean for visit in visits]))


def between_people(people: Sequence[Sequence[Observation]]) -> Pooled:
    """The variance of people's means within group and site.

    It is the residual variance of a linear model with a mean for each group at each site.
    """
    cells = defaultdict(list)
    for visits in people:
        cells[visits[0].cell].append(mean_of(visits))
    return pooled(cells.values())


def between_visits(people: Sequence[Sequence[Observation]]) -> Pooled:
    return pooled([visit.mean for visit in visits] for visits in people)


class Noise(NamedTuple):
    """Variances from noise within a scan, each None if no scan shows it."""

    of_pass: float | None
    of_scan: float | None
    thermal: float | None  # in one pass


def within_scans(observations: Sequence[Observation]) -> Noise:
    def mean(variances: list[float]) -> float | None:
        return float(np.mean(variances)) if variances else None

    return Noise(
        of_pass=mean([each.sd**2 * each.passes for each in observations if each.sd]),
        of_scan=mean([each.sd**2 for each in observations if each.sd]),
        thermal=mean([each.sd_thermal**2 for each in observations if each.sd_thermal]),
    )
