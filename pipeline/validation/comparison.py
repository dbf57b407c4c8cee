"""Bootstrap every scheme of a study, and write down what that shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..anatomy.tract import slabs
from ..core.geometry import Array
from ..core.parallel import Progress
from ..core.settings import ValidationSettings
from ..gradients.scheme import Scheme
from .bootstrap import bootstrap
from .statistics import (
    SAME_NOISE,
    Measured,
    common_voxels,
    compare,
    measure,
    model_agreement,
    voxel_ratios,
)
from .study import Study, cone_check, pick_optimised, table_checks

_FAILURES_WORTH_A_WARNING = 0.01


@dataclass(frozen=True, eq=False)
class Validation:
    """``mask`` marks the voxels of the per-voxel arrays."""

    record: dict[str, Any]
    mask: Array
    hypervolumes: dict[str, Array]
    predicted: dict[str, Array]
    deviations: dict[str, dict[str, Array]]
    ratios: Array | None


def measure_study(
    study: Study,
    settings: ValidationSettings,
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[Measured]:
    tissue = study.maps.within(study.scored).axisymmetric
    sigmas = {name: study.scales[name] * group.sigma for name, group in study.groups.items()}
    # Schemes at one echo time share their noise; separate estimates would only add error.
    shared = max(sigmas.values()) <= (1 + SAME_NOISE) * min(sigmas.values())
    one_b = len({tuple(np.round(g.scheme.shell_values(), -1)) for g in study.groups.values()}) == 1
    common = float(np.sqrt(np.mean(np.square(list(sigmas.values())))))
    measured = []
    for stream, (name, group) in enumerate(study.groups.items()):
        pool = group.pool(study.scored)

        def report(done: int, total: int, before: int = stream) -> None:
            if progress:
                progress(before * total + done, len(sigmas) * total)

        precision = bootstrap(pool, settings, stream, threads, report)
        measured.append(
            measure(
                name,
                pool,
                precision,
                tissue,
                common if shared and one_b else sigmas[name],
                settings,
            )
        )
    return measured


def _scheme_warnings(schemes: list[Measured]) -> list[str]:
    warnings = []
    for scheme in schemes:
        if scheme.pool.repeats == 1:
            warnings.append(
                f"{scheme.name} has no repeats, so a wild bootstrap is used: it counts what the "
                "tensor cannot fit as noise, and misses what changes between scans."
            )
        if scheme.precision.failures.mean() > _FAILURES_WORTH_A_WARNING:
            warnings.append(
                f"{scheme.precision.failures.mean():.1%} of the fits of {scheme.name} failed and "
                "are "
                "left out of its covariances, which therefore understate its error."
            )
    return warnings


def summarise(
    study: Study,
    schemes: list[Measured],
    settings: ValidationSettings,
    plan: dict[str, Any] | None,
    percentile: float,
) -> Validation:
    """``plan`` is the record of the planned table, if there is one."""
    voxels, runs = common_voxels(schemes), [run for g in study.groups.values() for run in g.runs]
    tract = study.maps.within(study.tract)
    warnings = [*_scheme_warnings(schemes), *(warning for run in runs for warning in run.warnings)]
    record: dict[str, Any] = {
        "Schemes": {
            s.name: {
                **s.record(voxels),
                "Runs": [run.scan.name for run in study.groups[s.name].runs],
            }
            for s in schemes
        },
        "VoxelCount": voxels.sum(),
        "TractVoxelCount": study.tract.sum(),
        "VoxelSelection": settings.voxel_selection,
        "BootstrapSamples": settings.n_boot,
        "Model": settings.model,
        "Estimator": settings.estimator,
        "Target": settings.target,
        "KnownS0": settings.known_s0,
        "Seed": settings.seed,
        "ModelAgreement": model_agreement(tract.tensor, tract.axisymmetric),
        "Corrections": [run.record() for run in runs],
    }
    table = Scheme.from_rows(plan["TableRAS"], runs[0].scan.scheme.b0_threshold) if plan else None
    name, doubt = pick_optimised(study.groups, table)
    warnings += [doubt] if doubt else []
    ratios = None
    if name and len(schemes) > 1:
        optimised = next(s for s in schemes if s.name == name)
        others = sorted((s for s in schemes if s is not optimised), key=lambda s: -s.pool.repeats)
        groups = slabs(study.scored, runs[0].scan.affine)
        record["Comparison"], *further = (
            compare(optimised, other, voxels, groups) for other in others
        )
        record |= {"FurtherComparisons": further} if further else {}
        ratios = voxel_ratios(optimised, others[0], voxels)
    if name and plan and table:
        record["TableCheck"] = table_checks(study.groups[name], table)
        wrong = [check for check in record["TableCheck"] if not check["Matches"]]
        warnings[:0] = [f"{check['Run']}: {check['Message']}" for check in wrong[:1]]
    if name and plan and "Prior" in plan:
        check = record["ConeCheck"] = cone_check(
            study, study.groups[name], plan["Prior"], percentile
        )
        if not check["StayedInside"]:
            warnings.insert(
                0,
                f"Only {check['PercentInside']:.0f} % of the fibres stayed inside the planned cone "
                f"(the axis moved by {check['AxisOffset']:.1f}°); plan again, or raise "
                "--cone-margin.",
            )
    mask = study.scored.copy()
    mask[study.scored] = voxels
    return Validation(
        {**record, "Warnings": list(dict.fromkeys(warnings))},
        mask,
        {s.name: s.hypervolume[voxels] / s.bias[0] for s in schemes},
        {s.name: s.predicted[voxels] for s in schemes},
        {s.name: {key: values[voxels] for key, values in s.deviations.items()} for s in schemes},
        ratios,
    )
