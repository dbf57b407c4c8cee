"""Drawing takes more than half of a whole run, so tests draw only on request.

As a script, this runs a command without drawing: ``pictures.py app BIDS_DIR OUTPUT_DIR ...``.
"""

import sys
from contextlib import contextmanager
from functools import wraps
from importlib import import_module

import numpy as np

_DRAWN_BY = {
    "design_figures": ("draw_design",),
    "fit_figures": ("draw_fit",),
    "group_figures": ("draw_group",),
    "scan_figures": ("draw_correction", "draw_tissue"),
    "validation_figures": ("draw_validation",),
}
_requests = []
# The titles of a report's pictures.
CORRECTION = "Before and after correction", "Motion and dropped slices"
FITTED_SCAN = "The outline", "The maps", "Along the structure", *CORRECTION
DESIGN = "The table on the sphere", "Precision against tilt", "Distance from the bound"
PLANNED_SCAN = "The tissue", *CORRECTION, "The fibre cone", *DESIGN
VALIDATION = "Hypervolume in each voxel", "Deviation of each parameter", "Tracts"
LABELLED_SCAN = FITTED_SCAN[0], "The regions", *FITTED_SCAN[1:]


@contextmanager
def drawing():
    _requests.append(True)
    try:
        yield
    finally:
        _requests.pop()


def shows_data(panel):
    """Whether a plot holds an image, or a finite point that is no mere reference line."""
    points = [line.get_xydata() for line in panel.lines if line.get_transform() is panel.transData]
    points += [path.vertices for each in panel.collections for path in each.get_paths()]
    points += [patch.get_path().vertices for patch in panel.patches if hasattr(patch, "get_data")]
    points += [
        np.ones((1, 2)) for bars in panel.containers if len(bars) and hasattr(bars, "patches")
    ]
    has_points = any(np.isfinite(each).all(axis=1).any() for each in points)
    return has_points or any(np.ma.count(image.get_array()) for image in panel.images)


def refuse_empty_plots():
    """Every figure that a test draws is checked as it is saved."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def checked(figure, *arguments, **keywords):
        panels = [panel for panel in figure.axes if not hasattr(panel, "_colorbar")]
        empty = [
            panel.get_title() or panel.get_xlabel() for panel in panels if not shows_data(panel)
        ]
        assert panels and not empty, f"empty plots: {empty}"
        return save(figure, *arguments, **keywords)

    Figure.savefig = checked


def draw_only_on_request():
    def on_request(draw):
        return wraps(draw)(lambda *arguments: draw(*arguments) if _requests else {})

    for name, functions in _DRAWN_BY.items():
        module = import_module(f"dwiplan.bids_app.reports.{name}")
        for function in functions:
            setattr(module, function, on_request(getattr(module, function)))


if __name__ == "__main__":
    from search_on_request import search_only_on_request  # it lies beside this script

    draw_only_on_request()
    search_only_on_request()
    sys.exit(import_module(f"dwiplan.bids_app.cli.{sys.argv.pop(1)}").main())
