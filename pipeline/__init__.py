"""The science of dwiplan: typed functions on arrays.

Only the names in ``__all__`` are public. They load on first use, so that ``--help`` is immediate.
Directions are in world RAS, b is in s/mm², diffusivities are in mm²/s, and angles in degrees.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api.design import design_table, evaluate_table, turn_table
    from .api.mapping import map_scan
    from .api.planning import plan_scan
    from .api.study import design_study
    from .api.table_files import read_table, uniform_table, write_table
    from .core.design_settings import DesignSettings, Hardware
    from .core.errors import DwiplanError
    from .core.kit_settings import KitSettings
    from .core.quantities import Quantity
    from .core.settings import (
        CorrectionSettings,
        ReadSettings,
        RegionSettings,
        ScannerSettings,
        Settings,
        Thresholds,
        ValidationSettings,
    )
    from .evaluation.records import Figures
    from .fitting.analysis import Analysis
    from .fitting.fit import Fit, fit_signals
    from .gradients.scheme import Scheme
    from .models.prior import Cone, Prior, read_prior, write_prior
    from .models.signal_model import SignalModel
    from .plans.plan import Plan, read_plan, write_plan

__all__ = [
    "Analysis",
    "Cone",
    "CorrectionSettings",
    "DesignSettings",
    "DwiplanError",
    "Figures",
    "Fit",
    "Hardware",
    "KitSettings",
    "Plan",
    "Prior",
    "Quantity",
    "ReadSettings",
    "RegionSettings",
    "ScannerSettings",
    "Scheme",
    "Settings",
    "SignalModel",
    "Thresholds",
    "ValidationSettings",
    "design_study",
    "design_table",
    "evaluate_table",
    "fit_signals",
    "map_scan",
    "plan_scan",
    "read_plan",
    "read_prior",
    "read_table",
    "turn_table",
    "uniform_table",
    "write_plan",
    "write_prior",
    "write_table",
]

_HOMES = {
    ".core.errors": ("DwiplanError",),
    ".core.design_settings": ("DesignSettings", "Hardware"),
    ".core.kit_settings": ("KitSettings",),
    ".core.quantities": ("Quantity",),
    ".fitting.analysis": ("Analysis",),
    ".fitting.fit": ("Fit", "fit_signals"),
    ".gradients.scheme": ("Scheme",),
    ".models.prior": ("Cone", "Prior", "read_prior", "write_prior"),
    ".models.signal_model": ("SignalModel",),
    ".evaluation.records": ("Figures",),
    ".plans.plan": ("Plan", "read_plan", "write_plan"),
    ".api.design": ("design_table", "evaluate_table", "turn_table"),
    ".api.study": ("design_study",),
    ".api.mapping": ("map_scan",),
    ".api.planning": ("plan_scan",),
    ".api.table_files": ("read_table", "uniform_table", "write_table"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), ".core.settings")
    return getattr(import_module(home, __name__), name)


def __dir__() -> list[str]:
    return __all__
