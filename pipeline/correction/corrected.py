"""A run after its one resampling, with what was learnt on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.geometry import Array, rotation_angle, transform_points
from ..gradients.scheme import Scheme, name_volumes
from ..scans.scan import Scan
from .motion import Motion, nearest_signals, resample
from .noise import RAISED_FLOOR, Noise, estimate_noise, interior
from .outliers import find_outliers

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


@dataclass(frozen=True, eq=False)
class Corrected:
    """``scan`` has NaN in its ``outliers`` (slices, volumes). ``confounds`` are columns by name."""

    scan: Scan
    motion: Motion
    noise: Noise
    outliers: Array
    confounds: dict[str, Array]

    @property
    def acquired(self) -> Scheme:
        """The table as the scanner played it, before its directions were rotated."""
        return self.scan.scheme.rotated(self.motion.rotations)

    @property
    def warnings(self) -> list[str]:
        found = list(self.scan.notes)
        if self.motion.rejected.any():
            found.append(
                f"{self.scan.name}: the {self.motion.method} transforms of "
                f"{self.motion.rejected.sum()} of "
                f"{len(self.motion.rejected)} volumes were implausible or untrusted; those "
                "volumes were left uncorrected."
            )
        if (corrupt := np.asarray(self.outliers.all(axis=0))).any():
            found.append(f"{self.scan.name}: left out {name_volumes(corrupt)} as corrupt.")
        if self.noise.coils > RAISED_FLOOR:
            found.append(
                f"{self.scan.name}: the noise floor is that of {self.noise.coils:.1f} coils, above "
                "a Rician one, so the axial diffusivity may come out low."
            )
        return found

    def record(self) -> dict[str, Any]:
        return {
            "Run": self.scan.name,
            "Method": self.motion.method,
            "MeanDisplacement": self.confounds["displacement"].mean(),
            "LargestDisplacement": self.confounds["displacement"].max(),
            "RejectedTransforms": self.motion.rejected.sum(),
            "OutlierSlices": self.outliers.sum(),
            "OutlierVolumes": self.outliers.all(axis=0).sum(),
            "ShellsUsed": self.scan.scheme.shell_values(),
            "Noise": self.noise.record(),
        }


def _confounds(scan: Scan, motion: Motion, region: Array, outliers: Array) -> dict[str, Array]:
    from scipy.spatial.transform import Rotation

    moves = motion.displacements(scan.affine, region)
    shifts, turns = moves.mean(axis=1), Rotation.from_matrix(motion.rotations).as_rotvec()
    steps = np.linalg.norm(np.diff(moves, axis=0), axis=2).mean(axis=1)
    stretches = np.linalg.svd(motion.matrices[:, 0, :3, :3], compute_uv=False)
    return {
        "volume": scan.volumes,
        "b_value": scan.scheme.bvals,
        **{f"trans_{axis}": shifts[:, k] for k, axis in enumerate("xyz")},
        **{f"rot_{axis}": turns[:, k] for k, axis in enumerate("xyz")},
        "rotation": rotation_angle(motion.rotations),
        "strain": np.abs(stretches - 1).max(axis=1),
        "displacement": np.linalg.norm(moves, axis=2).mean(axis=1),
        "framewise_displacement": np.append(np.nan, steps),
        "transform_rejected": motion.rejected.astype(int),
        "outlier_slices": outliers.sum(axis=0),
        "outlier_volume": outliers.all(axis=0).astype(int),
    }


def correct(
    scan: Scan,
    motion: Motion,
    reference: Scan,
    region: Array,
    sigma: float | None = None,
    reject_outliers: bool = True,
    threads: int | None = None,
) -> Corrected:
    """``region`` is on the reference's grid."""
    moved = resample(scan, motion, reference, threads)
    outliers = np.zeros(moved.data.shape[2:], dtype=bool)
    if reject_outliers:
        outliers = find_outliers(moved, region)
        moved.data[:, :, outliers] = np.nan
    if sigma is None:
        inner = interior(region)
        signals = nearest_signals(scan, motion, reference.affine, inner)
        signals[outliers[np.argwhere(inner)[:, 2]]] = np.nan
        noise = estimate_noise(scan, _in_scan(region, reference, scan), signals, moved.scheme)
    else:
        noise = Noise(sigma, "given by --noise-sigma")
    return Corrected(moved, motion, noise, outliers, _confounds(moved, motion, region, outliers))


def _in_scan(region: Array, reference: Scan, scan: Scan) -> Array:
    """Roughly, by the headers alone."""
    voxels = np.rint(
        transform_points(np.linalg.inv(scan.affine) @ reference.affine, np.argwhere(region))
    )
    mask = np.zeros(scan.shape, dtype=bool)
    mask[tuple(np.clip(voxels.astype(int), 0, np.array(scan.shape) - 1).T)] = True
    return mask
