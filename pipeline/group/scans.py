"""A study's scans, and which of them were acquired and fitted alike."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from ..core.analyses import CLS
from ..gradients.identity import ProtocolIdentity, name_protocols
from ..measurement.records import FitRecord, RegionValue


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyScan:
    """One scan of one session, named as in BIDS. A scan that failed may have no ``record``.

    A validation adds the ``thermal`` standard deviations of one pass, by region, level and
    quantity, and the quantities that are ``unmeasurable`` because of the noise floor.
    """

    name: str
    participant: str
    session: str | None
    site: str | None = None
    group: str | None = None
    record: FitRecord | None = None
    values: Sequence[RegionValue] = ()
    failure: str | None = None
    thermal: Mapping[tuple[str, str, str], float | None] = field(default_factory=dict)
    unmeasurable: tuple[str, ...] = ()

    @property
    def kit(self) -> str | None:
        """The plan ID of the kit whose table it acquired."""
        kit = self.record.kit if self.record else None
        return kit.plan_id if kit and kit.played else None

    @property
    def release(self) -> str | None:
        """The version of dwiplan that fitted it."""
        programs = self.record.generated_by if self.record else None
        return programs[0].version if programs else None

    @property
    def analysis(self) -> str | None:
        """The model that was fitted, with whatever differs from the default fit."""
        if self.record is None:
            return None
        record = self.record
        notes = [] if record.fit_with == CLS else [record.fit_with]
        if record.anatomy == "cord" and not record.without_rim:
            notes.append("with the rim")
        return f"{record.analysis} ({', '.join(notes)})" if notes else record.analysis


def _table_of(record: FitRecord) -> ProtocolIdentity:
    return ProtocolIdentity(shells=record.protocol.shells, counts=record.protocol.counts)


def _distinctions(
    scans: Sequence[StudyScan],
    among: Callable[[StudyScan], Hashable],
    identity: Callable[[FitRecord], ProtocolIdentity],
) -> dict[StudyScan, str]:
    """What sets each scan's identity apart from those of the scans with the same key."""
    identities: dict[Hashable, dict[StudyScan, ProtocolIdentity]] = defaultdict(dict)
    for scan in scans:
        if scan.record:
            identities[among(scan)][scan] = identity(scan.record)
    found: dict[StudyScan, str] = {}
    for own in identities.values():
        distinct = list(dict.fromkeys(own.values()))
        names = dict(zip(distinct, name_protocols(distinct), strict=True))
        found |= {scan: names[each] for scan, each in own.items()}
    return found


def protocols_of(scans: Sequence[StudyScan]) -> dict[StudyScan, str]:
    """Each scan's kit, or else its table. Tables that differ only by rounding get one name."""
    tables = _distinctions(scans, lambda scan: scan.kit, _table_of)
    names: dict[tuple[bool, str], str] = {}
    protocols = {}
    for scan, distinction in tables.items():
        assert scan.record
        is_tailored = scan.record.is_tailored
        described = f"tailored, {scan.record.table}" if is_tailored else scan.record.table
        if scan.kit:
            protocols[scan] = f"kit {scan.kit}"
        else:
            protocols[scan] = names.setdefault((is_tailored, distinction), described)
    return protocols


def setups_of(scans: Sequence[StudyScan]) -> dict[StudyScan, str]:
    """What sets each scan apart from others of its site and scheme; empty if nothing does.

    That is its table, echo time, voxel size, scanner's maker or reconstruction. Between sites these
    may differ, because a site is a covariate.
    """

    def among(scan: StudyScan) -> Hashable:
        return scan.site, scan.kit or (scan.record.scheme if scan.record else None)

    setups = _distinctions(scans, among, lambda record: record.protocol)
    with_raw = {among(scan) for scan in setups if scan.record and not scan.record.is_denoised}
    for scan, words in setups.items():
        if scan.record and scan.record.is_denoised and among(scan) in with_raw:
            setups[scan] = ", ".join(filter(None, [words, "a denoising reconstruction"]))
    return setups
