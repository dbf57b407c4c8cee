"""Designs over a grid of b-values, direction counts and cones (Majumdar 2011, 6.4)."""

from dataclasses import replace
from typing import Any

from ..core.settings import DesignSettings
from ..models.prior import Cone, Prior
from ..models.timing import reference_b
from .engine import design_table
from .evaluate import Evaluation, compare_in_trials


def sweep_point(
    prior: Prior,
    settings: DesignSettings,
    b_value: float | str | None,
    directions: int,
    cone: float,
) -> dict[str, Any]:
    """One design beside the uniform table that has the same freedom."""
    cones = tuple(Cone(each.axis, cone) for each in prior.cones)
    prior = replace(prior, cones=cones, b_value=reference_b(prior, settings))
    settings = replace(settings, b_value=b_value, directions=directions)
    design = design_table(prior, settings)
    tailored, uniform = (Evaluation(s, prior, settings) for s in (design.scheme, design.uniform))
    trials, uniform_value = compare_in_trials(tailored, uniform), uniform.value()
    return {
        "b_value": design.scheme.b_max,
        "directions": int(design.scheme.weighted.sum()),
        "cone_angle": cone,
        "value": design.value,
        "lower_bound": design.bound,
        "uniform_value": uniform_value,
        "scan_time_ratio": (design.value / uniform_value) ** (1 / tailored.power),
        "success_rate": trials["Criterion"]["SuccessRate"],
        "mean_success_ratio": trials["Criterion"]["MeanSuccessRatio"],
        "fa_variance_ratio": trials["FA"]["GeometricMeanRatio"],
        "esnr": tailored.effective_snr(),
        "uniform_esnr": uniform.effective_snr(),
    }
