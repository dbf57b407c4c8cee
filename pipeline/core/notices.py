"""Warnings as values. Code acts on a warning's code and severity, never on its words."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Self


class Severity(IntEnum):
    """The gravest comes first."""

    WRONG = 0  # values or tables may be wrong
    ROUGH = 1  # figures are rough, or something was left out
    CAUTION = 2
    REMARK = 3


_CODES = {
    Severity.WRONG: """
        averaged-b0 broken-guard bvec clipped denoised fat-across-cord fluid-in-mask
        implausible-value
        needs-own-fit no-scanner-file noise-floor off-cord too-few-volumes unclear-gain
        unlike-scans unlike-tables wrong-fit wrong-table""",
    Severity.ROUGH: """
        blended-labels dropped-shells failed-fits few-voxels implausible-transform
        level-corrected lost-slices missing-levels missing-slices moved-from-start
        no-shared-axis not-measurable not-repeats other-kit outside-cone
        unknown-table unplanned-echo-time void-slices""",
    Severity.CAUTION: """
        assumed-frame b-range-end cautious-gain copies correction-withheld corrupt-volumes
        echo-time-unpaid edited-kit few-people fewer-shells guessed-scheme left-out lesion-mask
        lone-b0 mean-tissue missed-prediction missing-volumes no-better-table no-region
        not-shortened off-normal other other-fit outdated overflow real-valued
        shared-noise shifted-values short-of-bound short-vectors slower stopped-early
        table-reading unbalanced-table uniform-will-do unlike-aims unlike-protocols
        unmatched-names unrounded-b usual-protocol""",
    Severity.REMARK: """
        assumed-prior bids-validator idle-flag joined kept-fit kept-shells label-reading
        no-repeat one-purpose only-in-rim searched-further skipped tensor-shells""",
}
SEVERITIES = {code: severity for severity, codes in _CODES.items() for code in codes.split()}


class Notice(str):
    """A warning's text, with the ``code`` that says what kind it is.

    It is a string, so that it can be printed and joined as it is.
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))

    @property
    def severity(self) -> Severity:
        """A code of a later release counts as a caution."""
        return SEVERITIES.get(self.code, Severity.CAUTION)


def as_notices(code: str, texts: Iterable[str]) -> tuple[Notice, ...]:
    """Give this code to each text that has none of its own."""
    return tuple(text if isinstance(text, Notice) else Notice(code, text) for text in texts)


def gravest_first(notices: Iterable[Notice]) -> list[Notice]:
    """Each notice once, by severity. Those of one severity keep their order."""
    return sorted(dict.fromkeys(notices), key=lambda notice: notice.severity)
