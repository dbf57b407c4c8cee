"""What the search may choose: the table's length, and its b-values."""

from dataclasses import dataclass

import numpy as np

from ..core.design_settings import MAX_DIRECTIONS
from ..core.errors import require
from ..core.geometry import Array
from ..evaluation.kept_shells import PERFUSION_B
from ..evaluation.practical import console_b, console_b_values
from ..evaluation.problem import DesignProblem

_ABOVE_PERFUSION = PERFUSION_B + 100
_LEAST_SPAN = 2.5  # the highest b over the lowest allowed, to leave room for three shells


@dataclass(frozen=True, eq=False)
class Layout:
    """The redesigned part of a table. ``fixed`` holds its b-values, if several have to stay."""

    volumes: int
    fewest_directions: int
    lowest_b: float
    top_limits: tuple[float, float]
    fixed: Array | None = None


def _free_range(problem: DesignProblem) -> tuple[float, float]:
    settings = problem.settings
    low = settings.b_range[0]
    high = min(settings.b_range[1], settings.max_b)
    if (problem.protocol.bvals[problem.kept] <= PERFUSION_B).any():
        low = max(low, _ABOVE_PERFUSION)
    require(low <= high, "--b-range lies above --max-fit-b; lower one, or raise the other")
    require(low < high or settings.shells == 1, "--b-range leaves no room for several shells")
    return float(low), float(high)


def _top_limits(problem: DesignProblem) -> tuple[float, float]:
    """The range of the highest b, for an analysis that keeps the present one unless told not to."""
    settings, (low, high) = problem.settings, _free_range(problem)
    top = settings.fixed_b or console_b(problem.reference.top_b)
    limits = top, top
    if settings.frees_top_b and not settings.fixed_b:
        limits = min(max(top / 2, _LEAST_SPAN * low), high), high
    require(
        limits[0] >= min(_LEAST_SPAN * low, low + 500),
        f"b-values from {low:g} to {limits[0]:g} lie too close for {settings.analysis}; widen "
        "--b-range",
    )
    return limits


def _b_values(problem: DesignProblem, volumes: int) -> Layout:
    settings, present = problem.settings, problem.reference
    given_b = settings.fixed_b
    require(
        (given_b or 0) <= settings.max_b,
        f"--b-value lies above --max-fit-b ({settings.max_b:g}); raise that limit",
    )
    analysis = settings.kind
    fewest = analysis.fewest_directions
    if analysis.is_multi_shell:
        return Layout(volumes, fewest, _free_range(problem)[0], _top_limits(problem))
    if settings.shells > 1 or settings.b_value == "auto":
        low, high = _free_range(problem)
        return Layout(volumes, fewest, low, (low, high))
    fixed = console_b_values(np.repeat(present.shell_values(), list(map(len, present.shells()))))
    if given_b or fixed[0] == fixed[-1]:
        b_value = given_b or float(fixed[0])
        return Layout(volumes, fewest, b_value, (b_value, b_value))
    return Layout(volumes, fewest, fixed[0], (fixed[-1], fixed[-1]), fixed)


def layout_for(problem: DesignProblem) -> Layout:
    layout = _b_values(problem, problem.table_length)
    settings = problem.settings
    require(layout.volumes <= MAX_DIRECTIONS, f"--improve is limited to {MAX_DIRECTIONS} volumes")
    most = settings.directions if settings.counts_given else layout.volumes - 1
    kept = f", besides the {problem.kept.sum()} volumes that are kept" if problem.kept.any() else ""
    require(
        most >= layout.fewest_directions,
        f"this design needs at least {layout.fewest_directions} directions and a b=0 volume{kept}; "
        "raise --volumes or --directions",
    )
    return layout
