"""Signs and order: they leave the information unchanged, and matter in the scanner."""

import numpy as np

from ..core.geometry import Array
from .scheme import ORTHONORMAL, Scheme, condition_number, quadratic_terms

_EASY, _HARD = 0.55, 0.8  # of the strongest gradient, on one axis
_RUN_WEIGHT, _PER_PLACE = 20.0, 0.004
_EARLY, _START_SLACK = 10, 1.3  # the first directions' condition number may grow this much
_SWEEPS, _REACH = 4, 60
_MOST_SHELLS = 5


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
    return directions * signs[:, None]


def interruptible_order(directions: Array) -> Array:
    """Next comes the direction that the tensor fit so far knows least about."""
    rows = quadratic_terms(directions) * ORTHONORMAL
    information = 1e-3 * np.eye(6)
    order: list[int] = []
    for _ in directions:
        variance = ((rows @ np.linalg.inv(information)) * rows).sum(axis=1)
        variance[order] = -np.inf
        # Rounding breaks ties by index, the same way in every frame.
        order.append(int(np.round(variance, 6).argmax()))
        information += np.outer(rows[order[-1]], rows[order[-1]])
    return np.array(order)


def spread_references(directions: Array, bvals: float | Array, b0_volumes: int) -> Scheme:
    """One b=0 volume first and the others at even steps."""
    total = len(directions) + b0_volumes
    weighted = np.ones(total, dtype=bool)
    weighted[np.arange(b0_volumes) * total // max(b0_volumes, 1)] = False
    rows = np.zeros((total, 4))
    rows[weighted, :3], rows[weighted, 3] = directions, bvals
    return Scheme.from_rows(rows)


def share_load(scheme: Scheme) -> Scheme:
    """Swap volumes within shells until no gradient axis works hard in consecutive ones.

    In every patient position the magnet's axes lie along the world's, so the table must be in its
    final frame. Its start keeps its tensor, so that an interrupted scan stays usable.
    """
    amplitudes = np.abs(scheme.directions) * np.sqrt(scheme.bvals / scheme.b_max)[:, None]
    strain = np.clip((amplitudes - _EASY) / (_HARD - _EASY), 0, 1) * scheme.weighted[:, None]
    strain = np.vstack([np.round(strain, 2), np.zeros(3)])  # the last row stands beyond the ends
    places = np.flatnonzero(scheme.weighted)
    order = np.arange(len(scheme))
    first = places[:_EARLY]
    shell_of = np.zeros(len(scheme), dtype=int)
    for number, shell in enumerate(scheme.contrasts()):
        shell_of[shell] = number

    def heat(orders: Array) -> Array:
        loads = strain[orders]
        pairs = loads[..., 1:, :] * loads[..., :-1, :]
        runs = pairs[..., 1:, :] * loads[..., :-2, :]
        return np.asarray(pairs.sum(axis=(-2, -1)) + _RUN_WEIGHT * runs.sum(axis=(-2, -1)))

    def start_condition(trial: Array) -> float:
        return condition_number(scheme.directions[trial[first]])

    allowed = _START_SLACK * start_condition(order)
    for _ in range(_SWEEPS):
        before = order
        for place in places:
            beside = np.append(order, -1)[[place - 1, place + 1]]
            if not (strain[order[place]] * strain[beside]).any():
                continue
            alike = places[shell_of[places] == shell_of[place]]
            partners = alike[np.argsort(np.abs(alike - place), kind="stable")[:_REACH]]
            trials = np.tile(order, (len(partners), 1))
            rows = np.arange(len(partners))
            trials[rows, place], trials[rows, partners] = order[partners], order[place]
            costs = np.round(heat(trials) + _PER_PLACE * np.abs(partners - place), 6)
            better = [k for k in np.argsort(costs, kind="stable") if costs[k] < costs[0]]
            order = next(
                (trials[k] for k in better if start_condition(trials[k]) <= allowed), order
            )
        if order is before:
            break
    return scheme[order]


def arrange(
    directions: Array, bvals: float | Array, b0_volumes: int, rotation: Array | None = None
) -> Scheme:
    """A table as it should be acquired, once ``rotation`` has turned it into the world."""
    values = np.broadcast_to(bvals, len(directions))
    shells = [np.flatnonzero(values == b) for b in np.unique(values)]
    if len(shells) > _MOST_SHELLS:
        shells = [np.arange(len(values))]
    balanced = np.array(directions)
    times = np.empty(len(values))
    for shell in shells:  # each by itself, as MRtrix3 and FSL's eddy look at them
        balanced[shell] = balance_signs(directions[shell])
    order = interruptible_order(balanced)
    # Shells alternate evenly, because Spinal Cord Toolbox averages successive volumes.
    for shell in shells:
        times[order[np.isin(order, shell)]] = (np.arange(len(shell)) + 0.5) / len(shell)
    order = np.argsort(times, kind="stable")
    table = spread_references(balanced[order], values[order], b0_volumes)
    return share_load(table if rotation is None else table.rotated(rotation))
