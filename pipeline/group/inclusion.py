"""Which scans and values a study includes. Nothing is dropped; it is only marked."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ..anatomy.atlas import levels_within
from ..measurement.records import RegionValue
from ..measurement.usability import LEAST_COVERAGE, Reason, reasons_to_set_aside
from .scans import StudyScan


class Override(NamedTuple):
    """A user's decision on a participant or a whole site, in one ``session`` or in all."""

    who: str
    session: str | None
    include: bool
    reason: str

    def applies_to(self, scan: StudyScan) -> bool:
        """spine-generic names its subjects after their site, as in sub-amu01."""
        is_named = self.who == scan.participant
        is_at_site = self.who == scan.site or re.fullmatch(
            rf"sub-{re.escape(self.who)}(?<!\d)\d+", scan.participant
        )
        return bool(is_named or is_at_site) and self.session in (None, scan.session)


class Decision(NamedTuple):
    include: bool
    reasons: tuple[Reason, ...]


def _own_reasons(scan: StudyScan) -> list[Reason]:
    reasons = [Reason("failed", detail=scan.failure)] if scan.failure else []
    return reasons + (reasons_to_set_aside(scan.record, scan.values) if scan.record else [])


Findings = Iterator[tuple[StudyScan, Reason]]


def _copies(scans: Sequence[StudyScan], protocols: Mapping[StudyScan, str]) -> Findings:
    """Of scans that share a run's noise, the first counts as the original."""
    originals: dict[str, StudyScan] = {}
    for scan in scans:
        fingerprints = scan.record.fingerprints if scan.record else ()
        firsts = [originals.setdefault(each, scan) for each in fingerprints]
        if original := next((first for first in firsts if first is not scan), None):
            yield scan, Reason("copy", detail=original.name)


def _other_protocols(scans: Sequence[StudyScan], protocols: Mapping[StudyScan, str]) -> Findings:
    """A study with a kit has one protocol: the kit that most scans acquired."""
    for study, _ in Counter(protocols[scan] for scan in scans if scan.kit).most_common(1):
        for scan in scans:
            if protocols[scan] != study:
                yield scan, Reason("other-protocol", detail=study)


def _other_analyses(scans: Sequence[StudyScan], protocols: Mapping[StudyScan, str]) -> Findings:
    """Each protocol has one analysis: that of most of its scans."""
    counts: dict[str, Counter[str | None]] = defaultdict(Counter)
    for scan in scans:
        counts[protocols[scan]][scan.analysis] += 1
    for scan in scans:
        usual = counts[protocols[scan]].most_common(1)[0][0]
        if scan.analysis != usual:
            yield scan, Reason("other-analysis", detail=usual or "")


def _second_scans(scans: Sequence[StudyScan], protocols: Mapping[StudyScan, str]) -> Findings:
    """A session has one scan of each protocol, so that it is one observation."""
    firsts: dict[tuple[str | None, ...], StudyScan] = {}
    for scan in scans:
        first = firsts.setdefault((scan.participant, scan.session, protocols[scan]), scan)
        if first is not scan:
            yield scan, Reason("second-scan", detail=first.name)


def decide(
    scans: Sequence[StudyScan], protocols: Mapping[StudyScan, str], overrides: Sequence[Override]
) -> dict[StudyScan, Decision]:
    """Whether each scan is included, and why not. Of several overrides, the last counts.

    Each rule that compares scans looks only at those which are still included.
    """
    reasons = {scan: _own_reasons(scan) for scan in scans}
    chosen = {scan: each for each in overrides for scan in scans if each.applies_to(scan)}
    candidates = [scan for scan in scans if scan not in chosen or chosen[scan].include]
    for rule in (_copies, _other_protocols, _other_analyses, _second_scans):
        for scan, reason in rule([scan for scan in candidates if not reasons[scan]], protocols):
            reasons[scan].append(reason)
    decisions = {scan: Decision(not own, tuple(own)) for scan, own in reasons.items()}
    for scan, override in chosen.items():
        if not override.include:
            own = Reason("excluded", detail=override.reason)
            decisions[scan] = Decision(False, (own, *reasons[scan]))
        elif scan.values:
            decisions[scan] = Decision(True, (Reason("included", detail=override.reason),))
    return decisions


def complete_values(scan: StudyScan) -> list[bool]:
    """For each of a scan's values, whether it stands for its whole region and level.

    Values change along the cord, so a span that lacks a level does not compare with other people's.
    """
    levels = {value.level for value in scan.values}
    whole_spans = {level for level in levels if levels.issuperset(levels_within(level))}

    def is_complete(value: RegionValue) -> bool:
        is_covered = value.coverage is None or value.coverage >= LEAST_COVERAGE
        return is_covered and value.level in whole_spans

    return [is_complete(value) for value in scan.values]
