"""Designs over a grid of b-values, direction counts and cones (Majumdar 2011, 6.4)."""

from dataclasses import replace

import msgspec

from ..core.design_settings import DesignSettings
from ..core.notices import Notice
from ..evaluation.bound.precision import Evaluation, compare_in_trials
from ..evaluation.records import Request
from ..models.prior import Cone, Prior
from ..models.timing import reference_b
from ..optimisation.bound.engine import minimise_bound


class SweepPoint(msgspec.Struct, frozen=True, kw_only=True):
    b_value: float
    directions: int
    cone_angle: float
    value: float
    lower_bound: float
    uniform_value: float
    scan_time_ratio: float
    success_rate: float
    mean_success_ratio: float | None
    fa_variance_ratio: float
    esnr: float
    uniform_esnr: float


class Sweep(Request, frozen=True, kw_only=True):
    sweep: tuple[SweepPoint, ...]
    warnings: tuple[Notice, ...]


def sweep_point(
    prior: Prior,
    settings: DesignSettings,
    b_value: float | str | None,
    directions: int,
    cone: float,
) -> SweepPoint:
    """Design one table, and compare it with the uniform table that has the same freedom."""
    cones = tuple(Cone(each.axis, cone) for each in prior.cones)
    prior = replace(prior, cones=cones, b_value=reference_b(prior, settings))
    settings = replace(settings, b_value=b_value, directions=directions)
    design = minimise_bound(prior, settings)
    tailored, uniform = (Evaluation(s, prior, settings) for s in (design.scheme, design.uniform))
    trials = compare_in_trials(tailored, uniform)
    uniform_value = uniform.value()
    return SweepPoint(
        b_value=design.scheme.b_max,
        directions=int(design.scheme.weighted.sum()),
        cone_angle=cone,
        value=design.value,
        lower_bound=design.bound,
        uniform_value=uniform_value,
        scan_time_ratio=(design.value / uniform_value) ** (1 / tailored.power),
        success_rate=trials["Criterion"].success_rate,
        mean_success_ratio=trials["Criterion"].mean_success_ratio,
        fa_variance_ratio=trials["FA"].geometric_mean_ratio,
        esnr=tailored.effective_snr(),
        uniform_esnr=uniform.effective_snr(),
    )
