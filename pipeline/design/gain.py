"""What a design gains, what it loses, and how sure that is: the record beside each table."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.geometry import frame_of, spiral_cap
from ..core.settings import DesignSettings
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme
from ..gradients.uniform import minimum_energy
from ..models.prior import Prior
from ..models.timing import best_timing, reference_b
from .criteria import CRITERIA
from .engine import Design
from .evaluate import Evaluation

WORTHWHILE_GAIN = 0.02
SPHERE_POINTS = 600


def uniform_twin(scheme: Scheme, prior: Prior) -> Scheme:
    """Minimum-energy directions with the same b-values and volume counts."""
    directions = np.array(scheme.directions)
    volumes = np.flatnonzero(scheme.weighted)
    shells = scheme.shells() if min(map(len, scheme.shells())) >= 6 else [volumes]
    for shell in shells:
        directions[shell] = minimum_energy(len(shell)) @ frame_of(prior.axis)
    return replace(scheme, directions=directions, notes=())


def compare(table: dict[str, Any], rival: dict[str, Any], power: float) -> dict[str, Any]:
    """Ratios between two evaluation records. Scan time is counted in volumes."""
    ratio, volumes = table["Value"] / rival["Value"], table["Volumes"] / rival["Volumes"]
    by_tilt = (table["AgainstTilt"]["Worst"] / rival["AgainstTilt"]["Worst"]) ** (
        1 / power
    ) * volumes
    tilts = table["AgainstTilt"]["Tilt"]
    return {
        "ValueRatio": ratio,
        "ScanTimeRatio": ratio ** (1 / power) * volumes,
        "ScanTimeRatioByQuantity": {
            name: (deviation / rival["SD"][name]) ** 2 * volumes
            for name, deviation in table["SD"].items()
        },
        "WorstScanTimeRatioAtAnyTilt": by_tilt.max(),
        "BreakEvenTilt": tilts[by_tilt > 1][0] if (by_tilt > 1).any() else None,
        **rival,
    }


def describe_request(prior: Prior, settings: DesignSettings) -> dict[str, Any]:
    hardware = settings.hardware
    return {
        "Model": settings.model_name,
        "Noise": settings.noise,
        "Target": settings.target,
        "Criterion": CRITERIA[settings.criterion].label,
        "Aggregate": "worst" if settings.worst_case else "mean",
        "PriorShape": settings.prior_shape,
        "KnownS0": settings.known_s0,
        "FARange": settings.fa_range,
        "MDRange": settings.md_range,
        "Prior": replace(prior, fibres=None, protocol=None).record(),
        "EchoTimeCost": settings.te_cost,
        "Hardware": {
            "GradientStrength": hardware.gradient_strength,
            "T2": hardware.t2,
            "Excitation": hardware.excitation,
            "Refocusing": hardware.refocusing,
            "DeadTimes": hardware.dead_times,
            "ReadoutRange": hardware.readout_range,
            "ReadoutAfterEcho": hardware.readout_after_echo,
        },
    }


def assess(
    scheme: Scheme, rivals: dict[str, Scheme], prior: Prior, settings: DesignSettings
) -> dict[str, Any]:
    """A table beside its rivals."""
    evaluation = Evaluation(scheme, prior, settings)
    table = evaluation.record()
    fibres = spiral_cap(SPHERE_POINTS) @ frame_of(prior.axis)
    twin = Evaluation(uniform_twin(scheme, prior), prior, settings)
    values = evaluation.at(fibres)
    times = (values / twin.at(fibres)) ** (1 / evaluation.power)
    return {
        **describe_request(prior, settings),
        "BValue": scheme.b_max,
        "Directions": int(scheme.weighted.sum()),
        "B0Volumes": scheme.b0_count,
        "TableRAS": np.round(scheme.rows(), 6),
        "Table": table,
        "OverSphere": {
            "FibresRAS": np.round(fibres, 4),
            "Values": values,
            "ScanTimeRatio": np.round(times, 4),
        },
        "References": {
            name: compare(table, Evaluation(rival, prior, settings).record(), evaluation.power)
            for name, rival in rivals.items()
        },
    }


def _bound_covers(design: Design) -> str:
    text = (
        f"every table of {design.scheme.describe()}, under this prior, model and noise level, "
        "for unbiased estimates; not other b-values or counts"
    )
    if design.settings.criterion == "trace-ols":
        text += ". It is the bound for weighted least squares, which ordinary cannot reach"
    return text


def design_record(design: Design) -> dict[str, Any]:
    prior, settings = design.prior, design.settings
    references = design.scheme.b0_count if settings.known_s0 else 1  # else they are idle time
    usual = spread_references(minimum_energy(30), reference_b(prior, settings), references)
    present = prior.protocol or usual
    record = assess(design.scheme, {"Present": present, "Uniform": design.uniform}, prior, settings)
    record["References"]["Present"]["Assumed"] = prior.protocol is None
    twin_value = record["References"]["Uniform"]["Value"]
    if design.uniform.describe() != design.scheme.describe():
        twin_value = Evaluation(uniform_twin(design.scheme, prior), prior, settings).value()
    will_do = record["References"]["Uniform"]["ScanTimeRatio"] > 1 - WORTHWHILE_GAIN
    warnings = []
    if will_do:
        warnings.append(
            f"Tailoring the directions saves under {WORTHWHILE_GAIN:.0%} of scan time: "
            f"a uniform table will do ({design.uniform.describe()})."
        )
    if record["References"]["Present"]["ScanTimeRatio"] > 1 + WORTHWHILE_GAIN:
        warnings.append(
            "For its scan time, the present protocol is the more precise; let the optimiser "
            "choose the b=0 count and b, with --volumes N --b-value auto."
        )
    if not settings.te_cost and design.scheme.b_max > reference_b(prior, settings):
        warnings.append(
            "The longer echo time of a higher b is not paid for, so both b and the gain are "
            "overstated; --te-cost on includes it."
        )
    if settings.b_value == "auto" and design.scheme.b_max in settings.b_range:
        warnings.append("The best b-value lies at the end of --b-range.")
    return {
        **record,
        "Optimizer": settings.optimizer,
        "Seed": settings.seed,
        "FreeB": settings.b_value == "auto",
        "Timing": best_timing(design.scheme.b_max, settings.hardware).record(),
        "Certificate": {
            "LowerBound": design.bound,
            "Gap": record["Table"]["Value"] / design.bound - 1,
            "UniformValue": twin_value,
            "Covers": _bound_covers(design),
        },
        "UniformWillDo": will_do,
        "Warnings": warnings,
    }
