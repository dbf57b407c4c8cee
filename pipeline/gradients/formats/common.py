"""What the formats share: rows of numbers, and b-values that are set by length."""

import re
from dataclasses import dataclass

import numpy as np

from ...core.errors import BadData, UsageError
from ...core.geometry import Array, unit
from ...core.notices import Notice
from ..frame import ScannerFrame
from ..scheme import Scheme, name_volumes

FOR_ANY_SLICES = "# For fibres along the slice normal, at any tilt."


class NoBValue(UsageError):
    """The file leaves b to the console."""


@dataclass(frozen=True)
class Rendered:
    """File contents by suffix ("" is the named file), with what the operator must know."""

    texts: dict[str, str]
    console: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()


def number_row(values: Array, separator: str = " ") -> str:
    return separator.join(f"{value:.6f}" for value in np.round(values, 6) + 0.0)


def format_b(b_value: float) -> str:
    return f"{b_value:.10g}"


def require_b_last(rows: Array) -> None:
    """Refuse rows of b x y z. Their frame is unknown, so they are not read."""
    if rows.shape[1] == 4 and np.abs(rows[:, 1:]).max() <= 1.05 and rows[:, 0].max() > 10:
        raise BadData("b stands in the first column; move it to the last, as rows of x y z b")


def table_without_images(
    bvals: Array, directions: Array, frame: ScannerFrame, notes: tuple[str, ...] = ()
) -> Scheme:
    """Only its image can tell a weighted row with no direction from a b=0, so it is dropped."""
    blank = (bvals > frame.b0_threshold) & ~directions.any(axis=1)
    if blank.any():
        notes += (f"Left out {name_volumes(blank)}: b > 0 with no direction.",)
    return Scheme(bvals[~blank], directions[~blank], frame.b0_threshold, notes)


def scaled_vectors(scheme: Scheme) -> Array:
    """Siemens and GE set b by length: b = console b x length²."""
    if not scheme.weighted.any():
        raise BadData(
            "the table has no weighted volume, so there is nothing for a scanner to acquire"
        )
    return scheme.directions * np.sqrt(scheme.bvals / scheme.b_max)[:, None]


def heading(scheme: Scheme) -> list[str]:
    """The comments that a vendor's file starts with. ``stated_b_value`` reads the last."""
    return [
        "# Written by dwiplan. Check one test scan with dwiplan-scheme verify.",
        f"# PlanID: {scheme.id}",
        f"# b-value: {format_b(scheme.b_max)}",
    ]


def shell_advice(scheme: Scheme) -> tuple[str, ...]:
    """For consoles that take one b-value."""
    if len(scheme.shells()) < 2:
        return ()
    return (f"Enter the highest b-value only: shorter vectors give {scheme.describe()}.",)


def from_scaled_vectors(
    vectors: Array, b_value: float | None, frame: ScannerFrame, notes: tuple[str, ...]
) -> Scheme:
    if b_value is None:
        raise NoBValue("it holds no b-values; give the console's b-value with --table-b")
    squares = (vectors**2).sum(axis=1)
    if not abs(squares.max() - 1) <= 0.01:
        text = (
            f"The longest vector has length {np.sqrt(squares.max()):.3g}, not 1. How consoles "
            "scale such a file is not known; it is assumed that"
        )
        if squares.max() > 1:
            notes += (Notice("table-reading", f"{text} it has the console's b."),)
        else:
            notes += (Notice("short-vectors", f"{text} b = console b x length²."),)
        squares = squares / max(squares.max(), 1)
    # Files round their vectors, which would otherwise scatter a full-strength shell.
    squares = np.where(np.abs(squares - 1) < 3e-3, 1.0, squares)
    return Scheme(np.round(b_value * squares, 2), unit(vectors), frame.b0_threshold, notes)


def pick_block(blocks: list[Array], count: int | None) -> Array:
    """One of a file's tables, by its number of rows."""
    if not blocks:
        raise BadData("it holds no table; export it again")
    matching = [block for block in blocks if count in (None, len(block))]
    if len(matching) != 1:
        sizes = sorted(len(block) for block in blocks)
        listed = ", ".join(map(str, sizes)) if len(sizes) < 9 else f"{sizes[0]} to {sizes[-1]}"
        raise BadData(f"it holds tables of {listed} rows; pick one with --table-rows")
    return matching[0]


def stated_b_value(text: str) -> float | None:
    """The console's b-value, where a comment gives it."""
    stated = re.search(r"^\s*#.*\bb-value:\s*(\d+\.?\d*)", text, re.IGNORECASE | re.MULTILINE)
    return float(stated[1]) if stated else None
