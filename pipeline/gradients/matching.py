"""Did the scanner acquire this table? Sign, order, rounding and extra b=0 volumes do not matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from ..core.geometry import Array, angle_between, nearest_rotation, rotation_angle, unit
from .scheme import B_STEP, Scheme

TOLERANCE = 2.0  # degrees; scanners report directions with imaging gradients included
B_TOLERANCE = 0.03
_GRAVITY = (
    "match", "b0-count", "incomplete", "b-value", "mirror", "swap", "rotation", "count", "different"
)  # fmt: skip
# A scan still counts without this share of its volumes. The least change that it detects then grows
# by 8 %, which is less than between two people's noise levels.
_MOST_MISSING = 0.15
WORLD_AXES = ("left-right (x)", "anterior-posterior (y)", "head-foot (z)")
IMAGE_AXES = ("first image (i)", "second image (j)", "third image (k)")


@dataclass(frozen=True)
class Match:
    """``kind``: match, mirror, swap, rotation, b-value, b0-count, incomplete, count or different.

    ``error`` is the largest angle, in degrees, left once the named fault is allowed for. A table
    that ``lacks_few`` of the planned volumes, and has no other fault, will still do for a study.
    """

    kind: str
    message: str
    error: float = np.nan
    lacks_few: bool = False

    @property
    def will_do(self) -> bool:
        return self.ok or self.lacks_few

    @property
    def ok(self) -> bool:
        return self.kind == "match"


def axis_mistakes(names: tuple[str, ...]) -> Iterator[tuple[str, str, Array]]:
    """The 23 ways to mirror and exchange axes, simplest first: kind, words and matrix."""
    for order, flipped in product(permutations(range(3)), (None, 0, 1, 2)):
        matrix = np.eye(3)[list(order)]
        moved = [names[axis] for axis in range(3) if order[axis] != axis]
        faults = [f"the {' and '.join(moved)} axes are swapped"] if moved else []
        if flipped is not None:
            matrix[flipped] *= -1
            faults.append(f"the {names[flipped]} axis is mirrored (wrong sign)")
        if faults:
            yield "swap" if moved else "mirror", " and ".join(faults), matrix


def _angles(first: Array, second: Array) -> Array:
    return np.asarray(np.degrees(np.arccos(np.minimum(np.abs(first @ second.T), 1))))


def pair_up(first: Scheme, second: Scheme, top_b: float | None = None) -> tuple[Array, Array]:
    """For each volume of ``first``, its partner in ``second`` and the angle to it.

    b-values count relative to each table's highest, unless ``top_b`` stands for the first one's.
    """
    from scipy.optimize import linear_sum_assignment

    angles = _angles(first.directions, second.directions)
    shells = np.abs(first.bvals[:, None] / (top_b or first.b_max) - second.bvals / second.b_max)
    rows, partners = linear_sum_assignment(angles + 20 * shells)
    return partners, angles[rows, partners]


def _rotations(planned: Array, acquired: Array, in_order: bool) -> Iterator[Array]:
    """Orthogonal maps that carry two planned directions onto acquired ones, and fit the rest."""
    angles = _angles(planned[:1], planned)[0]
    other = int(np.abs(angles - 60).argmin())

    def triad(first: Array, second: Array) -> Array:
        normal = unit(np.cross(first, second * np.sign(first @ second)))
        return np.array([first, np.cross(normal, first), normal])

    near = np.abs(_angles(acquired, acquired) - angles[other]) < TOLERANCE
    pairs = [(0, other)] if in_order else np.argwhere(near).tolist()
    for (first, second), hand in product(pairs, (1, -1)):
        target = triad(acquired[first], acquired[second]) * [[1], [1], [hand]]
        guess = target.T @ triad(planned[0], planned[other])
        if _angles(planned[:12] @ guess.T, acquired).min(axis=1).max() < 2 * TOLERANCE:
            moved = planned @ guess.T
            partners = acquired if in_order else acquired[_angles(moved, acquired).argmin(axis=1)]
            signs = np.sign((moved * partners).sum(axis=1, keepdims=True))
            fitted = nearest_rotation((partners * signs).T @ planned)
            yield fitted * np.sign(np.linalg.det(fitted))


def _explanations(
    planned: Scheme, acquired: Scheme, axes: Array | None, in_order: bool
) -> Iterator[tuple[str, str, Array]]:
    yield "match", "", np.eye(3)
    yield from axis_mistakes(WORLD_AXES)
    if axes is not None:
        for kind, words, matrix in axis_mistakes(IMAGE_AXES):
            yield kind, words, axes @ matrix @ axes.T
    for turn in sorted(
        _rotations(planned.directions, acquired.directions, in_order), key=rotation_angle
    ):
        axis = np.linalg.svd(turn - np.eye(3))[2][-1]
        about = ", ".join(f"{value:.2f}" for value in axis)
        yield (
            "rotation",
            f"the table is rotated by {rotation_angle(turn):.1f}° about ({about}) in RAS",
            turn,
        )


def _as_xa_rounds(planned: Scheme) -> Iterator[Scheme]:
    """Siemens XA rounds the b that is typed, and each that it reports. A tie may go either way."""
    for nudge, is_scaled in product((1e-6, -1e-6), (False, True)):
        typed = B_STEP * round(planned.b_max / B_STEP + nudge)
        found = planned.bvals * (typed / planned.b_max if is_scaled else 1)
        yield replace(planned, bvals=B_STEP * np.abs(np.round(found / B_STEP + nudge)))


def match_tables(planned: Scheme, acquired: Scheme, image_axes: Array | None = None) -> Match:
    """Compare in world axes. ``image_axes`` lets faults of the bvec's own frame be named."""
    matches = [_match(planned, acquired, image_axes)]
    is_rounded = not (acquired.bvals[acquired.weighted] % B_STEP).any()
    if not matches[0].ok and is_rounded and (planned.bvals[planned.weighted] % B_STEP).any():
        matches += [
            _match(each, acquired, image_axes) for each in dict.fromkeys(_as_xa_rounds(planned))
        ]
    return min(matches, key=lambda match: _GRAVITY.index(match.kind))


