"""Directions and rotations. An axis is a direction whose sign does not matter."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
Z_AXIS = np.array([0.0, 0.0, 1.0])


def unit(vectors: ArrayLike) -> Array:
    """Normalise along the last axis; zero vectors stay zero."""
    values = np.asarray(vectors, dtype=float)
    length = np.sqrt((values * values).sum(axis=-1, keepdims=True))
    return np.asarray(values / np.where(length > 0, length, 1.0))


def angle_between(first: ArrayLike, second: ArrayLike) -> Array:
    """Degrees between axes, from 0 to 90."""
    cosine = np.abs((unit(first) * unit(second)).sum(axis=-1))
    return np.asarray(np.degrees(np.arccos(np.minimum(cosine, 1.0))))


def frame_of(axes: ArrayLike) -> Array:
    """Right-handed frames (..., 3, 3) whose rows are two tangents and the axis.

    The tangents are x and y carried along the shortest rotation from z.
    """
    axis = unit(axes)
    x, y, z = np.moveaxis(axis, -1, 0)
    sign = np.where(z < 0, -1.0, 1.0)
    shrink = 1 / (1 + sign * z)
    first = np.stack([1 - x * x * shrink, -x * y * shrink, -sign * x], axis=-1)
    return np.stack([first, np.cross(axis, first), axis], axis=-2)


def from_spherical(zenith: ArrayLike, azimuth: ArrayLike) -> Array:
    """Unit vectors from angles in radians."""
    theta, phi = np.broadcast_arrays(zenith, azimuth)
    sine = np.sin(theta)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)], axis=-1)


def spiral_cap(count: int, half_angle: float = 90.0) -> Array:
    """Points of equal area in a cap around z (a Fibonacci spiral)."""
    index = np.arange(count)
    height = 1 - (index + 0.5) / count * (1 - np.cos(np.radians(half_angle)))
    return from_spherical(np.arccos(height), index * GOLDEN_ANGLE)


def mean_axis(axes: Array) -> Array:
    """Principal eigenvector of the mean of f fᵀ, with its largest component positive."""
    axis = np.linalg.eigh(axes.T @ axes)[1][:, -1]
    return np.asarray(axis * np.sign(axis[np.argmax(np.abs(axis))]))


def nearest_rotation(matrix: Array) -> Array:
    """The orthogonal factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


def rotation_angle(rotation: Array) -> Array:
    """Degrees by which rotation matrices turn."""
    cosine = (np.trace(rotation, axis1=-2, axis2=-1) - 1) / 2
    return np.asarray(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def voxel_sizes(affine: Array) -> Array:
    return np.asarray(np.linalg.norm(affine[:3, :3], axis=0))


def transform_points(matrix: Array, points: Array) -> Array:
    """Apply 4 x 4 matrices (one, or one per point) to points (..., 3)."""
    if matrix.ndim == 2:
        return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])
    return np.asarray((matrix[..., :3, :3] @ points[..., None])[..., 0] + matrix[..., :3, 3])


def image_axes(affine: Array) -> Array:
    """Unit voxel axes as columns, without any shear."""
    return nearest_rotation(unit(affine[:3, :3].T).T)


def closest_world_axes(affine: Array) -> tuple[int, ...]:
    """For each voxel axis, the world axis (0 R, 1 A, 2 S) that it runs along."""
    size = np.abs(image_axes(affine))
    return max(permutations(range(3)), key=lambda order: size[order, range(3)].sum())


def shortest_rotation(start: Array, end: Array) -> Array:
    """The smallest turn that carries one axis onto another."""
    end = end if start @ end >= 0 else -end
    cross = np.outer(end, start) - np.outer(start, end)
    return np.asarray(np.eye(3) + cross + cross @ cross / (1 + start @ end))


def grid_turn(first: Array, second: Array) -> float:
    """Degrees between the axes of two affines, however each is stored."""
    cosines = np.abs(image_axes(first).T @ image_axes(second)).max(axis=0)
    return float(np.degrees(np.arccos(min(cosines.min(), 1.0))))


def same_grid(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, atol=0.01))
