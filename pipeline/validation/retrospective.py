"""The gain of tailoring, from one existing scan: a tailored subset against a uniform one."""

from typing import Any

import numpy as np

from ..anatomy.tract import slabs
from ..core.errors import BadData
from ..core.geometry import angle_between, mean_axis
from ..core.settings import DesignSettings, ValidationSettings
from ..design.subset import tailored_volumes, uniform_volumes
from ..models.prior import Cone, Prior
from .bootstrap import bootstrap
from .statistics import common_voxels, compare, measure
from .study import Study


def retrospective(
    study: Study, settings: ValidationSettings, percentile: float, threads: int | None = None
) -> dict[str, Any]:
    """Alternate slices give the prior; the others are scored, so no voxel is fitted to itself."""
    name, group = max(study.groups.items(), key=lambda item: item[1].index.shape[1])
    slices = np.flatnonzero(study.scored.any(axis=(0, 1)))
    learning = np.isin(np.arange(study.scored.shape[2]), slices[1::2])
    scored = study.scored & ~learning
    if min(scored.sum(), (study.tract & learning).sum()) < 5:
        raise BadData(
            "a retrospective validation needs tract voxels in two or more slices; widen the region"
        )
    pool, sigma = group.pool(scored), study.scales[name] * group.sigma
    total = int(pool.scheme.weighted.sum())
    size = settings.retrospective or max(6, total // 2)
    if size >= total:
        raise BadData(
            f"a subset of {size} of {total} directions leaves no choice; lower --retrospective"
        )

    fibres = study.maps.within(study.structure & learning).tensor.axis
    known, axis = study.maps.within(study.tract & learning).axisymmetric, mean_axis(fibres)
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
    subsets = {
        "tailored": tailored_volumes(pool.scheme, size, prior, design),
        "uniform": uniform_volumes(pool.scheme, size, settings.seed),
    }
    tissue, measured = study.maps.within(scored).axisymmetric, []
    for label, volumes in subsets.items():
        part = pool.subset(volumes)
        measured.append(
            measure(label, part, bootstrap(part, settings, 0, threads), tissue, sigma, settings)
        )
    voxels = common_voxels(measured)
    return {
        "Scheme": name,
        "SubsetSize": size,
        "OfDirections": total,
        "VoxelCount": voxels.sum(),
        "Prior": {**prior.record(), "VoxelCount": len(known.s0)},
        "Schemes": {
            m.name: {**m.record(voxels), "TableRAS": np.round(m.pool.scheme.rows(), 6)}
            for m in measured
        },
        "Comparison": compare(
            measured[0], measured[1], voxels, slabs(scored, group.runs[0].scan.affine)
        ),
    }
