"""The finite sets of tissues that stand for a prior."""

from itertools import product

import numpy as np

from ...core.design_settings import DesignSettings
from ...core.errors import require
from ...core.geometry import GOLDEN_ANGLE, Z_AXIS, Array, frame_of, from_spherical, spiral_cap
from ...models.base import Tissues
from ...models.prior import Cone, Prior

ROLLS = 4
# How much finer than the optimiser's are the grids on which results are reported.
WORST_REFINEMENT, MEAN_REFINEMENT = 3.0, 1.5


def eigenvalues_from(fa: float, md: float) -> Array:
    """The prolate axisymmetric tensor with this FA and MD."""
    excess = fa / np.sqrt(3 - 2 * fa**2)
    return np.asarray(md * np.array([1 - excess, 1 - excess, 1 + 2 * excess]))


def eigenvalue_cases(prior: Prior, settings: DesignSettings) -> Array:
    """The prior's own tensor, or the ends and middles of the FA and MD ranges."""
    if settings.fa_range is None and settings.md_range is None:
        return prior.eigenvalues[None]
    md = float(prior.eigenvalues.mean())
    fa_low, fa_high = settings.fa_range or (prior.fa, prior.fa)
    md_low, md_high = settings.md_range or (md, md)
    require(
        0.01 <= fa_low <= fa_high <= 0.999, "--fa-range takes a low and a high FA, inside 0 to 1"
    )
    require(1e-5 <= md_low <= md_high <= 5e-3, "--md-range takes a low and a high MD in mm²/s")
    grid = product(*(np.unique(np.linspace(*r, 3)) for r in ((fa_low, fa_high), (md_low, md_high))))
    return np.array([eigenvalues_from(fa, md) for fa, md in grid])


def cone_grid(cone: Cone, spacing: float) -> Array:
    """Fibres on rings from a cone's axis to its rim, about ``spacing`` degrees apart.

    The worst case often lies on the rim, so that ring is denser.
    """
    rings = [Z_AXIS[None]]
    count = int(np.ceil(cone.angle / spacing))
    for ring in range(1, count + 1):
        tilt = cone.angle * ring / count
        length = 360 * np.sin(np.radians(tilt)) * (1.5 if ring == count and tilt < 90 else 1)
        points = max(6, int(np.ceil(length / spacing)))
        azimuths = 2 * np.pi * np.arange(points) / points + ring * GOLDEN_ANGLE
        rings.append(from_spherical(np.radians(tilt), azimuths))
    return np.asarray(np.vstack(rings) @ frame_of(cone.axis))


def working_spacing(cone: Cone) -> float:
    """Degrees between the fibres that the optimiser sees."""
    return float(np.clip(cone.angle / 4, 1.0, 8.0))


def fibre_cases(prior: Prior, settings: DesignSettings, refinement: float = 1.0) -> Array:
    """Axes to plan for. For a mean, they are equally likely and each cone has the same weight."""
    if settings.prior_shape == "measured":
        require(
            prior.fibres is not None,
            "--prior-shape measured needs a --prior file that lists FibresRAS",
        )
        return np.asarray(prior.fibres)
    if settings.worst_case:
        return np.vstack([cone_grid(c, working_spacing(c) / refinement) for c in prior.cones])
    count = int(refinement**2 * max(60, 3 * max(cone.angle for cone in prior.cones)))
    return np.vstack([spiral_cap(count, c.angle) @ frame_of(c.axis) for c in prior.cones])


def tissues_at(fibres: Array, eigenvalues: Array) -> Tissues:
    """Every fibre with every tensor, fibre by fibre.

    Where the second eigenvector points is not known, so unequal radial eigenvalues are rolled.
    """
    rolls = ROLLS if np.any(eigenvalues[:, 0] != eigenvalues[:, 1]) else 1
    cos = np.cos(np.pi * np.arange(rolls) / rolls)
    sin = np.sin(np.pi * np.arange(rolls) / rolls)
    turns = np.array([[[c, s, 0], [-s, c, 0], [0, 0, 1]] for c, s in zip(cos, sin, strict=True)])
    frames = (turns @ frame_of(fibres)[:, None]).reshape(-1, 3, 3)
    return Tissues(
        np.repeat(frames, len(eigenvalues), axis=0), np.tile(eigenvalues, (len(frames), 1))
    )


def tissue_cases(prior: Prior, settings: DesignSettings, refinement: float = 1.0) -> Tissues:
    """Every fibre and tensor that a design by the bound must serve."""
    return tissues_at(fibre_cases(prior, settings, refinement), eigenvalue_cases(prior, settings))


def some_of(tissues: Tissues, count: int) -> Tissues:
    """A few cases that span the rest.

    They are sorted first, because a fixed stride would meet the same tensor every time.
    """
    order = np.lexsort(tissues.eigenvalues.T)
    count = min(count, len(tissues))
    return tissues[order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]]
