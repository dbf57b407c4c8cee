"""Tables in closed form: b=0 volumes, a ring near the fibres' axis, and a ring across it.

Both rings are even, so such a table is balanced in azimuth. Its six numbers are whole steps, so a
search ends at the same table whatever the rounding errors of a machine.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import Array, from_spherical
from ..evaluation.practical import LEAST_SHELL_GAP, allowed_separation, console_b
from ..evaluation.problem import DesignProblem
from ..gradients.ordering import share_load, spread_references
from ..gradients.scheme import B_STEP, Scheme
from .layout import Layout, layout_for

_FEWEST_IN_RING = 3  # an even ring of three is balanced
_ANGLE_STEP, _ANGLES = 3, (11, 41)  # degrees; a narrower ring cannot find the fibres' axis
# Of the volumes: those at b=0, along the fibres and across them. The search starts here.
_USUAL_SHARES = (0.22, 0.34, 0.44)
_USUAL_ANGLE = 17
# The usual b across the fibres, over the reference protocol's; and b times D along the fibres.
_USUAL_TOP_FACTOR, _USUAL_ATTENUATION = 1.125, 1.3
_WORTH_A_MOVE = 0.003  # of the log scan time
_MOST_MOVES = 25


def _ring(count: int, zenith: float, span: float, separation: float) -> Array:
    """Directions at even steps over ``span`` degrees of azimuth, with alternating signs.

    If neighbours would lie closer than ``separation``, they take turns in several rows.
    """
    index = np.arange(count)
    rows = max(math.ceil(separation * count / (span * math.sin(math.radians(zenith)))), 1)
    rows = min(rows, 1 + int(zenith / max(separation, 1)))
    zeniths = zenith + separation * (index % rows - (rows - 1) / 2)
    directions = from_spherical(np.radians(zeniths), np.radians(span * index / max(count, 1)))
    return np.asarray(directions * (-1.0) ** index[:, None])


def _stride(count: int) -> Array:
    """An order in which each direction of a ring lies far from the last few."""
    steps = (step for step in range(1, count) if math.gcd(step, count) == 1)
    return np.arange(count) * min(steps, key=lambda step: abs(step - 0.382 * count)) % count


@dataclass(frozen=True)
class Rings:
    """The counts, the b-values, and the angle in degrees from the axis to the ring along it."""

    references: int
    along: int
    across: int
    b_along: float
    b_across: float
    angle: int

    def _rows(self, separation: float) -> tuple[Array, Array]:
        """Of each ring, for fibres along z."""
        separation = allowed_separation(self.along + self.across, separation)
        rings = (self.along, self.angle, 360, self.b_along), (self.across, 90, 180, self.b_across)
        along, across = (
            np.column_stack([_ring(count, zenith, span, separation), np.full(count, b_value)])
            for count, zenith, span, b_value in rings
        )
        return along, across

    def for_simulation(self, separation: float) -> Scheme:
        """For fibres along z, in an order that a change of the counts disturbs only at its end.

        Neighbouring tables then get nearly the same noise, and few voxels tell them apart.
        """
        parts = np.zeros((self.references, 4)), *self._rows(separation)
        turns = [np.arange(len(p)) / share for p, share in zip(parts, _USUAL_SHARES, strict=True)]
        return Scheme.from_rows(np.vstack(parts)[np.argsort(np.concatenate(turns), kind="stable")])

    def as_acquired(self, separation: float, rotation: Array) -> Scheme:
        """Turned into the world. The rings alternate evenly, as motion correction needs."""
        rings = [rows[_stride(len(rows))] for rows in self._rows(separation) if len(rows)]
        times = np.concatenate([(np.arange(len(rows)) + 0.5) / len(rows) for rows in rings])
        rows = np.vstack(rings)[np.argsort(times, kind="stable")]
        table = spread_references(rows[:, :3], rows[:, 3], self.references)
        return share_load(table.rotated(rotation))


@dataclass(frozen=True, eq=False)
class RingFamily:
    """The ring tables that the settings allow. ``references`` is their count, if it is fixed."""

    layout: Layout
    has_two_shells: bool
    references: int | None
    usual_b: tuple[float, float]

    @classmethod
    def of(cls, problem: DesignProblem) -> "RingFamily":
        settings, layout = problem.settings, layout_for(problem)
        low, high = layout.top_limits
        top = float(np.clip(console_b(_USUAL_TOP_FACTOR * problem.reference.main_b), low, high))
        along = min(console_b(_USUAL_ATTENUATION / problem.prior.axial), top - LEAST_SHELL_GAP)
        has_two_shells = settings.shells > 1
        if layout.fixed is not None:
            along = layout.lowest_b
        elif not has_two_shells or along < layout.lowest_b:
            along = top
        references = settings.b0_volumes if settings.counts_given else None
        return cls(layout, has_two_shells, references, (along, top))

    def start(self, along_share: float = _USUAL_SHARES[1]) -> Rings:
        """The table with about this share of its volumes along the fibres, which may be none."""
        volumes = self.layout.volumes
        usual = min(round(_USUAL_SHARES[0] * volumes), volumes - 2 * _FEWEST_IN_RING)
        references = self.references or max(usual, 1)
        weighted = volumes - references
        along = round(along_share / (1 - _USUAL_SHARES[0]) * weighted)
        along = min(max(along, _FEWEST_IN_RING), weighted - _FEWEST_IN_RING) if along_share else 0
        return Rings(references, along, weighted - along, *self.usual_b, _USUAL_ANGLE)

    def _allows(self, rings: Rings) -> bool:
        low, high = self.layout.top_limits
        gap = rings.b_across - rings.b_along
        return (
            rings.references >= 1
            and self.references in (None, rings.references)
            and rings.across >= _FEWEST_IN_RING
            and (rings.along >= _FEWEST_IN_RING or rings.along == 0)
            and _ANGLES[0] <= rings.angle <= _ANGLES[1]
            and low <= rings.b_across <= high
            and rings.b_along >= self.layout.lowest_b
            and (gap == 0 or gap >= LEAST_SHELL_GAP)
        )

    def _moves(self) -> Iterator[dict[str, float]]:
        count = max(self.layout.volumes // 30, 1)
        yield {"along": -count, "across": count}
        yield {"references": -count, "across": count}
        yield {"references": -count, "along": count}
        yield {"angle": _ANGLE_STEP}
        yield {"b_along": B_STEP, "b_across": B_STEP}
        if self.has_two_shells:
            yield {"b_along": B_STEP}
            yield {"b_across": B_STEP}

    def neighbours(self, rings: Rings) -> list[Rings]:
        """The tables that lie one step away."""
        moved = (
            replace(rings, **{name: getattr(rings, name) + sign * by for name, by in move.items()})
            for move in self._moves()
            for sign in (1, -1)
        )
        return [each for each in moved if self._allows(each)]

    def walk(
        self, start: Rings, scores: Callable[[Sequence[Rings]], Sequence[float]]
    ) -> Iterator[Rings]:
        """Each step to the best neighbour, for as long as that is clearly better."""
        known: dict[Rings, float] = {}
        best = start
        for _ in range(_MOST_MOVES):
            near = [best, *self.neighbours(best)]
            new = [each for each in near if each not in known]
            known |= dict(zip(new, scores(new), strict=True))
            found = min(near, key=known.__getitem__)
            if known[found] > known[best] - _WORTH_A_MOVE:
                return
            best = found
            yield best
