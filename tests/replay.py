"""Real cords as smooth tensors, on which any table can be acquired with fresh noise.

Nothing of dwiplan is used here, so a replay can prove it wrong.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage

from .dipy_reference import echo_time, quick_tensor_values
from .support import bvec_axes, real_stem, rough_mask_file

# Each cord's noise level in image units, from the residuals of a tensor fit.
SIGMAS = {"sub-01": 272.0, "sub-02": 61.0}


@dataclass(frozen=True, eq=False)
class Tissue:
    """Images as they are stored. Eigenvalues rise, and eigenvectors are columns in world RAS."""

    s0: np.ndarray
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    sigma: float

    def signals(self, table):
        squares = (table.directions @ self.eigenvectors) ** 2
        diffusivities = (squares @ self.eigenvalues[..., None])[..., 0]
        return self.s0[..., None] * np.exp(-table.bvals * diffusivities)

    def around_cord(self):
        box = ndimage.find_objects(ndimage.binary_dilation(self.mask, iterations=2).astype(int))[0]
        affine = self.affine @ nib.affines.from_matvec(np.eye(3), [part.start for part in box])
        parts = (each[box] for each in (self.s0, self.eigenvalues, self.eigenvectors, self.mask))
        return Tissue(*parts, affine, self.sigma)

    def scanned(self, table, seed):
        return with_noise(self.signals(table), self.sigma, seed)


def with_noise(signals, sigma, seed, coils=1):
    """The root sum of squares over so many coils."""
    noise = sigma * np.random.default_rng(seed).standard_normal((2 * coils, *signals.shape), "f4")
    return np.sqrt((signals + noise[0]) ** 2 + (noise[1:] ** 2).sum(axis=0)).astype("f4")


@cache
def real_cord_tissue(subject):
    """Tensors of the squared signal, which is smoothed within slices and freed of its floor."""
    stem, sigma = real_stem(subject), SIGMAS[subject]
    image = nib.load(stem.with_suffix(".nii.gz"))
    x, y, z = bvec_axes(image.affine) @ np.loadtxt(stem.with_suffix(".bvec"))
    b = np.loadtxt(stem.with_suffix(".bval"))
    products = np.array([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])
    design = np.column_stack([np.ones(len(b)), *(-b * products)])
    power = ndimage.gaussian_filter(image.get_fdata() ** 2, (0.8, 0.8, 0, 0)) - 2 * sigma**2
    fit = 0.5 * np.log(np.maximum(power, (0.22 * sigma) ** 2)) @ np.linalg.pinv(design).T
    values, vectors = np.linalg.eigh(fit[..., [[1, 4, 5], [4, 2, 6], [5, 6, 3]]])
    mask = nib.load(rough_mask_file(subject)).get_fdata() > 0
    eigenvalues = np.clip(values, 1e-4, 3.2e-3)
    return Tissue(np.exp(fit[..., 0]), eigenvalues, vectors, mask, image.affine, sigma)


class Shifts(NamedTuple):
    ours: float
    dipys: float

    @property
    def from_dipy(self):
        return (1 + self.ours) / (1 + self.dipys) - 1


def columns_of(tissue):
    """The lateral columns, the dorsal columns and the centre, by their place in each slice."""
    voxels = np.argwhere(tissue.mask)
    world = nib.affines.apply_affine(tissue.affine, voxels)[:, :2]
    scaled = np.zeros_like(world)
    for depth in np.unique(voxels[:, 2]):
        own = world[voxels[:, 2] == depth]
        scaled[voxels[:, 2] == depth] = (own - own.mean(axis=0)) / (2 * own.std(axis=0))
    (right, front), radius = scaled.T, np.hypot(*scaled.T)
    return {
        "lateral columns": (np.abs(right) > 0.5) & (np.abs(front) < 0.5) & (radius < 0.9),
        "dorsal columns": (np.abs(right) < 0.35) & (front < -0.3) & (radius < 0.9),
        "centre": (np.abs(right) < 0.35) & (np.abs(front) < 0.25),
    }


def shifts_by_column(subject, table, aligned_map, consensus, seeds=8):
    """Each column's radial diffusivity under a table, and under the consensus protocol by DIPY.

    Both are relative to the truth. ``aligned_map`` gives the map of an image of the tissue.
    """
    tissue = real_cord_tissue(subject).around_cord()
    model = TensorModel(gradient_table(consensus.bvals, bvecs=consensus.directions))
    ours, theirs = [], []
    for seed in range(seeds):
        ours.append(aligned_map(tissue.scanned(table, seed), tissue)[tissue.mask])
        theirs.append(model.fit(tissue.scanned(consensus, 1000 + seed)[tissue.mask]).rd)
    maps = np.nanmean(ours, axis=0), np.mean(theirs, axis=0)
    truth = tissue.eigenvalues[tissue.mask][:, :2].mean(axis=1)
    return {
        name: Shifts(*(values[own].mean() / truth[own].mean() - 1 for values in maps))
        for name, own in columns_of(tissue).items()
    }


def _by_dipy(rows, signals, slices, sigma):
    return quick_tensor_values(rows, signals)[0]


def _least_changes(tissue, rows, fit):
    """One voxel's deviation over its response to a scaled diffusivity, in the white matter."""
    white = tissue.mask & (tissue.eigenvalues[..., 2] > 3.5 * tissue.eigenvalues[..., :2].mean(-1))
    squares, slices = (rows[:, :3] @ tissue.eigenvectors[white]) ** 2, np.argwhere(white)[:, 2]
    # A higher b than the scan's 800 costs echo time, and so signal.
    sigma = tissue.sigma * np.exp((echo_time(rows[:, 3].max()) - echo_time(800)) / 0.07)

    def fitted(factors, copies):
        exponents = (squares @ (tissue.eigenvalues[white] * factors)[..., None])[..., 0]
        clean = tissue.s0[white][:, None] * np.exp(-rows[:, 3] * exponents)
        noisy = with_noise(np.tile(clean, (copies, 1)), sigma, 0).astype(float)
        own_slices = (slices + 1000 * np.arange(copies)[:, None]).ravel()
        return {k: v.reshape(copies, -1) for k, v in fit(rows, noisy, own_slices, sigma).items()}

    plain, changes = fitted(1, 60), {}
    steps = {"fa": [0.2, 0.2, 0], "md": [0.1] * 3, "axial": [0, 0, 0.1], "radial": [0.2, 0.2, 0]}
    for name, step in steps.items():
        up, down = (fitted(1 + sign * np.array(step), 12)[name].mean() for sign in (1, -1))
        changes[name] = np.sqrt(plain[name].var(axis=0, ddof=1).mean()) / abs(up - down)
    return changes


def replayed_changes(subject, rows, reference, fit=_by_dipy):
    """The least change that a table detects in a real cord, over the reference's by DIPY."""
    tissue = real_cord_tissue(subject)
    ours, theirs = _least_changes(tissue, rows, fit), _least_changes(tissue, reference, _by_dipy)
    return {name: ours[name] / theirs[name] for name in ours}
