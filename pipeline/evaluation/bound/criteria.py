"""Criteria: one number from the covariance of the targets.

Each gives a *log time*: the logarithm of something proportional to the scan time needed for a
fixed precision. Doubling every volume lowers it by log 2, whatever the criterion.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.geometry import Array
from ...models.base import identity_per_case


def _log_determinant(covariance: Array) -> tuple[Array, Array]:
    size = covariance.shape[-1]
    return np.linalg.slogdet(covariance)[1] / size, np.linalg.inv(covariance) / size


def _log_trace(covariance: Array) -> tuple[Array, Array]:
    trace = np.trace(covariance, axis1=1, axis2=2)
    return np.log(trace), identity_per_case(*covariance.shape[:2]) / trace[:, None, None]


@dataclass(frozen=True)
class Criterion:
    """A way to reduce the targets' covariance to one log time.

    ``log_time`` also returns its derivative by the covariance. ``estimator`` says whose
    covariance it is: the Cramér-Rao bound's, or that of weighted or ordinary log-linear least
    squares (Gao et al. 2009).
    """

    label: str
    log_time: Callable[[Array], tuple[Array, Array]]
    estimator: str = "bound"
    sums_variances: bool = True

    def power(self, targets: int) -> float:
        """The exponent that turns a ratio of scan times into a ratio of the criterion."""
        return 1.0 if self.sums_variances else targets / 2


CRITERIA = {
    "hypervolume": Criterion("hypervolume", _log_determinant, sums_variances=False),
    "trace": Criterion("summed variance", _log_trace),
    "trace-wls": Criterion("summed variance of weighted least squares", _log_trace, "wls"),
    "trace-ols": Criterion("summed variance of ordinary least squares", _log_trace, "ols"),
}
