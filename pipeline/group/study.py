"""A study: its scans, what is included, and the observations of each regional value."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from ..anatomy.labels import ALL_TISSUE
from ..measurement.records import RegionValue
from .inclusion import Override, complete_values, decide
from .scans import StudyScan, protocols_of, setups_of
from .scatter import Observation


class ValueKey(NamedTuple):
    """Values may be pooled only if they agree in all of these."""

    protocol: str
    analysis: str
    region: str
    level: str
    tissue: str
    quantity: str


class Study:
    """``protocols``, ``decisions`` and ``setups`` are by scan; only included scans have a setup."""

    def __init__(self, scans: Sequence[StudyScan], overrides: Sequence[Override] = ()) -> None:
        self.scans = scans
        self.protocols = protocols_of(scans)
        self.decisions = decide(scans, self.protocols, overrides)
        self.included = [scan for scan in scans if self.decisions[scan].include]
        self.setups = setups_of(self.included)
        self.unmatched = [o.who for o in overrides if not any(map(o.applies_to, scans))]

    def marked_values(self, scan: StudyScan) -> Iterator[tuple[RegionValue, bool]]:
        """Each of a scan's values, and whether it is included."""
        for value, is_complete in zip(scan.values, complete_values(scan), strict=True):
            yield value, is_complete and self.decisions[scan].include

    @cached_property
    def observations(self) -> dict[ValueKey, list[Observation]]:
        """The included values. Quantities that are mostly noise floor are not among them."""
        found = defaultdict(list)
        for scan in self.included:
            assert scan.record and scan.analysis
            for value, is_included in self.marked_values(scan):
                if not is_included or value.quantity in scan.unmeasurable:
                    continue
                key = ValueKey(
                    self.protocols[scan],
                    scan.analysis,
                    value.region,
                    value.level,
                    value.tissue,
                    value.quantity,
                )
                thermal = scan.thermal.get((value.region, value.level, value.quantity))
                found[key].append(
                    Observation(
                        participant=scan.participant,
                        group=scan.group,
                        site=scan.site,
                        setup=self.setups[scan],
                        mean=value.mean,
                        sd=value.sd,
                        passes=scan.record.passes,
                        sd_thermal=thermal if value.tissue == ALL_TISSUE else None,
                    )
                )
        return dict(found)
