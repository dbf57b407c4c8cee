"""Compare two protocols for a fit of your own: here, DIPY's free-water model.

Usage: python own_fit.py
"""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel

from dwiplan.pipeline import Analysis, Prior, Scheme, evaluate_table, uniform_table


def fit_free_water(signals, scheme):
    """From magnitudes (voxels, volumes) to each voxel's values, by name."""
    table = gradient_table(scheme.bvals, bvecs=scheme.directions)
    fit = FreeWaterTensorModel(table, fit_method="WLS").fit(signals)
    return {"fw": fit.f, "fa": fit.fa}


def two_shells(low, high):
    shells = uniform_table(20, low, 3), uniform_table(20, high, 3)
    return Scheme.from_rows(np.vstack([shell.rows() for shell in shells]))


# This fit is slow, so few voxels are simulated. The intervals show what that costs.
watched = {"fw": ("oedema",), "fa": ("axon-loss",)}
analysis = Analysis.from_function(fit_free_water, quantities=watched, voxels=1000)
prior = Prior.of([0, 0, 1], 15, axial=1.8e-3, radial=0.35e-3, sigma=0.03, b_value=1000)
today, candidate = two_shells(700, 1000), two_shells(300, 1000)

figures = evaluate_table(candidate, prior, present=today, analysis=analysis)
print(f"Scan time of {candidate.describe()}, against {today.describe()}:")
for name, gain in figures.improvement.items():
    low, high = gain.scan_time_ratio_ci
    print(f"{name}: {gain.in_words} (95 % interval {low:.2f} to {high:.2f})")
