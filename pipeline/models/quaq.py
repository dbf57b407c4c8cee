"""QUAQ: free diffusion along impermeable cylinders, restricted across them.

Narrow pulses are assumed (Majumdar 2011, 4.4.3). A tissue's radial diffusivity stands for the
radius that shows that diffusivity at low b. Lengths are in mm and times in s.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ..core.errors import require
from ..core.geometry import Array
from .base import Model, Response, eigenvalue_targets, identity_per_case

_ORDERS, _ROOTS, _DEGREE = 24, 16, 14
_STEP = 1e-4
MAX_RADIAL_FRACTION = 0.85  # wider cylinders need more terms of the series


@cache
def _bessel_roots() -> Array:
    from scipy.special import jnp_zeros

    return np.array([jnp_zeros(order, _ROOTS) for order in range(_ORDERS)])


def cylinder_attenuation(phase: Array, reduced_time: float) -> Array:
    """E⊥ at 2πqa = ``phase`` and DΔ/a² = ``reduced_time``."""
    from scipy.special import j1, jvp

    roots = _bessel_roots()
    orders = np.arange(_ORDERS)[:, None]
    x = np.maximum(phase, 1e-9)[:, None, None]
    strength = np.where(orders == 0, 4.0, 8 * roots**2 / (roots**2 - orders**2))
    modes = strength * np.exp(-(roots**2) * reduced_time) * (x * jvp(orders, x)) ** 2
    still = (2 * j1(x) / x)[:, 0, 0] ** 2
    return np.asarray(still + (modes / (x * x - roots**2) ** 2).sum(axis=(1, 2)))


def apparent_radial(diffusivity: float, radius: float, time: float) -> float:
    """Mean squared displacement across the cylinder, over twice the time."""
    squares = _bessel_roots()[1] ** 2
    reached = -np.expm1(-squares * diffusivity * time / radius**2)
    return float(radius**2 / (4 * time) * (8 * reached / (squares * (squares - 1))).sum())


@lru_cache(maxsize=4096)
def radius_for(diffusivity: float, radial: float, time: float) -> float:
    from scipy.optimize import brentq

    require(
        0 < radial <= MAX_RADIAL_FRACTION * diffusivity,
        f"the quaq model needs a radial diffusivity above 0 and below {MAX_RADIAL_FRACTION} "
        "of the axial one; use --model adti",
    )
    length = np.sqrt(diffusivity * time)
    low, high = np.sqrt(radial * time), 8 * length
    return float(
        brentq(lambda a: apparent_radial(diffusivity, a, time) - radial, low, high, xtol=1e-15)
    )


@lru_cache(maxsize=4096)
def _profiles(diffusivity: float, radial: float, time: float, b_value: float) -> Array:
    """Chebyshev series in 2cos² - 1 of log E and its derivatives by D, radius and cos².

    Columns 4 to 6 are the derivatives of columns 1 to 3 by cos².
    """
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    squared = (nodes + 1) / 2
    radius = radius_for(diffusivity, radial, time)

    def log_signal(d: float, a: float) -> Array:
        across = cylinder_attenuation(a * np.sqrt(b_value / time * (1 - squared)), d * time / a**2)
        return np.log(np.maximum(across, 1e-6)) - b_value * d * squared

    up, down = 1 + _STEP, 1 - _STEP
    by_d = log_signal(diffusivity * up, radius) - log_signal(diffusivity * down, radius)
    by_a = log_signal(diffusivity, radius * up) - log_signal(diffusivity, radius * down)
    samples = [
        log_signal(diffusivity, radius),
        by_d / (2 * _STEP * diffusivity),
        by_a / (2 * _STEP * radius),
    ]
    series = chebyshev.chebfit(nodes, np.column_stack(samples), _DEGREE)

    def slope(columns: Array) -> Array:
        return np.pad(chebyshev.chebder(columns, scl=2), ((0, 1), (0, 0)))

    series = np.hstack([series, slope(series[:, :1])])
    return np.hstack([series, slope(series[:, 1:])])


class RestrictedCylinder(Model):
    """Parameters: diffusivity, radius, and small rotations of the fibre towards each tangent."""

    def _kinds(self) -> tuple[Array, Array]:
        pairs = np.column_stack([self.tissues.axial, self.tissues.radial])
        kinds, kind_of = np.unique(pairs, axis=0, return_inverse=True)
        return kinds, kind_of.ravel()

    def respond(self, bvals: Array, directions: Array) -> Response:
        frames, time = self.tissues.frames, self.diffusion_time * 1e-3
        local = directions @ frames.mT
        across, cosine = local[..., :2], local[..., 2:]
        kinds, kind_of = self._kinds()
        values = np.zeros((*local.shape[:2], 7))
        for b_value in np.unique(bvals[bvals > 0]):
            series = np.array([_profiles(d, r, time, b_value) for d, r in kinds])[kind_of]
            shell = bvals == b_value
            values[:, shell] = (
                chebyshev.chebvander(2 * cosine[:, shell, 0] ** 2 - 1, _DEGREE) @ series
            )
        slope, curvature = values[..., 3:4], values[..., 6:]
        jacobian = np.concatenate([values[..., 1:3], 2 * slope * cosine * across], axis=2)

        def pull_back(by_log_signal: Array, by_jacobian: Array) -> Array:
            by_angles = by_jacobian[..., 2:]
            turning = (by_angles * across).sum(axis=2, keepdims=True)
            by_squared = (
                by_log_signal[..., None] * slope
                + (by_jacobian[..., :2] * values[..., 4:6]).sum(axis=2, keepdims=True)
                + 2 * cosine * curvature * turning
            )
            by_local = [2 * slope * cosine * by_angles, 2 * (cosine * by_squared + slope * turning)]
            return np.asarray((np.concatenate(by_local, axis=2) @ frames).sum(axis=0))

        return Response(values[..., 0], jacobian, pull_back)

    def derivatives(self) -> dict[str, Array]:
        time = self.diffusion_time * 1e-3
        kinds, kind_of = self._kinds()
        slopes = np.zeros((len(kinds), 4, 3))
        scales = np.ones((len(kinds), 4))
        for kind, (d, radial) in enumerate(kinds):
            a = radius_for(d, radial, time)
            slopes[kind, 0, 2] = 1
            slopes[kind, 0, :2] = (apparent_radial(d * (1 + 1e-7), a, time) - radial) / (d * 1e-7)
            # The apparent diffusivity scales as D does when a² scales with D.
            slopes[kind, 1, :2] = 2 * (radial - d * slopes[kind, 0, 0]) / a
            scales[kind, :2] = 1 / d, 1 / a
        identity = identity_per_case(len(kind_of), 4)
        eigenvalues = kinds[kind_of][:, [1, 1, 0]]
        return {
            **eigenvalue_targets(eigenvalues, slopes[kind_of]),
            "all": identity,
            "diffusivities": identity[:, :, :2],
            "orientation": identity[:, :, 2:],
            "error": identity * scales[kind_of][:, None],
        }
