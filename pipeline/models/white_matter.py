"""White matter by the standard model (Novikov et al. 2019), and what disease changes in it.

    E = (1 - w) ⟨f exp(-b Da c²) + (1 - f) exp(-b (D⊥ + (D∥ - D⊥) c²))⟩ + w exp(-b D_free)

Here c is the cosine between the gradient and an axon, and the mean is over a Watson distribution of
axons about the fibre. The changes are the customary proxies of disease (Fieremans et al. 2012;
Jelescu et al. 2016), not diagnoses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import legendre

from ..core.geometry import Array
from ..core.quantities import AXON_LOSS, AXONAL_INJURY, DEMYELINATION, OEDEMA, WHITE_MATTER_CHANGES
from ..gradients.scheme import Scheme, TableGradient
from .signals import UNCHANGED, Signals, Step

FREE_DIFFUSIVITY = 3e-3
USUAL_AXONAL_FRACTION, PLAUSIBLE_AXONAL_FRACTIONS = 0.55, (0.35, 0.7)
STEPS: dict[str, dict[str, float]] = {
    "": {},
    AXON_LOSS: {"axon_share": 0.1},
    DEMYELINATION: {"across": 0.2e-3},
    AXONAL_INJURY: {"in_axons": 0.3e-3, "along": 0.2e-3},
    OEDEMA: {"free_water": 0.04},
}
# For each b, log E is a polynomial in the squared cosine to the fibre, through these points.
_NODES = (1 - np.cos(np.pi * (np.arange(7) + 0.5) / 7)) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_HIGHEST_ORDER = 30  # of the Legendre series


@cache
def _quadrature(points: int) -> tuple[Array, Array]:
    """Cosines from 0 to 1, and the even Legendre polynomials there times Gauss's weights."""
    cosines, weights = (part[points:] for part in legendre.leggauss(2 * points))
    return cosines, weights[:, None] * legendre.legvander(cosines, _HIGHEST_ORDER)[:, ::2]


@lru_cache(maxsize=64)
def _dispersion_matrix(concentration: float) -> Array:
    """Takes one axon's signal at the quadrature's cosines to the bundle's at ``_NODES``.

    A convolution on the sphere multiplies the Legendre coefficients (the Funk-Hecke theorem).
    """
    cosines, polynomials = _quadrature(96)
    moments = np.exp(concentration * (cosines**2 - 1)) @ polynomials
    factors = (2 * np.arange(0, _HIGHEST_ORDER + 1, 2) + 1) * moments / moments[0]
    at_nodes = legendre.legvander(np.sqrt(_NODES), _HIGHEST_ORDER)[:, ::2]
    return np.asarray(_quadrature(18)[1] * factors @ at_nodes.T)


@dataclass(frozen=True)
class WhiteMatter:
    """Axons, the hindered water around them, and free water. Diffusivities are in mm²/s.

    The defaults resemble the white matter of a healthy cord.
    """

    axon_share: float = USUAL_AXONAL_FRACTION  # f
    in_axons: float = 2.3e-3  # Da
    along: float = 1.7e-3  # D∥
    across: float = 0.6e-3  # D⊥
    concentration: float = 20.0  # Watson's κ
    free_water: float = 0.05  # w
    changes: ClassVar[tuple[str, ...]] = WHITE_MATTER_CHANGES

    def _parameters(self, step: Step) -> list[float]:
        """f, Da, D∥, D⊥ and w after a step. Slow tissue, as after fixation, takes smaller steps."""
        slowness = min(self.in_axons / WhiteMatter.in_axons, 1)
        scales = {
            "axon_share": 1,
            "in_axons": slowness,
            "along": slowness,
            "across": slowness,
            "free_water": 1,
        }
        sizes = STEPS[step.name]
        return [
            getattr(self, k) + step.sign * scale * sizes.get(k, 0) for k, scale in scales.items()
        ]

    def polynomials(self, bvals: Array, steps: Sequence[Step]) -> tuple[Array, Array]:
        """The coefficients (volumes, steps, powers) of log E, and their derivatives by log b."""
        share, in_axons, along, across, water = np.array([*map(self._parameters, steps)]).T[
            ..., None
        ]
        squares, b = _quadrature(18)[0] ** 2, bvals[:, None, None]
        inner, outer = -b * (in_axons * squares), -b * (across + (along - across) * squares)
        inside = (1 - water) * share * np.exp(inner)
        outside = (1 - water) * (1 - share) * np.exp(outer)
        free = water * np.exp(-b * FREE_DIFFUSIVITY)
        dispersion = _dispersion_matrix(self.concentration)
        signal = np.maximum((inside + outside) @ dispersion + free, 1e-6)
        slope = (inside * inner + outside * outer) @ dispersion - b * FREE_DIFFUSIVITY * free
        return np.log(signal) @ _TO_COEFFICIENTS, slope / signal @ _TO_COEFFICIENTS

    def signals(
        self, scheme: Scheme, frames: Array, steps: Sequence[Step] = (UNCHANGED,)
    ) -> Signals:
        coefficients, by_log_b = _by_volume(self, scheme.bvals.tobytes(), tuple(steps))
        fibres = frames[:, 2].astype(np.float32)
        cosines = scheme.directions.astype(np.float32) @ fibres.T
        powers = np.empty((len(_NODES), *cosines.shape), dtype=np.float32)
        powers[0], powers[1] = 1, cosines * cosines
        for power in range(2, len(_NODES)):
            np.multiply(powers[power - 1], powers[1], out=powers[power])
        powers = powers.swapaxes(0, 1)

        def pull_back(by_logs: Array) -> TableGradient:
            derivative = coefficients[..., 1:] * np.arange(1, len(_NODES), dtype=np.float32)
            by_squares = (by_logs * (derivative @ powers[:, :-1])).sum(axis=1)
            return TableGradient(
                by_directions=2 * (by_squares * cosines) @ fibres,
                by_log_b=(by_log_b * (by_logs @ powers.mT)).sum(axis=(1, 2)),
            )

        return Signals(np.exp(coefficients @ powers), pull_back)


@lru_cache(maxsize=128)
def _by_volume(tissue: WhiteMatter, bvals: bytes, steps: tuple[Step, ...]) -> list[Array]:
    """``tissue.polynomials``, worked out once for each shell and kept for the next batch."""
    shells, shell_of = np.unique(np.frombuffer(bvals), return_inverse=True)
    return [part.astype(np.float32)[shell_of] for part in tissue.polynomials(shells, steps)]
