"""The fit behind each value of --analysis."""

from typing import Protocol

from .aligned_analysis import AlignedAnalysis
from .analysis import BuiltInAnalysis
from .free_water_analysis import FreeWaterAnalysis
from .kurtosis_analysis import KurtosisAnalysis
from .tensor_analysis import TensorAnalysis

# A new analysis is one file, one line here, and its record in core/analyses.py.
FITS: dict[str, type[BuiltInAnalysis]] = {
    "tensor": TensorAnalysis,
    "kurtosis": KurtosisAnalysis,
    "aligned": AlignedAnalysis,
    "free-water": FreeWaterAnalysis,
}


class NamesAnalysis(Protocol):
    """Settings that say what a study fits, and with which program."""

    @property
    def analysis(self) -> str: ...

    @property
    def fit_with(self) -> str: ...


def analysis_for(settings: NamesAnalysis, real_valued: bool = False) -> BuiltInAnalysis:
    """Our implementation of the fit that a study with these settings makes."""
    return FITS[settings.analysis](settings.fit_with, real_valued=real_valued)
