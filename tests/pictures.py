"""Drawing takes more than half of a whole run, so tests draw only on request.

As a script, this runs a command without drawing: ``pictures.py app BIDS_DIR OUTPUT_DIR ...``.
"""

import sys
from contextlib import contextmanager
from functools import wraps
from importlib import import_module

_DRAWN_BY = {
    "design_figures": ("draw_design",),
    "fit_figures": ("draw_fit",),
    "scan_figures": ("draw_correction", "draw_tissue"),
    "validation_figures": ("draw_validation",),
}
_requests = []


@contextmanager
def drawing():
    _requests.append(True)
    try:
        yield
    finally:
        _requests.pop()


def draw_only_on_request():
    def on_request(draw):
        return wraps(draw)(lambda *arguments: draw(*arguments) if _requests else {})

    for name, functions in _DRAWN_BY.items():
        module = import_module(f"dwiplan.bids_app.reports.{name}")
        for function in functions:
            setattr(module, function, on_request(getattr(module, function)))


if __name__ == "__main__":
    draw_only_on_request()
    sys.exit(import_module(f"dwiplan.bids_app.cli.{sys.argv.pop(1)}").main())
