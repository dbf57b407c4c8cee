"""Slices that are cropped around a structure, and laid side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from ...pipeline.core.geometry import Array, closest_world_axes
from ...pipeline.scans.scan import Scan

MARGIN = 7.0  # mm around the structure
_ENDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


class Crops:
    """One window for each slice, all of one ``size`` in voxels, and centred on the structure.

    ``present`` are the slices that hold the structure. Other slices follow their neighbours.
    """

    def __init__(self, scan: Scan, structure: Array, margin: float = MARGIN) -> None:
        self.present = np.flatnonzero(structure.any(axis=(0, 1)))
        voxels = [np.argwhere(structure[..., depth]) for depth in self.present]
        low = np.array([each.min(axis=0) for each in voxels])
        high = np.array([each.max(axis=0) for each in voxels])
        around = np.ceil(margin / scan.sizes[:2]).astype(int)
        self.size = np.minimum((high - low).max(axis=0) + 1 + 2 * around, scan.shape[:2])
        self.millimetres = self.size * scan.sizes[:2]
        depths = np.arange(scan.shape[2])
        starts = [np.interp(depths, self.present, x) for x in (low + high + 1 - self.size).T // 2]
        self._starts = np.clip(np.transpose(starts).astype(int), 0, scan.shape[:2] - self.size)

    def crop(self, volume: Array, depth: int) -> Array:
        (x, y), (width, height) = self._starts[depth], self.size
        return volume[x : x + width, y : y + height, depth]

    def mosaic(self, volume: Array, depths: Sequence[int], columns: int) -> Array:
        """The crops in reading order, as one image whose second axis runs upward."""
        tiles = [self.crop(volume, depth) for depth in depths]
        tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % columns)
        rows = [np.concatenate(tiles[k : k + columns]) for k in range(0, len(tiles), columns)]
        return np.concatenate(rows[::-1], axis=1)


def axis_label(scan: Scan, axis: int) -> str:
    return " → ".join(_ENDS[closest_world_axes(scan.affine)[axis]]).capitalize()


def draw_outline(panel: Any, mask: Array, sizes: Array, colour: str) -> None:
    """Outline a mask along its voxels' own edges."""
    padded, edges = np.pad(mask, 1), []
    for axis, step in enumerate(([0, 1], [1, 0])):
        corners = np.argwhere(np.diff(padded, axis=axis)) - step
        edges.append(np.stack([corners, corners + step], axis=1) * sizes)
    panel.add_collection(LineCollection(list(np.concatenate(edges)), colors=colour, linewidths=0.9))
