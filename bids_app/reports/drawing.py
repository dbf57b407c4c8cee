"""What all figures share."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ...pipeline.core.files import write_atomic

# Okabe and Ito's colours stay distinct to colour-blind readers.
BLUE, ORANGE, GREEN, GREY, RED, _ = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#777777",
    "#d55e00",
    "#cc79a7",
)
_WIDTH, _DPI = 9.6, 110


def new_figure(
    height: float, columns: int = 1, rows: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array."""
    figure = Figure((_WIDTH, height), dpi=_DPI, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def to_png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None})
    return stream.getvalue()


def save_figures(figures: dict[str, bytes], stage: str) -> list[Path]:
    """Into the current folder."""
    return [
        write_atomic(Path(f"desc-{stage}{name}_figure.png").absolute(), image)
        for name, image in figures.items()
    ]
