"""A gradient table in world RAS."""

from dataclasses import dataclass, replace
from statistics import median
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import BadData
from ..core.geometry import Array, unit
from ..core.settings import B0_THRESHOLD, MAX_B_VALUE

LENGTH_TOLERANCE = 0.05
SHELL_GAP = 80.0
MAX_VOLUMES = 5000


@dataclass(frozen=True, eq=False)
class Scheme:
    """b-values in s/mm² and unit directions. A reference volume may have a zero direction."""

    bvals: Array
    directions: Array
    b0_threshold: float = B0_THRESHOLD
    notes: tuple[str, ...] = ()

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
        gaps = np.flatnonzero(np.diff(self.bvals[order]) > SHELL_GAP) + 1
        return [np.sort(shell) for shell in np.split(order, gaps) if len(shell)]

    def shell_values(self) -> list[float]:
        return [float(round(median(self.bvals[shell]))) for shell in self.shells()]

    def describe(self) -> str:
        shells = zip(self.shells(), self.shell_values(), strict=True)
        parts = [f"{len(shell)} directions at b = {b:g}" for shell, b in shells]
        return " + ".join([*parts, f"{self.b0_count} b=0"])

    def rotated(self, rotations: Array) -> Self:
        """Turn every direction by one matrix, or each by its own."""
        return replace(self, directions=(rotations @ self.directions[..., None])[..., 0])

    def rows(self) -> Array:
        """x, y, z, b for each volume."""
        return np.column_stack([self.directions, self.bvals])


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
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], axis=-1)


def log_design(scheme: Scheme) -> Array:
    """Rows that multiply (log S0, tensor in 1e-3 mm²/s) to give the log signal."""
    terms = -1e-3 * scheme.bvals[:, None] * quadratic_terms(scheme.directions)
    return np.column_stack([np.ones(len(scheme)), terms])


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
