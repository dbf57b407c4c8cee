"""From aligned runs to the voxels that they share, and each scheme's repeats there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..anatomy.tract import FEWEST_VOXELS, Maps, select_tract
from ..core.errors import BadData
from ..core.geometry import Array, angle_between, mean_axis, nearest_rotation, unit
from ..core.settings import Thresholds, ValidationSettings
from ..correction.corrected import Corrected
from ..fitting.fit import fit_scheme, predict_signals
from ..gradients.formats.frames import image_axes
from ..gradients.matching import match_tables
from ..gradients.repeats import OPTIMISED_LABEL, repeat_index
from ..gradients.scheme import Scheme, concatenate
from ..gradients.uniform import energy
from ..models.prior import prior_from_record
from .bootstrap import Pool, build_pool

_FEWEST_INNER = 30


@dataclass(frozen=True, eq=False)
class Group:
    """Runs of one table. ``index`` (repeats, volumes) points into their concatenated volumes."""

    runs: list[Corrected]
    index: Array
    scheme: Scheme
    gains: Array

    @property
    def sigma(self) -> float:
        return float(np.sqrt(np.mean((self.gains * [run.noise.sigma for run in self.runs]) ** 2)))

    def signals(self, mask: Array) -> Array:
        return np.hstack(
            [gain * run.scan.data[mask] for run, gain in zip(self.runs, self.gains, strict=True)]
        )

    def pool(self, mask: Array) -> Pool:
        """Repeats met the tissue at slightly different angles; a tensor takes that out."""
        index, signals = self.index, self.signals(mask).astype(float)
        first = self.scheme[index[0]]
        directions = self.scheme.directions[index] * (index >= 0)[..., None]
        signs = np.sign((directions * first.directions).sum(axis=2, keepdims=True))
        one_pass = replace(first, directions=unit((directions * signs).sum(axis=0)))
        fit = fit_scheme(signals, self.scheme, "dti", "nls", threads=1)
        turned = (
            predict_signals(fit, self.scheme)[:, index] - predict_signals(fit, one_pass)[:, None]
        )
        values = np.where(index >= 0, signals[:, index] - np.nan_to_num(turned), np.nan)
        return build_pool(values, one_pass, self.sigma)


def _level(run: Corrected, region: Array, volumes: Array | slice) -> float:
    return float(np.nanmean(run.scan.data[region][:, volumes]))


def build_group(runs: list[Corrected], region: Array) -> Group:
    """A scanner may rescale each run; that is not noise, so runs are brought to one level."""
    levels = np.array([_level(run, region, run.scan.scheme.weighted) for run in runs])
    if not (levels > 0).all():
        raise BadData(
            f"{runs[int(np.argmin(levels > 0))].scan.name}: no signal in the region; leave this "
            "run out"
        )
    return Group(
        runs,
        repeat_index([run.acquired for run in runs]),
        concatenate([run.scan.scheme for run in runs]),
        levels.mean() / levels,
    )


@dataclass(frozen=True, eq=False)
class Study:
    """``maps`` is the pooled fit in the region; ``scales`` take each group to its level."""

    groups: dict[str, Group]
    scales: dict[str, float]
    maps: Maps
    structure: Array
    tract: Array
    scored: Array


def _fit_both(
    signals: Array, scheme: Scheme, sigma: float, mask: Array, threads: int | None
) -> Maps:
    return Maps(
        mask,
        *(fit_scheme(signals, scheme, m, "ml", sigma, threads=threads) for m in ("dti", "adti")),
    )


def _inside_rim(structure: Array) -> Array:
    """At the rim, a tenth of a voxel of misregistration is as large as the noise.

    That error is no property of a table, and all slabs share it, so no interval would cover it.
    """
    in_plane = np.ones((3, 3, 1))
    return np.asarray(
        ndimage.binary_erosion(
            ndimage.binary_fill_holes(structure, in_plane), in_plane, border_value=1
        )
    )


def build_study(
    groups: dict[str, Group],
    region: Array,
    thresholds: Thresholds,
    settings: ValidationSettings,
    threads: int | None = None,
) -> Study:
    """By default one pooled fit is thresholded: intersecting the runs' masks selects on noise."""
    signals = {name: group.signals(region) for name, group in groups.items()}
    b0 = {
        name: float(np.nanmean(signals[name][:, ~group.scheme.weighted]))
        for name, group in groups.items()
    }
    scales = {name: float(np.mean(list(b0.values()))) / level for name, level in b0.items()}
    sigma = float(
        np.sqrt(np.mean([(scales[name] * group.sigma) ** 2 for name, group in groups.items()]))
    )
    pooled = np.hstack([scales[name] * values for name, values in signals.items()])
    maps = _fit_both(
        pooled, concatenate([group.scheme for group in groups.values()]), sigma, region, threads
    )
    selection = select_tract(maps, sigma, thresholds)
    # Outliers aside, a voxel must have been in view in every run.
    tract = selection.tract.copy()
    for run in (run for group in groups.values() for run in group.runs):
        values = run.scan.data[region]
        tract &= np.isfinite(values).mean(axis=1) >= 0.7
        if settings.voxel_selection == "intersection":
            own = _fit_both(values, run.scan.scheme, run.noise.sigma, region, threads)
            tract &= select_tract(own, run.noise.sigma, thresholds).tract
    if tract.sum() < FEWEST_VOXELS:
        raise BadData(
            f"only {tract.sum()} tract voxels are common to all runs; check that they cover the "
            "same place, or use --voxel-selection pooled"
        )
    scored = np.zeros_like(tract)
    inner = tract & _inside_rim(maps.volume(selection.structure))[region]
    enough = inner.sum() >= max(_FEWEST_INNER, tract.sum() / 3)
    voxels = np.flatnonzero(inner if enough and not settings.score_rim else tract)
    scored[
        voxels[np.linspace(0, len(voxels) - 1, min(len(voxels), settings.max_voxels)).astype(int)]
    ] = True
    return Study(
        groups,
        scales,
        maps,
        maps.volume(selection.structure),
        maps.volume(tract),
        maps.volume(scored),
    )


