"""The scan time that a table needs when DIPY fits it. Nothing here comes from dwiplan.

Tables are rows x y z b. Diffusivities are in mm²/s, and σ is relative to S0.
"""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import optimize

from .reference import anisotropy, tangents

NAMES = ("fa", "md", "axial", "radial", "angle")
# Relative steps of axial and radial diffusivity, for FA, MD, axial and radial.
STEPS = ((0, 0.2), (0.1, 0.1), (0.1, 0), (0, 0.2))


def echo_time(b_value, strength=0.04, pulse=4e-3, excitation=5e-3, readout=10e-3):
    """Seconds, for two rectangular pulses around the refocusing one."""

    def weighting(duration):
        separation = duration + pulse + max(readout - excitation / 2, 0)
        return (2.675e8 * strength * duration) ** 2 * (separation - duration / 3) / 1e6 - b_value

    return 2 * (optimize.brentq(weighting, 1e-4, 1) + readout) + pulse


def fibres_in(axis, cone, count, rng):
    axis = np.asarray(axis) / np.linalg.norm(axis)
    height = rng.uniform(np.cos(np.radians(cone)), 1, (count, 1))
    turn, (first, second) = rng.uniform(0, 2 * np.pi, (count, 1)), tangents(axis)
    return height * axis + np.sqrt(1 - height**2) * (np.cos(turn) * first + np.sin(turn) * second)


def performance(rows, axis, cone, axial, radial, sigma, count=20_000, method="WLS", seed=1):
    """Volumes x variance / response² of each quantity, and the relative bias of the first four."""
    rng, few = np.random.default_rng(seed), count // 16
    fibres = fibres_in(axis, cone, count, rng)
    noise = sigma * rng.normal(size=(2, count, len(rows)))
    model = TensorModel(gradient_table(rows[:, 3], bvecs=rows[:, :3]), fit_method=method)

    def fitted(along, across, size):
        cosines = fibres[:size] @ rows[:, :3].T
        clean = np.exp(-rows[:, 3] * (across + (along - across) * cosines**2))
        fit = model.fit(1000 * np.hypot(clean + noise[0, :size], noise[1, :size]))
        sines = 1 - (fit.evecs[:, :, 0] * fibres[:size]).sum(axis=1) ** 2
        return np.array([fit.fa, fit.md, fit.ad, fit.rd, sines])

    moved = {
        (a, r): fitted(axial * (1 + a), radial * (1 + r), few)
        - fitted(axial * (1 - a), radial * (1 - r), few)
        for a, r in set(STEPS)
    }
    plain = fitted(axial, radial, count)
    responses = np.array([moved[step][k].mean() for k, step in enumerate(STEPS)])
    times = len(rows) * np.append(plain[:4].var(axis=1) / responses**2, plain[4].mean())
    truth = [anisotropy(axial, radial), (axial + 2 * radial) / 3, axial, radial]
    return times, plain[:4].mean(axis=1) / truth - 1


def against(rows, present, axis, cone, axial, radial, sigma, t2=0.07, **options):
    """Scan time ratios, and how much larger each bias is. σ holds at the present highest b."""
    longer = echo_time(rows[:, 3].max()) - echo_time(present[:, 3].max())
    tissue = axis, cone, axial, radial
    ours, bias = performance(rows, *tissue, sigma * np.exp(longer / t2), **options)
    theirs, present_bias = performance(present, *tissue, sigma, **options)
    return ours / theirs, np.abs(bias) - np.abs(present_bias)
