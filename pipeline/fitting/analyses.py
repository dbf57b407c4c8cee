"""The analyses that the settings can name."""

from ..core.quantities import KURTOSIS, TENSOR
from .analysis import DifferentiableAnalysis
from .kurtosis_analysis import KurtosisAnalysis
from .tensor_analysis import TensorAnalysis


def analysis_for(
    fit_with: str, model: str = TENSOR, real_valued: bool = False
) -> DifferentiableAnalysis:
    """Our copy of the fit that a study makes of this model, with this program."""
    if model == KURTOSIS:
        return KurtosisAnalysis()
    return TensorAnalysis(fit_with, real_valued=real_valued)
