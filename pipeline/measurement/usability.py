"""The rules by which a scan is set aside, whatever the study's other scans show.

Disease changes the fitted values, so only one rule looks at them: that no tissue could have them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..correction.corrected import MOST_OUTLIERS
from ..correction.noise import BADLY_CLIPPED
from .records import FitRecord, Quality, RegionValue


class Limit(NamedTuple):
    """The bound on one field of ``Quality``. It is a lower one if ``is_least``."""

    measure: str
    value: float
    is_least: bool = False

    def is_broken_by(self, found: float | None) -> bool:
        if found is None:
            return False
        return found < self.value if self.is_least else found > self.value


LEAST_COVERAGE = 0.5
LEAST_SNR = 4.0  # there, the noise floor lowers axial diffusivity by about 12 %
MOST_FLUID = 0.25
# Each lies well beyond the real cords of docs/benchmarks.md, which gives their measures.
LIMITS = (
    Limit("snr", LEAST_SNR, is_least=True),
    Limit("motion", 2.0),  # a quarter of a cord's width, from each volume to the next
    Limit("uncorrected_fraction", 0.2),
    Limit("dropped_fraction", MOST_OUTLIERS),
    Limit("shot_noise", 0.15),  # the dimming from which a single slice would be dropped
    Limit("clipped_fraction", BADLY_CLIPPED),
    Limit("coverage", LEAST_COVERAGE, is_least=True),
    Limit("fluid_fraction", MOST_FLUID),
)
# Warnings which say that the values are those of other tissue, or of a wrong table or fit.
_DISQUALIFYING = (
    "wrong-table",
    "wrong-fit",
    "unclear-gain",
    "off-cord",
    "implausible-value",
    "fat-across-cord",
)


class Reason(NamedTuple):
    """Why a scan is set aside: a code, and the measure or the name that goes with it."""

    code: str
    value: float | None = None
    detail: str = ""


def broken_limits(quality: Quality) -> Iterator[Reason]:
    for limit in LIMITS:
        if limit.is_broken_by(found := getattr(quality, limit.measure)):
            yield Reason(limit.measure, found)


def reasons_to_set_aside(record: FitRecord, values: Sequence[RegionValue]) -> list[Reason]:
    """Why a scan should not be used. The list is empty if it can be."""
    codes = {warning.code for warning in record.warnings}
    reasons = [Reason(code) for code in _DISQUALIFYING if code in codes]
    if not values:
        return [*reasons, Reason("no-values")]
    return [*reasons, *(broken_limits(record.quality) if record.quality else ())]
