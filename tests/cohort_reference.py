"""The scan time that a table needs over a cohort of cords. Nothing here comes from dwiplan.

Tables are rows x y z b, for a mean fibre along +z. By default, DIPY fits the reference protocol.
"""

from types import SimpleNamespace

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from scipy.spatial.transform import Rotation

from tests.dipy_reference import (
    CHANGE_STEPS,
    WATCHED,
    echo_time,
    fibres_in,
    quick_tensor_values,
    white_matter_like,
    white_matter_signal,
)
from tests.reference import anisotropy
from tests.sharing import shared
from tests.support import ROOT

CONSENSUS = np.loadtxt(ROOT / "tests/data/consensus.b")
# Axial and radial diffusivity as DIPY fits them, σ at b = 800, and the intra-axonal fraction. Four
# are real cords' priors, and the last is the mean of spine-generic's Siemens subjects.
PEOPLE = (
    (1.98e-3, 0.28e-3, 0.16, 0.55),
    (2.03e-3, 0.40e-3, 0.18, 0.55),
    (2.04e-3, 0.38e-3, 0.10, 0.55),
    (2.15e-3, 0.48e-3, 0.12, 0.55),
    (1.92e-3, 0.53e-3, 0.14, 0.55),
)
LESION = (1.9e-3, 0.75e-3, 0.14, 0.3)
FIXED_TO_MAGNET, WITH_THE_SLICES = (0, -7, 10, 4, -6), (4, -3, 6, -2, 0)
IN_SLICE = 50


def along_z(rows, axis):
    """A table that was made for this axis, turned onto +z."""
    turn = Rotation.align_vectors([[0, 0, 1]], [axis])[0]
    return np.column_stack([turn.apply(rows[:, :3]), rows[:, 3]])


def aligned_values(rows, signals, axes):
    """S0 and two diffusivities along given axes, weighted by what an unweighted fit predicts."""
    squares, logs = (axes @ rows[:, :3].T) ** 2, np.log(np.maximum(signals, 1e-6))[..., None]
    design = np.stack([1 + 0 * squares, -rows[:, 3] * squares, -rows[:, 3] * (1 - squares)], axis=2)
    first = np.linalg.solve(design.mT @ design, design.mT @ logs)
    weighted = (design * np.exp(2 * design @ first)).mT
    axial, radial = np.maximum(
        np.linalg.solve(weighted @ design, weighted @ logs)[:, 1:, 0].T, 1e-9
    )
    md = (axial + 2 * radial) / 3
    return {"fa": anisotropy(axial, radial), "md": md, "axial": axial, "radial": radial}


def by_slices(rows, signals, sigma, around=None):
    """The aligned fit, along the axis of DIPY's tensor for each slice's noise-free mean square.

    If a change is focal, the axis is that of the unchanged signals ``around`` it.
    """
    squares = ((signals if around is None else around).reshape(-1, IN_SLICE, len(rows)) ** 2).mean(
        axis=1
    ) - 2 * sigma**2
    means = np.sqrt(np.maximum(squares, 0.04 * sigma**2))
    fit = dti.TensorModel(gradient_table(rows[:, 3], bvecs=rows[:, :3])).fit(1000 * means)
    return aligned_values(rows, signals, np.repeat(fit.evecs[:, :, 0], IN_SLICE, axis=0))


def by_own_axes(rows, signals, slices, sigma):
    """The same fit for a real cord, whose ``slices`` differ in size."""
    owners = np.unique(slices, return_inverse=True)[1]
    squares = np.array([(signals[owners == k] ** 2).mean(axis=0) for k in range(owners.max() + 1)])
    means = np.sqrt(np.maximum(squares - 2 * sigma**2, 0.04 * sigma**2))
    fit = dti.TensorModel(gradient_table(rows[:, 3], bvecs=rows[:, :3])).fit(means)
    return aligned_values(rows, signals, fit.evecs[owners, :, 0])


def by_dipy(rows, signals, sigma, around=None):
    return quick_tensor_values(rows, signals)[0]


@shared
def tissue_of(person):
    return white_matter_like(person[0], person[1], person[3], CONSENSUS)


@shared
def one_person(rows, person, tilt, fit, slices=300, focal=False):
    """By quantity: the mean, the variance, and the response to each change."""
    rng, tissue = np.random.default_rng(3), tissue_of(person)
    angles = rng.normal(0, 4, (slices, 2)) + np.array([tilt, 0])
    turns = Rotation.from_euler("xy", np.repeat(angles, IN_SLICE, axis=0), degrees=True)
    cosines = turns.apply(fibres_in([0, 0, 1], 10, slices * IN_SLICE, rng)) @ rows[:, :3].T
    sigma = person[2] * np.exp((echo_time(rows[:, 3].max()) - echo_time(800)) / 0.07)
    real, imaginary = sigma * rng.normal(size=(2, *cosines.shape))

    def scanned(own, size):
        clean = white_matter_signal(own, rows[:, 3], cosines[:size])
        return np.hypot(clean + real[:size], imaginary[:size])

    def fitted(own, size):
        return fit(rows, scanned(own, size), sigma, scanned(tissue, size) if focal else None)

    plain, few = fitted(tissue, len(cosines)), slices // 10 * IN_SLICE
    found = {(name, "mean"): plain[name].mean() for name in WATCHED}
    found |= {(name, "variance"): plain[name].var() for name in WATCHED}
    for change, step in CHANGE_STEPS.items():
        up, down = (fitted(tissue + sign * np.array(step), few) for sign in (1, -1))
        found |= {(name, change): (up[name] - down[name]).mean() for name in WATCHED}
    return found


def over_cohort(
    rows, fit, tilts=FIXED_TO_MAGNET, people=PEOPLE, slices=300, focal=False, reference_fit=by_dipy
):
    """Ratios by (quantity, change) against the consensus protocol; shifts and means by quantity."""

    def pooled(table, own_fit):
        each = [
            one_person(table, *pair, own_fit, slices, focal and own_fit is by_slices)
            for pair in zip(people, tilts, strict=True)
        ]
        return {key: np.mean([person[key] for person in each]) for key in each[0]}

    ours, theirs = pooled(rows, fit), pooled(CONSENSUS, reference_fit)
    ratio = {key: ours[key] / theirs[key] for key in ours}
    return SimpleNamespace(
        ratios={
            (name, c): len(rows) / len(CONSENSUS) * ratio[name, "variance"] / ratio[name, c] ** 2
            for name, changes in WATCHED.items()
            for c in changes
        },
        shifts={name: ratio[name, "mean"] - 1 for name in WATCHED},
        means={name: ours[name, "mean"] for name in WATCHED},
    )
