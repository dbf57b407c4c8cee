"""Figures of measured precision."""

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ...pipeline.anatomy.labels import ALL_LEVELS, WHOLE
from ...pipeline.core.geometry import Array, unit
from ...pipeline.core.quantities import TENSOR_NAMES
from ...pipeline.core.wording import label_of
from ...pipeline.scans.runs import entities_of
from ...pipeline.validation.records import RegionRow, ValidationRecord, VoxelRow
from .drawing import COLOURS, GREEN, GREY, RED, new_figure, to_png
from .summary import DISPLAY_UNITS, hypervolume_unit

_BINS = 30
_MOST_FIBRES = 400


def _columns(voxels: list[VoxelRow], key: str) -> dict[str, Array]:
    names = dict.fromkeys(row.scheme for row in voxels)
    return {name: np.array([getattr(r, key) for r in voxels if r.scheme == name]) for name in names}


def _histogram(panel: Any, values: Array, bins: Any, **style: Any) -> None:
    panel.stairs(*np.histogram(values, bins), **style)


def _hypervolumes(record: ValidationRecord, voxels: list[VoxelRow]) -> bytes:
    comparison = record.comparison
    figure, axes = new_figure(3.1, 2 if comparison else 1)
    measured, predicted = (
        {name: np.log10(values) for name, values in _columns(voxels, key).items()}
        for key in ("hypervolume", "predicted_hypervolume")
    )
    logs = np.concatenate([*measured.values(), *predicted.values()])
    bins = np.linspace(np.percentile(logs, 0.2), np.percentile(logs, 99.8), _BINS)
    for name, colour in zip(measured, cycle(COLOURS)):
        filled = {"fill": True, "color": colour, "alpha": 0.5}
        _histogram(axes[0], measured[name], bins, **filled, label=f"{name}, measured")
        _histogram(axes[0], predicted[name], bins, color=colour, label=f"{name}, predicted")
    unit_name = hypervolume_unit(record.model, record.target)
    axes[0].set(xlabel=f"log₁₀ of the hypervolume in {unit_name}", ylabel="Voxels")
    if comparison:
        ratios = (measured[comparison.optimized] - measured[comparison.reference]) / np.log10(2)
        ratios += np.log2(comparison.hypervolume_ratio) - ratios.mean()  # at equal noise
        _histogram(axes[1], ratios, _BINS, fill=True, color=GREY, alpha=0.6)
        axes[1].axvline(0, color="black", linewidth=0.8)
        limits = np.log2(np.array(comparison.hypervolume_ratio_ci, dtype=float))
        if np.isfinite(limits).all():
            axes[1].axvspan(*limits, color=RED, alpha=0.25, linewidth=0)
        axes[1].axvline(ratios.mean(), color=RED, label="Geometric mean")
        expected = np.log2(comparison.predicted_hypervolume_ratio)
        axes[1].axvline(expected, color=GREEN, linestyle="--", label="Predicted")
        label = f"log₂ of the ratio {comparison.optimized} / {comparison.reference}"
        axes[1].set(xlabel=label, ylabel="Voxels")
    for panel in axes:
        panel.legend(frameon=False, fontsize=8)
    return to_png(figure)


def _deviations(voxels: list[VoxelRow]) -> bytes:
    figure, axes = new_figure(2.5, len(DISPLAY_UNITS), sharey=True)
    for panel, (key, (label, scale)) in zip(axes, DISPLAY_UNITS.items(), strict=True):
        values = {name: scale * column for name, column in _columns(voxels, key).items()}
        bins = np.linspace(0, np.percentile(np.concatenate(list(values.values())), 99), _BINS)
        for (name, each), colour in zip(values.items(), cycle(COLOURS)):
            _histogram(panel, each, bins, fill=True, color=colour, alpha=0.55, label=name)
        panel.set_xlabel("SD of " + label.replace(" (", "\n("), fontsize=8)
    axes[0].set_ylabel("Voxels")
    axes[-1].legend(frameon=False, fontsize=8)
    return to_png(figure)


def _tracts(files: list[Path]) -> bytes:
    from nibabel.streamlines.tck import TckFile

    first = {entities_of(path)["acq"]: path for path in files if entities_of(path)["run"] == "1"}
    figure, axes = new_figure(3.8, 2 * len(first), sharey=True)
    for (name, path), panels in zip(first.items(), axes.reshape(-1, 2), strict=True):
        lines = list(TckFile.load(str(path)).streamlines)
        lines = lines[:: 1 + len(lines) // _MOST_FIBRES]
        colours = [np.abs(unit(line[-1] - line[0])).clip(0, 1) for line in lines]
        for axis, (panel, view) in enumerate(zip(panels, ("Right", "Anterior"), strict=True)):
            drawn = [line[:, [axis, 2]] for line in lines]
            panel.add_collection(LineCollection(drawn, colors=colours, linewidths=0.4, alpha=0.6))
            panel.autoscale()
            panel.set(
                xlabel=f"{view} (mm)", aspect="equal", title=name if lines else f"{name}: no fibres"
            )
    axes[0].set_ylabel("Superior (mm)")
    return to_png(figure)


def _levels(rows: list[RegionRow]) -> bytes:
    figure, axes = new_figure(2.8, 4, sharey=True)
    levels = list(dict.fromkeys(row.level for row in rows))
    for panel, quantity in zip(axes, TENSOR_NAMES, strict=True):
        for scheme, colour in zip(dict.fromkeys(row.scheme for row in rows), cycle(COLOURS)):
            own = [row for row in rows if (row.scheme, row.quantity) == (scheme, quantity)]
            places = [levels.index(row.level) for row in own]
            columns = [(r.detectable_change, r.mean, r.sd_thermal, r.sd) for r in own]
            change, mean, thermal, whole = np.array(columns, dtype=float).reshape(-1, 4).T
            total = 100 * change / np.abs(mean)
            panel.plot(total, places, "o-", color=colour, label=scheme)
            panel.plot(total * thermal / whole, places, ":", color=colour)
        panel.set_xlabel(f"Detectable change in\n{label_of(quantity)} (%)", fontsize=9)
        panel.set_xlim(left=0)
    axes[0].set(yticks=range(len(levels)), yticklabels=levels, ylim=(len(levels) - 0.5, -0.5))
    if len({row.scheme for row in rows}) > 1:
        axes[-1].legend(frameon=False, fontsize=8)
    return to_png(figure)


def draw_validation(
    record: ValidationRecord,
    voxels: list[VoxelRow],
    regions: list[RegionRow],
    tractograms: list[Path],
) -> dict[str, bytes]:
    levels = [
        r for r in regions if r.region == WHOLE and r.level != ALL_LEVELS and "-" not in r.level
    ]
    figures = {"Levels": _levels(levels)} if any(row.sd for row in levels) else {}
    if not record.suits_tensor:
        return figures
    if voxels:
        figures |= {"Hypervolume": _hypervolumes(record, voxels), "Deviations": _deviations(voxels)}
    return figures | {"Tracts": _tracts(tractograms)}
