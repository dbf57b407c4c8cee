"""Subsets of a master table, and masters designed with their subsets (Landman et al.)."""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.errors import require
from ..core.geometry import Array, unit
from ..core.optimise import descend_on_sphere
from .uniform import energy, energy_and_gradient, minimum_energy, pair_energies

# Given the members and the others, the cost after each swap: (members, others).
SwapCosts = Callable[[Array, Array], Array]


def exchange(swap_costs: SwapCosts, members: Array, shells: Array) -> tuple[float, Array]:
    """Take the best swap of a member with an outsider of its own shell, until none helps."""
    members, cost = members.copy(), np.inf
    while True:
        others = np.setdiff1d(np.arange(len(shells)), members)
        alike = shells[members, None] == shells[others]
        costs = np.where(alike, swap_costs(members, others), np.inf)
        leaving, entering = np.unravel_index(np.argmin(costs), costs.shape)
        if costs[leaving, entering] >= cost - 1e-12:
            return float(cost), np.sort(members)
        cost, members[leaving] = costs[leaving, entering], others[entering]


def require_subset_size(size: int, total: int) -> None:
    require(
        6 <= size < total,
        f"a subset of {total} directions must hold at least 6 and fewer than {total}, not {size}",
    )


def shell_quotas(shells: Array, size: int) -> Array:
    """How many of each shell a subset holds: its share of the whole, by largest remainder."""
    shares = np.bincount(shells) * size / len(shells)
    quotas = np.floor(shares).astype(int)
    quotas[np.argsort(quotas - shares, kind="stable")[: size - quotas.sum()]] += 1
    return quotas


def random_subset(shells: Array, size: int, rng: np.random.Generator) -> Array:
    quotas = enumerate(shell_quotas(shells, size))
    return np.concatenate([rng.permutation(np.flatnonzero(shells == s))[:n] for s, n in quotas])


def uniform_subset(
    directions: Array,
    size: int,
    seed: int = 0,
    shells: Array | None = None,
    charges: Array | None = None,
) -> Array:
    """Indices of the subset of least energy, by pairwise exchange from random starts."""
    require_subset_size(size, len(directions))
    labels = np.zeros(len(directions), dtype=int) if shells is None else shells
    pairs = pair_energies(directions)[0] * (1 if charges is None else np.outer(charges, charges))
    np.fill_diagonal(pairs, 0)

    def swap_costs(members: Array, others: Array) -> Array:
        load = pairs[:, members].sum(axis=1)
        change = load[others] - load[members, None] - pairs[np.ix_(members, others)]
        return np.asarray(load[members].sum() + 2 * change)

    rng = np.random.default_rng(seed)
    starts = (random_subset(labels, size, rng) for _ in range(max(10, 6000 // len(pairs))))
    return min((exchange(swap_costs, start, labels) for start in starts), key=lambda x: x[0])[1]


def joint_design(
    count: int, sizes: Sequence[int], subset_weight: float = 1.0, seed: int = 0
) -> tuple[Array, list[Array]]:
    """A master and subsets that minimise a weighted sum of their energies."""
    require(subset_weight > 0, "--subset-weight must be above 0")
    rng = np.random.default_rng(seed)

    def attempt(start: Array) -> tuple[float, Array, list[Array]]:
        subsets = [uniform_subset(start, size, seed) for size in sizes]

        def cost(directions: Array) -> tuple[float, Array]:
            value, gradient = energy_and_gradient(directions)
            for members in subsets:
                part, slope = energy_and_gradient(directions[members])
                value += subset_weight * part
                gradient[members] += subset_weight * slope
            return value, gradient

        master = descend_on_sphere(cost, start, 500)
        return (
            energy(master) + subset_weight * sum(energy(master[s]) for s in subsets),
            master,
            subsets,
        )

    starts = [minimum_energy(count, seed)]
    starts += [
        descend_on_sphere(energy_and_gradient, unit(rng.normal(size=(count, 3))), 20)
        for _ in range(15 if count <= 64 else 0)
    ]
    return min(map(attempt, starts), key=lambda result: result[0])[1:]
