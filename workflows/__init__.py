"""Nipype workflows over ``dwiplan.pipeline``. Only the names in ``__all__`` are public."""

import os

# Nipype looks for a newer version of itself as it loads, unless told not to.
os.environ.setdefault("NO_ET", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")

from .plan import init_plan_wf
from .validate import init_validate_wf

__all__ = ["init_plan_wf", "init_validate_wf"]
