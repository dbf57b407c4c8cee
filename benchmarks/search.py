"""How far a search ends above the best table that any seed finds for its prior."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np

from dwiplan.pipeline import DesignSettings, Prior, uniform_table
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.evaluation.problem import FINAL_STREAM, DesignProblem
from dwiplan.pipeline.optimisation.descent.search import improve_table

from .markdown import table

# Axial and radial diffusivity, σ/S0 and today's b.
TISSUES = [
    (1.88e-3, 0.35e-3, 0.157, 800), (1.98e-3, 0.28e-3, 0.2, 800), (2.15e-3, 0.48e-3, 0.1, 800),
    (1.5e-3, 0.45e-3, 0.05, 1000), (1.7e-3, 0.6e-3, 0.12, 800),
]  # fmt: skip
CONES, SEEDS = (8, 15, 25, 35), range(5)


def searched(tissue, cone, seed, batches=50):
    """FA's worst scan time ratio. All seeds' tables are evaluated on the same voxels."""
    *diffusivities, sigma, b_value = tissue
    prior = Prior.of([0, 0, 1], cone, *diffusivities, sigma, b_value)
    prior = replace(prior, protocol=uniform_table(30, b_value, 5))
    problem = DesignProblem.of(prior, DesignSettings(improve=("fa",), shells=2))
    found = improve_table(DesignProblem.of(prior, replace(problem.settings, seed=seed)))
    sampling, detect = problem.sampling(batches, FINAL_STREAM), problem.settings.detect
    return problem.evaluate(found, problem.cases[0], sampling, changes=detect)["fa"].worst_ratio(
        detect
    )


def figures(_):
    with ProcessPoolExecutor(available_cores()) as pool:
        ratios = list(pool.map(searched, *zip(*product(TISSUES, CONES, SEEDS), strict=True)))
    ratios = np.reshape(ratios, (len(TISSUES), len(CONES), -1))
    excess = ratios - ratios.min(axis=2, keepdims=True)
    rows = [
        (tissue, *(f"{each.min():.3f} + {np.ptp(each):.3f}" for each in own))
        for tissue, own in zip(TISSUES, ratios, strict=True)
    ]
    total = f"Of {ratios.size} searches, {(excess > 0.03).sum()} end over 0.03 above the best."
    return f"{table(['Best + spread', *(f'{cone}°' for cone in CONES)], rows)}\n\n{total}"