def _lacks_few(planned: Scheme, acquired: Scheme, passes: int) -> bool:
    has_references = 2 * acquired.b0_count >= passes * planned.b0_count
    return has_references and len(acquired) >= (1 - _MOST_MISSING) * passes * len(planned)


def _match_part(planned: Scheme, acquired: Scheme) -> Match:
    """For a run whose weighted volumes are no whole number of passes."""
    plan, found = planned[planned.weighted], acquired[acquired.weighted]
    counts = f"{len(plan)} weighted volumes were planned, but {len(found)} acquired."
    passes = len(found) // len(plan) + 1
    whole = plan[np.tile(np.arange(len(plan)), passes)]
    partners, angles = pair_up(found, whole, plan.b_max)
    if angles.max() > TOLERANCE or _differ_in_b(whole.bvals[partners], found.bvals).any():
        return Match("count", counts)
    total = passes * len(planned)
    if not _lacks_few(planned, acquired, passes):
        return Match(
            "count",
            f"It is a fragment of the planned table, with {len(acquired)} of its {total} volumes, "
            f"as if the scan had been stopped: {counts}",
        )
    message = (
        f"It is the planned table less {max(total - len(acquired), 1)} of its {total} volumes."
    )
    return Match("incomplete", message, angles.max(), lacks_few=True)


def _differ_in_b(planned: Array, acquired: Array) -> Array:
    return np.asarray(np.abs(acquired - planned) > B_TOLERANCE * planned + 10)


def _match(planned: Scheme, acquired: Scheme, image_axes: Array | None) -> Match:
    if not (planned.weighted.any() and acquired.weighted.any()):
        return Match("count", "One of the two tables has no weighted volume.")
    plan, found = planned[planned.weighted], acquired[acquired.weighted]
    passes, extra = divmod(len(found), len(plan))
    if extra:
        return _match_part(planned, acquired)
    once = len(plan)
    plan = plan[np.tile(np.arange(once), passes)]
    # A symmetric table maps onto itself when mirrored, so the order of acquisition is tried first.
    for in_order in (True, False):
        for kind, words, matrix in _explanations(plan, found, image_axes, in_order):
            turned = plan.rotated(matrix)
            partners = np.arange(len(plan))
            angles = angle_between(turned.directions, found.directions)
            if not in_order:
                partners, angles = pair_up(turned, found)
            if angles.max() > TOLERANCE:
                continue
            wanted, got = plan.bvals, found.bvals[partners]
            worst = int(np.abs(np.log(got / wanted)).argmax())
            faults = [words] if words else []
            if _differ_in_b(wanted, got).any():
                faults.append(f"b = {wanted[worst]:g} was planned, but b = {got[worst]:g} acquired")
                kind = "b-value" if kind == "match" else kind
            if faults:
                return Match(kind, f"Not the planned table: {'; '.join(faults)}.", angles.max())
            message = (
                f"The planned table was acquired: {once} directions within {angles.max():.2f}°"
            )
            message += f", {passes} times." if passes > 1 else "."
            if acquired.b0_count < passes * planned.b0_count:
                message = (
                    f"Not the planned table: its directions were acquired, but only "
                    f"{acquired.b0_count} of its {passes * planned.b0_count} b=0 volumes, which "
                    "costs precision."
                )
                return Match(
                    "b0-count", message, angles.max(), _lacks_few(planned, acquired, passes)
                )
            return Match(kind, message, angles.max())
    typical = np.median(pair_up(plan, found)[1])
    return Match(
        "different",
        f"A different table: directions lie a median {typical:.1f}° from the plan, and no mirror, "
        "swap or rotation explains it.",
    )


def closest_table(planned: Sequence[Scheme], acquired: Sequence[Scheme]) -> int | None:
    """Which of the planned tables was scanned: the first of those that were acquired best."""

    def fault(table: Scheme) -> int:
        kinds = [match_tables(table, run).kind for run in acquired]
        return min((_GRAVITY.index(kind) for kind in kinds), default=len(_GRAVITY))

    faults = [fault(table) for table in planned]
    return faults.index(min(faults)) if faults and min(faults) < _GRAVITY.index("count") else None


def in_plane_turns(slice_axes: Array) -> list[Array]:
    """The eight ways to mirror and swap the axes within the slices, as maps of the world."""
    changes = (
        np.diag([*signs, 1.0])[[*order, 2]]
        for order, signs in product(permutations(range(2)), product((1, -1), repeat=2))
    )
    return [slice_axes.T @ change @ slice_axes for change in changes]


def closest_turn(planned: Scheme, turns: Sequence[Array], acquired: Scheme) -> Array:
    """The one of these maps under which a table was acquired best; of equals, the first."""
    return turns[closest_table([planned.rotated(turn) for turn in turns], [acquired]) or 0]
