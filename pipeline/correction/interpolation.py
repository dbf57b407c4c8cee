"""Compiled interpolation: linear for searching, and a long sinc for the one real resampling."""

import math

import numpy as np

from ..core.compiled import inlined, kernel
from ..core.geometry import Array, transform_points

RADIUS = 12
_PHASES = 256


def _sinc_table() -> Array:
    """Tapered lightly, so that at least 95 % of the noise variance survives any shift.

    A shorter kernel would smooth a moving run more than a still one, and call that precision.
    """
    distance = np.arange(1 - RADIUS, RADIUS + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    taps = np.sinc(distance) * (1 - (distance / RADIUS) ** 2)
    taps[np.abs(taps) < 1e-12] = 0
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


SINC = _sinc_table()


@inlined
def _cell(position: float, size: int) -> tuple[int, int, float]:
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return low, min(low + 1, size - 1), position - low


@kernel
def _sample(volume: Array, points: Array, values: Array) -> None:
    for n in range(len(points)):
        i, i1, u = _cell(points[n, 0], volume.shape[0])
        j, j1, v = _cell(points[n, 1], volume.shape[1])
        k, k1, w = _cell(points[n, 2], volume.shape[2])
        near = (1 - v) * ((1 - w) * volume[i, j, k] + w * volume[i, j, k1]) + v * (
            (1 - w) * volume[i, j1, k] + w * volume[i, j1, k1]
        )
        far = (1 - v) * ((1 - w) * volume[i1, j, k] + w * volume[i1, j, k1]) + v * (
            (1 - w) * volume[i1, j1, k] + w * volume[i1, j1, k1]
        )
        values[n] = (1 - u) * near + u * far


def sample_linear(volume: Array, points: Array) -> Array:
    """Values at voxel coordinates (..., 3); beyond the edge, the edge's."""
    values = np.empty(points.shape[:-1])
    flat = np.ascontiguousarray(points, dtype=float).reshape(-1, 3)
    _sample(np.ascontiguousarray(volume, dtype=np.float32), flat, values.reshape(-1))
    return values


@kernel
def _pass(
    lines: Array, start: float, by_a: float, by_b: float, by_n: float, table: Array, out: Array
) -> None:
    """out[a, b, n] = line [a, b] at start + a by_a + b by_b + n by_n, mirrored at its ends."""
    size = lines.shape[2]
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            for n in range(out.shape[2]):
                position = min(max(start + a * by_a + b * by_b + n * by_n, -0.5), size - 0.5)
                low = math.floor(position)
                phase = int((position - low) * _PHASES + 0.5)
                first, total = low + 1 - RADIUS, 0.0
                if phase == 0 or phase == _PHASES:
                    total = lines[a, b, low + phase // _PHASES]
                elif first >= 0 and first + 2 * RADIUS <= size:
                    for tap in range(2 * RADIUS):
                        total += table[phase, tap] * lines[a, b, first + tap]
                else:
                    for tap in range(2 * RADIUS):
                        index = (first + tap) % (2 * size)
                        total += table[phase, tap] * lines[a, b, min(index, 2 * size - 1 - index)]
                out[a, b, n] = total


def sample_plane(volume: Array, plane: Array, shape: tuple[int, ...]) -> Array:
    """Sinc-interpolate at ``plane @ (i, j, 1)`` for each pixel, in three one-dimensional passes.

    ``volume`` is C-ordered float32 whose first two axes run roughly along i and j.
    """
    (xi, xj, x0), (yi, yj, y0) = plane[:2]
    # The plane's depth and its y, as functions of the source's own coordinates.
    z_by_x, z_by_y, z0 = plane[2] @ np.linalg.inv(np.vstack([plane[:2], [0, 0, 1]]))
    sheet = np.empty((*volume.shape[:2], 1), dtype=np.float32)
    _pass(volume, z0, z_by_x, z_by_y, 0.0, SINC, sheet)
    columns = np.empty((1, volume.shape[0], shape[1]), dtype=np.float32)
    lean = yi / xi
    _pass(
        sheet.reshape(1, *volume.shape[:2]),
        y0 - lean * x0,
        0.0,
        lean,
        yj - lean * xj,
        SINC,
        columns,
    )
    rows = np.empty((1, shape[1], shape[0]), dtype=np.float32)
    _pass(np.ascontiguousarray(columns.mT), x0, 0.0, xj, xi, SINC, rows)
    return np.asarray(rows[0].T)


def pull(image: Array, maps: Array, shape: tuple[int, ...]) -> Array:
    """Linear resampling by one voxel map per slice. For targets and masks, never for data."""
    pixels = np.moveaxis(np.indices((*shape[:2], 1)), 0, -1)[:, :, 0]
    image = np.ascontiguousarray(np.nan_to_num(image), dtype=np.float32)
    planes = (
        transform_points(matrix, pixels + np.array([0, 0, depth]))
        for depth, matrix in enumerate(maps)
    )
    return np.stack([sample_linear(image, plane) for plane in planes], axis=2)
