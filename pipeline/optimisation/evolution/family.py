"""A small family of tables: each shell has a b-value, a count, and a spread about the fibre."""

from dataclasses import dataclass

import numpy as np

from ...core.defaults import is_given
from ...core.errors import require
from ...core.geometry import GOLDEN_ANGLE, Array, from_spherical
from ...evaluation.kept_shells import PERFUSION_B
from ...evaluation.practical import LEAST_SHELL_GAP, allowed_separation, console_b, pushed_apart
from ...evaluation.problem import DesignProblem
from ...gradients.scheme import B_STEP, Scheme

_LOW_B_STEP = 10.0  # below PERFUSION_B, where steps of 50 would be too coarse
_FEWEST_IN_SHELL = 3
# How far one unit of a variable moves the logarithm of a b-value, and of a count.
_B_SCALE, _COUNT_SCALE = 0.35, 0.4


def _spread(count: int, shape: Array, turn: float) -> Array:
    """Directions whose cosines to z are quantiles of Kumaraswamy's distribution.

    A ``shape`` of zeros is uniform. Its first number leans them along the fibre, and its second
    gathers them in a ring, or else at both extremes.
    """
    first, second = np.exp(np.clip([shape[1] + shape[0], shape[1] - shape[0]], -4, 4) / 1.5)
    quantiles = (np.arange(count) + 0.5) / count
    cosines = (1 - (1 - quantiles) ** (1 / second)) ** (1 / first)
    return from_spherical(np.arccos(cosines), turn + GOLDEN_ANGLE * np.arange(count))


@dataclass(frozen=True, eq=False)
class Family:
    """Tables for a fibre along z, by a point with four variables for each shell.

    The point of zeros has these ``b_values`` and ``counts`` in uniform directions; the first count
    is that at b=0. Only the b-values marked ``free`` move, within ``b_limits``.
    """

    b_values: Array
    counts: Array
    free: Array
    b_limits: tuple[float, float]
    keeps_references: bool
    separation: float

    @property
    def size(self) -> int:
        return 4 * len(self.b_values)

    def _shell_values(self, moves: Array) -> Array:
        moved = np.clip(self.b_values * np.exp(_B_SCALE * moves), *self.b_limits)
        steps = np.where(moved < PERFUSION_B, _LOW_B_STEP, B_STEP)
        values = np.where(self.free, steps * np.round(moved / steps), self.b_values)
        for shell in reversed(np.flatnonzero(self.free[:-1])):
            above = values[shell + 1]
            highest = above - (LEAST_SHELL_GAP if above > PERFUSION_B else _LOW_B_STEP)
            values[shell] = above if highest < self.b_limits[0] else min(values[shell], highest)
        return values

    def _shell_counts(self, moves: Array) -> Array:
        """Those at b=0 first. They add up to the table's length."""
        shares = self.counts * np.exp(_COUNT_SCALE * np.append(-moves.mean(), moves))
        least = np.append(1, np.full(len(moves), _FEWEST_IN_SHELL))
        if self.keeps_references:
            least[0], shares[0] = self.counts[0], 0
        wanted = shares / shares.sum() * (self.counts.sum() - least[0] * self.keeps_references)
        extra = np.maximum(wanted - least, 1e-9)
        ends = np.rint(np.cumsum(extra) / extra.sum() * (round(self.counts.sum()) - least.sum()))
        return np.asarray(least + np.diff(ends, prepend=0).astype(int))

    def table(self, point: Array) -> Scheme:
        """With its b=0 volumes last."""
        rows = point.reshape(-1, 4)
        values = self._shell_values(rows[:, 0])
        counts = self._shell_counts(rows[:, 1])
        shells = (_spread(counts[k + 1], row[2:], 1.1 * k) for k, row in enumerate(rows))
        directions = np.vstack(list(shells))
        directions = pushed_apart(
            directions, allowed_separation(len(directions), self.separation), 12
        )
        bvals = np.repeat([*values, 0], [*counts[1:], counts[0]])
        return Scheme(bvals, np.vstack([directions, np.zeros((counts[0], 3))]))


def _present_shells(present: Scheme, with_low_b: bool) -> tuple[Array, Array]:
    """The b-values and counts of today's shells. A low b is a shell of its own, if it may be."""
    low = (present.bvals > 5) & (present.bvals <= PERFUSION_B) & with_low_b
    rest = present[~low]
    values, counts = np.unique(
        _LOW_B_STEP * np.rint(present.bvals[low] / _LOW_B_STEP), return_counts=True
    )
    return (
        np.append(values, [console_b(b) for b in rest.shell_values()]),
        np.append(counts, list(map(len, rest.shells()))),
    )


def family_for(problem: DesignProblem) -> Family:
    """Around the reference protocol. One with several shells keeps its highest b, by default."""
    settings = problem.settings
    present = problem.reference
    volumes = problem.table_length
    has_perfusion = problem.analysis.tissue is not None and not is_given(settings, "b_range")
    low = _LOW_B_STEP if has_perfusion else settings.b_range[0]
    values, counts = _present_shells(present, low < PERFUSION_B)
    shells = settings.shells if is_given(settings, "shells") else min(len(values), 3)
    is_freed = settings.frees_top_b or len(values) == 1 < shells
    if settings.fixed_b:
        values, is_freed = values * settings.fixed_b / values[-1], False
    top, weighted = float(values[-1]), counts.sum()
    if shells != len(values):
        lowest = values[0] * 1.5 if len(values) > shells else top / 2
        values = np.geomspace(top, lowest, shells)[::-1]
        counts = np.full(shells, weighted / shells)
    references = round(volumes * (1 - weighted / len(present)))
    references = settings.b0_volumes if settings.counts_given else max(references, 1)
    require(
        volumes - references >= max(6, _FEWEST_IN_SHELL * shells),
        f"{volumes} volumes are too few for {shells} shells; raise --volumes",
    )
    return Family(
        b_values=values,
        counts=np.append(references, counts / counts.sum() * (volumes - references)),
        free=np.append(np.ones(shells - 1, dtype=bool), is_freed),
        b_limits=(low, min(settings.b_range[1], max(settings.max_b, top)) if is_freed else top),
        keeps_references=settings.counts_given,
        separation=settings.min_separation,
    )
