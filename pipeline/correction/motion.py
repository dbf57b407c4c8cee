"""Transforms from a reference position to each volume: checking, composing and applying them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.geometry import (
    Array,
    closest_world_axes,
    nearest_rotation,
    rotation_angle,
    transform_points,
    unit,
)
from ..core.parallel import thread_map
from ..gradients.scheme import Scheme
from ..scans.scan import Scan
from .interpolation import sample_plane


@dataclass(frozen=True)
class Limits:
    """Beyond these, a transform is a failed search and not a movement."""

    shift: float  # mm, at the region
    rotation: float  # degrees
    strain: float = 0.15


WITHIN_RUN = {
    "cord": Limits(10.0, 10.0),
    "brain": Limits(25.0, 15.0),
    "muscle": Limits(20.0, 15.0),
    "nerve": Limits(10.0, 10.0),
}
BETWEEN_RUNS = {
    "cord": Limits(20.0, 15.0),
    "brain": Limits(50.0, 30.0),
    "muscle": Limits(40.0, 25.0),
    "nerve": Limits(20.0, 15.0),
}


@dataclass(frozen=True, eq=False)
class Motion:
    """``matrices`` (volumes, slices, 4, 4) take a world point of the reference to the volume.

    ``rotations`` are the tissue's own turns, without eddy shear. ``rejected`` volumes had an
    implausible transform, and were left where they were.
    """

    matrices: Array
    rotations: Array
    rejected: Array
    method: str

    @classmethod
    def still(cls, volumes: int, slices: int) -> Self:
        matrices = np.tile(np.eye(4), (volumes, slices, 1, 1))
        return cls(matrices, matrices[:, 0, :3, :3].copy(), np.zeros(volumes, dtype=bool), "none")

    @classmethod
    def of_affines(
        cls, affines: Array, slices: int, method: str, phase: Array | None = None
    ) -> Self:
        rotations = np.array([tissue_rotation(affine[:3, :3], phase) for affine in affines])
        matrices = np.repeat(affines[:, None], slices, axis=1)
        return cls(matrices, rotations, np.zeros(len(affines), dtype=bool), method)

    def __getitem__(self, volumes: Array) -> "Motion":
        return Motion(
            self.matrices[volumes], self.rotations[volumes], self.rejected[volumes], self.method
        )

    def rotate(self, scheme: Scheme) -> Scheme:
        """Tissue that turned by R met each gradient as if the gradient had turned by Rᵀ."""
        return scheme.rotated(self.rotations.mT)


def displacements(matrices: Array, affine: Array, region: Array) -> Array:
    """World mm (volumes, points, 3) at a sample of the region's voxels."""
    voxels = np.argwhere(region)
    voxels = voxels[:: 1 + len(voxels) // 2000]
    points = transform_points(affine, voxels)
    return np.array([transform_points(m[voxels[:, 2]], points) - points for m in matrices])


def tissue_rotation(linear: Array, phase: Array | None) -> Array:
    """Eddy currents displace only along the phase direction, so the other two show the rotation."""
    if phase is None:
        return nearest_rotation(linear)
    across = linear - np.outer(phase, phase @ linear)
    return nearest_rotation(across + np.outer(phase, unit(np.linalg.solve(linear, phase))))


def reject_implausible(motion: Motion, affine: Array, region: Array, limits: Limits) -> Motion:
    """If most of a run's transforms fail, the rest are not trusted either."""
    usable = np.asarray(np.isfinite(motion.matrices).all(axis=(1, 2, 3)))
    motion = _reset(motion, ~usable)
    linear = motion.matrices[..., :3, :3]
    stretches = np.linalg.svd(linear, compute_uv=False)
    wrong = (
        motion.rejected
        | (
            np.linalg.norm(displacements(motion.matrices, affine, region), axis=2).mean(axis=1)
            > limits.shift
        )
        | (rotation_angle(motion.rotations) > limits.rotation)
        | (np.abs(stretches - 1) > limits.strain).any(axis=(1, 2))
        | (np.linalg.det(linear) <= 0).any(axis=1)
    )
    return _reset(motion, wrong | (wrong.mean() > 0.5))


def _reset(motion: Motion, volumes: Array) -> Motion:
    return replace(
        motion,
        matrices=np.where(volumes[:, None, None, None], np.eye(4), motion.matrices),
        rotations=np.where(volumes[:, None, None], np.eye(3), motion.rotations),
        rejected=motion.rejected | volumes,
    )


def centred(motion: Motion, volumes: Array) -> Motion:
    """Take the mean position of these volumes as the reference."""
    trusted = volumes & ~motion.rejected
    if not trusted.any():
        return motion
    matrices = motion.matrices @ np.linalg.inv(motion.matrices[trusted].mean(axis=0))
    rotations = motion.rotations @ nearest_rotation(motion.rotations[trusted].mean(axis=0)).T
    return _reset(replace(motion, matrices=matrices, rotations=rotations), motion.rejected)


def compose(within: Motion, between: Motion, scan: Scan, reference: Scan) -> Motion:
    """From the reference run, through this run's mean position, to each of its volumes."""
    slices = reference.shape[2]
    middles = np.column_stack(
        [np.tile((np.array(reference.shape[:2]) - 1) / 2, (slices, 1)), np.arange(slices)]
    )
    landed = transform_points(
        np.linalg.inv(scan.affine) @ between.matrices[0] @ reference.affine, middles
    )
    nearest = np.clip(np.rint(landed[:, 2]).astype(int), 0, scan.shape[2] - 1)
    return replace(
        within,
        matrices=within.matrices[:, nearest] @ between.matrices[0],
        rotations=within.rotations @ between.rotations[0],
    )


def _nearest(volume: Array, maps: Array, voxels: Array) -> Array:
    """Values at the nearest source voxels, and NaN outside the image."""
    index = np.rint(transform_points(maps[voxels[:, 2]], voxels)).astype(int)
    inside = np.asarray(((index >= 0) & (index < volume.shape)).all(axis=1))
    return np.where(inside, volume[tuple((index * inside[:, None]).T)], np.nan)


def nearest_signals(scan: Scan, motion: Motion, affine: Array, region: Array) -> Array:
    """The region's signals (voxels, volumes), aligned by whole voxels: their noise is untouched."""
    maps = np.linalg.inv(scan.affine) @ motion.matrices @ affine
    voxels = np.argwhere(region)
    return np.column_stack([_nearest(scan.data[..., v], maps[v], voxels) for v in range(len(maps))])


def _resample_volume(volume: Array, maps: Array, shape: tuple[int, ...], filler: Array) -> Array:
    if volume.shape == shape and np.abs(maps - np.eye(4)).max() < 1e-5:
        return volume
    missing = ~np.isfinite(volume)
    order = closest_world_axes(maps[len(maps) // 2])  # the source axis along each target axis
    source = np.ascontiguousarray(
        np.where(missing, filler, volume).transpose(order), dtype=np.float32
    )
    missing, gaps = missing.transpose(order), missing.any()
    pixels = np.indices(shape[:2]).reshape(2, -1)
    result = np.empty(shape, dtype=np.float32, order="F")
    for depth, matrix in enumerate(maps[:, list(order)]):
        plane = np.column_stack([matrix[:, :2], matrix[:, 2] * depth + matrix[:, 3]])
        index = np.rint(plane[:, :2] @ pixels + plane[:, 2:]).astype(int)
        lost = ((index < 0) | (index >= np.array(source.shape)[:, None])).any(axis=0)
        if gaps:
            lost |= missing[tuple(index * ~lost)]
        result[..., depth] = np.where(
            lost.reshape(shape[:2]), np.nan, sample_plane(source, plane, shape)
        )
    return result


def resample(scan: Scan, motion: Motion, reference: Scan, threads: int | None = None) -> Scan:
    """The one interpolation: onto the reference's grid, with the directions rotated to match."""
    maps = np.linalg.inv(scan.affine) @ motion.matrices @ reference.affine
    fillers = {kind: scan.mean(scan.scheme.weighted == kind) for kind in (True, False)}
    data = np.empty((*reference.shape, len(maps)), dtype=np.float32, order="F")

    def one(volume: int) -> None:
        filler = fillers[bool(scan.scheme.weighted[volume])]
        data[..., volume] = _resample_volume(
            scan.data[..., volume], maps[volume], reference.shape, filler
        )

    thread_map(one, range(len(maps)), threads)
    return replace(
        scan,
        data=data,
        scheme=motion.rotate(scan.scheme),
        storage=reference.storage,
        with_high_shells=None,
    )
