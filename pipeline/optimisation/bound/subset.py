"""The best k of the directions already acquired, for a prior (after Yanasak et al. 2008)."""

import numpy as np

from ...core.design_settings import DesignSettings
from ...core.geometry import Array
from ...evaluation.bound.objective import Measurements, invert, moment, soften
from ...evaluation.practical import MAX_CONDITION
from ...gradients.scheme import Scheme, quadratic_terms
from ...gradients.subsets import exchange, random_subset, require_subset_size, uniform_subset
from ...models.echo import sigma_at
from ...models.prior import Prior
from .problem import Problem

_SHARPNESS = 1000.0
RESTARTS = 3


def with_references(scheme: Scheme, chosen: Array) -> Array:
    """Volume indices of the chosen weighted volumes and every b=0 volume, in acquired order."""
    weighted = np.flatnonzero(scheme.weighted)
    return np.sort(np.concatenate([np.flatnonzero(~scheme.weighted), weighted[chosen]]))


def shell_labels(scheme: Scheme) -> Array:
    """The shell of each weighted volume.

    Subsets keep each shell's share, or a higher b would pass for a better direction.
    """
    labels = np.zeros(len(scheme), dtype=int)
    for label, shell in enumerate(scheme.shells()):
        labels[shell] = label
    return labels[scheme.weighted]


def uniform_choice(scheme: Scheme, size: int, seed: int) -> Array:
    """The most even subset, as indices among the weighted volumes.

    A high b tells the most, so its evenness counts the most.
    """
    shells = shell_labels(scheme)
    values = np.array(scheme.shell_values())
    charges = (values[shells] / values.max()) ** 2
    return uniform_subset(scheme.directions[scheme.weighted], size, seed, shells, charges)


def uniform_volumes(scheme: Scheme, size: int, seed: int = 0) -> Array:
    """The volumes of the most even subset, with every b=0 volume."""
    return with_references(scheme, uniform_choice(scheme, size, seed))


def _starts(scheme: Scheme, size: int, seed: int, restarts: int) -> list[Array]:
    """The most even subset and, if the table is short, random ones."""
    rng, shells = np.random.default_rng(seed), shell_labels(scheme)
    others = [random_subset(shells, size, rng) for _ in range(restarts if len(shells) <= 40 else 0)]
    return [uniform_choice(scheme, size, seed), *others]


def tailored_volumes(
    scheme: Scheme, size: int, prior: Prior, settings: DesignSettings, restarts: int = RESTARTS
) -> Array:
    """The volumes of the subset with the best criterion, by pairwise exchange.

    Only subsets that can still fit a full tensor are tried.
    """
    require_subset_size(size, int(scheme.weighted.sum()))
    objective = Problem(prior, settings).objective
    _, rows, weights, _ = objective.rows(
        Measurements.of(scheme, sigma_at(scheme.top_b, prior, settings))
    )
    ordinary = objective.criterion.estimator == "ols"
    # Each volume's share of the normal matrix and, for ordinary least squares, of the noise.
    scales = np.array([np.ones_like(weights), 1 / weights] if ordinary else [weights])
    fixed = np.array([moment(rows, scale * ~scheme.weighted) for scale in scales])
    outer = rows[..., :, None] * rows[..., None, :]
    shares = np.moveaxis(scales[..., None, None] * outer, 2, 0)[scheme.weighted]
    terms = quadratic_terms(scheme.directions[scheme.weighted])
    squares = terms[:, :, None] * terms[:, None, :]

    def sums(members: Array) -> tuple[Array, Array]:
        return fixed + shares[members].sum(axis=0), squares[members].sum(axis=0)

    def cost(parts: Array, normal: Array) -> float:
        spectrum = np.linalg.eigvalsh(normal)
        if spectrum[-1] > MAX_CONDITION**2 * spectrum[0]:
            return 1e6 - float(spectrum[0] / spectrum[-1])
        inverse = invert(parts[0])
        covariance = inverse @ parts[1] @ inverse if ordinary else inverse
        return soften(objective.score(covariance)[0], objective.sharpness(_SHARPNESS))[0]

    def swap_costs(members: Array, others: Array) -> Array:
        """Every newcomer is tried against the members that would be missed least."""
        parts, normal = sums(members)
        missed = [cost(parts - shares[m], normal) for m in members]
        costs = np.full((len(members), len(others)), np.inf)
        for slot in np.argsort(missed)[: max(6, 400 // len(others))]:
            rest, rest_normal = parts - shares[members[slot]], normal - squares[members[slot]]
            costs[slot] = [cost(rest + shares[o], rest_normal + squares[o]) for o in others]
        return costs

    starts = _starts(scheme, size, settings.seed, restarts)
    results = [exchange(swap_costs, start, shell_labels(scheme)) for start in starts]
    results.append((cost(*sums(starts[0])), starts[0]))
    return with_references(scheme, min(results, key=lambda result: result[0])[1])
