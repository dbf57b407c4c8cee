"""Motion and outliers of each volume, as a table."""

import msgspec
import numpy as np

from ..core.geometry import Array, rotation_angle
from ..scans.scan import Scan
from .motion import Motion, displacements

CONFOUND_COLUMNS: dict[str, dict[str, str]] = {
    "run": {"Description": "The image file"},
    "volume": {"Description": "Index in that file, from 0"},
    "b_value": {"Description": "Diffusion weighting", "Units": "s/mm^2"},
    **{
        f"trans_{axis}": {
            "Description": f"Mean shift of the region along RAS {axis}",
            "Units": "mm",
        }
        for axis in "xyz"
    },
    **{f"rot_{axis}": {"Description": f"Turn about RAS {axis}", "Units": "rad"} for axis in "xyz"},
    "rotation": {"Description": "Angle by which the direction was rotated", "Units": "degrees"},
    "strain": {"Description": "Largest relative stretch"},
    "displacement": {"Description": "Mean distance of the region from its place", "Units": "mm"},
    "framewise_displacement": {"Description": "Mean move since the volume before", "Units": "mm"},
    "transform_rejected": {"Description": "1 if the transform was implausible, and not applied"},
    "outlier_slices": {"Description": "Slices left out of the fits"},
    "outlier_volume": {"Description": "1 if the whole volume was left out"},
}


class Confounds(msgspec.Struct, frozen=True):
    """One volume. ``CONFOUND_COLUMNS`` describes the fields."""

    run: str
    volume: int
    b_value: float
    trans_x: float
    trans_y: float
    trans_z: float
    rot_x: float
    rot_y: float
    rot_z: float
    rotation: float
    strain: float
    displacement: float
    framewise_displacement: float | None
    transform_rejected: int
    outlier_slices: int
    outlier_volume: int


def confounds_of(
    scan: Scan, motion: Motion, region: Array, outliers: Array
) -> tuple[Confounds, ...]:
    from scipy.spatial.transform import Rotation

    moves = displacements(motion.matrices, scan.affine, region)
    steps = np.linalg.norm(np.diff(moves, axis=0), axis=2).mean(axis=1)
    stretches = np.linalg.svd(motion.matrices[:, 0, :3, :3], compute_uv=False)
    columns = [
        scan.volumes,
        scan.scheme.bvals,
        *moves.mean(axis=1).T,
        *Rotation.from_matrix(motion.rotations).as_rotvec().T,
        rotation_angle(motion.rotations),
        np.abs(stretches - 1).max(axis=1),
        np.linalg.norm(moves, axis=2).mean(axis=1),
        np.array([None, *steps.tolist()]),
        motion.rejected.astype(int),
        outliers.sum(axis=0),
        outliers.all(axis=0).astype(int),
    ]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return tuple(Confounds(scan.name, *row) for row in rows)
