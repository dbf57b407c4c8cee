"""The gain of tailoring, from one existing scan: a tailored subset against a uniform one."""

from dataclasses import replace

import numpy as np

from ..anatomy.tract import slabs
from ..core.design_settings import DesignSettings
from ..core.errors import BadData, DwiplanError
from ..core.geometry import angle_between, mean_axis
from ..core.records import as_rows, fields_of
from ..core.settings import ValidationSettings
from ..models.prior import Cone, Prior
from ..optimisation.bound.subset import RESTARTS, tailored_volumes, uniform_volumes
from ..validation.bootstrap import bootstrap
from ..validation.records import Retrospective, SubsetPrior
from ..validation.resampling import pool_of
from ..validation.statistics import common_voxels, compare, measure
from ..validation.voxels import AlignedScans

_UNASKED_SAMPLES = 400


def retrospective(
    scans: AlignedScans, settings: ValidationSettings, percentile: float, threads: int | None = None
) -> Retrospective:
    """Compare a tailored subset of the acquired volumes with a uniform one.

    Alternate slices give the prior and the others are scored, so no voxel chooses its own
    subset.
    """
    name, repeat_set = max(scans.repeat_sets.items(), key=lambda item: item[1].index.shape[1])
    slices = np.flatnonzero(scans.scored.any(axis=(0, 1)))
    learning = np.isin(np.arange(scans.scored.shape[2]), slices[1::2])
    scored = scans.scored & ~learning
    if min(scored.sum(), (scans.tract & learning).sum()) < 5:
        raise BadData(
            "a retrospective validation needs tract voxels in two or more slices; widen the region"
        )
    pool, sigma = pool_of(repeat_set, scored), scans.sigma(name)
    total = int(pool.scheme.weighted.sum())
    size = settings.retrospective or max(6, total // 2)
    if size >= total:
        raise BadData(
            f"a subset of {size} of {total} directions leaves no choice; lower --retrospective"
        )

    fibres = scans.maps.within(scans.structure & learning).tensor.axis
    known = scans.maps.within(scans.tract & learning).axisymmetric
    axis = mean_axis(fibres)
    prior = Prior(
        cones=(Cone(axis, float(np.percentile(angle_between(fibres, axis), percentile))),),
        axial=float(known.axial.mean()),
        radial=float(known.radial.mean()),
        sigma=sigma / float(np.median(known.s0)),
    )
    design = DesignSettings(
        model=settings.model,
        target=settings.target,
        known_s0=settings.known_s0,
        te_cost=False,
        seed=settings.seed,
    )
    asked = settings.retrospective is not None
    if not asked:  # a side result must not double the wait
        settings = replace(settings, n_boot=min(settings.n_boot, _UNASKED_SAMPLES))
    subsets = {
        "tailored": tailored_volumes(pool.scheme, size, prior, design, RESTARTS if asked else 0),
        "uniform": uniform_volumes(pool.scheme, size, settings.seed),
    }
    tissue = scans.maps.within(scored).axisymmetric
    measured = []
    for label, volumes in subsets.items():
        part = pool.subset(volumes)
        measured.append(
            measure(label, part, bootstrap(part, settings, 0, threads), tissue, sigma, settings)
        )
    voxels = common_voxels(measured)
    slab_labels = slabs(scored, repeat_set.runs[0].scan.affine)
    return Retrospective(
        scheme=name,
        subset_size=size,
        of_directions=total,
        voxel_count=int(voxels.sum()),
        prior=SubsetPrior(**fields_of(prior.record()), voxel_count=len(known.s0)),
        schemes={
            each.name: each.record(voxels).replace(
                table_ras=as_rows(each.pool.scheme.stored_rows())
            )
            for each in measured
        },
        comparison=compare(measured[0], measured[1], voxels, slab_labels),
    )


def try_subsets(
    scans: AlignedScans, settings: ValidationSettings, percentile: float, threads: int | None
) -> Retrospective | None:
    """The retrospective comparison, if it was asked for or is the only one possible."""
    asked = settings.retrospective is not None
    if not asked and sum(len(repeat_set.index) for repeat_set in scans.repeat_sets.values()) > 1:
        return None
    try:
        return retrospective(scans, settings, percentile, threads)
    except DwiplanError:
        if asked:
            raise
        return None
