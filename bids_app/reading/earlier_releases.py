"""Stand-ins for facts that earlier releases did not store.

``pipeline.core.upgrades`` mends what a file can tell by itself. These need more than the file.
"""

from pathlib import Path

import numpy as np

from ...pipeline.plans.plan import Plan
from ...pipeline.validation.records import RegionTissue
from ..derivatives.results import PlanResult, ValidationResult
from .runs import Run


def looks_like_same_scan(stored: PlanResult, run: Run) -> bool:
    """For a plan without its scan's digest: the name, the table and the slices have to do."""
    grid = stored.plan.frame.affine
    table = stored.measurement.prior().protocol
    if grid is None or table is None or len(table) != len(run.protocol):
        return False
    return (
        stored.plan.figures.sources == run.uris
        and np.allclose(grid, run.storage.affine, atol=1e-3)
        and np.allclose(table.rows(), run.protocol.rows(), atol=1e-4)
    )


def looks_like_same_mask(stored: PlanResult, mask: Path) -> bool:
    """For a plan without its mask's digest: the name has to do."""
    return stored.measurement.region.startswith(f"mask {mask.name}")


def tissues_from_means(validation: ValidationResult, study: Plan) -> dict[str, RegionTissue]:
    """For a validation without its regions' tissues: their means, and the study's axis and σ."""
    means = {(r.region, r.quantity): r.mean for r in validation.regions if r.level == "all"}
    return {
        region: RegionTissue(
            axis_ras=tuple(study.prior.axis),
            axial_diffusivity=axial,
            radial_diffusivity=float(np.clip(means[region, "radial"], 0.02 * axial, 0.95 * axial)),
            sigma=study.prior.sigma,
        )
        for (region, quantity), axial in means.items()
        if quantity == "axial" and 1e-5 < axial < 1e-2
    }
