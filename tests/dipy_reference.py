"""The scan time that a table needs when DIPY fits it. Nothing here comes from dwiplan.

Tables are rows x y z b. Diffusivities are in mm²/s, and σ is relative to S0.
"""

from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst import dki, dti
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from scipy import optimize

from .reference import anisotropy, tangents
from .sharing import shared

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


@shared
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


# f, Da, D∥, D⊥ (µm²/ms), κ and w of the standard model, and the steps of each change.
WHITE_MATTER = np.array([0.55, 2.3, 1.7, 0.6, 20, 0.05])
CHANGE_STEPS = {
    "axon-loss": [0.1, 0, 0, 0, 0, 0],
    "demyelination": [0, 0, 0, 0.2, 0, 0],
    "axonal-injury": [0, 0.3, 0.2, 0, 0, 0],
    "oedema": [0, 0, 0, 0, 0, 0.04],
}
WATCHED = {
    "fa": ("axon-loss", "demyelination", "oedema"),
    "md": ("demyelination", "axonal-injury", "oedema"),
    "axial": ("axonal-injury",),
    "radial": ("axon-loss", "demyelination", "oedema"),
}
_TURNS = np.arange(32) * np.pi / 32
_COSINES = np.linspace(0, 1, 101)
KURTOSIS_WATCHED = WATCHED | {"mk": ("axon-loss",), "ak": ("axonal-injury",), "rk": ("axon-loss",)}


@cache
def _against_cosine(tissue, b):
    """The signal at 101 cosines to the fibre, by a plain sum over axons. b is in ms/µm²."""
    share, inner, along, across, kappa, water = tissue
    tilt, turn = np.meshgrid(
        (np.arange(90) + 0.5) * np.pi / 180, (np.arange(24) + 0.5) * np.pi / 24
    )
    weights = (np.sin(tilt) * np.exp(-kappa * np.sin(tilt) ** 2)).ravel()
    grid = _COSINES[:, None]
    sines = np.sqrt(1 - grid**2)
    squares = (grid * np.cos(tilt).ravel() + sines * (np.sin(tilt) * np.cos(turn)).ravel()) ** 2
    one = share * np.exp(-b * inner * squares)
    one += (1 - share) * np.exp(-b * (across + (along - across) * squares))
    return (1 - water) * one @ weights / weights.sum() + water * np.exp(-3 * b)


def white_matter_signal(tissue, bvals, cosines):
    """(voxels, volumes), from each voxel's cosines between its fibre and the gradients."""
    signals = np.empty(cosines.shape)
    for b_value in np.unique(bvals):
        shell, table = bvals == b_value, _against_cosine(tuple(tissue), b_value / 1000)
        signals[:, shell] = np.interp(np.abs(cosines[:, shell]), _COSINES, table)
    return signals


def _weighted_fit(design, signals):
    """DIPY's WLS on its own design matrix, by normal equations: the same values, far sooner."""
    scales = np.linalg.norm(design, axis=0)
    design, logs = design / scales, np.log(np.maximum(1000 * signals, 1e-4))
    weights = np.exp(2 * logs @ (design @ np.linalg.pinv(design)))
    normal = weights @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    right = (weights * logs) @ design
    size = design.shape[1]
    return np.linalg.solve(normal.reshape(-1, size, size), right[..., None])[..., 0] / scales


def _tensor_measures(parameters):
    eigenvalues, vectors = np.linalg.eigh(dti.from_lower_triangular(parameters[:, :6]))
    eigenvalues, vectors = np.maximum(eigenvalues[:, ::-1], 1e-9), vectors[..., ::-1]
    measures = (
        dti.fractional_anisotropy,
        dti.mean_diffusivity,
        dti.axial_diffusivity,
        dti.radial_diffusivity,
    )
    return (
        {name: each(eigenvalues) for name, each in zip(NAMES, measures, strict=False)},
        eigenvalues,
        vectors,
    )


def quick_tensor_values(rows, signals):
    """``tensor_values`` for all voxels at once. test_cohort ties the two together."""
    design = dti.design_matrix(gradient_table(rows[:, 3], bvecs=rows[:, :3]))
    values, _, vectors = _tensor_measures(_weighted_fit(design, signals))
    return values, vectors[..., 0]


