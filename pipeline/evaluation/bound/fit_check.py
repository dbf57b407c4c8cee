"""What the bound's own model and estimator really achieve, beside what the bound allows."""

from dataclasses import replace

import numpy as np

from ...core.errors import require
from ...core.parallel import thread_map
from ...fitting.features import target_columns
from ...models.base import Tissues
from ...simulation.trials import simulate
from ..records import Figures, SimulatedGain
from .cases import some_of, tissue_cases
from .objective import Objective
from .precision import Evaluation

_TISSUES = 30


def simulate_over_prior(evaluation: Evaluation, trials: int, estimator: str) -> dict[str, float]:
    """Statistics of simulated fits, averaged over about 30 tissues of the prior.

    The log times are those of the target's hypervolume.
    """
    settings = replace(evaluation.settings, aggregate="mean", criterion="hypervolume")
    require(
        settings.model_name != "quaq", "only tensors are fitted; simulate with --model adti or dti"
    )
    tissues = some_of(tissue_cases(evaluation.prior, settings), _TISSUES)
    columns = target_columns(settings.model_name, settings.target)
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
    figures: Figures,
    tables: dict[str, Evaluation],
    trials: int,
    estimator: str = "ml",
    threads: int | None = None,
) -> Figures:
    """Add simulated fits of each table to the figures, and the first one's gain over the last.

    At low SNR no fit reaches the bound, and a tailored table may miss it by more than its
    rival.
    """
    found = thread_map(
        lambda t: simulate_over_prior(t, trials, estimator), [*tables.values()], threads
    )
    results = dict(zip(tables, found, strict=True))
    first, *_, last = results.values()
    fitted, predicted = (
        float(np.exp(first[key] - last[key])) for key in ("LogTime", "PredictedLogTime")
    )
    return figures.replace(
        simulation={
            name: {key: value for key, value in result.items() if "LogTime" not in key}
            for name, result in results.items()
        },
        simulated_gain=SimulatedGain(
            reference=list(tables)[-1], scan_time_ratio=fitted, predicted_scan_time_ratio=predicted
        ),
    )
