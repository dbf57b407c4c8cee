"""Tables that need no prior: minimum energy (Jones et al. 1999), icosahedra and bands."""

from functools import cache
from itertools import combinations, product

import numpy as np

from ..core.design_settings import MAX_DIRECTIONS
from ..core.errors import require
from ..core.geometry import GOLDEN_ANGLE, Array, angle_between, from_spherical, spiral_cap, unit
from ..core.optimise import descend_on_sphere
from .scheme import Scheme

# Of g gᵀ. Even directions give 1/3, and the standard tables of three makers at least 0.16.
_WIDEST_RING, _NEARLY_ACROSS = 40.0, 80.0  # degrees from the axis
_LEAST_UNIFORM_MOMENT = 0.1
ICOSAHEDRAL_COUNTS = (6, 10, 15, 16, 21, 25, 31)


def pair_energies(directions: Array) -> tuple[Array, Array]:
    """Coulomb energy between charged rods, and its derivative by their cosine."""
    cosine = directions @ directions.T
    np.fill_diagonal(cosine, 0)
    near = 1 / np.sqrt(np.maximum(2 - 2 * cosine, 1e-12))
    far = 1 / np.sqrt(np.maximum(2 + 2 * cosine, 1e-12))
    energies = 2 * (near + far)
    np.fill_diagonal(energies, 1)  # the two ends of one rod, in both orders
    return energies, 2 * (near * near * near - far * far * far)


def energy_and_gradient(directions: Array) -> tuple[float, Array]:
    energies, slopes = pair_energies(directions)
    return float(energies.sum()), 2 * slopes @ directions


def energy(directions: Array) -> float:
    """Landman's energy: 1/distance over all ordered pairs of the 2N points."""
    return energy_and_gradient(directions)[0]


def require_count(count: int) -> None:
    require(
        6 <= count <= MAX_DIRECTIONS,
        f"{count} directions: a tensor needs at least 6, and the limit is {MAX_DIRECTIONS}",
    )


@cache
def minimum_energy(count: int, seed: int = 0) -> Array:
    """The best of several starts. Beyond 64 directions the minima hardly differ, so one does."""
    require_count(count)
    rng = np.random.default_rng(seed)
    starts = [unit(spiral_cap(count) + rng.normal(0, 0.02, (count, 3)))]
    starts += [unit(rng.normal(size=(count, 3))) for _ in range(7 if count <= 64 else 0)]
    best = min((descend_on_sphere(energy_and_gradient, s, 250) for s in starts), key=energy)
    best.setflags(write=False)
    return best


def icosahedral(count: int) -> Array:
    """The 6 vertex, 10 face and 15 edge axes of an icosahedron, or a union of them."""
    require(
        count in ICOSAHEDRAL_COUNTS,
        f"icosahedral tables have {', '.join(map(str, ICOSAHEDRAL_COUNTS))} directions; "
        "choose one, or --kind energy",
    )
    golden = (1 + np.sqrt(5)) / 2
    corners = product((1, -1), (golden, -golden), range(3))
    vertices = unit([np.roll([0, short, long], turn) for short, long, turn in corners])

    def centres(size: int) -> Array:
        groups = (np.array(group) for group in combinations(vertices, size))
        points = unit([g.sum(axis=0) for g in groups if (g @ g.T).min() > 0.4])
        return points[points @ [0.01, 0.1, 1.0] > 0]

    families = [centres(1), centres(3), centres(2)]
    unions = (np.vstack(union) for size in (1, 2, 3) for union in combinations(families, size))
    return next(union for union in unions if len(union) == count)


def band(count: int, elevation: float, width: float) -> Array:
    """Directions spread evenly over a band above the x-y plane (Yanasak et al.)."""
    require_count(count)
    low, high = elevation - width / 2, elevation + width / 2
    require(
        0 <= low < high <= 90,
        "the band must have a width and lie between elevations of 0° and 90°; "
        "change --elevation or --band-width",
    )
    index = np.arange(count)
    heights = np.interp((index + 0.5) / count, [0, 1], np.sin(np.radians([low, high])))
    return from_spherical(np.arccos(heights), index * GOLDEN_ANGLE)


def looks_uniform(table: Scheme) -> bool:
    """Whether each shell's directions weigh all axes about alike, as a standard table's do."""
    for shell in table.shells():
        directions = table.directions[shell]
        moments = np.linalg.eigvalsh(directions.T @ directions / len(shell))
        if len(shell) >= 6 and moments[0] < _LEAST_UNIFORM_MOMENT:
            return False
    return True


def is_made_of_rings(table: Scheme) -> bool:
    """Whether every direction lies near one axis or across it, as in a kit for the aligned fit."""
    directions = table.directions[table.weighted]
    for axis in np.linalg.eigh(directions.T @ directions)[1].T:
        angles = angle_between(directions, axis)
        along, across = angles < _WIDEST_RING, angles > _NEARLY_ACROSS
        if (along | across).all() and min(along.sum(), across.sum()) >= 3:
            return True
    return False


def unevenness(table: Scheme) -> float:
    """A table's electrostatic energy, over that of perfectly even directions."""
    count = int(table.weighted.sum())
    even = (2 * count) ** 2 - 1.105 * (2 * count) ** 1.5  # Thomson's problem, asymptotically
    return energy(table.directions[table.weighted]) / float(even)
