"""Which warnings come first. The terminal shows only two, so the gravest must not come last.

They are told by their words, because results of earlier releases store nothing else.
"""

import re
from collections.abc import Iterable

_RANKS = (
    # Values or tables may be wrong.
    r"off the cord|was denoised|are clipped|it is unclear|too few volumes|bvec|did not play"
    r"|do not compare|No scanner file|breaks the limit|More than the table differs",
    # Figures are rough, or something was left out.
    r"cannot be measured|implausible|not repeats|rests on only|stayed inside|lacks your volumes"
    r"|of the slices lost|fits of .* failed|taken out|from its start",
)
_REMARKS = (
    r"^Assumed|^No effect|^Skipped|^Joined|^Of b = |^There is no repeat|BIDS validator"
    r"|The mask is soft|all are used|stay in the table|serves this tract"
)


def _rank(warning: str) -> int:
    if re.search(_REMARKS, warning):
        return len(_RANKS) + 1
    return next((k for k, words in enumerate(_RANKS) if re.search(words, warning)), len(_RANKS))


def gravest_first(warnings: Iterable[str]) -> list[str]:
    """Each once. Warnings of one rank keep their order."""
    return sorted(dict.fromkeys(warnings), key=_rank)
