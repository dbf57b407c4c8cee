"""The scan time that a table needs to tell real voxels apart. Nothing here comes from dwiplan.

The voxels are the white matter of a slice with 15 shells (Hansen, Shemesh and Jespersen 2016). A
polynomial in the q-vector gives each one's signal under any table, and Rician noise is added.
"""

from itertools import product

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

from .dipy_reference import echo_time, tensor_values
from .sharing import shared

NOISE, HIGHEST_B = 6.4, 2400
_POWERS = np.array([p for p in product(range(7), repeat=3) if sum(p) in (0, 2, 4, 6)])


def _terms(bvals, directions):
    q = np.sqrt(bvals / HIGHEST_B)[:, None] * directions
    powers = q[..., None] ** np.arange(7)
    return np.prod([powers[..., axis, _POWERS[:, axis]] for axis in range(3)], axis=0)


@shared
def real_voxels(data):
    """Each voxel's polynomial for its log signal, and its fibre's axis."""
    (path,) = (data / "multishell/sub-grid/dwi").glob("*_dwi.nii*")
    stem = str(path).partition(".nii")[0]
    bvals, directions = np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T
    signals = nib.load(path).get_fdata().reshape(-1, len(bvals))
    signals, low = signals[signals[:, bvals.argmin()] > 8 * NOISE], bvals <= 1200
    fit = TensorModel(gradient_table(bvals[low], bvecs=directions[low]), return_S0_hat=True).fit(
        signals[:, low]
    )
    white = (fit.fa > 0.6) & (fit.md > 0.5e-3) & (fit.md < 1e-3)
    white &= np.abs(np.log(fit.S0_hat / np.median(fit.S0_hat[white]))) < 0.3
    used = bvals <= HIGHEST_B
    terms, measured = _terms(bvals[used], directions[used]), signals[white][:, used]
    ridge, polynomials = NOISE**2 * np.diag(_POWERS.sum(axis=1) == 6), []
    for voxel in measured:
        clean = np.sqrt(np.maximum(voxel**2 - NOISE**2, 4))
        logs, weights = np.log(clean), clean**2
        for _ in range(6):  # Gauss-Newton on the mean magnitude, which holds the noise floor
            found = np.linalg.solve(terms.T * weights @ terms + ridge, terms.T * weights @ logs)
            signal = np.exp(terms @ found)
            mean = np.hypot(signal, 1.1 * NOISE)
            slope = signal**2 / mean
            logs, weights = np.log(signal) + np.clip((voxel - mean) / slope, -2, 2), slope**2
        polynomials.append(np.append(0, found[1:]))
    return np.array(polynomials), fit.evecs[white][:, :, 0]


def _fits(data, rows, sigma, draws, values, scatter=0):
    """By quantity, (voxels, draws). The table, made for +z, is turned onto each voxel.

    It misses the voxel's axis by ``scatter`` degrees, as a root mean square.
    """
    rng, signals = np.random.default_rng(0), []
    for polynomial, axis in zip(*real_voxels(data), strict=True):
        onto = Rotation.align_vectors([axis], [[0, 0, 1]])[0]
        turn = Rotation.from_rotvec(rng.uniform(0, 2 * np.pi) * axis) * onto
        if scatter:
            turn *= Rotation.from_rotvec([*rng.normal(0, scatter / 2**0.5, 2), 0], degrees=True)
        signals.append(np.exp(_terms(rows[:, 3], turn.apply(rows[:, :3])) @ polynomial))
    real, imaginary = sigma * rng.normal(size=(2, len(signals), draws, len(rows)))
    noisy = np.hypot(np.array(signals)[:, None] + real, imaginary).reshape(-1, len(rows))
    return {name: each.reshape(-1, draws) for name, each in values(rows, noisy)[0].items()}


def real_diffusivities(data, rows):
    """The voxels' median axial and radial diffusivity under this table, without noise."""
    fits = _fits(data, rows, 0, 1, tensor_values)
    return float(np.median(fits["axial"])), float(np.median(fits["radial"]))


def on_real_voxels(
    data, rows, present, sigma, draws=150, values=tensor_values, own=None, scatter=0
):
    """The ratio of scan times and the shift, by quantity.

    The response is the slope of one table's mean values on the other's, across the voxels. The
    table may have a fit of its ``own``.
    """
    louder = np.exp((echo_time(rows[:, 3].max()) - echo_time(present[:, 3].max())) / 0.07)
    ours = _fits(data, rows, sigma * louder, draws, own or values, scatter)
    theirs = _fits(data, present, sigma, draws, values)
    ratios, shifts = {}, {}
    for name in ours:
        means = ours[name].mean(axis=1), theirs[name].mean(axis=1)
        variances = [each[name].var(axis=1, ddof=1).mean() for each in (ours, theirs)]
        slope = np.polyfit(means[1], means[0], 1)[0]
        ratios[name] = len(rows) / len(present) * variances[0] / variances[1] / slope**2
        shifts[name] = means[0].mean() / means[1].mean() - 1
    return ratios, shifts
