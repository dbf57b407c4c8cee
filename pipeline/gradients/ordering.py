"""Signs and order: they leave the information unchanged, and matter in the scanner."""

import numpy as np

from ..core.geometry import Array
from .scheme import Scheme, quadratic_terms


def balance_signs(directions: Array) -> Array:
    """Flip axes until they cover the whole sphere, so that eddy currents average out."""
    cosine = directions @ directions.T
    # Neighbours prefer opposite signs; the linear term drives the vector sum to zero.
    coupling = 4 * cosine + cosine**3 + cosine**7
    np.fill_diagonal(coupling, 0)

    def settle(signs: Array) -> Array:
        while True:
            strain = signs * (coupling @ signs)
            if strain.max() <= 1e-9:
                return signs
            signs[strain.argmax()] *= -1

    starts = np.random.default_rng(0).choice([-1.0, 1.0], (16, len(directions)))
    signs = min(map(settle, starts), key=lambda signs: float(signs @ coupling @ signs))
    return np.asarray(directions * signs[:, None])


def interruptible_order(directions: Array) -> Array:
    """Next comes the direction that the tensor fit so far knows least about."""
    rows = quadratic_terms(directions) * np.sqrt([1, 1, 1, 0.5, 0.5, 0.5])
    information = 1e-3 * np.eye(6)
    order: list[int] = []
    for _ in directions:
        variance = ((rows @ np.linalg.inv(information)) * rows).sum(axis=1)
        variance[order] = -np.inf
        # Rounding breaks ties by index, the same way in every frame.
        order.append(int(np.round(variance, 6).argmax()))
        information += np.outer(rows[order[-1]], rows[order[-1]])
    return np.array(order)


def spread_references(directions: Array, b_value: float, b0_volumes: int) -> Scheme:
    """One b=0 volume first and the others at even steps."""
    total = len(directions) + b0_volumes
    weighted = np.ones(total, dtype=bool)
    weighted[np.arange(b0_volumes) * total // max(b0_volumes, 1)] = False
    rows = np.zeros((total, 3))
    rows[weighted] = directions
    return Scheme(weighted * float(b_value), rows)


def arrange(directions: Array, b_value: float, b0_volumes: int) -> Scheme:
    """A table as it should be played."""
    balanced = balance_signs(directions)
    return spread_references(balanced[interruptible_order(balanced)], b_value, b0_volumes)
