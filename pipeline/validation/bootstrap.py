"""Repetition and wild bootstraps, streamed: memory does not grow with the sample count."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.geometry import Array, frame_of
from ..core.parallel import Progress, thread_map
from ..core.settings import ValidationSettings
from ..correction.noise import fit_residuals
from ..fitting.analysis import BuiltInAnalysis
from ..fitting.features import FEATURES, features
from ..fitting.fit import Fit, Fitter, fit_scheme
from ..gradients.scheme import Scheme
from ..measurement.repeats import RepeatSet

_CHUNK_VALUES = 2**16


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

    @property
    def method(self) -> str:
        return "repetition bootstrap" if self.repeats > 1 else "wild bootstrap"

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


@dataclass(frozen=True, eq=False)
class Precision:
    """Each voxel's means and covariance over the bootstrap's successful fits.

    ``failures`` is the share of the fits that failed.
    """

    centre: Fit
    means: Array
    covariance: Array
    failures: Array

    def deviation(self, name: str) -> Array:
        columns = FEATURES[name]
        return np.asarray(np.sqrt(self.covariance[:, columns, columns].sum(axis=1)))

    def hypervolume(self, columns: list[int]) -> Array:
        block = np.nan_to_num(self.covariance[:, columns][:, :, columns])
        return np.asarray(np.sqrt(np.maximum(np.linalg.det(block), 0)))


def bootstrap(
    pool: Pool,
    settings: ValidationSettings,
    stream: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Precision:
    """Fit resampled scans of each voxel, and return their moments.

    Each voxel's random numbers follow from the seed, ``stream`` and its index.
    """
    model, estimator = settings.model, settings.estimator
    centre = fit_scheme(pool.centre, pool.scheme, model, estimator, pool.sigma, threads=threads)
    fitter = Fitter(pool.scheme, model, estimator, settings.known_s0)
    _, volumes, width = pool.candidates.shape
    chunks = -(-settings.n_boot * volumes // _CHUNK_VALUES)
    offsets = np.arange(volumes) * width

    def one_voxel(voxel: int) -> tuple[Array, Array, float]:
        rng = np.random.default_rng([settings.seed, stream, voxel])
        frame = frame_of(centre.axis[voxel])
        origin = features(centre[np.array([voxel])], frame)[0]
        candidates = pool.candidates[voxel].ravel()
        counts = pool.counts[voxel].astype(np.float32)
        kept = 0
        total = np.zeros(len(origin))
        squares = np.zeros((len(origin), len(origin)))
        for chunk in range(chunks):
            size = (settings.n_boot + chunk) // chunks
            draws = (rng.random((size, volumes), dtype=np.float32) * counts).astype(np.intp)
            s0 = np.full(size, centre.s0[voxel]) if settings.known_s0 else None
            fit = fitter.solve(candidates.take(draws + offsets), np.full(size, pool.sigma), s0)
            sound = features(fit, frame)[~fit.failed] - origin
            kept = kept + len(sound)
            total = total + sound.sum(axis=0)
            squares = squares + sound.T @ sound
        mean = total / (kept if kept > 1 else np.nan)
        return (
            origin + mean,
            (squares - kept * np.outer(mean, mean)) / max(kept - 1, 1),
            1 - kept / settings.n_boot,
        )

    results = thread_map(one_voxel, range(len(pool.centre)), threads, progress)
    return Precision(centre, *(np.array(part) for part in zip(*results, strict=True)))


def pool_of(repeat_set: RepeatSet, mask: Array) -> Pool:
    """The values that a bootstrap of these repeats draws from, in the voxels of a mask."""
    values = repeat_set.values(mask)
    return build_pool(values, repeat_set.one_pass, repeat_set.sigma, repeat_set.analysis)
