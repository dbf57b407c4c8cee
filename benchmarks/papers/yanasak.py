"""Yanasak et al. 2008: bands of directions for the fibre's angle."""

import numpy as np

from dwiplan.pipeline import DesignSettings
from dwiplan.pipeline.evaluation.bound.cases import tissues_at
from dwiplan.pipeline.gradients.uniform import band
from dwiplan.pipeline.optimisation.bound.engine import minimise_bound
from dwiplan.pipeline.simulation.trials import simulate
from tests.support import single_shell

from ..markdown import percent, table
from .common import Z, prior_of, uniform

PRIOR = prior_of(2.4, 0.65, 0, 1 / 38)


def _dispersion(scheme):
    tissue = tissues_at(Z[None], PRIOR.eigenvalues[None])
    return simulate(scheme, tissue, PRIOR.sigma, 100_000, estimator="wls")["Dispersion"][0]


def _band(elevation, width):
    return _dispersion(single_shell(band(36, elevation, width), 1000, 3))


def bands():
    elevations = np.arange(15, 50.1, 0.5)
    dispersions = np.array([_band(elevation, 10) for elevation in elevations])
    good = elevations[dispersions <= 1.02 * dispersions.min()]
    even = _dispersion(uniform(36, 1000, 3))
    settings = DesignSettings(directions=36, b0_volumes=3, model="dti", target="orientation")
    designed = _dispersion(minimise_bound(PRIOR, settings).scheme)
    best = f"{elevations[dispersions.argmin()]:g}° (within 2 % from {good[0]:g}° to {good[-1]:g}°)"

    def gain(dispersion):
        return f"{percent(1 - dispersion / even)}; {percent(even / dispersion - 1)}"

    rows = [
        ("Best elevation of a 10° band", "28.7° (phantom: about 35°)", best),
        ("Its dispersion", "1.1° (phantom: 1.2°)", f"{dispersions.min():.2f}°"),
        ("Dispersion of the uniform table", "", f"{even:.2f}°"),
        ("Gain of that band", "", gain(dispersions.min())),
        ("Gain of a 36° band at 30°", "30 to 40 % at most", gain(_band(30, 36))),
        ("Gain of `--target orientation`", "", gain(designed)),
    ]
    return f"""\
## Yanasak et al.: bands of directions

Simulated weighted least-squares fits of a fibre on the axis: diffusivities 2.4 and 0.65, SNR 38,
36 directions and 3 b=0 volumes at b = 1000. Dispersion is the angle that holds 68 % of the fitted
axes. Our gains over the uniform table are given twice: as the fall in dispersion, then as the
rise in its inverse.

{table(["", "Paper", "Ours"], rows)}

The best elevation and its dispersion agree; the minimum is flat. The paper does not define its
gain. We reach 30 to 40 % only as a rise in the inverse, and only with the narrow band: its 36° band
gains less here. Its bands are compressed from a scanner's table and ours are even in area, which
may account for some of that.
"""
