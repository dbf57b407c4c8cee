"""The predicted precision of any table under a prior."""

from dataclasses import replace

import numpy as np

from ...core.by_quantity import ByQuantity, json_key
from ...core.design_settings import DesignSettings
from ...core.errors import BadData
from ...core.geometry import Array, frame_of, from_spherical, unit
from ...core.optimise import climb
from ...gradients.scheme import Scheme, condition_number, smallest_separation
from ...gradients.uniform import energy
from ...models.base import Tissues
from ...models.echo import sigma_at
from ...models.prior import Cone, Prior
from ..records import AgainstTilt, TableFigures, Trial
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


class Evaluation:
    """The Cramér-Rao figures of one table under one prior."""

    def __init__(self, scheme: Scheme, prior: Prior, settings: DesignSettings) -> None:
        if scheme.weighted.sum() < 4:
            raise BadData("the table has fewer than 4 weighted volumes, too few for any model")
        if not (settings.known_s0 or scheme.b0_count or len(scheme.shells()) > 1):
            raise BadData(
                "the table has one shell and no b=0 volume, so S0 cannot be estimated; "
                "add one, or use --known-s0"
            )
        settings = settings.for_bound
        self.scheme, self.prior, self.settings = scheme, prior, settings
        self.table = Measurements.of(scheme, sigma_at(scheme.top_b, prior, settings))
        self._eigenvalues = eigenvalue_cases(prior, settings)
        self._on_axis = Objective(tissues_at(prior.axis[None], self._eigenvalues), settings)
        self.power = self._on_axis.power

    def _log_times(self, fibres: Array) -> Array:
        """The log times (fibres, tensors), for each tensor in the prior's ranges."""
        tissues = tissues_at(fibres, self._eigenvalues)
        values = in_chunks(
            lambda o: o.log_times(self.table), tissues, self.settings, len(self.scheme)
        )
        return values.reshape(len(fibres), -1)

    def _worst_at(self, fibres: Array) -> Array:
        return np.asarray(self._log_times(fibres).max(axis=1))

    def _worst_in(self, cone: Cone) -> float:
        """The highest log time in a cone, by a dense grid and then a local search."""
        frame, limit = frame_of(cone.axis), np.radians(cone.angle)

        def confine(points: Array) -> Array:
            x, y, z = (points @ frame.T).T
            tilt = np.minimum(np.arccos(np.clip(z, -1, 1)), limit)
            return from_spherical(tilt, np.arctan2(y, x)) @ frame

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
        """The criterion for each of these fibres."""
        return np.exp(self.power * self._worst_at(unit(fibres)))

    def against_tilt(self) -> AgainstTilt:
        """The criterion at each tilt from the axis, worst and best over azimuth."""
        azimuths = np.linspace(0, 2 * np.pi, 36, endpoint=False)
        fibres = from_spherical(np.radians(TILTS)[:, None], azimuths) @ frame_of(self.prior.axis)
        values = self.at(fibres.reshape(-1, 3)).reshape(len(TILTS), -1)
        return AgainstTilt(
            tilt=tuple(TILTS), worst=tuple(values.max(axis=1)), best=tuple(values.min(axis=1))
        )

    def _typical(self) -> Objective:
        settings = replace(self.settings, aggregate="mean")
        return Objective(tissue_cases(self.prior, settings), settings)

    def deviations(self) -> ByQuantity[float]:
        """Each quantity's deviation in one pass, as the root mean square over the prior."""
        return root_mean_squares(self._typical().deviations(self.table))

    def effective_snr(self) -> float:
        return self._typical().effective_snr(self.table)

    def figures(self) -> TableFigures:
        directions = self.scheme.directions[self.scheme.weighted]
        return TableFigures(
            description=self.scheme.describe(),
            volumes=len(self.scheme),
            sigma=float(self.table.sigma),
            value=self.value(),
            on_axis=float(self.at(self.prior.axis[None])[0]),
            sd=self.deviations(),
            sd_on_axis=root_mean_squares(self._on_axis.deviations(self.table)),
            effective_snr=self.effective_snr(),
            energy=energy(directions),
            smallest_separation=smallest_separation(directions),
            condition_number=condition_number(directions),
            against_tilt=self.against_tilt(),
        )


def root_mean_squares(values: dict[str, Array]) -> ByQuantity[float]:
    return ByQuantity({name: float(np.sqrt(np.mean(each**2))) for name, each in values.items()})


def trial_of(ratios: Array) -> Trial:
    """The dissertation's indices: the percentage of ratios below 1 (P_S), and their mean (μ_r1)."""
    wins = ratios[ratios < 1]
    return Trial(
        success_rate=100 * len(wins) / len(ratios),
        mean_success_ratio=float(wins.mean()) if len(wins) else None,
        geometric_mean_ratio=float(np.exp(np.log(ratios).mean())),
    )


def compare_in_trials(
    table: Evaluation, reference: Evaluation, trials: int = 2000
) -> dict[str, Trial]:
    """The dissertation's indices (6.4.1), with diffusivities and noise varying by 5 %.

    ``Criterion`` compares the design criterion; the other keys compare variances.
    """
    settings = table.settings
    rng = np.random.default_rng(settings.seed)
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
    ratios |= {json_key(name): (ours[name] / theirs[name]) ** 2 for name in ours}
    return {name: trial_of(ratio) for name, ratio in ratios.items()}
