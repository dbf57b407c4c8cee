"""The analyses that settings can name, and the quantities that they report.

The settings lie below the code that their values name. So that code is listed here by its path, and
is loaded on first use.
"""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

from .quantities import Quantity

if TYPE_CHECKING:
    from ..fitting.analysis import DifferentiableAnalysis

# A new analysis is one file and one line here.
ANALYSES = {
    "tensor": "fitting.tensor_analysis.TensorAnalysis",
    "kurtosis": "fitting.kurtosis_analysis.KurtosisAnalysis",
    "aligned": "fitting.aligned_analysis.AlignedAnalysis",
    "free-water": "fitting.free_water_analysis.FreeWaterAnalysis",
}
DEFAULT_ANALYSIS = "tensor"


class NamesAnalysis(Protocol):
    """Settings that say what a study fits, and with which program."""

    @property
    def analysis(self) -> str: ...

    @property
    def fit_with(self) -> str: ...


def load(path: str) -> Any:
    """The value at this dotted path within ``pipeline``."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"..{module}", __package__), name)


def analysis_class(name: str) -> "type[DifferentiableAnalysis]":
    """The class that a value of --analysis stands for."""
    kind: type[DifferentiableAnalysis] = load(ANALYSES[name])
    return kind


def analysis_for(settings: NamesAnalysis, real_valued: bool = False) -> "DifferentiableAnalysis":
    """Our copy of the fit that a study with these settings makes."""
    return analysis_class(settings.analysis)(settings.fit_with, real_valued=real_valued)


@cache
def known_quantities() -> dict[str, Quantity]:
    """Every quantity of every analysis by name, in the order in which reports list them."""
    found: dict[str, Quantity] = {}
    for name in ANALYSES:
        for quantity in analysis_class(name).quantities:
            found.setdefault(quantity.name, quantity)
    return dict(sorted(found.items(), key=lambda item: item[1].is_error))


def measures_of(analysis: str) -> tuple[str, ...]:
    """The names of the quantities that an analysis reports, without its errors."""
    return tuple(q.name for q in analysis_class(analysis).quantities if not q.is_error)
