"""Fisher information of a table for a set of tissues, the criterion, and its exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.design_settings import B0_THRESHOLD, DesignSettings
from ...core.geometry import Array
from ...core.quantities import TENSOR_NAMES
from ...gradients.scheme import Scheme
from ...models import MODELS
from ...models.base import Response, Tissues
from ...models.noise import NOISE_MODELS
from .criteria import CRITERIA


class Measurements(NamedTuple):
    """A table whose rows may count fractionally, at a noise level relative to S0."""

    bvals: Array
    directions: Array
    counts: Array
    sigma: float | Array

    @classmethod
    def of(cls, scheme: Scheme, sigma: float | Array) -> "Measurements":
        return cls(scheme.bvals, scheme.directions, np.ones(len(scheme)), sigma)


def moment(rows: Array, weights: Array) -> Array:
    """The sum of w x xᵀ over the volumes, for each case."""
    return np.asarray((rows * weights[..., None]).mT @ rows)


def invert(information: Array) -> Array:
    """Invert information matrices. A tiny ridge makes a singular table very bad, not an error."""
    size = information.shape[-1]
    return np.linalg.inv(information * (1 + 1e-11 * np.eye(size)) + 1e-30 * np.eye(size))


def soften(log_times: Array, sharpness: float) -> tuple[float, Array]:
    """A smooth maximum (log mean exp), and its gradient. It nears the maximum as it sharpens."""
    worst = log_times.max()
    shares = np.exp(sharpness * (log_times - worst))
    return float(worst + np.log(shares.mean()) / sharpness), shares / shares.sum()


class Objective:
    """The criterion of any table, for a fixed set of tissues.

    Unless S0 is known, log S0 is the last parameter, and a nuisance.
    """

    def __init__(self, tissues: Tissues, settings: DesignSettings) -> None:
        self.settings = settings
        self.model = MODELS[settings.model_name](tissues, settings.diffusion_time)
        self.criterion = CRITERIA[settings.criterion]
        log_linear = self.criterion.estimator != "bound"
        self._noise = NOISE_MODELS["gaussian" if log_linear else settings.noise]
        nuisance = ((0, 0), (0, 0 if settings.known_s0 else 1), (0, 0))
        self.targets = {k: np.pad(v, nuisance) for k, v in self.model.derivatives().items()}
        whole = self.criterion.sums_variances and settings.target in ("all", "tensor")
        self.target = self.targets["error" if whole else settings.target]
        self.power = self.criterion.power(self.target.shape[2])

    def rows(self, table: Measurements) -> tuple[Response, Array, Array, Array]:
        """The model's response, and for each case and volume: the Jacobian's row, its information
        weight, and that weight's slope by the log signal.
        """
        response = self.model.respond(table.bvals, table.directions)
        rows = response.jacobian
        if not self.settings.known_s0:
            rows = np.concatenate([rows, np.ones((*rows.shape[:2], 1))], axis=2)
        log_snr = np.maximum(response.log_signal - np.log(table.sigma), -30)
        return response, rows, *self._noise(log_snr)

    def _covariance(self, rows: Array, weights: Array, counts: Array) -> tuple[Array, Array]:
        """The parameters' covariance, and the inverse of the estimator's normal matrix."""
        if self.criterion.estimator != "ols":
            inverse = invert(moment(rows, counts * weights))
            return inverse, inverse
        inverse = invert(moment(rows, counts))
        return inverse @ moment(rows, counts / weights) @ inverse, inverse

    def covariance(self, table: Measurements) -> Array:
        _, rows, weights, _ = self.rows(table)
        return self._covariance(rows, weights, table.counts)[0]

    def score(self, covariance: Array) -> tuple[Array, Array]:
        """Log time for each case, and its derivative by the parameters' covariance."""
        log_times, slope = self.criterion.log_time(self.target.mT @ covariance @ self.target)
        return log_times, self.target @ slope @ self.target.mT

    def log_times(self, table: Measurements) -> Array:
        return self.score(self.covariance(table))[0]

    def sharpness(self, wanted: float) -> float:
        """The sharpness of the soft maximum to use.

        For a mean it is the criterion's own power, at which the soft maximum is the plain mean.
        """
        return wanted if self.settings.worst_case else self.power

    def combine(self, log_times: Array) -> float:
        """One log time for all cases: their worst, or that of their mean."""
        if self.settings.worst_case:
            return float(log_times.max())
        return soften(log_times, self.power)[0]

    def smooth(self, table: Measurements, sharpness: float) -> float:
        return soften(self.log_times(table), self.sharpness(sharpness))[0]

    def smooth_with_gradient(self, table: Measurements, sharpness: float) -> tuple[float, Array]:
        """The soft maximum over the cases, and its gradient by the directions."""
        response, rows, weights, slopes = self.rows(table)
        covariance, inverse = self._covariance(rows, weights, table.counts)
        log_times, by_covariance = self.score(covariance)
        value, shares = soften(log_times, self.sharpness(sharpness))
        pulled = inverse @ by_covariance * shares[:, None, None]
        if self.criterion.estimator == "ols":
            by_normal = pulled @ covariance
            by_rows = -2 * table.counts[:, None] * (rows @ (by_normal + by_normal.mT))
            weights, slopes = table.counts / weights, -slopes
        else:
            by_rows, weights = np.zeros(()), -table.counts * weights
        half = (rows @ (pulled @ inverse)) * weights[..., None]
        by_log_signal = np.einsum("cvp,cvp->cv", half, rows) * slopes
        by_jacobian = (2 * half + by_rows)[..., : response.jacobian.shape[2]]
        return value, response.pull_back(by_log_signal, by_jacobian)

    def deviations(self, table: Measurements) -> dict[str, Array]:
        """Standard deviation of each reported quantity, per case. Angles are in degrees."""
        covariance = self.covariance(table)

        def deviation(name: str) -> Array:
            slope = self.targets[name]
            return np.asarray(np.sqrt(np.einsum("cpk,cpk->c", covariance @ slope, slope)))

        deviations = {name: deviation(name) for name in TENSOR_NAMES}
        return {**deviations, "angle": np.degrees(deviation("orientation"))}

    def effective_snr(self, table: Measurements) -> float:
        """Mean weighted signal over the noise level (Majumdar 2011, 6.4.1)."""
        signal = np.exp(self.model.respond(table.bvals, table.directions).log_signal)
        share = table.counts * (table.bvals > B0_THRESHOLD)
        return float((signal @ share).mean() / share.sum() / np.sqrt(np.mean(table.sigma**2)))


def in_chunks(
    measure: Callable[[Objective], Array], tissues: Tissues, settings: DesignSettings, volumes: int
) -> Array:
    """Apply ``measure`` to many cases, a few at a time so that memory stays bounded."""
    size = max(1, 100_000 // volumes)
    parts = (tissues[start : start + size] for start in range(0, len(tissues), size))
    return np.concatenate([measure(Objective(part, settings)) for part in parts])
