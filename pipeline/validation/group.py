"""Across subjects. The subject is the unit: its sessions are averaged first."""

from typing import Any

import numpy as np
from scipy import stats

from ..anatomy.measure import MOST_FIBRES
from ..core.geometry import angle_between, mean_axis
from ..models.prior import Cone, Prior
from .statistics import mean_interval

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
    rng, share = np.random.default_rng(0), -(-MOST_FIBRES // len(subjects))
    fibres = [rng.choice(np.vstack(own), share) for own in measured if own]
    b_values = per_subject("b_value")
    return Prior(
        cones=(Cone(axis, round(cone, 1)),),
        axial=float(np.mean(per_subject("axial"))),
        radial=float(np.mean(per_subject("radial"))),
        sigma=float(np.median(per_subject("sigma"))),
        b_value=float(np.median(b_values)) if b_values else None,
        fibres=np.vstack(fibres) if fibres else None,
    )


def ratio_across_subjects(ratios: dict[str, list[float]]) -> dict[str, Any] | None:
    """The geometric mean, its t interval, and a two-sided test against 1."""
    logs = np.array([np.log(own).mean() for own in ratios.values() if own])
    if not len(logs):
        return None
    ratio, *interval = np.exp(mean_interval(logs))
    varied = len(logs) > 1 and np.ptp(logs) > 0
    return {
        "Subjects": len(logs),
        "GeometricMean": ratio,
        "CI": interval if len(logs) > 1 else None,
        "P": stats.ttest_1samp(logs, 0).pvalue if varied else None,
    }
