"""Real cords as smooth tensors, on which any table can be acquired with fresh noise.

Nothing of dwiplan is used here, so a replay can prove it wrong.
"""

from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage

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

    def scanned(self, table, seed):
        return with_noise(self.signals(table), self.sigma, seed)


def with_noise(signals, sigma, seed):
    real, imaginary = sigma * np.random.default_rng(seed).standard_normal((2, *signals.shape), "f4")
    return np.hypot(signals + real, imaginary).astype("f4")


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
