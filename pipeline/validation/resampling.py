"""New scans from acquired ones: by drawing among the repeats, or by the wild bootstrap."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import Array
from ..correction.noise import fit_residuals
from ..fitting.analysis import BuiltInAnalysis
from ..gradients.scheme import Scheme
from ..measurement.repeats import RepeatSet
from ..models.magnitude import RICIAN_NOISE, NoiseDistribution

_FEWEST_SESSIONS, _MOST_SESSIONS = 8, 100
_LEAST_SHARE = 0.25  # of the fitted signal; a draw is kept above it, because its logarithm is taken


@dataclass(frozen=True, eq=False)
class Pool:
    """The values that a bootstrap draws each measurement from: (voxels, volumes, candidates).

    The first ``counts`` candidates are valid. Their mean is ``centre``, and their variance is
    that of one measurement. ``repeats`` is 1 for a wild bootstrap.
    """

    scheme: Scheme
    centre: Array
    candidates: Array
    counts: Array
    repeats: int
    sigma: float
    noise: NoiseDistribution = RICIAN_NOISE

    @property
    def method(self) -> str:
        return "repetition bootstrap" if self.repeats > 1 else "wild bootstrap"

    def draw(self, voxel: int, count: int, rng: np.random.Generator) -> Array:
        """So many resampled passes (count, volumes) of one voxel."""
        _, volumes, width = self.candidates.shape
        shares = rng.random((count, volumes), dtype=np.float32)
        chosen = (shares * self.counts[voxel].astype(np.float32)).astype(np.intp)
        return np.asarray(self.candidates[voxel].take(chosen + np.arange(volumes) * width))

    def subset(self, volumes: Array) -> "Pool":
        return replace(
            self,
            scheme=self.scheme[volumes],
            centre=self.centre[:, volumes],
            candidates=self.candidates[:, volumes],
            counts=self.counts[:, volumes],
        )


def build_pool(
    values: Array, scheme: Scheme, sigma: float, analysis: BuiltInAnalysis | None = None
) -> Pool:
    """The pool of measurements (voxels, repeats, volumes), in which NaN is missing.

    Drawing from R repeats shrinks the variance by (R - 1)/R, so deviations are rescaled. A
    volume with one measurement is drawn as its fitted value plus or minus its residual.
    """
    present = np.isfinite(values)
    counts = present.sum(axis=1)
    centre = np.where(present, values, 0).sum(axis=1) / np.where(counts, counts, np.nan)
    deviations = (values - centre[:, None]) * np.sqrt(counts / np.maximum(counts - 1, 1))[:, None]
    deviations = np.sort(deviations.mT, axis=2)  # NaN goes last
    deviations = np.pad(deviations, ((0, 0), (0, 0), (0, max(0, 2 - values.shape[1]))))
    single = counts < 2
    if single.any():
        predicted, residuals, leverage = fit_residuals(centre, scheme, analysis)
        # Where the fit passes through a measurement, or there is none, only σ is left to go by.
        informative = (leverage < 0.9) & (values.shape[1] == 1)
        size = np.where(
            informative, np.abs(residuals) / np.sqrt(np.maximum(1 - leverage, 0.1)), sigma
        )
        centre = np.where(single, predicted, centre)
        deviations[single, :2] = size[single, None] * [1, -1]
    return Pool(
        scheme,
        centre,
        centre[..., None] + deviations,
        np.maximum(counts, 2),
        values.shape[1],
        sigma,
    )


def pool_of(repeat_set: RepeatSet, mask: Array) -> Pool:
    """The values that a bootstrap of these repeats draws from, in the voxels of a mask."""
    values = repeat_set.values(mask)
    pool = build_pool(values, repeat_set.one_pass, repeat_set.sigma, repeat_set.analysis)
    return replace(pool, noise=repeat_set.noise)


def resampled_sessions(repeat_set: RepeatSet, mask: Array, fits: int, seed: int) -> Iterator[Array]:
    """Sessions (voxels, passes, volumes) in units of the noise level, for about so many ``fits``.

    Shuffling each volume among the repeats gives passes that are as real, and as independent of
    each other, as the acquired ones. Their variance needs no correction, whatever the fit. Without
    repeats, each session has two passes from the pool of the wild bootstrap.
    """
    rng = np.random.default_rng(seed)
    values = repeat_set.values(mask)
    is_wild = values.shape[1] == 1
    if is_wild:
        pool = pool_of(repeat_set, mask)
        values = np.maximum(pool.candidates, _LEAST_SHARE * pool.centre[..., None]).mT
    values = (values / repeat_set.sigma).astype(np.float32)
    for _ in range(int(np.clip(fits // values[..., 0].size, _FEWEST_SESSIONS, _MOST_SESSIONS))):
        if is_wild:
            yield np.take_along_axis(values, rng.integers(2, size=values.shape), axis=1)
        else:
            yield rng.permuted(values, axis=1)
