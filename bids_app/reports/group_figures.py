"""Figures of a study: its values, its scans' quality, and the gains of its tables."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import rc_context

from ...pipeline.anatomy.atlas import LEVEL_NAMES
from ...pipeline.group.scans import StudyScan
from ...pipeline.group.scatter import mean_of
from ...pipeline.measurement.usability import LIMITS
from ..derivatives.group_records import GroupRow
from .drawing import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, new_figure, to_png
from .fit_summary import QUALITY_LABELS, display_factor
from .group_summary import GroupPage
from .summary import display_unit

_MARKERS = "os^Dv<>"
_MOST_NAMED = 4  # outliers in one panel; the page's text names all


def _title(quantity: str) -> str:
    label = display_unit(quantity)[0]
    return (label[0].upper() + label[1:]).replace(" (", "\n(")


def _spread_out(count: int, width: float) -> Any:
    """Offsets that keep points of one row apart."""
    return np.linspace(-width, width, count + 2)[1:-1]


def _values(page: GroupPage) -> bytes:
    people = page.people(page.level)
    sites = sorted({scan.site for scan in page.study.included}, key=lambda site: site or "")
    is_told_apart = 1 < len(sites) <= len(COLOURS)
    figure, axes = new_figure(1.6 + 0.5 * len(page.series), len(people), sharey=True)
    for panel, (quantity, by_series) in zip(axes, people.items(), strict=True):
        factor = display_unit(quantity)[1]
        for row, series in enumerate(page.series):
            own = sorted(by_series.get(series, []), key=lambda visits: visits[0].site or "")
            means = factor * np.array([mean_of(visits) for visits in own])
            places = row + _spread_out(len(own), 0.35)
            for k, site in enumerate(sites):
                here = [visits[0].site == site for visits in own]
                style = {"color": BLUE, "marker": "o"}
                if is_told_apart:
                    style = {"color": COLOURS[k], "marker": _MARKERS[k]}
                label = (site or "no site") if row == 0 and panel is axes[0] else None
                panel.plot(means[here], places[here], ls="", ms=4, label=label, **style)
            if own:
                panel.vlines(means.mean(), row - 0.4, row + 0.4, color="black", linewidth=1)
        panel.set_xlabel(_title(quantity), fontsize=9)
        panel.locator_params(axis="x", nbins=4)
    labels = [series.label for series in page.series]
    axes[0].set(yticks=range(len(labels)), yticklabels=labels, ylim=(len(labels) - 0.5, -0.5))
    if is_told_apart:
        figure.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=len(sites))
    return to_png(figure)


def _sites(page: GroupPage, sites: list[str]) -> bytes:
    people = page.people(page.level)
    groups = [series for series in page.series if series.tissue == "all"]
    figure, axes = new_figure(min(1.6 + 0.3 * len(sites), 14), len(people), sharey=True)
    for panel, (quantity, by_series) in zip(axes, people.items(), strict=True):
        offsets = _spread_out(len(groups), 0.4)
        for series, offset, colour in zip(groups, offsets, cycle(COLOURS), strict=False):
            own = [visits for visits in by_series.get(series, []) if visits[0].site]
            means = [display_unit(quantity)[1] * mean_of(visits) for visits in own]
            places = [sites.index(visits[0].site or "") + offset for visits in own]
            label = series.label if panel is axes[0] else None
            panel.plot(means, places, "o", ms=4, color=colour, label=label)
        panel.set_xlabel(_title(quantity), fontsize=9)
        panel.locator_params(axis="x", nbins=4)
    axes[0].set(yticks=range(len(sites)), yticklabels=sites, ylim=(len(sites) - 0.5, -0.5))
    if len(groups) > 1:
        figure.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=4)
    return to_png(figure)


def _levels(page: GroupPage, levels: list[str]) -> bytes:
    by_level = [page.people(level) for level in levels]
    quantities = list(page.people(page.level))
    figure, axes = new_figure(1.9 + 0.35 * len(levels), len(quantities), sharey=True)
    offsets = _spread_out(len(page.series), 0.25)
    for panel, quantity in zip(axes, quantities, strict=True):
        for series, offset, colour in zip(page.series, offsets, cycle(COLOURS), strict=False):
            means, deviations = np.full((2, len(levels)), np.nan)
            for k, people in enumerate(by_level):
                if own := people.get(quantity, {}).get(series):
                    values = display_unit(quantity)[1] * np.array([mean_of(each) for each in own])
                    means[k] = values.mean()
                    deviations[k] = values.std(ddof=1) if len(own) > 1 else 0
            label = series.label if panel is axes[0] else None
            places = np.arange(len(levels)) + offset
            panel.errorbar(
                means, places, xerr=deviations, color=colour, marker=".", lw=1, label=label
            )
        panel.set_xlabel(_title(quantity), fontsize=9)
        panel.locator_params(axis="x", nbins=4)
    axes[0].set(yticks=range(len(levels)), yticklabels=levels, ylim=(len(levels) - 0.5, -0.5))
    figure.legend(frameon=False, fontsize=9, loc="outside upper center", ncols=4)
    return to_png(figure)


def _quality_panel(panel: Any, page: GroupPage, measure: str) -> None:
    factor = display_factor(measure)
    values = {scan: factor * value for scan, value in page.quality_values(measure).items()}
    sites = sorted({scan.site or "" for scan in values})
    places: dict[StudyScan, float] = {}
    for k, site in enumerate(sites):
        own = [scan for scan in values if (scan.site or "") == site]
        places |= dict(zip(own, k + _spread_out(len(own), 0.4), strict=True))
    for include, style in (
        (True, {"color": BLUE, "marker": "."}),
        (False, {"color": RED, "marker": "x"}),
    ):
        own = [scan for scan in values if page.study.decisions[scan].include == include]
        panel.plot([places[scan] for scan in own], [values[scan] for scan in own], ls="", **style)
    for scan in page.standing_out(measure)[:_MOST_NAMED]:
        is_left = places[scan] < (len(sites) - 1) / 2
        text = f" {scan.name} "
        panel.text(
            places[scan],
            values[scan],
            text,
            fontsize=8,
            va="center",
            ha="left" if is_left else "right",
        )
    for limit in (each for each in LIMITS if each.measure == measure):
        panel.axhline(factor * limit.value, color=GREY, linestyle="--", linewidth=0.8)
    panel.set_title(QUALITY_LABELS[measure], fontsize=10)
    panel.set_xticks(range(len(sites)), sites, fontsize=8, rotation=90 if len(sites) > 3 else 0)
    highest = 1.08 * panel.get_ylim()[1]
    panel.set(xlim=(-0.5, len(sites) - 0.5), ylim=(-0.04 * highest, highest))


def _quality(page: GroupPage, measures: list[str]) -> bytes:
    rows = -(-len(measures) // 3)
    figure, axes = new_figure(2.4 * rows, 3, rows)
    for panel, measure in zip(axes, measures, strict=False):
        _quality_panel(panel, page, measure)
    for panel in axes[len(measures) :]:
        panel.remove()
    return to_png(figure)


# For each panel: its label, and each column of group.tsv in it with a name and a colour.
_GAIN_PANELS: dict[str, dict[str, tuple[str | None, str]]] = {
    "Cone half-angle (°)": {"cone_angle": (None, BLUE)},
    "Predicted scan time ratio": {
        "predicted_time_vs_present": ("against the reference protocol", ORANGE),
        "predicted_time_vs_uniform": ("against the best uniform table", GREEN),
    },
    "Measured scan time ratio": {"scan_time_ratio": (None, RED)},
}


def _gains(rows: list[GroupRow]) -> bytes | None:
    """Only the sessions and the panels that have a value are drawn."""

    def has(row: GroupRow, label: str) -> bool:
        return row.status == "done" and any(getattr(row, key) for key in _GAIN_PANELS[label])

    labels = [label for label in _GAIN_PANELS if any(has(row, label) for row in rows)]
    rows = [row for row in rows if any(has(row, label) for label in labels)]
    if len(rows) < 2 and len(labels) < 2:  # one number needs no plot
        return None
    figure, axes = new_figure(min(1.5 + 0.25 * len(rows), 14), len(labels), sharey=True)
    places = np.arange(len(rows))
    for panel, label in zip(axes, labels, strict=True):
        for key, (name, colour) in _GAIN_PANELS[label].items():
            values = np.array([getattr(row, key) for row in rows], dtype=float)
            panel.plot(values, places, "o", color=colour, label=name)
        if label.endswith("ratio"):
            panel.axvline(1, color=GREY, linewidth=0.8)
        panel.set_xlabel(label)
    step = 1 + len(rows) // 50
    names = [row.name for row in rows]
    axes[0].set(yticks=places[::step], yticklabels=names[::step], ylim=(len(rows) - 0.5, -0.5))
    if any(row.predicted_time_vs_present for row in rows):
        figure.legend(frameon=False, fontsize=8, loc="outside upper center", ncols=2)
    return to_png(figure)


def draw_group(page: GroupPage) -> dict[str, bytes]:
    """Each figure for which the study has data."""
    sites = sorted({scan.site for scan in page.study.included if scan.site})
    present = {key.level for key in page.observations}
    levels = [name for name in LEVEL_NAMES if name in present]
    measures = [measure for measure in QUALITY_LABELS if page.quality_values(measure)]
    with rc_context({"text.parse_math": False}):  # the names of groups and sites are plain text
        figures = {
            "Values": _values(page) if page.series else None,
            "Sites": _sites(page, sites) if page.series and len(sites) > 1 else None,
            "Levels": _levels(page, levels) if page.series and levels else None,
            "Quality": _quality(page, measures) if measures else None,
            "Group": _gains(page.rows),
        }
    return {name: png for name, png in figures.items() if png}
