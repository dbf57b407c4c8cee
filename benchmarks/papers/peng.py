"""Peng and Arfanakis: six directions for FA."""

import numpy as np

from dwiplan.pipeline import DesignSettings
from dwiplan.pipeline.core.geometry import frame_of, spiral_cap
from dwiplan.pipeline.evaluation.bound.cases import tissues_at
from dwiplan.pipeline.evaluation.bound.precision import Evaluation
from dwiplan.pipeline.gradients.uniform import icosahedral
from dwiplan.pipeline.optimisation.bound.engine import minimise_bound
from dwiplan.pipeline.simulation.trials import simulate
from tests.support import single_shell

from ..markdown import percent, table
from .common import prior_of

SETTINGS = DesignSettings(
    directions=6,
    b0_volumes=1,
    b_value=900,
    model="dti",
    noise="gaussian",
    target="fa",
    aggregate="mean",
)


def _deviations(scheme, prior):
    tissues = tissues_at(spiral_cap(60, prior.cones[0].angle), prior.eigenvalues[None])
    return simulate(scheme, tissues, prior.sigma, 8000, estimator="ols", noise="gaussian")["FASD"]


def fa_reduction():
    icosahedron, sphere = single_shell(icosahedral(6), 900, 1), spiral_cap(3000)
    by_fibre = Evaluation(icosahedron, prior_of(1.7, 0.2, 0, 0.03), SETTINGS).at(sphere)
    turned = [icosahedron.rotated(frame_of(sphere[i])) for i in np.argsort(by_fibre)[[-1, 0]]]
    rows = [("paper, simulated", "48 %", "", ""), ("paper, one subject", "", "47 %", "24 %")]
    for cone in (15, 30):
        prior = prior_of(1.7, 0.2, cone, 0.03)
        ours = _deviations(minimise_bound(prior, SETTINGS).scheme, prior)
        worst, best = (_deviations(scheme, prior) for scheme in turned)
        ratios = (ours / worst).min(), ours.mean() / worst.mean(), ours.mean() / best.mean()
        rows.append((f"ours, {cone}° cone", *(percent(1 - ratio) for ratio in ratios)))
    header = ["Source", "Largest, against ICOSA6max", "Mean, against ICOSA6max", "Mean, ICOSA6min"]
    return f"""\
## Peng and Arfanakis: the fall in FA's deviation with six directions

Simulated fits with diffusivities 1.7 and 0.2, b = 900 and Gaussian noise of σ = 0.03. ICOSA6max
and ICOSA6min are the icosahedral table, turned to be worst and best for a fibre on the axis.

{table(header, rows)}

The paper's opening angle of 30° is our 15° cone, where our largest fall is a few points below
theirs. A maximum over noisy estimates is inflated: with their 1,024 trials per fibre instead of
our 8,000, ours rises by one or two points. We cannot explain the rest.
Their subject's figures are the spread of FA across one region, so they include anatomy and
cover only that region's fibres; we do not reproduce their 24 % against ICOSA6min.
"""
