"""What a table gains over the reference protocol, for a tissue and an analysis.

The search, the final evaluation and validation all take their ratios from here.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import require
from ..core.geometry import Array
from ..core.quantities import CHANGES, Quantity, usual_changes
from ..fitting.analysis import Analysis, FunctionAnalysis
from ..simulation.scan_time import Performance, Sampling, Statistics, scan_time, simulate_fits
from ..simulation.voxels import NoisyTable, Tract

_FAILURE_IN_VARIANCES = 16.0  # a failed fit counts as four standard deviations off
_OUTLIER_SHARE = 0.15  # of the summed squares; one of 200 Gaussian voxels has about 0.04


@dataclass(frozen=True, eq=False)
class Outcome:
    """One quantity under a table (``ours``) and under the reference protocol."""

    quantity: Quantity
    ours: Statistics
    present: Statistics

    @property
    def changes(self) -> tuple[str, ...]:
        """The changes that were simulated, among those that the quantity is watched for."""
        return tuple(self.ours.responses)

    def ratio(self, change: str, variance_ratio: float | None = None) -> float:
        """Our scan time over the present one. A measured variance may replace the simulated."""
        if variance_ratio is None:
            return (
                self.failure_factor * self.ours.scan_time(change) / self.present.scan_time(change)
            )
        volumes = self.ours.volumes / self.present.volumes
        return scan_time(volumes, variance_ratio, self.response_ratio(change))

    def detectable_change(self, change: str) -> float:
        """The least change that one pass of our table detects, over the reference protocol's."""
        return math.sqrt(self.ratio(change) * self.present.volumes / self.ours.volumes)

    @property
    def failure_factor(self) -> float:
        """The worst voxels may be those that fail, so failing more often must earn nothing."""
        ours, present = (
            1 + _FAILURE_IN_VARIANCES * each.failed for each in (self.ours, self.present)
        )
        return max(ours / present, 1.0)

    @property
    def has_outliers(self) -> bool:
        """Whether a few voxels carry the variance, so that each draw gives another ratio."""
        return max(self.ours.largest_share, self.present.largest_share) > _OUTLIER_SHARE

    def worst_ratio(self, detect: Collection[str]) -> float:
        return self.ratio(deciding_change([self], detect))

    def first_batches(self, count: int) -> "Outcome":
        return Outcome(self.quantity, self.ours.first(count), self.present.first(count))

    def response_ratio(self, change: str) -> float:
        return abs(self.ours.response(change) / self.present.response(change))

    def log_error(self, change: str) -> float:
        """The standard error of the log of the ratio, from the scatter between batches."""
        influence = self.ours.log_time_influence(change) - self.present.log_time_influence(change)
        return float(influence.std(ddof=1) / np.sqrt(len(influence)))

    def interval(self, change: str) -> tuple[float, float]:
        """The ratio's 95 % interval."""
        ratio = self.ratio(change)
        factor = math.exp(2 * self.log_error(change))
        return ratio / factor, ratio * factor

    @property
    def is_measurable(self) -> bool:
        """Whether both tables measure the tissue, and not mostly their noise floor or outliers."""
        return self.quantity.is_error or (
            not self.has_outliers
            and all(self.quantity.is_measurable(each.bias) for each in (self.ours, self.present))
        )

    @property
    def shift(self) -> float:
        """The relative change of the fitted value, from the reference protocol to ours."""
        return self.ours.mean / self.present.mean - 1


def outcomes_by_change(outcomes: Sequence[Outcome]) -> dict[str, Outcome]:
    """From one quantity's outcomes in several tissues, the first that holds each change."""
    found = {change: outcome for outcome in reversed(outcomes) for change in outcome.changes}
    return {change: found[change] for change in (*CHANGES, *found) if change in found}


def ratios_by_change(
    outcomes: Sequence[Outcome], variance_ratio: float | None = None
) -> dict[str, float]:
    """The ratio of scan times for each change, from one quantity's outcomes in several tissues."""
    return {c: each.ratio(c, variance_ratio) for c, each in outcomes_by_change(outcomes).items()}


def deciding_change(outcomes: Sequence[Outcome], detect: Collection[str]) -> str:
    """The change with the worst ratio, from one quantity's outcomes in several tissues.

    Those in ``detect`` count. If the quantity is watched for none of them, the usual changes of
    white matter do, or failing that any.
    """
    ratios = ratios_by_change(outcomes)
    candidates = (
        [c for c in ratios if c in kind] for kind in (detect, usual_changes(None), ratios)
    )
    return max(next(filter(None, candidates)), key=ratios.__getitem__)


# By the quantity's name.
Outcomes = dict[str, Outcome]


def _corrected(copy: Statistics, real: Statistics) -> Statistics:
    """Scale all of our copy's batches by what the real program found in the first few.

    As a control variate, this has the program's mean and the precision of all the batches.
    """

    def scaled(ours: Array, theirs: Array) -> Array:
        return np.asarray(ours * theirs.mean() / ours[: len(theirs)].mean())

    return replace(
        copy,
        means=scaled(copy.means, real.means),
        noise_free=scaled(copy.noise_free, real.noise_free),
        variances=scaled(copy.variances, real.variances),
        responses={c: scaled(each, real.responses[c]) for c, each in copy.responses.items()},
    )


def require_response(fits: Performance, analysis: Analysis) -> None:
    """Refuse a fit that says nothing of the tissue."""
    for name, own in fits.items():
        require(
            np.isfinite(own.variances).all() and own.failed < 0.9,
            f"{analysis.name} fails for {100 * own.failed:.0f} % of the voxels: its {name!r} is "
            "NaN; check that it suits magnitudes with a noise level of 1",
        )
        require(
            own.variances.any() and all(each.any() for each in own.responses.values()),
            f"{analysis.name} gives a {name!r} that is constant, or that a watched change does not "
            "move; check the fit, and the changes named for it",
        )


def evaluate_by_fits(
    table: NoisyTable,
    present: NoisyTable | Performance,
    tract: Tract,
    analysis: Analysis,
    sampling: Sampling,
    *,
    changes: Collection[str] | None = None,
    program: Analysis | None = None,
) -> Outcomes:
    """Compare a table with the reference protocol, by simulated fits of the same voxels.

    ``present`` may be the protocol's performance, if that has been simulated already. A real
    ``program`` fits the first batches again, and corrects what our copy of it found.
    """
    tables = (
        [table, replace(present, is_reference=True)] if isinstance(present, NoisyTable) else [table]
    )
    found = simulate_fits(tables, tract, analysis, sampling, changes)
    if program is not None:
        few = replace(sampling, batches=max((program.voxels or 0) // sampling.batch_size, 1))
        checks = simulate_fits(tables, tract, program, few, changes)
        found = [
            {name: _corrected(copy[name], real[name]) for name in copy}
            for copy, real in zip(found, checks, strict=True)
        ]
    theirs = found[1] if isinstance(present, NoisyTable) else present
    if isinstance(analysis, FunctionAnalysis):
        require_response(theirs, analysis)
        require_response(found[0], analysis)
    return {q.name: Outcome(q, found[0][q.name], theirs[q.name]) for q in analysis.quantities}
