"""The two families of transform, as linear functions of their parameters.

Points are grouped: by slice for a cord, and all in one group for an affine. Each group has an
affine of its own, whose few local terms are linear in the run's parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.geometry import Array, image_axes, unit, voxel_sizes
from .motion import Motion, tissue_rotation

_CORD_MARGIN = 4.0  # mm around the region
_CORD_BLUR = 0.9  # mm
_MOST_POINTS = 80_000


@dataclass(frozen=True, eq=False)
class Warp:
    """Shapes: groups G, box B (three axes), points P = |B|, local terms T, parameters K.

    ``generators`` (T, 3, 4) map (offset from the group's centre in mm, 1) to a displacement in mm.
    Parameters of one ``kind`` share a prior; ``spreads`` is where each kind's prior starts.
    """

    affine: Array
    shape: tuple[int, ...]
    box: tuple[int, ...]
    stride: Array
    points: Array  # (G, P, 3), voxel coordinates
    weights: Array  # (G, P)
    centres: Array  # (G, 3)
    generators: Array
    mixing: Array  # (G, T, K)
    kinds: Array  # (K,)
    spreads: Array
    blur: Array  # voxels, per axis
    phase: int

    @property
    def slicewise(self) -> bool:
        return self.box[2] == 1 and len(self.points) == self.shape[2]

    @cached_property
    def sizes(self) -> Array:
        return voxel_sizes(self.affine)

    @cached_property
    def offsets(self) -> Array:
        millimetres = (self.points - self.centres[:, None]) * self.sizes
        return np.concatenate([millimetres, np.ones((*millimetres.shape[:2], 1))], axis=2)

    @property
    def redundancy(self) -> float:
        """How many points of a blurred image share one independent value."""
        return float(np.prod(np.maximum(2 * np.sqrt(np.pi) * self.blur / self.stride, 1)))

    def blurred(self, image: Array, factor: float = 1.0) -> Array:
        values = np.ascontiguousarray(np.nan_to_num(image), dtype=np.float32)
        return np.asarray(ndimage.gaussian_filter(values, factor * self.blur, mode="nearest"))

    def _local(self, parameters: Array) -> Array:
        """(G, 3, 4): from offsets to displacements in voxels."""
        return np.asarray(
            np.tensordot(self.mixing @ parameters, self.generators, 1) / self.sizes[:, None]
        )

    def moved(self, parameters: Array) -> Array:
        return np.asarray(self.points + self.offsets @ self._local(parameters).mT)

    @property
    def broad(self) -> Array:
        """Prior variances before anything is learnt."""
        return self.spreads[self.kinds] ** 2

    def typical_move(self, parameters: Array) -> float:
        """Voxels that the weighted points move on average."""
        distances = np.linalg.norm(self.moved(parameters) - self.points, axis=2)
        return float((distances * self.weights).sum() / max(self.weights.sum(), 1e-12))

    def largest_move(self, parameters: Array) -> float:
        """About how many voxels the farthest point moves."""
        reach = np.append(np.array(self.box) * self.stride * self.sizes / 2, 1)
        return float((np.abs(self._local(parameters)) @ reach).max())

    def slopes(self, values: Array) -> Array:
        """Change of an image, given at the points, with each local term: (G, P, T)."""
        boxes = values.reshape(-1, *self.box)
        gradients = [
            np.gradient(boxes, self.stride[axis] * self.sizes[axis], axis=axis + 1).reshape(
                values.shape
            )
            if self.box[axis] > 1
            else np.zeros(values.shape)
            for axis in range(3)
        ]
        products = np.stack(gradients, axis=2)[..., None] * self.offsets[:, :, None]
        return np.asarray(products.reshape(*values.shape, 12) @ self.generators.reshape(-1, 12).T)

    def gather(self, local: Array) -> Array:
        """From a gradient by the local terms (G, T) to one by the parameters."""
        return local.ravel() @ self.mixing.reshape(local.size, -1)

    def shifted(self, voxels: Array) -> Array:
        """Parameters for a plain translation; they come first in both families."""
        parameters = np.zeros(len(self.kinds))
        count = 2 if self.slicewise else 3
        parameters[:count] = (voxels * self.sizes)[:count]
        return parameters

    def motion(self, parameters: Array, eddy: bool) -> Motion:
        """Parameters are (volumes, K). With ``eddy``, phase-axis terms are no rotation."""
        maps = np.tile(np.eye(4), (len(parameters), len(self.points), 1, 1))
        for volume, row in enumerate(parameters):
            local = self._local(row)
            linear = local[..., :3] * self.sizes
            maps[volume, :, :3, :3] += linear
            maps[volume, :, :3, 3] = local[..., 3] - (linear @ self.centres[..., None])[..., 0]
        world = self.affine @ maps @ np.linalg.inv(self.affine)
        phase = unit(self.affine[:3, self.phase]) if eddy else None
        if not self.slicewise:
            return Motion.of_affines(world[:, 0], self.shape[2], "affine", phase)
        # Shifts that grow along the cord are a tilt of the cord.
        axes = image_axes(self.affine)
        seen = self.weights.any(axis=1)
        depth = (np.flatnonzero(seen) - np.flatnonzero(seen).mean()) * self.sizes[2]
        tilts = np.einsum(
            "g,gtk,vk->vt", depth / max(depth @ depth, 1.0), self.mixing[seen, :2], parameters
        )
        if eddy:
            tilts[:, self.phase] = 0
        rotations = []
        for linear, (x, y) in zip(world[:, 0, :3, :3], tilts, strict=True):
            tilt = tissue_rotation(np.array([[1, 0, x], [0, 1, y], [-x, -y, 1]]), None)
            rotations.append(axes @ tilt @ axes.T @ tissue_rotation(linear, phase))
        still = Motion.still(len(parameters), self.shape[2])
        return replace(still, matrices=world, rotations=np.array(rotations), method="slicewise")


def _term(*entries: tuple[int, int, float]) -> Array:
    generator = np.zeros((3, 4))
    for row, column, value in entries:
        generator[row, column] = value
    return generator


def _box_points(box: Array, stride: Array) -> Array:
    return np.asarray(np.indices(tuple(box)).reshape(3, -1).T * stride, dtype=float)


def _within_image(points: Array, shape: tuple[int, ...], border: Array) -> Array:
    return np.asarray(((points >= border) & (points <= np.array(shape) - 1 - border)).all(axis=-1))


def slicewise_warp(affine: Array, region: Array, phase: int) -> Warp:
    """In-plane shifts: common, sloping, bending and per slice. The other terms are common."""
    sizes, slices = voxel_sizes(affine), region.shape[2]
    seen = np.flatnonzero(region.any(axis=(0, 1)))
    middles = np.array([np.argwhere(region[..., depth]).mean(axis=0) for depth in seen])
    depths = np.arange(slices)
    centres = np.column_stack([*(np.interp(depths, seen, middle) for middle in middles.T), depths])
    voxels = np.argwhere(region)
    reach = np.abs(voxels - centres[voxels[:, 2]]).max(axis=0) + (_CORD_MARGIN + 1) / sizes
    half = np.ceil(reach).astype(int) * [1, 1, 0]
    stride = np.ones(3)
    points = np.rint(centres)[:, None] + _box_points(2 * half + 1, stride) - half
    distance = np.full(region.shape, 1e6)
    for depth in seen:
        distance[..., depth] = ndimage.distance_transform_edt(
            ~region[..., depth], sampling=sizes[:2]
        )
    nearby = ndimage.map_coordinates(distance, np.moveaxis(points, 2, 0), order=0, mode="nearest")
    weights = np.clip((_CORD_MARGIN + 1 - nearby) / 2, 0, 1) * _within_image(
        points, region.shape, np.zeros(3)
    )

    other = 1 - phase
    generators = [
        _term((0, 3, 1)),
        _term((1, 3, 1)),
        _term((0, 1, -1), (1, 0, 1)),
        _term((phase, phase, 1)),
        _term((phase, other, 1)),
        _term((other, other, 1)),
    ]
    along = np.clip((depths - seen.mean()) / max(np.ptp(seen) / 2, 1), -1.5, 1.5)
    profiles = np.column_stack([np.ones(slices), along, 1.5 * along**2 - 0.5, np.eye(slices)])
    shifts = 2 * profiles.shape[1]
    mixing = np.zeros((slices, 6, shifts + 4))
    mixing[:, 0, 0:shifts:2] = mixing[:, 1, 1:shifts:2] = profiles
    mixing[:, 2:, shifts:] = np.eye(4)
    kinds = np.concatenate([np.arange(6), np.tile([6, 7], slices), 8 + np.arange(4)])
    spreads = np.array([3, 3, 1, 1, 0.4, 0.4, 0.3, 0.3, 0.015, 0.02, 0.02, 0.003])
    blur = np.array([*np.maximum(_CORD_BLUR / sizes[:2], 0.8), 0])
    box = tuple(2 * half + 1)
    return Warp(
        affine,
        region.shape,
        box,
        stride,
        points,
        weights,
        centres,
        np.array(generators),
        mixing,
        kinds,
        spreads,
        blur,
        phase,
    )


def affine_warp(
    affine: Array, region: Array, phase: int, phase_known: bool, shows_depth: bool
) -> Warp:
    """Three shifts, three rotations, and three eddy terms along the phase axis.

    The other three terms of an affine have no physical cause, unless the phase axis is a guess.
    """
    sizes = voxel_sizes(affine)
    padded = ndimage.maximum_filter(region, size=2 * np.ceil(4 / sizes).astype(int) + 1)
    voxels = np.argwhere(padded)
    low = voxels.min(axis=0)
    extent = np.ptp(voxels, axis=0) + 1
    spacing = (np.prod(extent * sizes) / _MOST_POINTS) ** (1 / 3)
    stride = np.maximum(spacing / sizes, 1)
    box = np.maximum((extent / stride).astype(int), 1)
    points = (low + _box_points(box, stride))[None]
    # What lies at the image's edge moves in and out of view.
    border = np.where(np.array(region.shape) >= 12, 2.0, 0.0)
    inside = padded[tuple(np.rint(points[0]).astype(int).T)] & _within_image(
        points, region.shape, border
    )

    a, b = (axis for axis in range(3) if axis != phase)
    generators = [_term((axis, 3, 1)) for axis in range(3)]
    generators += [_term((i, j, -1), (j, i, 1)) for i, j in ((1, 2), (2, 0), (0, 1))]
    generators += [_term((phase, axis, 1)) for axis in range(3)]
    generators += [_term((a, a, 1)), _term((b, b, 1)), _term((a, b, 1), (b, a, 1))]
    spreads = np.array([3.0] * 3 + [0.03] * 3 + [0.02] * 3 + [0.005] * 3)
    count = 9 if phase_known else 12
    # Slices that are few, or all alike, show no movement through them, and a move would lose one.
    in_plane = [not (each[2].any() or each[:, 2].any()) for each in generators[:count]]
    mixing = np.diag(np.logical_or(in_plane, shows_depth).astype(float))
    return Warp(
        affine,
        region.shape,
        tuple(box),
        stride,
        points,
        inside.astype(float),
        voxels.mean(axis=0)[None],
        np.array(generators[:count]),
        mixing[None],
        np.arange(count),
        spreads[:count],
        0.9 * np.maximum(stride * sizes.min() / sizes, 0.5),
        phase,
    )
