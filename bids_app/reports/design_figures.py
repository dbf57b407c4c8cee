"""Figures of a table, drawn from its record alone."""

from itertools import cycle
from typing import Any

import numpy as np

from ...pipeline.api.sweep import SweepPoint
from ...pipeline.core.geometry import Z_AXIS, Array, frame_of, from_spherical
from ...pipeline.evaluation.records import Figures, TableFigures
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.models.prior import Prior
from ...pipeline.models.tensor import axisymmetric_elements, tensor_signal
from .drawing import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, new_figure, to_png
from .summary import REFERENCE_NAMES

_ON_THE_RIM = 1e-4  # a cosine; rounding must not send such a direction to the other side


def _project(directions: Array, frame: Array) -> Array:
    """Equal-area (x, y) of axes around the frame's last row; the rim, at radius 1, is 90°."""
    local = directions @ frame.T
    local = local * np.where(local[:, 2:] < -_ON_THE_RIM, -1, 1)
    return np.asarray((local[:, :2] / np.sqrt(1 + local[:, 2:])).T)


def _dress_disc(panel: Any, prior: Prior, colour: str) -> None:
    frame = frame_of(prior.axis)
    turns = np.linspace(0, 2 * np.pi, 241)
    for zenith in (30, 60, 90):
        radius = np.sqrt(1 - np.cos(np.radians(zenith)))
        panel.plot(radius * np.cos(turns), radius * np.sin(turns), color=GREY, linewidth=0.5)
        panel.text(0.72 * radius, -0.72 * radius, f"{zenith}°", color="#222", fontsize=8, va="top")
    for cone in prior.cones:
        rim = from_spherical(np.radians(cone.angle), turns) @ frame_of(cone.axis)
        panel.plot(*_project(rim, frame), ".", color=colour, markersize=2)
    for letter, direction in zip("RAS", np.eye(3), strict=True):
        towards = (direction @ frame.T)[:2]
        if np.hypot(*towards) > 0.6:
            panel.text(*(1.09 * towards / np.hypot(*towards)), letter, ha="center", va="center")
    panel.set(aspect="equal", xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    panel.axis("off")


def _draw_directions(figure: Any, panel: Any, record: Figures, prior: Prior) -> None:
    scheme = Scheme.from_rows(record.table_ras)
    frame = frame_of(prior.axis)
    radii, turns = np.meshgrid(np.linspace(0, 1, 40), np.linspace(0, 2 * np.pi, 91))
    ray = Scheme(np.full(40, scheme.b_max), from_spherical(np.arccos(1 - radii[0] ** 2), 0))
    tensor = axisymmetric_elements(prior.axial, prior.radial, Z_AXIS)
    signal = np.broadcast_to(tensor_signal(tensor, ray), radii.shape)
    shading = panel.contourf(
        radii * np.cos(turns), radii * np.sin(turns), signal, 12, cmap="YlGnBu_r", alpha=0.75
    )
    figure.colorbar(
        shading, label=f"Signal / S0 at b = {scheme.b_max:g} s/mm²", shrink=0.8, format="%.2f"
    )
    directions = scheme.directions[scheme.weighted]
    fills = np.where(directions @ prior.axis < -_ON_THE_RIM, "white", "black")
    size = min(36, 2000 / len(directions)) * (scheme.bvals[scheme.weighted] / scheme.b_max)
    panel.scatter(*_project(directions, frame), s=size, c=fills, edgecolors="black", zorder=3)
    panel.set_title("Gradient directions")


def _draw_cost(figure: Any, panel: Any, record: Figures, prior: Prior) -> None:
    frame, turns = frame_of(prior.axis), np.linspace(0, 2 * np.pi, 91)[:-1]
    fibres = np.array(record.over_sphere.fibres_ras)
    ratios = np.array(record.over_sphere.scan_time_ratio)
    rim = from_spherical(np.pi / 2, turns) @ frame  # or the shading ends in a polygon
    nearest = np.abs(rim @ fibres.T).argmax(axis=1)
    x, y = _project(fibres, frame)
    x, y = np.append(x, np.cos(turns)), np.append(y, np.sin(turns))
    shading = panel.tricontourf(x, y, np.append(ratios, ratios[nearest]), 12, cmap="cividis")
    figure.colorbar(shading, label="Scan time / uniform directions'", shrink=0.8, format="%.2f")
    panel.set_title("Cost by the bound, by where the fibre really lies")


def _sphere(record: Figures, prior: Prior) -> bytes:
    """The bound is that of another fit than the one for which --improve designs."""
    parts = [_draw_directions] if record.improve else [_draw_directions, _draw_cost]
    figure, panels = new_figure(4.1, len(parts))
    if record.improve:
        figure.set_layout_engine("constrained", rect=(0.15, 0, 0.6, 1))
    for draw, panel in zip(parts, panels, strict=True):
        draw(figure, panel, record, prior)
        _dress_disc(panel, prior, RED)
    return to_png(figure)


def _tilt(record: Figures, prior: Prior) -> bytes:
    figure, (panel,) = new_figure(3.4)
    tables: dict[str, TableFigures] = {"This table": record.table}
    tables |= {REFERENCE_NAMES[name].capitalize(): r for name, r in record.references.items()}
    power = record.power or 1.0
    unit = record.table.volumes * record.table.on_axis ** (1 / power)
    for (name, table), colour in zip(tables.items(), COLOURS, strict=False):
        curve = table.against_tilt
        best, worst = table.volumes * np.array([curve.best, curve.worst]) ** (1 / power) / unit
        panel.fill_between(curve.tilt, best, worst, color=colour, alpha=0.2, linewidth=0)
        panel.plot(curve.tilt, worst, color=colour, label=f"{name}: {table.description}")
    panel.axvspan(
        0, prior.cones[0].angle, color=GREY, alpha=0.12, linewidth=0, label="Planned cone"
    )
    panel.set(
        xlabel="Tilt of the fibre from the planned axis (°)",
        ylabel="Scan time for equal precision\n(1: this table, on the axis)",
        xlim=(0, 90),
    )
    panel.legend(frameon=False, fontsize=9)
    return to_png(figure)


def _bound(record: Figures, lower_bound: float, uniform: float) -> bytes:
    figure, (panel,) = new_figure(1.6)
    excess = 100 * (np.array([uniform, record.table.value]) / lower_bound - 1)
    bars = panel.barh(["Uniform directions", "This table"], excess, color=[GREEN, BLUE], height=0.6)
    panel.bar_label(bars, fmt=" %.2f %%")
    panel.set(
        xlabel=f"{record.criterion.capitalize()} above the lower bound (%)",
        xlim=(0, 1.15 * max(*excess, 0.1)),
    )
    return to_png(figure)


def draw_design(record: Figures) -> dict[str, bytes]:
    prior = record.prior.prior()
    figures = {"Sphere": _sphere(record, prior)}
    if not record.improve:
        figures["Tilt"] = _tilt(record, prior)
    if certificate := record.certificate:
        figures["Bound"] = _bound(record, certificate.lower_bound, certificate.uniform_value)
    return figures


_SWEPT = {"b_value": "b (s/mm²)", "directions": "Directions", "cone_angle": "Cone half-angle (°)"}


def draw_sweep(rows: list[SweepPoint], swept: list[str], label: str) -> dict[str, bytes]:
    """One row of panels for each quantity that varies."""
    figure, axes = new_figure(2.9 * len(swept), 3, len(swept))
    columns = {
        "value": label,
        "scan_time_ratio": "Scan time / uniform table's",
        "esnr": "Effective SNR",
    }
    for key, panels in zip(swept, axes.reshape(-1, 3), strict=True):
        series: dict[str, list[SweepPoint]] = {}
        for row in rows:
            name = ", ".join(
                f"{_SWEPT[other]} {getattr(row, other):g}" for other in swept if other != key
            )
            series.setdefault(name, []).append(row)
        for (name, points), colour in zip(series.items(), cycle(COLOURS)):
            x = [getattr(point, key) for point in points]
            for panel, column in zip(panels, columns, strict=True):
                own = [getattr(point, column) for point in points]
                panel.plot(x, own, "o-", color=colour, markersize=4, label=name)
                if hasattr(points[0], f"uniform_{column}"):
                    uniform = [getattr(point, f"uniform_{column}") for point in points]
                    panel.plot(x, uniform, "--", color=colour if name else ORANGE)
        for panel, title in zip(panels, columns.values(), strict=True):
            panel.set(xlabel=_SWEPT[key], ylabel=title)
        if 1 < len(series) <= len(COLOURS):
            panels[1].legend(frameon=False, fontsize=7)
    return {"Sweep": to_png(figure)}
