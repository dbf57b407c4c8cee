"""The scan time needed to detect one and the same change in tissue: volumes x variance / response².

Variance alone would reward a table that makes fits steady by making them deaf.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.geometry import Array
from ..core.parallel import thread_map
from ..fitting.reported import fit_reported
from ..gradients.scheme import Scheme, log_design
from ..models.prior import Cone
from .tissue import CHANGE_FOR, CHANGES, Tissue, draw_frames, draw_noise, magnitudes

# From signals (volumes, samples), the table and the true fibres to the reported values.
Estimator = Callable[[Array, Scheme, Array], Array]
BATCH = 2000
_RESPONDING = 160  # of each batch; with the same noise on both sides, a response needs few


@dataclass(frozen=True, eq=False)
class Scanned:
    """A table, at the noise level of its own echo time."""

    scheme: Scheme
    sigma: float


@dataclass(frozen=True, eq=False)
class Performance:
    """Rows are independent batches; columns are FA, MD, axial, radial and the angle.

    For the angle, the spread is the mean sin² and the response is 1.
    """

    volumes: int
    means: Array
    spreads: Array
    responses: Array

    def __getitem__(self, batches: slice) -> "Performance":
        parts = (self.means, self.spreads, self.responses)
        return Performance(self.volumes, *(part[batches] for part in parts))

    @property
    def mean(self) -> Array:
        return np.asarray(self.means.mean(axis=0)[:4])

    @property
    def response(self) -> Array:
        return np.asarray(np.maximum(np.abs(self.responses.mean(axis=0)), 1e-9))

    @property
    def time(self) -> Array:
        return np.asarray(self.volumes * self.spreads.mean(axis=0) / self.response**2)

    @property
    def scatter(self) -> Array:
        """Each batch's pull on the log time."""
        pull = self.spreads / self.spreads.mean(axis=0)
        return np.asarray(pull - 2 * self.responses / self.responses.mean(axis=0))


def own_fit(name: str) -> Estimator:
    return partial(fit_reported, name=name)


def perform(
    tables: Sequence[Scanned],
    tissue: Tissue,
    cones: tuple[Cone, ...],
    fit: Estimator,
    batches: int,
    seed: Sequence[int],
    threads: int | None = 1,
) -> list[Performance]:
    """Every table meets the same fibres and noise. Each batch has random numbers of its own."""
    variants = [tissue.changed(s * a, s * r) for a, r in CHANGES.values() for s in (1, -1)]
    change_for = [list(CHANGES).index(change) for change in CHANGE_FOR]

    def batch(number: int) -> list[tuple[Array, Array, Array]]:
        rng = np.random.default_rng([*seed, number])
        frames = draw_frames(cones, BATCH, rng)
        noise = draw_noise(max(len(table.scheme) for table in tables), BATCH, rng)
        few = slice(_RESPONDING)
        fibres = np.vstack([frames[:, 2], *[frames[few, 2]] * len(variants)]).T
        noise = np.concatenate([noise, *[noise[..., few]] * len(variants)], axis=2)
        results = []
        for table in tables:
            design = log_design(table.scheme)
            clean = [tissue.signals(design, frames)]
            clean += [variant.signals(design, frames[few]) for variant in variants]
            signals = magnitudes(np.hstack(clean) / float(table.sigma), noise[:, : len(design)])
            values = fit(signals, table.scheme, fibres)
            plain, moved = values[:, :BATCH], values[:, BATCH:].reshape(5, len(CHANGES), 2, -1)
            steps = np.nanmean(moved[:, :, 0] - moved[:, :, 1], axis=2)[range(4), change_for]
            means = np.nanmean(plain, axis=1)
            spreads = np.append(np.nanvar(plain[:4], axis=1, ddof=1), means[4])
            results.append((means, spreads, np.append(steps, 1.0)))
        return results

    rows = np.array(thread_map(batch, range(batches), threads))
    return [
        Performance(len(table.scheme), *rows[:, index].swapaxes(0, 1))
        for index, table in enumerate(tables)
    ]


def ratio_error(ours: Performance, theirs: Performance) -> Array:
    """The standard error of the log of ours.time / theirs.time."""
    pulls = ours.scatter - theirs.scatter
    return np.asarray(pulls.std(axis=0, ddof=1) / np.sqrt(len(pulls)))
