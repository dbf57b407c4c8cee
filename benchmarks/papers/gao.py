"""Gao et al. 2009: the best b-values, and the errors of least squares."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import DesignSettings, Hardware
from dwiplan.pipeline.evaluation.bound.fit_check import simulate_over_prior
from dwiplan.pipeline.evaluation.bound.precision import Evaluation
from dwiplan.pipeline.optimisation.bound.engine import minimise_bound
from dwiplan.pipeline.optimisation.bound.gradient import SCHEDULE, refine
from dwiplan.pipeline.optimisation.bound.problem import Candidate, Problem

from ..markdown import percent, table
from .common import prior_of, uniform

SETTINGS = DesignSettings(
    model="dti",
    target="tensor",
    criterion="trace-ols",
    aggregate="mean",
    hardware=Hardware(t2=80, readout_range=(0, 33.8)),
)
PRIORS = {
    "UNIF": prior_of(1.7, 0.2, 90, 1 / 30, b_value=1000),
    "CONE3": prior_of(1.7, 0.2, 20, 1 / 30, np.eye(3), b_value=1000),
    "CONE1": prior_of(1.7, 0.2, 20, 1 / 30, b_value=1000),
}
PUBLISHED_RANGES = {"UNIF": "700 to 1000", "CONE3": "800 to 1200", "CONE1": "900 to 1500"}
B_VALUES = np.arange(500, 2001, 100)


def _costs(prior):
    """One design, refined at each b."""
    settings = replace(SETTINGS, b_value=1000)
    scheme, problem = minimise_bound(prior, settings).scheme, Problem(prior, settings)
    starts = (Candidate(scheme.directions[scheme.weighted], b, 5, 30) for b in B_VALUES)
    return np.exp([problem.log_time(refine(problem, start, SCHEDULE[-1])) for start in starts])


def b_ranges():
    rows = []
    for name, prior in PRIORS.items():
        costs = _costs(prior)
        good = B_VALUES[costs <= 1.05 * costs.min()]
        ours = f"{good[0]} to {good[-1]}", B_VALUES[costs.argmin()]
        rows.append((name, PUBLISHED_RANGES[name], *ours))
    return f"""\
## Gao et al.: the best b-value

The mean trace of the ordinary least-squares covariance, with the directions and the pulse timing
optimised at each b in steps of 100: 30 directions, 5 b=0 volumes, diffusivities 1.7 and 0.2,
40 mT/m and T2 80 ms. The range is where the cost is within 5 % of its least. UNIF is fibres in
every direction, CONE1 one cone of 20°, and CONE3 three.

{table(["Prior", "Paper's range", "Our range", "Our best b"], rows)}

The narrower the prior, the higher the best b, as in the paper. Our ranges for cones end lower. The
paper does not give its three axes (ours are x, y and z), or say whether 20° is the half or the
full angle. We also count off-diagonal elements twice, to make the cost independent of the frame.
"""


def reductions():
    errors = "SquaredError", "TensorSD", "FASD", "MeanAngularDifference"
    published = {
        (6, 1): ("40 to 60 %", "20 to 30 %", "about 50 %", "about 0 %"),
        (12, 2): ("40 to 60 %", "20 to 30 %", "less than with 6", "30 %"),
        (30, 5): ("40 to 60 %", "20 to 30 %", "less than with 12", "30 %"),
    }
    rows, turns = [], Rotation.random(24, rng=0).as_matrix()
    for (count, references), paper in published.items():
        settings = replace(SETTINGS, directions=count, b0_volumes=references, b_value=1200)
        usual = uniform(count, 1200, references)
        rows.append((count, "paper", *paper))
        for cone in (20, 10):
            prior = prior_of(1.7, 0.2, cone, 1 / 30, b_value=1000)
            tables = minimise_bound(prior, settings).scheme, *map(usual.rotated, turns)
            ours, *theirs = (
                simulate_over_prior(Evaluation(t, prior, settings), 1000, "ols") for t in tables
            )
            rivals = {"": theirs}
            if (count, cone) == (6, 10):
                rivals[", worst turn for FA"] = [max(theirs, key=lambda fits: fits["FASD"])]
            for label, fits in rivals.items():
                falls = (percent(1 - ours[e] / np.mean([f[e] for f in fits])) for e in errors)
                rows.append((count, f"ours, {cone}° cone{label}", *falls))
    return f"""\
## Gao et al.: error reductions in one cone

Simulated ordinary least-squares fits at b = 1200 and an SNR near 30, against the minimum-energy
table, averaged over 24 ways to turn it. B(D) is the squared error of the tensor elements, σ(D)
their summed deviation, and MAD the mean angular difference.

{table(["Directions", "Source", "B(D)", "σ(D)", "σ(FA)", "MAD"], rows)}

Read as the full angle (our 10° rows), the paper's cone gives its ranges for B(D) and σ(D), and its
MAD with 12 and 30 directions. With six, the result depends on how the uniform table is turned: we
come near the paper's σ(FA) and MAD only against a badly turned one.
"""
