"""A table while it is searched for, around a fibre along z, and the ways to reshape it."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.geometry import Array, spiral_cap, unit
from ...fitting.analysis import DifferentiableAnalysis
from ...gradients.scheme import SHELL_GAP, Scheme
from ..practical import B_STEP

_FEWEST_IN_SHELL = 2


@dataclass(frozen=True, eq=False)
class Draft:
    """The weighted volumes of a table. Volume v lies in the shell numbered ``shell[v]``.

    A shell's ``level`` places its b between ``lowest_b`` (0) and ``top_b`` (1). The last level is
    1, so that one variable, ``top_b``, sets the echo time. ``multipliers`` and ``cost`` are what
    the last descent ended with.
    """

    directions: Array
    shell: Array
    levels: Array
    lowest_b: float
    top_b: float
    multipliers: Array | None = None
    cost: float = np.inf

    @property
    def shell_values(self) -> Array:
        return np.asarray(self.lowest_b + (self.top_b - self.lowest_b) * self.levels)

    @property
    def bvals(self) -> Array:
        return np.asarray(self.shell_values[self.shell])

    def scheme(self, volumes: int) -> Scheme:
        """As a table of this length, with its b=0 volumes last."""
        rows = np.zeros((volumes, 4))
        rows[: len(self.shell), :3], rows[: len(self.shell), 3] = self.directions, self.bvals
        return Scheme.from_rows(rows)

    def in_shells(self, shell: Array, values: Array) -> "Draft":
        """With each volume in the given shell, and the shells at these rising b-values."""
        levels = np.append((values[:-1] - self.lowest_b) / max(values[-1] - self.lowest_b, 1), 1)
        return replace(self, shell=shell, levels=levels, top_b=float(values[-1]))


def first_draft(
    analysis: DifferentiableAnalysis,
    count: int,
    shells: int,
    lowest_b: float,
    top_b: float,
    rng: np.random.Generator,
) -> Draft:
    """The analysis' own start. For several shells, each volume starts with a b of its own."""
    directions, levels = analysis.first_draft(count, rng)
    if shells == 1:
        return Draft(directions, np.zeros(count, dtype=int), np.ones(1), lowest_b, top_b)
    return Draft(directions, np.arange(count), np.append(levels, 1), lowest_b, top_b)


def fixed_draft(count: int, bvals: Array, rng: np.random.Generator) -> Draft:
    """Even directions with these rising b-values, in their shares; the lowest along the fibre."""
    directions = unit(spiral_cap(count) + rng.normal(0, 0.02, (count, 3)))
    directions = directions[np.argsort(-np.abs(directions[:, 2]))]
    own = bvals[((np.arange(count) + 0.5) * len(bvals) / count).astype(int)]
    levels = np.append((own - bvals[0]) / np.ptp(bvals), 1)
    return Draft(directions, np.arange(count), levels, bvals[0], bvals[-1])


def resized(draft: Draft, count: int, rng: np.random.Generator) -> Draft:
    """With ``count`` volumes. They are dropped or doubled evenly over the angle to the fibre."""
    order = np.argsort(np.abs(draft.directions[:, 2]))
    kept = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
    directions, twins = draft.directions[kept], np.flatnonzero(np.diff(kept) == 0)
    # A doubled direction is turned about the fibre, as a complex number.
    turned = directions[twins, :2] @ [1, 1j] * np.exp(1j * rng.uniform(0.5, 2.5, len(twins)))
    directions[twins, :2] = np.column_stack([turned.real, turned.imag])
    if len(draft.levels) == 1:
        return replace(draft, directions=directions, shell=draft.shell[kept])
    levels = np.append(draft.levels[draft.shell[kept]], 1)
    return replace(draft, directions=directions, shell=np.arange(count), levels=levels)


def gathered(draft: Draft, shells: int) -> Draft:
    """Each volume joins the nearest of a few shells (k-means in log b), and none is left empty."""
    logs, shells = np.log(draft.bvals), min(shells, len(draft.shell) // _FEWEST_IN_SHELL)
    ranks, least = np.argsort(np.argsort(logs)), _FEWEST_IN_SHELL * np.arange(1, shells)
    centres = np.linspace(np.percentile(logs, 10), np.percentile(logs, 90), shells)
    for _ in range(10):
        spare = np.searchsorted(np.sort(logs), (centres[1:] + centres[:-1]) / 2) - least
        spare = np.maximum.accumulate(np.clip(spare, 0, len(logs) - _FEWEST_IN_SHELL * shells))
        shell = np.searchsorted(least + spare, ranks, side="right")
        centres = np.bincount(shell, logs) / np.bincount(shell)
    return draft.in_shells(shell, np.exp(centres))


def rounded(draft: Draft, top_limits: tuple[float, float]) -> Draft:
    """With b-values that a console takes. Shells too close to be told apart become one."""
    values = draft.shell_values
    merged = np.cumsum(np.append(0, np.abs(np.diff(values)) <= SHELL_GAP + B_STEP) == 0) - 1
    sizes = np.bincount(draft.shell, minlength=len(values))
    means = np.bincount(merged, sizes * values) / np.bincount(merged, sizes)
    values = (B_STEP * np.round(means[merged] / B_STEP)).clip(draft.lowest_b, top_limits[1])
    values[merged == merged[-1]] = max(values[-1], top_limits[0])
    return draft.in_shells(draft.shell, values)
