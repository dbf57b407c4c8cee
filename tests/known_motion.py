"""Add known motion and eddy distortion to a scan, with SciPy, and score estimates."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation


def add_motion(scan, region, in_plane, seed=0):
    """Shifts of 1 mm, turns of 1° and eddy strain of 2 %. Returns the scan and its world maps."""
    rng, phase = np.random.default_rng(seed), scan.phase_axis()
    to_mm = np.diag([*scan.sizes, 1])
    to_mm[:3, 3] = -np.argwhere(region).mean(axis=0) * scan.sizes
    gradients = (
        scan.scheme.directions @ (scan.affine[:3, :3] / scan.sizes) * scan.scheme.weighted[:, None]
    )
    data, maps = np.empty_like(scan.data), []
    for volume, gradient in enumerate(gradients):
        move, eddy = np.eye(4), np.eye(4)
        move[:3, :3] = Rotation.from_rotvec(
            rng.normal(0, 1, 3) * ([0, 0, 1] if in_plane else 1), degrees=True
        ).as_matrix()
        move[:3, 3] = rng.normal(0, 1, 3) * ([1, 1, 0] if in_plane else 1)
        eddy[phase] += 0.02 * np.append(gradient, 25 * gradient[2])
        voxel_map = np.linalg.inv(to_mm) @ eddy @ move @ to_mm
        data[..., volume] = ndimage.affine_transform(
            scan.data[..., volume], np.linalg.inv(voxel_map), mode="nearest"
        )
        maps.append(scan.affine @ voxel_map @ np.linalg.inv(scan.affine))
    return replace(scan, data=data), np.array(maps)[:, None]


def mean_error(estimated, true, scan, region):
    """In voxels. The reference position is arbitrary, so what all volumes share is no error."""
    voxels = np.argwhere(region)[:: 1 + region.sum() // 3000]
    difference = np.broadcast_to(estimated - true, (len(scan.scheme), scan.shape[2], 4, 4))
    in_voxels = (np.linalg.inv(scan.affine) @ difference @ scan.affine)[:, voxels[:, 2], :3]
    errors = np.einsum("vpij,pj->vpi", in_voxels, np.column_stack([voxels, np.ones(len(voxels))]))
    return np.linalg.norm(errors - errors.mean(axis=0), axis=2).mean()
