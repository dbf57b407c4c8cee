"""Whether a correction of motion makes a run's fit better or worse."""

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.missing import is_measured
from ..fitting.log_linear import fit_logs
from ..gradients.scheme import Scheme
from ..models.tensor import log_design, to_matrix
from ..scans.scan import Scan
from .motion import Motion, nearest_signals

_MOST_VOXELS = 1500
_FASTEST = 3.5  # µm²/ms; free water at body temperature has 3
_CLEARLY_WORSE = 1.15  # a ratio of squared residuals; noise moves it by a few percent


def _squared_residuals(signals: Array, scheme: Scheme) -> float:
    """The misfit of tensors that tissue or fluid can have, to signals (voxels, volumes).

    Any tensor would not do: one with a negative diffusivity explains a misplaced b=0 image.
    """
    logs = np.log(np.maximum(signals, 1e-3 * np.median(signals)))
    fitted = fit_logs(log_design(scheme), logs.T, "dipy").parameters
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(to_matrix(fitted[1:].T)))
    squared_cosines = (scheme.directions @ eigenvectors) ** 2
    diffusivities = np.einsum("nvk,nk->nv", squared_cosines, eigenvalues.clip(0, _FASTEST))
    shapes = np.exp(-1e-3 * scheme.bvals * diffusivities)
    scales = (shapes * signals).sum(axis=1) / (shapes**2).sum(axis=1)
    return float(((signals - scales[:, None] * shapes) ** 2).sum())


def worsens_fit(scan: Scan, motion: Motion, region: Array) -> bool:
    """Whether the region and its rim are fitted better as they were acquired.

    Volumes are moved by whole voxels, because interpolation would flatter the correction.
    """
    if np.allclose(motion.matrices, np.eye(4)):
        return False
    near = np.flatnonzero(ndimage.binary_dilation(region, np.ones((3, 3, 1))))
    sample = np.zeros_like(region)
    sample.flat[near[:: 1 + len(near) // _MOST_VOXELS]] = True
    own = motion[scan.tensor_part]
    acquired, moved = scan.data[sample], nearest_signals(scan, own, scan.affine, sample)
    whole = np.asarray((is_measured(acquired) & is_measured(moved)).all(axis=1))
    if not whole.any():
        return False
    before = _squared_residuals(acquired[whole].astype(float), scan.scheme)
    after = _squared_residuals(moved[whole].astype(float), own.rotate(scan.scheme))
    return after > _CLEARLY_WORSE * before
