"""A gradient table in world RAS."""

import hashlib
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..core.design_settings import B0_THRESHOLD, MAX_B_VALUE
from ..core.errors import BadData
from ..core.geometry import Array, unit
from .frame import ScannerFrame

LENGTH_TOLERANCE = 0.05
B_STEP = 50.0  # Siemens XA rounds b to this, as typed and as reported
SHELL_GAP = 80.0
_SHELL_WIDTH = 0.15  # of b; without a limit, a slow ramp would chain into one shell
_JITTER = 0.05  # of b: a shell's scatter, unlike a ramp's
_REPORTED_JITTER = 30.0  # s/mm², the span that scanners report for one nominal b
_FEWEST_ALIKE = 6
_MOST_NAMED_SHELLS = 5
SAME_DIRECTION = 1.0  # degrees
MAX_VOLUMES = 5000
_WORST_CONDITION = 100.0
# Where the six elements of a tensor stand in its matrix, and how often.
ROWS, COLUMNS = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
_MULTIPLICITY = np.array([1, 1, 1, 2, 2, 2])
# Scales ``quadratic_terms`` so that no frame is favoured.
ORTHONORMAL = np.sqrt([1, 1, 1, 0.5, 0.5, 0.5])


@dataclass(frozen=True, eq=False)
class Scheme:
    """A gradient table: one row of direction and b for each volume, in the order of acquisition.

    Parameters
    ----------
    bvals : (volumes,)
        In s/mm².
    directions : (volumes, 3)
        Unit vectors in world RAS. A reference volume may have a zero direction.
    b0_threshold
        Volumes up to this b are references.
    notes
        What a reader had to assume.
    frame
        The scan that the table was planned for; ``write_table`` follows it.

    Examples
    --------
    >>> Scheme([0, 800, 800], [[0, 0, 0], [1, 0, 0], [0, 0.6, 0.8]]).describe()
    '2 directions at b = 800 + 1 b=0'
    """

    bvals: Array
    directions: Array
    b0_threshold: float = B0_THRESHOLD
    notes: tuple[str, ...] = ()
    frame: ScannerFrame | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        bvals = np.array(self.bvals, dtype=float)
        directions = np.array(self.directions, dtype=float)
        if bvals.ndim != 1 or directions.shape != (len(bvals), 3):
            raise BadData(
                f"{bvals.size} b-values need directions of shape ({bvals.size}, 3), "
                f"not {directions.shape}"
            )
        if not 0 < len(bvals) <= MAX_VOLUMES:
            raise BadData(f"a table holds 1 to {MAX_VOLUMES} volumes, not {len(bvals)}")
        wrong = ~((bvals >= 0) & (bvals <= MAX_B_VALUE))
        if wrong.any():
            raise BadData(
                f"b = {bvals[wrong][0]:g} in {name_volumes(wrong)}; give b in s/mm², "
                f"from 0 to {MAX_B_VALUE:g}"
            )
        weighted = bvals > self.b0_threshold
        directions[~weighted & ~np.isfinite(directions).all(axis=1)] = 0
        lengths = np.linalg.norm(directions, axis=1)
        wrong = weighted & ~(np.abs(lengths - 1) <= LENGTH_TOLERANCE)
        if wrong.any():
            raise BadData(
                f"the directions of {name_volumes(wrong)} are far from unit length "
                f"({lengths[wrong][0]:.3g}); normalise them and give each its true b-value"
            )
        for name, values in (("bvals", bvals), ("directions", unit(directions))):
            values.setflags(write=False)
            object.__setattr__(self, name, values)

    @classmethod
    def from_rows(cls, rows: ArrayLike, b0_threshold: float = B0_THRESHOLD) -> Self:
        """The inverse of ``rows``."""
        values = np.array(rows, dtype=float).reshape(-1, 4)
        return cls(values[:, 3], values[:, :3], b0_threshold)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def stored_rows(self) -> Array:
        """Rounded as in files, and such that reading and rounding them again changes nothing."""
        rows = np.round(self.rows(), 6)
        for _ in range(4):
            rows[:, :3] = np.round(unit(rows[:, :3]), 6)
        return rows + 0.0

    @property
    def id(self) -> str:
        """A short hash of the rows."""
        return hashlib.sha256(self.stored_rows().astype("<f8").tobytes()).hexdigest()[:8]

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: Any) -> Self:
        return replace(self, bvals=self.bvals[volumes], directions=self.directions[volumes])

    @property
    def weighted(self) -> Array:
        return self.bvals > self.b0_threshold

    @property
    def b0_count(self) -> int:
        return int((~self.weighted).sum())

    @property
    def b_max(self) -> float:
        return float(self.bvals.max())

    def shells(self) -> list[Array]:
        """Indices of the weighted volumes, shell by shell. b may jitter within a shell."""
        order = np.flatnonzero(self.weighted)
        order = order[np.argsort(self.bvals[order], kind="stable")]
        values, starts = self.bvals[order], [0]
        for index in range(1, len(values)):
            first = values[starts[-1]]
            too_wide = values[index] - first > SHELL_GAP + _SHELL_WIDTH * first
            if too_wide or values[index] - values[index - 1] > SHELL_GAP:
                starts.append(index)
        return [np.sort(shell) for shell in np.split(order, starts[1:]) if len(shell)]

    def shell_values(self) -> list[float]:
        return [float(round(median(self.bvals[shell]))) for shell in self.shells()]

    def up_to(self, limit: float) -> Array:
        """Mark the volumes up to this b. A shell that only jitters is never cut."""
        marks = self.bvals <= limit
        for shell in self.shells():
            values = self.bvals[shell]
            if np.ptp(values) < max(_JITTER * values.max(), _REPORTED_JITTER):
                marks[shell] = np.median(values) <= 1.01 * limit + _REPORTED_JITTER / 3
        return marks

    def contrasts(self) -> list[Array]:
        """Shells, with those too small to stand alone joined to their neighbours."""
        groups: list[Array] = []
        for shell in self.shells():
            small = groups and len(groups[-1]) < _FEWEST_ALIKE
            groups.append(np.union1d(groups.pop(), shell) if small else shell)
        if len(groups) > 1 and len(groups[-1]) < _FEWEST_ALIKE:
            groups.append(np.union1d(groups.pop(), groups.pop()))
        return groups

    @property
    def main_shell(self) -> Array:
        """The volumes of the commonest contrast; of equals, the highest."""
        return max(reversed(self.contrasts()), key=len)

    @property
    def main_b(self) -> float:
        return float(round(median(self.bvals[self.main_shell])))

    @property
    def top_b(self) -> float:
        """The b-value that sets the echo time: the highest, without its jitter."""
        top = self.bvals[self.shells()[-1]]
        jitters = len(top) >= _FEWEST_ALIKE and np.ptp(top) < _JITTER * top.max()
        return float(round(median(top) if jitters else top.max()))

    def name_b_values(self) -> str:
        values = self.shell_values()
        if len(values) > _MOST_NAMED_SHELLS or self.top_b != values[-1]:
            return f"{self.bvals[self.weighted].min():g} to {self.b_max:g}"
        return ", ".join(f"{value:g}" for value in values)

    def _count(self, volumes: Array) -> str:
        """A direction that is acquired again is no further direction."""
        directions = self.directions[volumes]
        alike = np.abs(directions @ directions.T) > np.cos(np.radians(SAME_DIRECTION))
        repeats = np.unique(alike.argmax(axis=1), return_counts=True)[1]
        if repeats.max() == 1:
            return f"{len(volumes)} directions"
        if repeats.min() == repeats.max():
            return f"{len(repeats)} directions x {repeats[0]}"
        return f"{len(repeats)} directions in {len(volumes)} volumes"

    def describe(self) -> str:
        shells = zip(self.shells(), self.shell_values(), strict=True)
        parts = [f"{self._count(shell)} at b = {b:g}" for shell, b in shells]
        if parts and " to " in self.name_b_values():
            parts = [f"{self._count(np.flatnonzero(self.weighted))} at b = {self.name_b_values()}"]
        return " + ".join([*parts, f"{self.b0_count} b=0"])

    def rotated(self, rotations: Array) -> Self:
        """Turn every direction by one matrix, or each by its own."""
        return replace(self, directions=(rotations @ self.directions[..., None])[..., 0])

    def rows(self) -> Array:
        """x, y, z, b for each volume."""
        return np.column_stack([self.directions, self.bvals])