def table_checks(group: Group, plan: Scheme) -> list[dict[str, Any]]:
    scans = (run.scan for run in group.runs)
    return [
        {"Run": s.name, **match_tables(plan, s.protocol, image_axes(s.storage.affine)).record()}
        for s in scans
    ]


def pick_optimised(groups: dict[str, Group], plan: Scheme | None) -> tuple[str | None, str | None]:
    """The group that matches the plan, else acq-opt; with a warning if it had to be guessed."""
    kinds = (
        {name: table_checks(group, plan)[0]["Kind"] for name, group in groups.items()}
        if plan
        else {}
    )
    matching = [name for name, kind in kinds.items() if kind == "match"]
    if matching and OPTIMISED_LABEL not in matching:
        return matching[0], None
    if OPTIMISED_LABEL in groups:
        return OPTIMISED_LABEL, None
    if garbled := [name for name, kind in kinds.items() if kind not in ("count", "different")]:
        return garbled[0], None
    if len(groups) < 2:
        return None, None

    def unevenness(name: str) -> float:
        table = groups[name].scheme[groups[name].index[0]]
        count = int(table.weighted.sum())
        even = (2 * count) ** 2 - 1.105 * (2 * count) ** 1.5  # Thomson's problem, asymptotically
        return energy(table.directions[table.weighted]) / float(even)

    name = max(groups, key=unevenness)
    return (
        name,
        f"No scheme matches a plan or is labelled acq-opt; {name}, the least uniform, is taken "
        "as the optimised one.",
    )


def cone_check(
    study: Study, group: Group, planned: dict[str, Any], percentile: float
) -> dict[str, Any]:
    """Were the fibres inside the planned cone, as the subject lay in each run?"""
    cones, fibres = prior_from_record(planned).cones, study.maps.within(study.structure).tensor.axis
    inside, offsets = [], []
    for run in group.runs:
        lying = fibres @ nearest_rotation(run.motion.rotations.mean(axis=0)).T
        inside.append(
            100 * np.any([angle_between(lying, c.axis) <= c.angle for c in cones], axis=0).mean()
        )
        offsets.append(angle_between(mean_axis(lying), cones[0].axis))
    return {
        "StayedInside": min(inside) >= percentile - 10,
        "PercentInside": min(inside),
        "AxisOffset": max(offsets),
        "PlannedConeAngle": cones[0].angle,
    }
