"""Priors and gains across subjects. Each subject's sessions are averaged first."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import special

from ..anatomy.measure import MOST_FIBRES
from ..core.geometry import angle_between, mean_axis
from ..core.intervals import mean_interval
from ..core.records import Interval, Record
from ..models.prior import Cone, Prior, of_commonest_protocol

COVERED_SUBJECTS = 90  # percent


def population_prior(priors: dict[str, list[Prior]]) -> Prior:
    """A prior for a subject not yet seen: its cone holds the whole cone of most subjects."""
    subjects = list(priors.values())
    axis = mean_axis(np.array([mean_axis(np.array([p.axis for p in own])) for own in subjects]))
    reaches = [max(angle_between(p.axis, axis) + p.cones[0].angle for p in own) for own in subjects]
    cone = min(float(np.percentile(reaches, COVERED_SUBJECTS, method="higher")), 90.0)

    def per_subject(name: str) -> list[float]:
        values = ([getattr(p, name) for p in own if getattr(p, name)] for own in subjects)
        return [float(np.mean(own)) for own in values if own]

    measured = [[p.fibres for p in own if p.fibres is not None] for own in subjects]
    rng = np.random.default_rng(0)
    share = -(-MOST_FIBRES // len(subjects))
    fibres = [rng.choice(np.vstack(own), share) for own in measured if own]
    b_values = per_subject("b_value")
    return Prior(
        cones=(Cone(axis, round(cone, 1)),),
        axial=float(np.mean(per_subject("axial"))),
        radial=float(np.mean(per_subject("radial"))),
        sigma=float(np.median(per_subject("sigma"))),
        b_value=float(np.median(b_values)) if b_values else None,
        fibres=np.vstack(fibres) if fibres else None,
        fitted_b=Counter(p.fitted_b for own in subjects for p in own).most_common(1)[0][0],
        measured=True,
        real_valued=all(p.real_valued for own in subjects for p in own),
        axon_share=round(float(np.median(shares)), 2)
        if (shares := per_subject("axon_share"))
        else None,
        anatomy=Counter(p.anatomy for own in subjects for p in own).most_common(1)[0][0],
    )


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
    population = population_prior(priors)
    each = [p for own in priors.values() for p in own]
    widths = [max(p.without_noise().cone_angle for p in own) for own in priors.values()]
    cone = float(np.percentile(widths, COVERED_SUBJECTS, method="higher"))
    alike = of_commonest_protocol(each)
    return replace(
        population,
        cones=(Cone(population.axis, cone),),
        sigma=float(np.median([p.sigma for p in alike])),
        b_value=alike[0].b_value,
        fitted_b=alike[0].fitted_b,
        protocol=alike[0].protocol,
        measured_with=alike[0].measured_with,
        scan=alike[0].scan,
        fibres=None,
    )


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
