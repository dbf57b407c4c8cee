"""The predicted precision of any table under a prior."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import BadData
from ..core.geometry import Array, frame_of, from_spherical, unit
from ..core.optimise import climb
from ..core.settings import DesignSettings
from ..gradients.scheme import Scheme, condition_number, smallest_separation
from ..gradients.uniform import energy
from ..models.base import Tissues
from ..models.prior import Cone, Prior
from ..models.timing import sigma_at
from .cases import (
    MEAN_REFINEMENT,
    WORST_REFINEMENT,
    eigenvalue_cases,
    fibre_cases,
    tissue_cases,
    tissues_at,
    working_spacing,
)
from .objective import Measurements, Objective, in_chunks

TILTS = np.arange(0.0, 90.1, 2.5)
TRIAL_SPREAD = 0.05
_LINEAR_ANGLE, _LINEAR_AXIAL = 6.0, 0.15  # degrees, and relative


class Evaluation:
    """One table under one prior."""

    def __init__(self, scheme: Scheme, prior: Prior, settings: DesignSettings) -> None:
        if scheme.weighted.sum() < 4:
            raise BadData("the table has fewer than 4 weighted volumes, too few for any model")
        if not (settings.known_s0 or scheme.b0_count or len(scheme.shells()) > 1):
            raise BadData(
                "the table has one shell and no b=0 volume, so S0 cannot be estimated; "
                "add one, or use --known-s0"
            )
        self.scheme, self.prior, self.settings = scheme, prior, settings
        self.table = Measurements.of(scheme, sigma_at(max(scheme.shell_values()), prior, settings))
        self._eigenvalues = eigenvalue_cases(prior, settings)
        self._on_axis = Objective(tissues_at(prior.axis[None], self._eigenvalues), settings)
        self.power = self._on_axis.power

    def _log_times(self, fibres: Array) -> Array:
        """Per fibre, with the tensors in the prior's ranges."""
        tissues = tissues_at(fibres, self._eigenvalues)
        values = in_chunks(
            lambda o: o.log_times(self.table), tissues, self.settings, len(self.scheme)
        )
        return values.reshape(len(fibres), -1)

    def _worst_at(self, fibres: Array) -> Array:
        return np.asarray(self._log_times(fibres).max(axis=1))

    def _worst_in(self, cone: Cone) -> float:
        """A dense grid, then a local search from its highest points."""
        frame, limit = frame_of(cone.axis), np.radians(cone.angle)

        def confine(points: Array) -> Array:
            x, y, z = (points @ frame.T).T
            tilt = np.minimum(np.arccos(np.clip(z, -1, 1)), limit)
            return np.asarray(from_spherical(tilt, np.arctan2(y, x)) @ frame)

        fibres = fibre_cases(replace(self.prior, cones=(cone,)), self.settings, WORST_REFINEMENT)
        starts = fibres[np.argsort(-self._worst_at(fibres))[:8]]
        step = working_spacing(cone) / WORST_REFINEMENT
        return float(climb(self._worst_at, starts, step, confine)[1].max())

    def log_time(self) -> float:
        """The design criterion over the whole prior: its worst case, or its mean."""
        if self.settings.worst_case and self.settings.prior_shape == "cone":
            return max(map(self._worst_in, self.prior.cones))
        fibres = fibre_cases(self.prior, self.settings, MEAN_REFINEMENT)
        return self._on_axis.combine(self._log_times(fibres).ravel())

    def value(self) -> float:
        return float(np.exp(self.power * self.log_time()))

    def at(self, fibres: Array) -> Array:
        return np.asarray(np.exp(self.power * self._worst_at(unit(fibres))))

    def against_tilt(self) -> dict[str, Array]:
        """The criterion at each tilt from the axis, worst and best over azimuth."""
        azimuths = np.linspace(0, 2 * np.pi, 36, endpoint=False)
        fibres = from_spherical(np.radians(TILTS)[:, None], azimuths) @ frame_of(self.prior.axis)
        values = self.at(fibres.reshape(-1, 3)).reshape(len(TILTS), -1)
        return {"Tilt": TILTS, "Worst": values.max(axis=1), "Best": values.min(axis=1)}

    def _typical(self) -> Objective:
        settings = replace(self.settings, aggregate="mean")
        return Objective(tissue_cases(self.prior, settings), settings)

    def deviations(self) -> dict[str, float]:
        """Root mean square over the prior, for one pass through the table."""
        return root_mean_squares(self._typical().deviations(self.table))

    def effective_snr(self) -> float:
        return self._typical().effective_snr(self.table)

    def too_noisy_for_the_bound(self) -> bool:
        """The bound is reached only while errors are small enough for the model to be linear."""
        spread = root_mean_squares(self._on_axis.deviations(self.table))
        axial = spread["AxialDiffusivity"] / self.prior.axial
        return spread["Angle"] > _LINEAR_ANGLE or axial > _LINEAR_AXIAL

    def record(self) -> dict[str, Any]:
        directions = self.scheme.directions[self.scheme.weighted]
        return {
            "Description": self.scheme.describe(),
            "Volumes": len(self.scheme),
            "Sigma": self.table.sigma,
            "Value": self.value(),
            "OnAxis": float(self.at(self.prior.axis[None])[0]),
            "SD": self.deviations(),
            "SDOnAxis": root_mean_squares(self._on_axis.deviations(self.table)),
            "EffectiveSNR": self.effective_snr(),
            "Energy": energy(directions),
            "SmallestSeparation": smallest_separation(directions),
            "ConditionNumber": condition_number(directions),
            "AgainstTilt": self.against_tilt(),
        }


def root_mean_squares(values: dict[str, Array]) -> dict[str, float]:
    return {name: float(np.sqrt(np.mean(value**2))) for name, value in values.items()}


def success_indices(ratios: Array) -> dict[str, float]:
    """P_S, the percentage of ratios below 1, and μ_r1, their mean."""
    wins = ratios[ratios < 1]
    return {
        "SuccessRate": 100 * len(wins) / len(ratios),
        "MeanSuccessRatio": float(wins.mean()) if len(wins) else np.nan,
    }


def compare_in_trials(
    table: Evaluation, reference: Evaluation, trials: int = 2000
) -> dict[str, dict[str, float]]:
    """The dissertation's indices (6.4.1), with diffusivities and noise varying by 5 %.

    ``Criterion`` compares the design criterion; the other keys compare variances.
    """
    settings, rng = table.settings, np.random.default_rng(table.settings.seed)
    pool = tissue_cases(table.prior, replace(settings, aggregate="mean"), 3.0)
    drawn = pool[rng.integers(len(pool), size=trials)]
    # A few levels of each diffusivity suffice, and keep the restricted model's tables few.
    levels = 1 + TRIAL_SPREAD * np.linspace(-1, 1, 7)
    radial, axial, noise = rng.choice(levels, (3, trials))
    eigenvalues = drawn.eigenvalues * np.column_stack([radial, radial, axial])
    objective = Objective(Tissues(drawn.frames, eigenvalues), settings)
    first, second = (
        e.table._replace(sigma=e.table.sigma * noise[:, None]) for e in (table, reference)
    )
    gap = objective.log_times(first) - objective.log_times(second)
    ours, theirs = objective.deviations(first), objective.deviations(second)
    ratios = {"Criterion": np.exp(objective.power * gap)}
    ratios |= {name: (ours[name] / theirs[name]) ** 2 for name in ours}
    return {
        name: {**success_indices(ratio), "GeometricMeanRatio": float(np.exp(np.log(ratio).mean()))}
        for name, ratio in ratios.items()
    }
