"""Priors and gains across subjects. Each subject's sessions are averaged first."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ..anatomy.measure import MOST_FIBRES
from ..core.geometry import Array, mean_axis
from ..core.intervals import mean_interval
from ..core.records import Interval, Record
from ..models.prior import Cone, Prior, enclosing_cone, of_commonest_protocol, pooled_prior

COVERED_SUBJECTS = 90  # percent


def _pooled_people(priors: dict[str, list[Prior]], cone: Cone) -> Prior:
    """Each subject counts once. The noise level is the median at the commonest protocol."""
    people = [pooled_prior(own, cone) for own in priors.values()]
    sigma = float(np.median([each.sigma for each in of_commonest_protocol(people)]))
    return replace(pooled_prior(people, cone), sigma=sigma, measured=True)


def _mean_axis_of(priors: dict[str, list[Prior]]) -> Array:
    axes = [mean_axis(np.array([each.axis for each in own])) for own in priors.values()]
    return mean_axis(np.array(axes))


def _covering(angles: list[float]) -> float:
    return min(float(np.percentile(angles, COVERED_SUBJECTS, method="higher")), 90.0)


def population_prior(priors: dict[str, list[Prior]]) -> Prior:
    """A prior for a subject not yet seen: its cone holds the whole cone of most subjects."""
    axis = _mean_axis_of(priors)
    reaches = [enclosing_cone(own, axis).angle for own in priors.values()]
    measured = [[p.fibres for p in own if p.fibres is not None] for own in priors.values()]
    rng = np.random.default_rng(0)
    from_each = math.ceil(MOST_FIBRES / len(priors))
    fibres = [rng.choice(np.vstack(own), from_each) for own in measured if own]
    pooled = _pooled_people(priors, Cone(axis, _covering(reaches)))
    return replace(pooled, fibres=np.vstack(fibres) if fibres else None)


def _of_tract(priors: dict[str, list[Prior]], name: str) -> dict[str, list[Prior]]:
    return {subject: [prior.tract(name) for prior in own] for subject, own in priors.items()}


def study_prior(priors: dict[str, list[Prior]]) -> Prior:
    """The prior for a study's table, which is turned onto each subject's axis.

    So only the cones' own width counts, and not how the axes differ.
    """
    first, *others = (prior for own in priors.values() for prior in own)
    if first.tracts and all(set(other.tracts) == set(first.tracts) for other in others):
        tracts = {name: study_prior(_of_tract(priors, name)) for name in first.tracts}
        return Prior.of_tracts(tracts)
    widths = [max(p.without_noise().cone_angle for p in own) for own in priors.values()]
    return _pooled_people(priors, Cone(_mean_axis_of(priors), _covering(widths)))


class Across(Record, frozen=True, kw_only=True):
    subjects: int
    geometric_mean: float
    ci: Interval | None
    p: float | None


def ratio_across_subjects(ratios: dict[str, list[float]]) -> Across | None:
    """The geometric mean, its t interval, and a two-sided test against 1."""
    logs = np.array([np.log(own).mean() for own in ratios.values() if own])
    if not len(logs):
        return None
    ratio, *interval = np.exp(mean_interval(logs))
    varied = len(logs) > 1 and np.ptp(logs) > 0
    size = len(logs)
    statistic = -abs(logs.mean()) / logs.std(ddof=1) * np.sqrt(size) if varied else 0
    return Across(
        subjects=size,
        geometric_mean=float(ratio),
        ci=tuple(map(float, interval)) if size > 1 else None,
        p=float(2 * special.stdtr(size - 1, statistic)) if varied else None,
    )
