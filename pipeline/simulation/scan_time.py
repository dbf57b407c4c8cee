"""Simulated fits, and the scan time that they need to detect one and the same change in tissue."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.forking import process_map
from ..core.geometry import Array
from ..core.missing import finite_mean
from ..core.parallel import Progress, thread_map
from ..core.quantities import NO_CHANGE, Quantity
from ..fitting.analysis import Analysis, reference_fit
from .voxels import Batch, NoisyTable, Tract, draw_frames, draw_noise

_RESPONDING_SHARE = 0.08  # of each batch


def scan_time(volumes: float, variance: float, response: float) -> float:
    """Volumes x variance / response², where the response is how far a change moves the mean.

    Variance alone would reward a table whose fits are steady because they ignore the tissue.
    """
    return volumes * variance / max(abs(response), 1e-30) ** 2


@dataclass(frozen=True)
class Sampling:
    """How much to simulate. The same ``seed`` gives the same voxels, whatever the threads."""

    batches: int
    seed: tuple[int, ...]
    threads: int | None = 1
    batch_size: int = 2000
    forks: bool = False  # processes, for a fit that threads cannot share
    progress: Progress | None = None


@dataclass(frozen=True, eq=False)
class Statistics:
    """One quantity under one table. Each array has an entry for each independent batch.

    For an error, ``variances`` is its mean square and the response is 1.
    """

    volumes: float  # each counted at its pace
    means: Array
    noise_free: Array
    variances: Array
    responses: dict[str, Array]  # by kind of change
    failed: float = 0.0  # the share of fits
    largest_share: float = 0.0  # of the summed squares, in one voxel

    def first(self, batches: int) -> "Statistics":
        return replace(
            self,
            means=self.means[:batches],
            noise_free=self.noise_free[:batches],
            variances=self.variances[:batches],
            responses={change: values[:batches] for change, values in self.responses.items()},
        )

    @property
    def mean(self) -> float:
        return float(self.means.mean())

    @property
    def bias(self) -> float:
        """How far noise moves the mean, relative to the fit of noise-free signals."""
        return float(self.means.mean() / (self.noise_free.mean() or 1e-30) - 1)

    @property
    def bias_error(self) -> float:
        """The standard error of the bias."""
        biases = (self.means - self.noise_free * (1 + self.bias)) / (
            self.noise_free.mean() or 1e-30
        )
        return float(biases.std() / np.sqrt(max(len(biases) - 1, 1)))

    @property
    def spread(self) -> float:
        """Volumes x variance: the scan time, if the response were 1."""
        return self.volumes * float(self.variances.mean())

    def response(self, change: str) -> float:
        return float(self.responses[change].mean())

    def scan_time(self, change: str) -> float:
        return scan_time(self.volumes, float(self.variances.mean()), self.response(change))

    def log_time_influence(self, change: str) -> Array:
        """Each batch's first-order effect on the log of the scan time, for its standard error."""
        variances, responses = self.variances, self.responses[change]
        return np.asarray(variances / variances.mean() - 2 * responses / responses.mean())


# A table's statistics, by the quantity's name.
Performance = dict[str, Statistics]


def steps_for(watched: Iterable[tuple[Quantity, str]]) -> list[str]:
    """The steps of tissue that these pairs of a quantity and a change need, each once."""
    steps = (quantity.step_for(change) for quantity, change in watched if change != NO_CHANGE)
    return list(dict.fromkeys(steps))


def _statistics(
    quantity: Quantity, values: Array, changes: Sequence[str], batch: Batch
) -> dict[str, Array]:
    """The moments of one batch: its mean, its noise-free mean, its variance and each response."""
    columns = batch.split(values)
    mean = finite_mean(columns.unchanged)
    moments = {"mean": mean, "noise-free": finite_mean(columns.noise_free)}
    moments["failed"] = np.isnan(columns.unchanged).mean()
    if quantity.is_error:
        return {**moments, "variance": mean, "largest": np.zeros(()), NO_CHANGE: np.ones(())}
    count = len(columns.unchanged)
    squares = batch.deviations(columns.unchanged) ** 2
    moments["variance"] = finite_mean(squares) * count / (count - batch.people)
    moments["largest"] = np.nan_to_num(squares).max() / count
    responses = finite_mean(columns.changed[:, 0] - columns.changed[:, 1])
    return moments | {c: responses[batch.steps.index(quantity.step_for(c))] for c in changes}


def simulate_fits(
    tables: Sequence[NoisyTable],
    tract: Tract,
    analysis: Analysis,
    sampling: Sampling,
    changes: Collection[str] | None = None,
) -> list[Performance]:
    """Fit the same voxels and noise under each table. ``changes`` default to the tissue's own."""
    changes = tract.tissue.changes if changes is None else changes
    watched = {quantity: quantity.watched_among(changes) for quantity in analysis.quantities}
    steps = steps_for((quantity, c) for quantity, own in watched.items() for c in own)
    size = sampling.batch_size
    longest = max(len(table.scheme) for table in tables)

    slices = tract.slices(size, analysis)

    def one_batch(number: int) -> list[dict[Quantity, dict[str, Array]]]:
        rng = np.random.default_rng([*sampling.seed, number])
        frames = draw_frames(tract.cones, size, rng, slices)
        noise = draw_noise(longest, size, rng)
        responding, found = round(_RESPONDING_SHARE * size), []
        batch = Batch(frames, noise, steps, responding, tract.people, slices)
        for table in tables:
            signals = batch.scan(tract.tissue, table).values
            own_fit = reference_fit(analysis) if table.is_reference else analysis
            own_fit, fibres = batch.set_up(own_fit, signals, table.scheme)
            values = own_fit.fit(signals, table.scheme, fibres)
            found.append(
                {q: _statistics(q, values[q.name], own, batch) for q, own in watched.items()}
            )
        return found

    spread_over = process_map if sampling.forks else thread_map
    batches = spread_over(one_batch, range(sampling.batches), sampling.threads, sampling.progress)

    def gathered(table: int, quantity: Quantity) -> Statistics:
        def over_batches(key: str) -> Array:
            return np.array([batch[table][quantity][key] for batch in batches])

        return Statistics(
            volumes=len(tables[table].scheme) * tables[table].pace,
            means=over_batches("mean"),
            noise_free=over_batches("noise-free"),
            variances=over_batches("variance"),
            responses={change: over_batches(change) for change in watched[quantity]},
            failed=float(over_batches("failed").mean()),
            largest_share=float(
                over_batches("largest").max() / (over_batches("variance").sum() + 1e-300)
            ),
        )

    return [{q.name: gathered(table, q) for q in watched} for table in range(len(tables))]
