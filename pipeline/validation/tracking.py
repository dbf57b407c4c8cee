"""Fibre assignment by continuous tracking (FACT; Mori et al. 1999)."""

from dataclasses import dataclass

import numpy as np

from ..core.geometry import Array, transform_points
from ..core.settings import ValidationSettings
from ..fitting.fit import fit_scheme
from .records import Comparison, Spread, Tracking
from .statistics import welch_p
from .voxels import AlignedScans

MOST_SEEDS = 20_000


@dataclass(frozen=True, eq=False)
class Tracts:
    """Streamlines in world mm, and the dissertation's three metrics (7.2)."""

    streamlines: list[Array]
    metrics: dict[str, float]


def _march(
    seeds: Array, sign: int, axes: Array, allowed: Array, affine: Array, turn: float
) -> tuple[Array, Array, Array]:
    """Follow fibres from their seeds, crossing each voxel along its own axis.

    Returns the fibre's number, the voxel and the exit point of every step.
    """
    to_voxels = np.linalg.inv(affine[:3, :3])
    fibre = np.arange(len(seeds))
    voxel = seeds
    point = seeds.astype(float)
    heading = sign * axes[tuple(seeds.T)]
    steps = []
    for _ in range(2 * sum(allowed.shape)):
        velocity = heading @ to_voxels.T
        to_face = (voxel + np.copysign(0.5, velocity) - point) / np.copysign(
            np.abs(velocity) + 1e-30, velocity
        )
        rows, face = np.arange(len(fibre)), to_face.argmin(axis=1)
        point = point + to_face[rows, face, None] * velocity
        steps.append((fibre, voxel, point))
        voxel = voxel + np.eye(3, dtype=int)[face] * np.sign(velocity).astype(int)
        inside = ((voxel >= 0) & (voxel < allowed.shape)).all(axis=1)
        at = tuple((voxel * inside[:, None]).T)
        cosine = (axes[at] * heading).sum(axis=1)
        heading = axes[at] * np.sign(cosine)[:, None]
        go = inside & allowed[at] & (np.abs(cosine) >= np.cos(np.radians(turn)))
        # Two voxels that point at their shared face would pass the fibre back and forth: slide
        # along it.
        returning = (heading @ to_voxels.T)[rows, face] * velocity[rows, face] < 0
        normal = to_voxels[face] / np.linalg.norm(to_voxels[face], axis=1, keepdims=True)
        heading = heading - returning[:, None] * normal * (heading * normal).sum(
            axis=1, keepdims=True
        ) * (1 + 1e-6)
        fibre, voxel, point, heading = fibre[go], voxel[go], point[go], heading[go]
        if not len(fibre):
            break
    fibres, voxels, points = (np.concatenate(part) for part in zip(*steps, strict=True))
    return fibres, voxels, points


def track(
    fa: Array,
    axes: Array,
    affine: Array,
    through: Array,
    threshold: float = 0.6,
    turn: float = 40.0,
) -> Tracts:
    """Seed every voxel above the FA threshold, and keep the fibres that pass ``through``."""
    allowed = fa >= threshold
    seeds = np.argwhere(allowed)
    seeds = seeds[:: 1 + len(seeds) // MOST_SEEDS]
    empty = Tracts([], {"FibreCount": 0, "FibresPerVoxel": 0.0, "MeanLength": 0.0})
    if not len(seeds):
        return empty
    back, forth = (_march(seeds, sign, axes, allowed, affine, turn) for sign in (-1, 1))
    fibres, voxels, points = (
        np.concatenate([b[::-1], f]) for b, f in zip(back, forth, strict=True)
    )
    order = np.argsort(fibres, kind="stable")
    order = order[np.isin(fibres[order], fibres[through[tuple(voxels.T)]])]
    if not len(order):
        return empty
    streamlines = np.split(
        transform_points(affine, points[order]), np.flatnonzero(np.diff(fibres[order])) + 1
    )
    flat = np.ravel_multi_index(tuple(voxels[order].T), fa.shape)
    visits = np.unique(fibres[order] * fa.size + flat)
    lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in streamlines]
    metrics = {
        "FibreCount": len(streamlines),
        "FibresPerVoxel": len(visits) / len(np.unique(flat)),
        "MeanLength": float(np.mean(lengths)),
    }
    return Tracts(streamlines, metrics)


def track_passes(
    scans: AlignedScans, anatomy: str, settings: ValidationSettings, threads: int | None = None
) -> dict[str, list[Tracts]]:
    """Track each pass through each table. A cord's fibres must reach its lowest slice."""
    maps, through = scans.maps, scans.maps.mask
    affine = scans.runs[0].scan.affine
    if anatomy == "cord":
        upright = int(np.abs(affine[2, :3] / np.linalg.norm(affine[:3, :3], axis=0)).argmax())
        through = through & (
            np.indices(through.shape)[upright] == np.argwhere(scans.tract)[:, upright].min()
        )
    found: dict[str, list[Tracts]] = {}
    for name, repeat_set in scans.repeat_sets.items():
        signals, found[name] = repeat_set.signals(maps.mask), []
        for volumes in np.where(repeat_set.index < 0, repeat_set.index[0], repeat_set.index):
            fit = fit_scheme(
                signals[:, volumes],
                repeat_set.scheme[volumes],
                "dti",
                settings.estimator,
                repeat_set.sigma,
                threads=threads,
                noise=repeat_set.noise,
            )
            fa = maps.volume(np.where(fit.failed, 0, fit.fa))
            found[name].append(
                track(
                    fa,
                    maps.volume(fit.axis),
                    affine,
                    through,
                    max(settings.tracking_fa, 1e-6),
                    settings.tracking_angle,
                )
            )
    return found


def tracking_record(tracts: dict[str, list[Tracts]], comparison: Comparison | None) -> Tracking:
    """The metrics' mean and deviation over passes, with a one-sided Welch test for a rise."""
    values = {
        name: {key: np.array([t.metrics[key] for t in passes], float) for key in passes[0].metrics}
        for name, passes in tracts.items()
    }
    schemes = {
        name: {
            key: Spread(mean=v.mean(), sd=v.std(ddof=1) if len(v) > 1 else None, values=tuple(v))
            for key, v in metrics.items()
        }
        for name, metrics in values.items()
    }
    if comparison is None:
        return Tracking(schemes=schemes)
    ours, theirs = values[comparison.optimized], values[comparison.reference]
    varied = {key: min(np.ptp(ours[key]), np.ptp(theirs[key])) > 0 for key in ours}
    rises = {
        key: welch_p(ours[key], theirs[key], "greater") if varied[key] else None for key in ours
    }
    return Tracking(schemes=schemes, welch_p=rises)
