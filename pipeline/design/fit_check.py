"""Simulated fits: what an estimator really achieves, beside what the bound allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import require
from ..core.geometry import Array, angle_between
from ..core.settings import ValidationSettings
from ..fitting.fit import fit_scheme
from ..gradients.scheme import Scheme
from ..models.base import Tissues
from ..models.noise import add_rician_noise
from ..models.tensor import COLUMNS, ROWS, FullTensor
from ..validation.bootstrap import features, target_columns
from .cases import tissue_cases
from .evaluate import Evaluation
from .objective import Objective

_SHORTFALL = 0.03  # of the predicted scan time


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
    rng, rows = np.random.default_rng(seed), []
    clean = np.exp(FullTensor(tissues).respond(scheme.bvals, scheme.directions).log_signal)
    for signal, frame, eigenvalues in zip(clean, tissues.frames, tissues.eigenvalues, strict=True):
        signals = np.tile(signal, (trials, 1))
        signals = (
            add_rician_noise(signals, sigma, rng)
            if noise == "rician"
            else rng.normal(signals, sigma)
        )
        fit = fit_scheme(signals, scheme, model, estimator, sigma, 1.0 if known_s0 else None)
        sound = fit[~fit.failed]
        values, angles = features(sound, frame), angle_between(sound.axis, frame[2])
        truth = (frame.T * eigenvalues @ frame)[ROWS, COLUMNS]
        means, deviations = values.mean(axis=0), values.std(axis=0, ddof=1)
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


def simulate_over_prior(evaluation: Evaluation, trials: int, estimator: str) -> dict[str, float]:
    """Means over about 30 tissues of the prior. Log times are those of the target's hypervolume."""
    settings = replace(evaluation.settings, aggregate="mean", criterion="hypervolume")
    require(
        settings.model_name != "quaq", "only tensors are fitted; simulate with --model adti or dti"
    )
    tissues = tissue_cases(evaluation.prior, settings)
    tissues = tissues[:: 1 + len(tissues) // 31]
    columns = target_columns(ValidationSettings(model=settings.model_name, target=settings.target))
    results = simulate(
        evaluation.scheme,
        tissues,
        float(evaluation.table.sigma),
        trials,
        model=settings.model_name,
        estimator=estimator,
        noise=settings.noise,
        known_s0=settings.known_s0,
        seed=settings.seed,
        columns=columns,
    )
    if settings.target == "diffusivities":  # fits report one radial diffusivity
        tissues = Tissues(tissues.frames, np.column_stack([*[tissues.radial] * 2, tissues.axial]))
    volumes = np.log(len(evaluation.scheme))
    results["LogTime"] = volumes + 2 * np.log(results["Hypervolume"]) / len(columns)
    results["PredictedLogTime"] = volumes + Objective(tissues, settings).log_times(evaluation.table)
    return {name: float(values.mean()) for name, values in results.items()}


def check_by_fits(
    record: dict[str, Any], tables: dict[str, Evaluation], trials: int, estimator: str = "ml"
) -> dict[str, Any]:
    """The record, with simulated fits of each table and the first one's gain over the last.

    At low SNR no fit reaches the bound, and a tailored table may miss it by more than its rival.
    """
    results = {name: simulate_over_prior(each, trials, estimator) for name, each in tables.items()}
    first, *_, last = results.values()
    fitted, predicted = (
        float(np.exp(first[key] - last[key])) for key in ("LogTime", "PredictedLogTime")
    )
    warnings = list(record["Warnings"])
    if fitted > predicted * (1 + max(_SHORTFALL, 1 / np.sqrt(trials))):  # beyond chance
        warnings.append(
            f"Fits do not reach the predicted gain: simulated ones need {fitted:.0%} of the "
            f"rival table's scan time, not {predicted:.0%}. Average more, add directions, or "
            "choose another --target."
        )
    return {
        **record,
        "Simulation": {
            name: {key: value for key, value in result.items() if "LogTime" not in key}
            for name, result in results.items()
        },
        "SimulatedGain": {
            "Reference": list(tables)[-1],
            "ScanTimeRatio": fitted,
            "PredictedScanTimeRatio": predicted,
        },
        "Warnings": warnings,
    }
