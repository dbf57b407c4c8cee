"""Simulated fits of given tissues, with the statistics of the source papers."""

from collections.abc import Sequence

import numpy as np

from ..core.errors import require
from ..core.geometry import Array, angle_between
from ..fitting.features import features
from ..fitting.fit import fit_scheme
from ..gradients.scheme import COLUMNS, ROWS, Scheme
from ..models.base import Tissues
from ..models.noise import add_rician_noise
from ..models.tensor import FullTensor

MOST_TRIALS = 1_000_000


def simulate(
    scheme: Scheme,
    tissues: Tissues,
    sigma: float,
    trials: int,
    *,
    model: str = "dti",
    estimator: str = "ml",
    noise: str = "rician",
    known_s0: bool = False,
    seed: int = 0,
    columns: Sequence[int] = (0, 1, 2, 3),
) -> dict[str, Array]:
    """Statistics over the trials of each tissue. S0 is 1, and angles are in degrees.

    ``SquaredError``, ``TensorSD`` and ``MeanAngularDifference`` are Gao's B(D), σ(D) and MAD;
    ``Dispersion`` is Yanasak's angle that holds 68 % of the axes. ``Hypervolume`` is that of the
    features in ``columns``.
    """
    require(trials >= 10, "a simulation needs at least 10 trials")
    require(trials <= MOST_TRIALS, f"--simulate is limited to {MOST_TRIALS:,} trials")
    rng, rows = np.random.default_rng(seed), []
    clean = np.exp(FullTensor(tissues).respond(scheme.bvals, scheme.directions).log_signal)
    for signal, frame, eigenvalues in zip(clean, tissues.frames, tissues.eigenvalues, strict=True):
        signals = np.tile(signal, (trials, 1))
        signals = (
            add_rician_noise(signals, sigma, rng)
            if noise == "rician"
            else rng.normal(signals, sigma)
        )
        s0 = 1.0 if known_s0 else None
        fit = fit_scheme(signals, scheme, model, estimator, sigma, s0, threads=1)
        sound = fit[~fit.failed]
        values = features(sound, frame)
        angles = angle_between(sound.axis, frame[2])
        truth = (frame.T * eigenvalues @ frame)[ROWS, COLUMNS]
        means = values.mean(axis=0)
        deviations = values.std(axis=0, ddof=1)
        rows.append(
            {
                "AxialMean": means[0],
                "RadialMean": means[1],
                "FAMean": means[4],
                "AxialSD": deviations[0],
                "RadialSD": deviations[1],
                "FASD": deviations[4],
                "MDSD": deviations[5],
                "AngleSD": np.degrees(np.sqrt(np.mean(deviations[2:4] ** 2))),
                "Hypervolume": np.sqrt(np.linalg.det(np.atleast_2d(np.cov(values[:, columns].T)))),
                "SquaredError": ((sound.elements - truth) ** 2).sum(axis=1).mean(),
                "TensorSD": deviations[6:].sum(),
                "MeanAngularDifference": angles.mean(),
                "Dispersion": np.percentile(angles, 68),
                "FailedFitPercent": 100 * fit.failed.mean(),
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
