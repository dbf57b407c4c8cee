"""A scan's quality in words: its warnings, and why it is set aside."""

from collections.abc import Iterator, Sequence

from ..core.notices import Notice
from ..core.wording import listed, percent, slices_text
from ..measurement.records import KitCheck, Quality, TableCheck
from ..measurement.usability import LEAST_SNR, LIMITS, MOST_FLUID, Reason

_MOST_NAMED = 5
_REASONS = {
    "wrong-table": "the study's table was not acquired",
    "wrong-fit": "its table needs another analysis than it was fitted with",
    "unclear-gain": "its signal level changes within the run",
    "off-cord": "its mask or labels lie off the cord",
    "implausible-value": "its values are not those of living tissue",
    "fat-across-cord": "fat or a ghost crosses the cord in many slices",
    "no-values": "it gave no values",
    "snr": "its SNR is {value:.1f}, below the limit of {limit:g}",
    "motion": "it moved by {value:.2f} mm from one volume to the next, above the limit of "
    "{limit:g} mm",
    "uncorrected_fraction": "the motion of {share} of its volumes could not be corrected",
    "dropped_fraction": "{share} of its slices lost signal, above the limit of {limit_share}",
    "shot_noise": "the signal of whole slices varies by {share} between volumes, above the limit "
    "of {limit_share}",
    "clipped_fraction": "{share} of its b=0 values are clipped, above the limit of {limit_share}",
    "coverage": "only {share} of the structure has a value",
    "fluid_fraction": "{share} of its mask is fluid",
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
    """A warning on the first run that is not the planned table, or else lacks a few volumes."""
    if wrong := next((check for check in checks if not check.matches), None):
        return Notice("wrong-table", f"{wrong.run}: {wrong.message}")
    for check in checks:
        if check.kind != "match":
            text = check.message.removeprefix("Not the planned table: ")
            return Notice("missing-volumes", f"{check.run}: {text} The scan counts all the same.")
    return None


def too_tilted(kit: KitCheck | None) -> Notice | None:
    if kit is None or not kit.is_too_far_off:
        return None
    where = f"The tract lay {kit.tilt:.0f}°"
    if kit.tilt <= kit.max_tilt:
        slices = slices_text(kit.tilted_slices)
        where = f"In {slices}, the tract lay up to {kit.largest_tilt:.0f}°"
    return Notice(
        "outside-cone",
        f"{where} from the table's axis. Beyond {kit.max_tilt:g}°, the table gains little, and "
        "its values may move.",
    )


def gap_in_cord(numbers: Sequence[int], was_found: bool) -> Notice | None:
    """A warning that the cord's region lacks these slices."""
    if not numbers:
        return None
    cause = "The cord could not be followed through" if was_found else "The cord's mask lacks"
    return Notice(
        "missing-slices",
        f"{cause} {slices_text(numbers)}. The values leave that part out, and disease may "
        "lie there; give a mask that covers it.",
    )


def in_rim(names: Sequence[str]) -> Notice | None:
    if not names:
        return None
    return Notice(
        "only-in-rim",
        f"There is no value for {some_of(names)}. The means leave out the cord's rim and all "
        "beyond it, because those voxels hold fluid; --keep-rim counts them.",
    )


def undetermined(numbers: Sequence[int]) -> Notice | None:
    if not numbers:
        return None
    return Notice(
        "missing-slices",
        f"In {slices_text(numbers)}, the volumes that are left do not determine the fit, so "
        "there is no value there.",
    )


def biased_values(quality: Quality) -> Iterator[Notice]:
    """Warnings on what makes a scan's values too low or too high."""
    if quality.snr < LEAST_SNR:
        yield Notice(
            "noise-floor",
            f"At an SNR of {quality.snr:.1f}, signals along the fibres sink into the noise floor, "
            "so no fit can give reliable values.",
        )
    if (quality.fluid_fraction or 0) > MOST_FLUID:
        yield Notice(
            "fluid-in-mask",
            f"{percent(quality.fluid_fraction)} of the mask is the fluid around the structure, so "
            "FA comes out low and diffusivities high; draw the mask more tightly.",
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
