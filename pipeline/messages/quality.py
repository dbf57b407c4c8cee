"""A scan's quality in words: its warnings, and why it is set aside."""

from collections.abc import Sequence

from ..core.notices import Notice
from ..core.wording import listed, percent
from ..measurement.records import KitCheck, TableCheck
from ..measurement.usability import LIMITS, Reason

_MOST_NAMED = 5
_REASONS = {
    "wrong-table": "the study's table was not acquired",
    "wrong-fit": "its table needs another analysis than it was fitted with",
    "unclear-gain": "its signal level changes within the run",
    "off-cord": "its mask or labels lie off the cord",
    "no-values": "it gave no values",
    "snr": "its SNR is {value:.1f}, below the limit of {limit:g}",
    "motion": "it moved by {value:.1f} mm from one volume to the next, above the limit of "
    "{limit:g} mm",
    "uncorrected_fraction": "the motion of {share} of its volumes could not be corrected",
    "dropped_fraction": "{share} of its slices lost signal, above the limit of {limit_share}",
    "shot_noise": "the signal of whole slices varies by {share} between volumes, above the limit "
    "of {limit_share}",
    "clipped_fraction": "{share} of its b=0 values are clipped, above the limit of {limit_share}",
    "coverage": "only {share} of the structure has a value",
    "failed": "its processing failed ({detail})",
    "copy": "it is a copy of {detail}",
    "other-protocol": "it was not acquired with the study's table, {detail}",
    "other-analysis": "the study's other scans were fitted by another analysis, {detail}",
    "second-scan": "{detail} already stands for this session and protocol",
    "excluded": "the file of exclusions sets it aside ({detail})",
    "included": "the file of exclusions includes it ({detail})",
}


def reason_text(reason: Reason) -> str:
    """One reason to set a scan aside, as a clause."""
    limit = next((each.value for each in LIMITS if each.measure == reason.code), None)
    return _REASONS[reason.code].format(
        value=reason.value,
        share=percent(reason.value),
        limit=limit,
        limit_share=percent(limit),
        detail=reason.detail,
    )


def reasons_text(reasons: Sequence[Reason]) -> str:
    return "; ".join(map(reason_text, reasons))


def some_of(names: Sequence[str]) -> str:
    """A list for a sentence, which counts the names after the first few."""
    rest = len(names) - _MOST_NAMED
    return listed([*names[:_MOST_NAMED], f"{rest} more"] if rest > 1 else names)


def wrong_table(checks: Sequence[TableCheck]) -> Notice | None:
    wrong = next((check for check in checks if not check.matches), None)
    return Notice("wrong-table", f"{wrong.run}: {wrong.message}") if wrong else None


def too_tilted(kit: KitCheck | None) -> Notice | None:
    if kit is None or kit.tilt <= kit.max_tilt:
        return None
    return Notice(
        "outside-cone",
        f"The tract lay {kit.tilt:.0f}° from the table's axis. Beyond {kit.max_tilt:g}°, the "
        "table gains little, and its values may move.",
    )


def not_the_kits(runs: Sequence[str]) -> Notice:
    return Notice(
        "skipped",
        f"The study's values come from the runs with its table, and not from {some_of(runs)}.",
    )


def looks_tailored(run: str) -> Notice:
    return Notice(
        "unknown-table",
        f"The directions of {run} are far from uniform, as those of a kit are, and a full tensor "
        "was fitted. If it was acquired with a kit, run again with --study-table KIT.",
    )
