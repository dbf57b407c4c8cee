"""Figures of measured precision, in one subject and across subjects."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ...pipeline.core.geometry import unit
from ...pipeline.validation.comparison import Validation
from ...pipeline.validation.tracking import Tracts
from .drawing import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, new_figure, to_png
from .summary import QUANTITIES, hypervolume_unit

_BINS = 30
_MOST_FIBRES = 400


def _hypervolumes(validation: Validation) -> bytes:
    record, ratios = validation.record, validation.ratios
    figure, axes = new_figure(3.1, 1 if ratios is None else 2)
    logs = np.log10(
        np.concatenate([*validation.hypervolumes.values(), *validation.predicted.values()])
    )
    bins = np.linspace(np.percentile(logs, 0.2), np.percentile(logs, 99.8), _BINS)
    for (name, values), colour in zip(validation.hypervolumes.items(), cycle(COLOURS)):
        axes[0].hist(np.log10(values), bins, color=colour, alpha=0.5, label=f"{name}, measured")
        axes[0].hist(
            np.log10(validation.predicted[name]),
            bins,
            color=colour,
            histtype="step",
            label=f"{name}, predicted",
        )
    axes[0].set(
        xlabel=f"log₁₀ of the hypervolume in {hypervolume_unit(record['Model'], record['Target'])}",
        ylabel="Voxels",
    )
    if ratios is not None:
        comparison = record["Comparison"]
        axes[1].hist(np.log2(ratios), _BINS, color=GREY, alpha=0.6)
        axes[1].axvline(0, color="black", linewidth=0.8)
        axes[1].axvspan(
            *np.log2(comparison["HypervolumeRatioCI"]), color=RED, alpha=0.25, linewidth=0
        )
        axes[1].axvline(np.log2(comparison["HypervolumeRatio"]), color=RED, label="Geometric mean")
        axes[1].axvline(
            np.log2(comparison["PredictedHypervolumeRatio"]),
            color=GREEN,
            linestyle="--",
            label="Predicted",
        )
        axes[1].set(
            xlabel=f"log₂ of the ratio {comparison['Optimized']} / {comparison['Reference']}",
            ylabel="Voxels",
        )
    for panel in axes:
        panel.legend(frameon=False, fontsize=8)
    return to_png(figure)


def _deviations(validation: Validation) -> bytes:
    figure, axes = new_figure(2.5, len(QUANTITIES), sharey=True)
    for panel, (key, (label, scale)) in zip(axes, QUANTITIES.items(), strict=True):
        values = {
            name: scale * deviations[key] for name, deviations in validation.deviations.items()
        }
        bins = np.linspace(0, np.percentile(np.concatenate(list(values.values())), 99), _BINS)
        for (name, each), colour in zip(values.items(), cycle(COLOURS)):
            panel.hist(each, bins, color=colour, alpha=0.55, label=name)
        panel.set_xlabel("SD of " + label.replace(" (", "\n("), fontsize=8)
    axes[0].set_ylabel("Voxels")
    axes[-1].legend(frameon=False, fontsize=8)
    return to_png(figure)


def _tracts(tracts: dict[str, list[Tracts]]) -> bytes:
    figure, axes = new_figure(3.8, 2 * len(tracts), sharey=True)
    for (name, passes), panels in zip(tracts.items(), axes.reshape(-1, 2), strict=True):
        lines = passes[0].streamlines
        lines = lines[:: 1 + len(lines) // _MOST_FIBRES]
        colours = [np.abs(unit(line[-1] - line[0])) for line in lines]
        for axis, (panel, view) in enumerate(zip(panels, ("Right", "Anterior"), strict=True)):
            panel.add_collection(
                LineCollection(
                    [line[:, [axis, 2]] for line in lines],
                    colors=colours,
                    linewidths=0.4,
                    alpha=0.6,
                )
            )
            panel.autoscale()
            panel.set(
                xlabel=f"{view} (mm)", aspect="equal", title=name if lines else f"{name}: no fibres"
            )
    axes[0].set_ylabel("Superior (mm)")
    return to_png(figure)


def draw_validation(validation: Validation, tracts: dict[str, list[Tracts]]) -> dict[str, bytes]:
    return {
        "Hypervolume": _hypervolumes(validation),
        "Deviations": _deviations(validation),
        "Tracts": _tracts(tracts),
    }


def draw_group(rows: list[dict[str, Any]]) -> dict[str, bytes]:
    rows = [row for row in rows if row["status"] == "done"]
    figure, (cones, times, ratios) = new_figure(min(1.5 + 0.25 * len(rows), 14), 3, sharey=True)
    places = np.arange(len(rows))

    def column(key: str) -> Any:
        return np.array([row.get(key) for row in rows], dtype=float)

    cones.plot(column("cone_angle"), places, "o", color=BLUE)
    times.plot(
        column("predicted_time_vs_present"), places, "o", color=ORANGE, label="present protocol"
    )
    times.plot(
        column("predicted_time_vs_uniform"), places, "s", color=GREEN, label="best uniform table"
    )
    ratios.hlines(
        places, column("hypervolume_ratio_low"), column("hypervolume_ratio_high"), color=RED
    )
    ratios.plot(column("hypervolume_ratio"), places, "o", color=RED)
    for panel in (times, ratios):
        panel.axvline(1, color=GREY, linewidth=0.8)
    names = [" ".join(filter(None, (row["participant_id"], row["session_id"]))) for row in rows]
    step = 1 + len(rows) // 50
    cones.set(
        xlabel="Cone half-angle (°)",
        yticks=places[::step],
        yticklabels=names[::step],
        ylim=(len(rows) - 0.5, -0.5),
    )
    times.set_xlabel("Predicted scan time ratio")
    ratios.set_xlabel("Measured hypervolume ratio")
    figure.legend(frameon=False, fontsize=8, loc="outside upper center", ncols=2)
    return {"Group": to_png(figure)}
