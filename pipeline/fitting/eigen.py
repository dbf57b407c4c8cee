"""Eigenvalues and the principal axis of 3 x 3 tensors, in closed form."""

import math

from ..core.compiled import kernel
from ..core.geometry import Array


@kernel
def decompose(parameters: Array, eigenvalues: Array, axes: Array) -> None:
    """Rows of ``parameters`` are log S0, Dxx, Dyy, Dzz, Dxy, Dxz, Dyz. Eigenvalues descend."""
    for voxel in range(len(parameters)):
        row = parameters[voxel]
        mean = (row[1] + row[2] + row[3]) / 3
        xx, yy, zz, xy, xz, yz = row[1] - mean, row[2] - mean, row[3] - mean, row[4], row[5], row[6]
        spread = math.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        cosine = math.cos(
            math.acos(min(max(determinant / (2 * spread**3 + 1e-300), -1.0), 1.0)) / 3
        )
        top = 2 * spread * cosine
        gap = spread * math.sqrt(3 * max(1 - cosine * cosine, 0.0))
        eigenvalues[voxel, 0] = mean + top
        eigenvalues[voxel, 1] = mean - top / 2 + gap
        eigenvalues[voxel, 2] = mean - top / 2 - gap
        # Every column of the adjugate of D - λ₁I lies along the axis; take the longest.
        xx, yy, zz = xx - top, yy - top, zz - top
        first, second, third = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        if first >= second and first >= third:
            x, y, z = first, xz * yz - xy * zz, xy * yz - xz * yy
        elif second >= third:
            x, y, z = xz * yz - xy * zz, second, xy * xz - yz * xx
        else:
            x, y, z = xy * yz - xz * yy, xy * xz - yz * xx, third
        length = math.sqrt(x * x + y * y + z * z)
        if length == 0:  # isotropic: any axis will do
            x, y, z, length = 0.0, 0.0, 1.0, 1.0
        axes[voxel, 0], axes[voxel, 1], axes[voxel, 2] = x / length, y / length, z / length
