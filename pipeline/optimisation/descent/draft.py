"""A table while it is searched for, around a fibre along z, and the ways to reshape it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core.geometry import Array, spiral_cap, unit
from ...evaluation.practical import LEAST_SHELL_GAP
from ...fitting.analysis import DifferentiableAnalysis
from ...gradients.scheme import B_STEP, Scheme

# MRtrix3 needs three volumes in a shell, and FSL's eddy a third of the mean count.
_FEWEST_IN_SHELL, _LEAST_SHARE = 3, 1 / 3
_ALONG = math.cos(math.radians(45))
_FEWEST_ODD = 11  # fewer directions along the fibre balance their signs only in pairs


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
        return self.lowest_b + (self.top_b - self.lowest_b) * self.levels

    @property
    def bvals(self) -> Array:
        return self.shell_values[self.shell]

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
    directions = draft.directions[kept]
    twins = np.flatnonzero(np.diff(kept) == 0)
    # A doubled direction is turned about the fibre, as a complex number.
    turned = directions[twins, :2] @ [1, 1j] * np.exp(1j * rng.uniform(0.5, 2.5, len(twins)))
    directions[twins, :2] = np.column_stack([turned.real, turned.imag])
    if len(draft.levels) == 1:
        return replace(draft, directions=directions, shell=draft.shell[kept])
    levels = np.append(draft.levels[draft.shell[kept]], 1)
    return replace(draft, directions=directions, shell=np.arange(count), levels=levels)


def gathered(draft: Draft, shells: int) -> Draft:
    """Each volume joins the nearest of a few shells (k-means in log b), and none is left empty."""
    logs = np.log(draft.bvals)
    shells = min(shells, len(draft.shell) // _FEWEST_IN_SHELL)
    fewest = max(_FEWEST_IN_SHELL, math.ceil(_LEAST_SHARE * len(logs) / shells))
    ranks = np.argsort(np.argsort(logs))
    least = fewest * np.arange(1, shells)
    centres = np.linspace(np.percentile(logs, 10), np.percentile(logs, 90), shells)
    if shells > 2 and len(lower := logs[logs < logs.max() - 0.2]):
        # Many volumes sit at the highest b. A shell that started too near would split them.
        low, high = np.percentile(lower, [15, 85])
        centres = np.append(np.linspace(low, high, shells - 1), logs.max())
    for _ in range(10):
        spare = np.searchsorted(np.sort(logs), (centres[1:] + centres[:-1]) / 2) - least
        room = len(logs) - fewest * shells
        spare = np.clip(spare, 0, room)
        lowest = fewest + spare[0] if shells > 1 else 0
        if lowest % 2 and lowest < _FEWEST_ODD and spare[0] < room:
            spare[0] += 1
        spare = np.maximum.accumulate(spare)
        shell = np.searchsorted(least + spare, ranks, side="right")
        centres = np.bincount(shell, logs) / np.bincount(shell)
    return draft.in_shells(shell, np.exp(centres))


def lowered_along_fibre(draft: Draft) -> Draft | None:
    """A draft of two shells, with the volumes nearest the fibre all in the lower. None if they are.

    A volume at a high b along the fibre holds only noise, so no gradient leads it out of there.
    """
    cosines = np.abs(draft.directions[:, 2])
    count = max((cosines > _ALONG).sum(), (draft.shell == 0).sum())
    count += count % 2 if count < _FEWEST_ODD else 0
    shell = (np.argsort(np.argsort(-cosines)) >= count).astype(int)
    is_new = len(draft.levels) == 2 and (shell != draft.shell).any()
    return replace(draft, shell=shell) if is_new and count <= 0.6 * len(shell) else None


def _on_step(b_value: float, low: float, high: float) -> float:
    """The nearest b that a console takes within these limits, if they hold one."""
    low_step = math.ceil(low / B_STEP)
    high_step = math.floor(high / B_STEP)
    if low_step > high_step:
        return float(np.clip(b_value, low, high))
    return B_STEP * min(max(round(b_value / B_STEP), low_step), high_step)


def with_rounded_top(draft: Draft, top_limits: tuple[float, float]) -> Draft:
    return replace(draft, top_b=_on_step(draft.top_b, *top_limits))


def rounded(draft: Draft) -> Draft:
    """With lower b-values that a console takes. One too near the next higher shell joins it."""
    values = draft.shell_values
    for shell in reversed(range(len(values) - 1)):
        above, highest = values[shell + 1], values[shell + 1] - LEAST_SHELL_GAP
        joins = values[shell] > above - LEAST_SHELL_GAP / 2 or highest < draft.lowest_b
        values[shell] = above if joins else _on_step(values[shell], draft.lowest_b, highest)
    return draft.in_shells(draft.shell, values)