@dataclass(frozen=True, eq=False)
class TableGradient:
    """The gradient of a cost with respect to each volume's direction and the log of its b."""

    by_directions: Array
    by_log_b: Array

    def __add__(self, other: "TableGradient") -> "TableGradient":
        return TableGradient(
            self.by_directions + other.by_directions, self.by_log_b + other.by_log_b
        )


def concatenate(schemes: list[Scheme]) -> Scheme:
    rows = np.vstack([scheme.rows() for scheme in schemes])
    return Scheme.from_rows(rows, schemes[0].b0_threshold)


def name_volumes(chosen: Array) -> str:
    """Volumes are counted from 0, as viewers count them."""
    indices = np.flatnonzero(chosen)
    listed = ", ".join(map(str, indices[:10])) + (", …" if len(indices) > 10 else "")
    return f"volume{'s' if len(indices) > 1 else ''} {listed}"


def quadratic_terms(directions: Array) -> Array:
    """Rows that multiply (Dxx, Dyy, Dzz, Dxy, Dxz, Dyz) to give gᵀ D g."""
    return np.asarray(directions[..., ROWS] * directions[..., COLUMNS] * _MULTIPLICITY)


def condition_number(directions: Array) -> float:
    """Of the tensor's design matrix (Skare et al. 2000). An ideal uniform table has 1.58."""
    if len(directions) < 6:
        return np.inf
    return float(np.linalg.cond(quadratic_terms(directions)))


def smallest_separation(directions: Array) -> float:
    """Degrees between the two closest axes."""
    cosines = np.abs(directions @ directions.T)
    np.fill_diagonal(cosines, 0)
    return float(np.degrees(np.arccos(min(cosines.max(), 1.0))))


def fits_tensor(directions: Array) -> bool:
    return condition_number(directions) < _WORST_CONDITION


def tensor_volumes(protocol: Scheme, max_b: float) -> Array:
    """Marks the volumes up to ``max_b``, and higher shells only as far as a tensor needs them."""
    used = protocol.up_to(max_b)
    for shell in protocol.shells():
        if not fits_tensor(protocol.directions[used & protocol.weighted]):
            used[shell] = True
    return used
