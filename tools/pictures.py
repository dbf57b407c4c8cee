"""The manual's pictures: the idea of a tailored table, and the pages that the demo writes.

python -m tools.pictures      # after make demo
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from dwiplan.bids_app.reports.drawing import BLUE, GREY, ORANGE, to_png
from dwiplan.pipeline import Plan, read_plan
from dwiplan.pipeline.core.geometry import Array, frame_of, from_spherical, spiral_cap

DEMO, PICTURES = Path("demo"), Path("docs/pictures")
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def _sphere(panel: Any, title: str) -> None:
    turns = np.linspace(0, 2 * np.pi, 73)
    for zenith in np.radians([30, 60, 90, 120, 150]):
        panel.plot(*from_spherical(zenith, turns).T, color=GREY, linewidth=0.3)
    for azimuth in np.radians([0, 45, 90, 135]):
        panel.plot(*from_spherical(turns, azimuth).T, color=GREY, linewidth=0.3)
    panel.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1), title=title)
    panel.set_box_aspect((1, 1, 1), zoom=1.45)
    panel.view_init(elev=16)
    panel.axis("off")


def _both_ends(directions: Array) -> Array:
    return np.vstack([directions, -directions]).T


def _draw_cone(panel: Any, kit: Plan) -> None:
    _sphere(panel, "1. The fibres lie in a narrow cone,\nbut a usual table points everywhere")
    for fibre in spiral_cap(40, kit.prior.people[0].cone_angle):
        panel.plot(*_both_ends(fibre), color="#333", linewidth=0.6)
    panel.scatter(*_both_ends(kit.prior.protocol.directions[kit.prior.protocol.weighted]), c=GREY)


def _draw_rings(panel: Any, kit: Plan) -> None:
    _sphere(panel, "2. The kit measures along the fibres,\nand across them")
    table = kit.scheme.rotated(frame_of(kit.prior.axis))
    panel.plot([0, 0], [0, 0], [-1, 1], color="#333")
    for shell, colour in zip(table.shells(), (ORANGE, BLUE), strict=True):
        label = f"b = {table.bvals[shell[0]]:g}"
        panel.scatter(*_both_ends(table.directions[shell]), c=colour, label=label)
    panel.legend(frameon=False, loc="lower center", ncols=2, bbox_to_anchor=(0.5, -0.12))


def _draw_decay(panel: Any, kit: Plan) -> None:
    prior, b_values = kit.prior, np.linspace(0, 1500, 100)
    ways = ("along", prior.axial, ORANGE), ("across", prior.radial, BLUE)
    for (way, diffusivity, colour), chosen in zip(ways, kit.scheme.shell_values(), strict=True):
        panel.plot(b_values, np.exp(-b_values * diffusivity), c=colour, label=f"{way} the fibres")
        panel.plot(chosen, np.exp(-chosen * diffusivity), "o", c=colour)
    floor = prior.sigma * np.sqrt(np.pi / 2)
    panel.axhspan(0, floor, color=GREY, alpha=0.25, linewidth=0)
    panel.text(30, floor / 2, "noise floor", va="center")
    panel.set(xlabel="b (s/mm²)", ylabel="Signal / S0", xlim=(0, 1500), ylim=(0, 1))
    panel.set_title("3. Along the fibres the signal soon\nsinks into the noise, so b is lower")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)


def idea(kit: Plan) -> bytes:
    figure = Figure((11, 3.9), dpi=100, layout="constrained")
    _draw_cone(figure.add_subplot(1, 3, 1, projection="3d"), kit)
    _draw_rings(figure.add_subplot(1, 3, 2, projection="3d"), kit)
    _draw_decay(figure.add_subplot(1, 3, 3), kit)
    return to_png(figure)


def photograph_pages() -> None:
    """The top of each page, and the figures that the manual shows by themselves."""
    tops = {"kit": ("kit/study.html", 660), "subject": ("out/sub-11.html", 265)}
    figures = {
        "maps": ("out/sub-11.html", "The maps"),
        "outline": ("out/sub-11.html", "The outline"),
        "groups": ("out/group.html", "By group"),
    }
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        page = browser.new_page(viewport={"width": 1100, "height": 800}, offline=True)
        for name, (path, height) in tops.items():
            page.goto((DEMO / path).absolute().as_uri())
            top = {"x": 0, "y": 0, "width": 1100, "height": height}
            page.screenshot(path=PICTURES / f"{name}.png", clip=top)
        for name, (path, title) in figures.items():
            page.goto((DEMO / path).absolute().as_uri())
            page.get_by_alt_text(title).first.screenshot(path=PICTURES / f"{name}.png")


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    (PICTURES / "idea.png").write_bytes(idea(read_plan(DEMO / "kit/study_scheme.json")))
    photograph_pages()
