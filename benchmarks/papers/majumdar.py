"""Majumdar 2011: Tables 6.5, 6.6 and 7.9."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy import stats

from dwiplan.pipeline import DesignSettings, fit_signals
from dwiplan.pipeline.evaluation.bound import cases
from dwiplan.pipeline.evaluation.bound.precision import Evaluation, compare_in_trials
from dwiplan.pipeline.models.noise import add_rician_noise
from dwiplan.pipeline.optimisation.bound.engine import minimise_bound
from dwiplan.pipeline.validation.tracking import track
from tests.support import ROOT, single_shell

from ..markdown import percent, table
from .common import prior_of, uniform

SETTINGS = DesignSettings(known_s0=True, te_cost=False)
PRIORS = {
    "adti": prior_of(1.6204, 0.14852, 35, 0.1),
    "dti": prior_of(2.2, 0.38285, 35, 0.1, radial_split=0.0343e-3),
}
# P_S, μ_r1, and the eSNR of the optimised table and of MF30.
PUBLISHED = {
    ("adti", "all"): (74.3, 0.959, 5.859, 5.737),
    ("adti", "diffusivities"): (65.8, 0.962, 5.702, 5.736),
    ("adti", "orientation"): (84.1, 0.950, 5.872, 5.740),
    ("dti", "all"): (100.0, 0.759, 4.735, 4.216),
    ("dti", "diffusivities"): (100.0, 0.797, 4.627, 4.216),
    ("dti", "orientation"): (99.6, 0.923, 4.485, 4.216),
}
MF30 = uniform(30, 1000, 5)


def _row(model, target, source, rate, ratio, snr, uniform_snr):
    figures = f"{rate:.1f}", f"{ratio:.3f}", f"{snr:.2f}", f"{uniform_snr:.2f}"
    return model.upper(), target, source, *figures


def _ours(settings):
    prior = PRIORS[settings.model]
    schemes = minimise_bound(prior, settings).scheme, MF30
    pair = [Evaluation(scheme, prior, settings) for scheme in schemes]
    found = compare_in_trials(*pair, trials=10_000)["Criterion"]
    return found.success_rate, found.mean_success_ratio, *(e.effective_snr() for e in pair)


def indices():
    rows = []
    for (model, target), published in PUBLISHED.items():
        settings = replace(SETTINGS, model=model, target=target)
        figures = {"paper": published, "ours": _ours(settings)}
        if model == "adti":
            figures["ours, `--aggregate mean`"] = _ours(replace(settings, aggregate="mean"))
        elif target == "diffusivities":
            with patch.object(cases, "ROLLS", 1):
                figures["ours, second axis known"] = _ours(settings)
        rows += [_row(model, target, source, *values) for source, values in figures.items()]
    return f"""\
## Majumdar, Tables 6.5 and 6.6: hypervolume against MF30

30 directions, b = 1000, σ = 0.1, S0 known, a 35° cone. ADTI has diffusivities 1.62 and 0.149; DTI
has 2.2, 0.4 and 0.366. In 10,000 trials over the cone, diffusivities and σ vary by 5 %.

{table(["Model", "Target", "Source", "P_S (%)", "μ_r1", "eSNR", "eSNR of MF30"], rows)}

Where we differ:

- **ADTI.** Our tables win in nearly every trial, and by less. They lower the worst case over tilt
  and azimuth; the dissertation's tables win along one azimuth and lose elsewhere in the cone. μ_r1
  averages the wins alone, so it rewards an uneven table. Designed for the mean, ours win more
  often than the paper's, with a similar μ_r1.
- **DTI diffusivities.** The dissertation fixes the direction of the second eigenvector. A
  preliminary scan cannot measure it when the two small eigenvalues are so close, so we plan for
  every direction, and gain less. With it fixed, the paper's gain returns.
"""


def _bundle_metrics(scheme, rng):
    sizes = np.array([1.25, 1.25, 46 / 15])
    x, y, z = np.indices((21, 21, 15))
    radius = np.hypot(x - 10, y - 10) * sizes[0]
    fibre = np.exp(-scheme.bvals * (0.148e-3 + 1.4724e-3 * scheme.directions[:, 2] ** 2))
    fluid = np.exp(-scheme.bvals * 2.6e-3)
    signals = add_rician_noise(np.where(radius[..., None] <= 6, fibre, fluid), 0.1, rng)
    fit = fit_signals(signals, scheme.bvals, scheme.directions, "dti", "ols")
    fa = np.where((radius <= 12) & ~fit.failed, fit.fa, 0)
    return track(fa, fit.axis, np.diag([*sizes, 1]), (z == 0) & (radius <= 6)).metrics


def bundle():
    appendix = single_shell(np.loadtxt(ROOT / "tests/data/appendix-b4.txt"), 1000, 5)
    schemes = MF30, minimise_bound(PRIORS["adti"], SETTINGS).scheme, appendix
    rng = np.random.default_rng(0)
    published = {
        "FibreCount": ("Fibres", "1025 ± 30", "1066 ± 28", "0.003"),
        "FibresPerVoxel": ("Fibres per voxel", "15.1 ± 0.4", "15.5 ± 0.4", "0.014"),
        "MeanLength": ("Mean length (mm)", "45.4 ± 0.05", "45.4 ± 0.04", "0.335"),
    }
    sets = [[_bundle_metrics(scheme, rng) for _ in range(200)] for scheme in schemes]
    rows = []
    for (key, paper), digits in zip(published.items(), (0, 1, 1), strict=True):
        values = np.array([[metrics[key] for metrics in group] for group in sets])
        ten, means = values[:2, :10], values.mean(axis=1)
        chance = stats.ttest_ind(*ten, equal_var=False, alternative="less").pvalue
        ours = (f"{v.mean():.{digits}f} ± {v.std(ddof=1):.{digits}f}" for v in ten)
        rises = (percent(mean / means[0] - 1, 1) for mean in means[1:])
        rows += [
            (*paper[:1], "paper", *paper[1:], "", ""),
            ("", "ours", *ours, f"{chance:.3f}", *rises),
        ]
    header = ["", "Source", "MF30", "Optimised", "p", "Rise over 200 scans", "With table B.4"]
    return f"""\
## Majumdar, Table 7.9: tracking a simulated bundle

A straight bundle, 6 mm in radius and 46 mm long, lies in fluid; σ = 0.1. Ten scans with each table
are fitted by ordinary least squares and tracked with FACT (FA 0.6, 40°). p is from a one-sided
Welch test.

{table(header, rows)}

The counts are alike, but **we do not reproduce the rise of 4 % in fibres**, with our table or with
the dissertation's own for a like tissue (B.4). At FA 0.9 few voxels fall below the threshold, and
a 35° design changes the angular error by only a few percent. The paper tracked with DTIStudio and
does not give the voxel size; we use that of its scans, 1.25 x 1.25 x 3.07 mm.
"""
