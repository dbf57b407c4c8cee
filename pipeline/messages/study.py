"""A study in words: who is included, what does not compare, and how many people it needs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ..core.notices import Notice
from ..core.version import VERSION
from ..group.inclusion import complete_values
from ..group.power import FEWEST_DEGREES, PowerRow
from ..group.sample_size import POWER, published_counts
from ..group.study import Study
from .quality import reasons_text, some_of

_MOST_EXPLAINED = 4


def who_has_which(pairs: Iterable[tuple[str, str]]) -> str:
    """From pairs of a subject or scan and the words that set it apart, if any do."""
    kinds = defaultdict(list)
    for who, name in pairs:
        kinds[name].append(who)
    return "; ".join(f"{name} for {some_of(own)}" for name, own in kinds.items() if name)


def inclusion_headline(study: Study) -> str:
    count, total = len(study.included), len(study.scans)
    if total == 1:
        return "The only scan is included" if count else "The only scan is set aside"
    return f"{count} of {total} scans {'is' if count == 1 else 'are'} included"


def set_aside_lines(study: Study) -> list[str]:
    """The first few scans that are set aside, with their reasons."""
    aside = [scan for scan in study.scans if not study.decisions[scan].include]
    lines = [
        f"{scan.name} is set aside: {reasons_text(study.decisions[scan].reasons)}."
        for scan in aside[:_MOST_EXPLAINED]
    ]
    if rest := [scan.name for scan in aside[_MOST_EXPLAINED:]]:
        lines.append(f"Also set aside, for reasons that group_quality.tsv gives: {some_of(rest)}.")
    return lines


def study_warnings(study: Study) -> Iterator[Notice]:
    if earlier := [scan.name for scan in study.scans if scan.release not in (None, VERSION)]:
        yield Notice(
            "outdated",
            f"Another release of dwiplan fitted {some_of(earlier)}, and this one may find other "
            "values. Run the participant level again, with the same flags as before.",
        )
    if unlike := who_has_which((scan.name, words) for scan, words in study.setups.items()):
        yield Notice(
            "unlike-scans",
            f"The protocol differs between sessions ({unlike}), so their values do not compare, "
            "and are counted apart.",
        )
    copies = [
        f"{scan.name} of {reason.detail}"
        for scan, decision in study.decisions.items()
        for reason in decision.reasons
        if reason.code == "copy"
    ]
    if copies:
        yield Notice(
            "copies",
            f"Some scans are copies: {some_of(copies)}. Check whose each really is; the first "
            "name is not always the right one.",
        )
    if partial := [scan.name for scan in study.included if not all(complete_values(scan))]:
        yield Notice(
            "missing-levels",
            f"Some values of {some_of(partial)} lack a level of their span or most of their "
            "region, and are set aside.",
        )
    if study.unmatched:
        yield Notice(
            "unmatched-names",
            f"The file of exclusions names {some_of(list(dict.fromkeys(study.unmatched)))}, but no "
            "scan here fits that; check the participant and the session.",
        )


def sample_size_lines(fa: PowerRow, change: float, is_cord: bool) -> list[str]:
    """How many people find a ``change``, in percent, in the whole structure's FA."""
    aim = f"To find a change of {change:g} % in FA ({100 * POWER:.0f} times in 100)"
    designs = [f"{fa.paired} people scanned twice"] if fa.paired else []
    designs += [f"{fa.two_group} in each of two groups"] if fa.two_group else []
    lines = [f"{aim}, you need {', or '.join(designs)}."] if designs else []
    if not fa.two_group:
        people = f"{fa.subjects} {'people are' if fa.subjects > 1 else 'person is'}"
        lines.append(f"{people} too few to show the spread within group and site.")
    if not designs and is_cord:
        paired, two_group = published_counts(change / 100)
        lines.append(
            f"{aim}, published spreads of cervical white matter call for {paired} people scanned "
            f"twice, or {two_group} in each of two groups."
        )
    if not fa.paired:
        lines.append(
            f"A count of your own for two visits needs rescans of {FEWEST_DEGREES} people, or "
            "--repositioning."
        )
    return lines
