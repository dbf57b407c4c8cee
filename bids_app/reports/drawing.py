"""What all figures share."""

import io
from typing import Any

from matplotlib.figure import Figure

# Okabe and Ito's colours stay distinct to colour-blind readers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#777777", "#d55e00", "#cc79a7")
BLUE, ORANGE, GREEN, GREY, RED, _ = COLOURS
WIDTH, _DPI = 9.6, 110


def blank_figure(height: float) -> Figure:
    return Figure((WIDTH, height), dpi=_DPI, layout="constrained")


def fixed_figure(height: float) -> Figure:
    """A figure whose panels are placed by hand. It is drawn in half the time."""
    return Figure((WIDTH, height), dpi=_DPI)


def new_figure(
    height: float, columns: int = 1, rows: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array. ``gridspec_kw`` places them by hand."""
    figure = fixed_figure(height) if "gridspec_kw" in options else blank_figure(height)
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def to_png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(
        stream, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return stream.getvalue()
