"""Each voxel's precision by the bootstrap. Memory does not grow with the number of samples."""

from dataclasses import dataclass

import numpy as np

from ..core.geometry import Array, frame_of
from ..core.parallel import Progress, thread_map
from ..core.settings import ValidationSettings
from ..fitting.features import FEATURES, features
from ..fitting.fit import Fit, Fitter, fit_scheme
from .resampling import Pool

_CHUNK_VALUES = 2**16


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
    centre = fit_scheme(
        pool.centre, pool.scheme, model, estimator, pool.sigma, threads=threads, noise=pool.noise
    )
    fitter = Fitter(pool.scheme, model, estimator, settings.known_s0, pool.noise)
    volumes = len(pool.scheme)
    chunks = -(-settings.n_boot * volumes // _CHUNK_VALUES)

    def one_voxel(voxel: int) -> tuple[Array, Array, float]:
        rng = np.random.default_rng([settings.seed, stream, voxel])
        frame = frame_of(centre.axis[voxel])
        origin = features(centre[np.array([voxel])], frame)[0]
        kept = 0
        total = np.zeros(len(origin))
        squares = np.zeros((len(origin), len(origin)))
        for chunk in range(chunks):
            size = (settings.n_boot + chunk) // chunks
            s0 = np.full(size, centre.s0[voxel]) if settings.known_s0 else None
            fit = fitter.solve(pool.draw(voxel, size, rng), np.full(size, pool.sigma), s0)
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
