"""The science of dwiplan: typed functions on arrays.

Only the names in ``__all__`` are public. They load on first use, so that ``--help`` is immediate.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.errors import DwiplanError
    from .core.settings import (
        CorrectionSettings,
        DesignSettings,
        Hardware,
        ReadSettings,
        RegionSettings,
        ScannerSettings,
        Settings,
        Thresholds,
        ValidationSettings,
    )
    from .fitting.fit import Fit, fit_signals

__all__ = [
    "CorrectionSettings",
    "DesignSettings",
    "DwiplanError",
    "Fit",
    "Hardware",
    "ReadSettings",
    "RegionSettings",
    "ScannerSettings",
    "Settings",
    "Thresholds",
    "ValidationSettings",
    "fit_signals",
]

_HOMES = {"DwiplanError": ".core.errors", "Fit": ".fitting.fit", "fit_signals": ".fitting.fit"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".core.settings"), __name__), name)
