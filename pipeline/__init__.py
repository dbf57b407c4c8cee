"""The science of dwiplan: typed functions on arrays.

Only the names in ``__all__`` are public. They load on first use, so that ``--help`` is immediate.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .errors import DwiplanError
    from .fitting.fit import Fit, fit_signals
    from .settings import (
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

_HOMES = {"DwiplanError": ".errors", "Fit": ".fitting.fit", "fit_signals": ".fitting.fit"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".settings"), __name__), name)
