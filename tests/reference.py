"""Cramér-Rao bounds by quadrature and finite differences. Nothing here comes from dwiplan."""

from functools import cache

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

COLUMNS = {"all": [0, 1, 2, 3], "diffusivities": [0, 1], "orientation": [2, 3]}


@cache
def rician_weights():
    levels = np.geomspace(0.01, 60, 150)
    x = np.linspace(1e-6, 70, 20001)[:, None]
    score = x * special.i1e(levels * x) / special.i0e(levels * x) - levels
    return CubicSpline(
        np.log(levels), np.trapezoid(score**2 * stats.rice.pdf(x, levels), x, axis=0)
    )


def anisotropy(axial, radial):
    return (axial - radial) / np.sqrt(axial**2 + 2 * radial**2)


def tangents(fibres):
    first = np.cross(fibres, [0.53, -0.31, 0.17])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return first, np.cross(fibres, first)


def dense_cone(axis, cone):
    """Every degree of tilt, and every four of azimuth."""
    axis = np.asarray(axis) / np.linalg.norm(axis)
    tilt, turn = np.radians(
        np.meshgrid(np.linspace(0, cone, int(cone) + 1), np.arange(0, 360, 4))
    ).reshape(2, -1, 1)
    first, second = tangents(axis)
    return np.cos(tilt) * axis + np.sin(tilt) * (np.cos(turn) * first + np.sin(turn) * second)


def hypervolumes(rows, fibres, axial, radial, sigma=0.1, target="all", known_s0=True):
    """For a table of rows x y z b, at each fibre."""
    first, second = tangents(fibres)

    def signal(along, across, turn, tilt, s0):
        turned = fibres + turn * first + tilt * second
        cosine = turned / np.linalg.norm(turned, axis=1, keepdims=True) @ rows[:, :3].T
        return s0 * np.exp(-rows[:, 3] * (across + (along - across) * cosine**2))

    point, steps = np.array([axial, radial, 0, 0, 1]), np.diag([1e-8, 1e-8, 1e-5, 1e-5, 1e-5])
    slopes = [
        (signal(*point + s) - signal(*point - s)) / (2 * s.max()) for s in steps[: 5 - known_s0]
    ]
    weights = rician_weights()(np.log(np.clip(signal(*point) / sigma, 0.01, 60))) / sigma**2
    covariance = np.linalg.inv(np.einsum("pfv,qfv,fv->fpq", slopes, slopes, weights))
    if target == "fa":
        slope = (
            np.array(
                [
                    anisotropy(axial + a, radial + r) - anisotropy(axial - a, radial - r)
                    for a, r in steps[:2, :2]
                ]
            )
            / 2e-8
        )
        return np.sqrt(slope @ covariance[:, :2, :2] @ slope)
    return np.sqrt(np.linalg.det(covariance[:, COLUMNS[target]][:, :, COLUMNS[target]]))


def worst(rows, axis, cone, *tissue, **options):
    return hypervolumes(rows, dense_cone(axis, cone), *tissue, **options).max()