def quick_kurtosis_values(rows, signals):
    """``kurtosis_values`` for all voxels at once. test_kurtosis ties the two together."""
    parameters = _weighted_fit(
        dki.design_matrix(gradient_table(rows[:, 3], bvecs=rows[:, :3])), signals
    )
    values, eigenvalues, vectors = _tensor_measures(parameters)
    quartic = parameters[:, 6:21]

    def kurtosis_along(directions, diffusivity):
        table = gradient_table(np.full(len(directions), 1000), bvecs=directions)
        return 6e-6 * (dki.design_matrix(table)[:, 6:21] * quartic).sum(axis=1) / diffusivity**2

    across = [
        kurtosis_along(vectors[..., 1:] @ turn, eigenvalues[:, 1:] @ turn**2)
        for turn in np.array([np.cos(_TURNS), np.sin(_TURNS)]).T
    ]
    sound = eigenvalues[:, 2] > 2e-7
    kurtoses = {
        "mk": (quartic[:, :3].sum(axis=1) + 2 * quartic[:, 9:12].sum(axis=1))
        / (5 * values["md"] ** 2),
        "ak": sound * kurtosis_along(vectors[..., 0], eigenvalues[:, 0]),
        "rk": sound * np.mean(across, axis=0),
    }
    return values | {name: each.clip(-3 / 7, 10) for name, each in kurtoses.items()}, vectors[
        ..., 0
    ]


def tensor_values(rows, signals):
    fit = TensorModel(gradient_table(rows[:, 3], bvecs=rows[:, :3])).fit(1000 * signals)
    return {"fa": fit.fa, "md": fit.md, "axial": fit.ad, "radial": fit.rd}, fit.evecs[:, :, 0]


def kurtosis_values(rows, signals):
    fit = DiffusionKurtosisModel(gradient_table(rows[:, 3], bvecs=rows[:, :3])).fit(1000 * signals)
    values = {"fa": fit.fa, "md": fit.md, "axial": fit.ad, "radial": fit.rd}
    return values | {"mk": fit.mkt(), "ak": fit.ak(), "rk": fit.rk()}, fit.evecs[:, :, 0]


def noise_free_diffusivities(tissue, rows):
    fibres = fibres_in([0, 0, 1], 15, 20, np.random.default_rng(0))
    values, _ = tensor_values(rows, white_matter_signal(tissue, rows[:, 3], fibres @ rows[:, :3].T))
    return np.array([values["axial"].mean(), values["radial"].mean()])


def white_matter_like(axial, radial, share, rows):
    """Diffusivities are scaled until DIPY fits these. Only if D⊥ would pass D∥ does κ give way."""

    def tissue(point):
        along = 1.7 * point[0]
        kappa = 20 * np.exp(-3 * max(point[1] - along, 0))
        return [share, 2.3 * point[0], along, min(point[1], along), kappa, 0.05]

    def misfit(point):
        return 1e3 * (noise_free_diffusivities(tissue(point), rows) - [axial, radial])

    return np.array(tissue(optimize.least_squares(misfit, [1, 0.6], diff_step=1e-3).x))


@shared
def in_white_matter(rows, tissue, axis, cone, sigma, count, values=tensor_values, watched=WATCHED):
    """By quantity: the scan time for each change, the mean, and the relative noise bias."""
    rng, few = np.random.default_rng(1), count // 12
    fibres = fibres_in(axis, cone, count, rng)
    noise = sigma * rng.normal(size=(2, count, len(rows)))

    def fitted(own, size, loudness=1):
        clean = white_matter_signal(own, rows[:, 3], fibres[:size] @ rows[:, :3].T)
        return values(
            rows, np.hypot(clean + loudness * noise[0, :size], loudness * noise[1, :size])
        )

    (plain, axes), (exact, _) = fitted(tissue, count), fitted(tissue, 100, 0)
    times = {("angle", None): len(rows) * np.mean(1 - (axes * fibres).sum(axis=1) ** 2)}
    for change, step in CHANGE_STEPS.items():
        up, down = (fitted(tissue + sign * np.array(step), few)[0] for sign in (1, -1))
        for name in (name for name, changes in watched.items() if change in changes):
            times[name, change] = (
                len(rows) * plain[name].var() / (up[name] - down[name]).mean() ** 2
            )
    means = {name: each.mean() for name, each in plain.items()}
    return times, means, {name: mean / exact[name].mean() - 1 for name, mean in means.items()}


def against_in_white_matter(
    rows, present, tissue, axis, cone, sigma, t2=0.07, count=30_000, **options
):
    """Ratios by (quantity, change); and by quantity, the shift and each table's noise bias."""
    louder = np.exp((echo_time(rows[:, 3].max()) - echo_time(present[:, 3].max())) / t2)
    ours = in_white_matter(rows, tissue, axis, cone, sigma * louder, count, **options)
    theirs = in_white_matter(present, tissue, axis, cone, sigma, count, **options)
    return SimpleNamespace(
        ratios={pair: time / theirs[0][pair] for pair, time in ours[0].items()},
        shifts={name: mean / theirs[1][name] - 1 for name, mean in ours[1].items()},
        bias=ours[2],
        present_bias=theirs[2],
        extra_bias=max(abs(bias) - abs(theirs[2][name]) for name, bias in ours[2].items()),
    )


# For tests. One of test_detect, and the benchmarks, wait for DIPY's own loop.
quickly_against = partial(against_in_white_matter, values=quick_tensor_values)
