"""The analyses that the settings can name."""

from .analysis import DifferentiableAnalysis
from .tensor_analysis import TensorAnalysis


def analysis_for(fit_with: str) -> DifferentiableAnalysis:
    """Our copy of the fit that a study makes with this program."""
    return TensorAnalysis(fit_with)
