"""Nipype interfaces and workflows over ``dwiplan.pipeline``. Only ``__all__`` is public."""

import os

# Nipype looks for a newer version of itself as it loads, unless told not to.
os.environ.setdefault("NO_ET", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")

from .anatomy import MeasureCone, ThresholdRegion
from .correction import EddyCorrect, RegisterRuns
from .design import OptimizeGradients
from .fit import init_fit_wf
from .measurement import FitScans
from .plan import init_plan_wf
from .precision import BootstrapFit, MeasureRegions
from .validate import init_validate_wf

__all__ = [
    "BootstrapFit",
    "EddyCorrect",
    "FitScans",
    "MeasureCone",
    "MeasureRegions",
    "OptimizeGradients",
    "RegisterRuns",
    "ThresholdRegion",
    "init_fit_wf",
    "init_plan_wf",
    "init_validate_wf",
]
