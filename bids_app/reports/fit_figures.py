"""Figures by which a fitted scan is checked: its outlines, its maps, and its values by slice."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ...pipeline.core.geometry import Array
from ...pipeline.measurement.records import FitRecord, SliceValue
from ...pipeline.scans.scan import Scan
from .drawing import BLUE, ORANGE, WIDTH, fixed_figure, new_figure, to_png
from .mosaic import Crops, draw_outline
from .summary import display_unit

_MOST_SLICES, _MOST_MAPPED_SLICES, _MOST_NAMED_TRACTS = 48, 8, 12
_MOSAIC_WIDTH = 190.0  # mm of tissue across the page
_LESION_COLOUR = "#ff2d55"
# The top of each colour scale, in the displayed unit. It is fixed, so that people compare by eye.
_SCALES = {"fa": 1.0, "md": 2.0, "axial": 3.0, "radial": 1.5, "fw": 1.0}
_OTHER_SCALE = 2.5  # the kurtoses


@dataclass(frozen=True, eq=False)
class FittedScan:
    """What is drawn of one scan. All images lie on its working grid."""

    scan: Scan
    record: FitRecord
    structure: Array
    lesions: Array | None
    tracts: Array | None
    maps: dict[str, Array]

    @property
    def in_lesion(self) -> Array:
        return np.zeros_like(self.structure) if self.lesions is None else self.lesions >= 0.5

    def label(self, depth: int) -> str:
        """A slice's number in the stored image, and its vertebral level."""
        number = int(self.scan.storage.slice_numbers[depth])
        level = self.record.slice_levels[number] if self.record.slice_levels else None
        return f"{number} {level or ''}".strip()

    def shown_slices(self, candidates: Array, most: int) -> list[int]:
        """From the last slice to the first: of each stretch, the one with most lesion."""
        lesion = self.in_lesion.sum(axis=(0, 1))
        stretches = np.array_split(candidates, min(most, len(candidates)))
        best = (own[lesion[own] == lesion[own].max()] for own in stretches)
        return [int(own[len(own) // 2]) for own in best][::-1]


class _Sheet:
    """Draws chosen slices of any image in rows, with the structure's and the lesions' outlines."""

    def __init__(self, shown: FittedScan, crops: Crops, depths: list[int], columns: int) -> None:
        self.shown, self.crops, self.depths, self.columns = shown, crops, depths, columns
        self.rows = -(-len(depths) // columns)
        self.width, self.height = crops.millimetres * [columns, self.rows]

    def of(self, volume: Array) -> Array:
        return self.crops.mosaic(volume, self.depths, self.columns)

    def show(self, panel: Any, mosaic: Array, **style: Any) -> Any:
        extent = (0, self.width, 0, self.height)
        panel.set_axis_off()
        image = mosaic.swapaxes(0, 1)
        return panel.imshow(image, origin="lower", extent=extent, interpolation="nearest", **style)

    def outline(self, panel: Any, colour: str) -> None:
        sizes = self.shown.scan.sizes[:2]
        draw_outline(panel, self.of(self.shown.structure), sizes, colour)
        draw_outline(panel, self.of(self.shown.in_lesion), sizes, _LESION_COLOUR)

    def name_slices(self, panel: Any) -> None:
        for place, depth in enumerate(self.depths):
            row, column = divmod(place, self.columns)
            x, y = self.crops.millimetres * [column + 0.03, self.rows - row - 0.04]
            panel.text(x, y, self.shown.label(depth), color="white", fontsize=8, va="top")


def _anatomy(sheet: _Sheet, image: Array, legend_inches: float = 0) -> tuple[Figure, Any]:
    """The mean weighted image in all of a sheet's slices, with room for a legend below."""
    inches = min(WIDTH * sheet.height / sheet.width, 2 * WIDTH)
    figure = fixed_figure(inches + legend_inches)
    share = inches / (inches + legend_inches)
    panel = figure.add_axes((0, 1 - share, 1, share))
    brightest = 1.25 * np.percentile(image[sheet.shown.structure], 95)
    sheet.show(panel, sheet.of(image), cmap="gray", vmin=0, vmax=brightest)
    sheet.name_slices(panel)
    return figure, panel


def _outlines(sheet: _Sheet, image: Array) -> bytes:
    figure, panel = _anatomy(sheet, image)
    sheet.outline(panel, ORANGE)
    return to_png(figure)


def _tracts(sheet: _Sheet, image: Array, tracts: Array) -> bytes:
    names = sheet.shown.record.tracts
    is_named = len(names) <= _MOST_NAMED_TRACTS
    figure, panel = _anatomy(sheet, image, 0.12 + 0.2 * -(-len(names) // 3) if is_named else 0)
    palette = np.array([colormaps["tab20"](2 * k % 20 + k // 10 % 2) for k in range(len(names))])
    numbers = sheet.of(np.rint(tracts).astype(int) * sheet.shown.structure)
    colours = palette[numbers - 1]
    colours[..., 3] = np.where(numbers > 0, 0.55, 0)
    sheet.show(panel, colours)
    if is_named:
        patches = [Patch(color=colour) for colour in palette]
        legend = figure.legend(
            patches, names, loc="lower center", ncols=3, fontsize=8, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return to_png(figure)


def _maps(sheet: _Sheet) -> bytes:
    maps, image_share = sheet.shown.maps, 0.9
    row_inches = min(image_share * WIDTH * sheet.height / sheet.width, 2.5)
    title_inches = 0.28
    inches = len(maps) * (row_inches + title_inches) + 0.1
    figure = fixed_figure(inches)
    veil = np.zeros((*sheet.of(sheet.shown.structure).shape, 4))
    veil[~sheet.of(sheet.shown.structure), 3] = 0.7  # bright fluid would draw the eye
    for row, (name, values) in enumerate(maps.items(), start=1):
        label, factor = display_unit(name)
        bottom = 1 - row * (row_inches + title_inches) / inches
        panel = figure.add_axes((0, bottom, image_share, row_inches / inches))
        mosaic = np.ma.masked_equal(factor * sheet.of(values), 0)
        top = _SCALES.get(name, _OTHER_SCALE)
        colours = colormaps["viridis"].with_extremes(bad="black")
        image = sheet.show(panel, mosaic, cmap=colours, vmin=0, vmax=top)
        sheet.show(panel, veil)
        sheet.outline(panel, "white")
        sheet.name_slices(panel)
        panel.set_title(label[0].upper() + label[1:], loc="left", fontsize=10, pad=3)
        scale = figure.add_axes((image_share + 0.015, bottom, 0.015, row_inches / inches))
        figure.colorbar(image, scale, ticks=[0, top / 2, top])
    return to_png(figure)


def _mark_levels(panel: Any, levels: tuple[str | None, ...], is_named: bool) -> None:
    for count, (level, run) in enumerate(groupby(enumerate(levels), key=lambda pair: pair[1])):
        numbers = [number for number, _ in run]
        if level and count % 2:
            panel.axhspan(numbers[0] - 0.5, numbers[-1] + 0.5, color="0.94", zorder=0)
        if level and is_named:
            beside = panel.get_yaxis_transform()
            panel.text(1.03, np.mean(numbers), level, transform=beside, va="center", fontsize=9)


def _profile(shown: FittedScan, slices: list[SliceValue]) -> bytes:
    quantities = list(dict.fromkeys(row.quantity for row in slices))
    places = {"left": 0.065, "right": 0.96, "bottom": 0.19, "top": 0.98, "wspace": 0.15}
    figure, axes = new_figure(3.2, len(quantities), sharey=True, gridspec_kw=places)
    numbers = shown.scan.storage.slice_numbers
    with_lesion = numbers[shown.in_lesion.any(axis=(0, 1))]
    for panel, quantity in zip(axes, quantities, strict=True):
        label, factor = display_unit(quantity)
        means, errors = np.full((2, len(numbers)), np.nan)
        for row in (row for row in slices if row.quantity == quantity):
            means[row.slice] = factor * row.mean
            errors[row.slice] = 1.96 * factor * (row.sd or 0)
        panel.errorbar(means, range(len(numbers)), xerr=errors, color=BLUE, marker=".", linewidth=1)
        panel.plot(means[with_lesion], with_lesion, "o", color=_LESION_COLOUR, zorder=3)
        _mark_levels(panel, shown.record.slice_levels, is_named=panel is axes[-1])
        panel.set_xlabel((label[0].upper() + label[1:]).replace(" (", "\n("), fontsize=9)
        panel.locator_params(axis="x", nbins=4)
    ends = [-0.5, len(numbers) - 0.5]
    axes[0].set(ylabel="Slice", ylim=ends if numbers[0] == 0 else ends[::-1])
    axes[0].yaxis.get_major_locator().set_params(integer=True)
    return to_png(figure)


def draw_fit(shown: FittedScan, slices: list[SliceValue]) -> dict[str, bytes]:
    """A scan without values still gets the picture of its outline."""
    scan = shown.scan
    crops = Crops(scan, shown.structure)
    # A cord runs through all slices, so one without an outline must be seen too.
    candidates = np.arange(scan.shape[2]) if shown.record.anatomy == "cord" else crops.present
    depths = shown.shown_slices(candidates, _MOST_SLICES)
    columns = int(np.clip(round(_MOSAIC_WIDTH / crops.millimetres[0]), 4, 8))
    rows = -(-len(depths) // columns)
    sheet = _Sheet(shown, crops, depths, max(-(-len(depths) // rows), 4))
    image = scan.mean(scan.scheme.weighted)
    figures = {"Outlines": _outlines(sheet, image)}
    if shown.tracts is not None:
        figures["Tracts"] = _tracts(sheet, image, shown.tracts)
    if shown.maps:
        tight = Crops(scan, shown.structure, margin=2.5)
        few = shown.shown_slices(crops.present, _MOST_MAPPED_SLICES)
        figures["Maps"] = _maps(_Sheet(shown, tight, few, max(len(few), 4)))
    if slices:
        figures["Profile"] = _profile(shown, slices)
    return figures
