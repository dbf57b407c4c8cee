"""What a table gains and loses by the Cramér-Rao bound."""

from dataclasses import replace

import numpy as np

from ...core.by_quantity import ByQuantity
from ...core.defaults import values_of
from ...core.design_settings import DesignSettings
from ...core.geometry import frame_of, spiral_cap
from ...core.records import as_rows, fields_of
from ...gradients.ordering import spread_references
from ...gradients.scheme import Scheme
from ...gradients.uniform import minimum_energy
from ...models.prior import Prior
from ...models.timing import usual_b
from ..records import (
    Figures,
    HardwareRecord,
    OverSphere,
    Reference,
    Request,
    TableFigures,
)
from .criteria import CRITERIA
from .precision import Evaluation

SPHERE_POINTS = 600


def uniform_twin(scheme: Scheme, prior: Prior) -> Scheme:
    """Minimum-energy directions with the same b-values and volume counts."""
    directions = np.array(scheme.directions)
    volumes = np.flatnonzero(scheme.weighted)
    shells = scheme.shells() if min(map(len, scheme.shells())) >= 6 else [volumes]
    for shell in shells:
        directions[shell] = minimum_energy(len(shell)) @ frame_of(prior.axis)
    return replace(scheme, directions=directions, notes=())


def compare(table: TableFigures, rival: TableFigures, power: float) -> Reference:
    """A rival's figures, with our table's ratios to them. Scan time is counted in volumes."""
    ratio, volumes = table.value / rival.value, table.volumes / rival.volumes
    by_tilt = np.divide(table.against_tilt.worst, rival.against_tilt.worst) ** (1 / power) * volumes
    worse = np.array(table.against_tilt.tilt)[by_tilt > 1]
    return Reference(
        **fields_of(rival),
        value_ratio=ratio,
        scan_time_ratio=ratio ** (1 / power) * volumes,
        scan_time_ratio_by_quantity=ByQuantity(
            {name: (sd / rival.sd[name]) ** 2 * volumes for name, sd in table.sd.items()}
        ),
        worst_scan_time_ratio_at_any_tilt=by_tilt.max(),
        break_even_tilt=worse[0] if len(worse) else None,
    )


def describe_request(prior: Prior, settings: DesignSettings) -> Request:
    """The prior and the settings, as a plan's file records them."""
    return Request(
        model=settings.model_name,
        noise=settings.noise,
        target=settings.target,
        criterion=CRITERIA[settings.criterion].label,
        aggregate="worst" if settings.worst_case else "mean",
        prior_shape=settings.prior_shape,
        known_s0=settings.known_s0,
        fa_range=settings.fa_range,
        md_range=settings.md_range,
        prior=prior.as_part().record(),
        echo_time_cost=settings.te_cost,
        hardware=HardwareRecord(**values_of(settings.hardware)),
        improve=settings.improve,
    )


def assess(
    scheme: Scheme, rivals: dict[str, Scheme], prior: Prior, settings: DesignSettings
) -> Figures:
    """The Cramér-Rao figures of a table and of its rivals."""
    evaluation = Evaluation(scheme, prior, settings)
    table = evaluation.figures()
    fibres = spiral_cap(SPHERE_POINTS) @ frame_of(prior.axis)
    twin = Evaluation(uniform_twin(scheme, prior), prior, settings)
    values = evaluation.at(fibres)
    times = (values / twin.at(fibres)) ** (1 / evaluation.power)
    return Figures(
        **fields_of(describe_request(prior, settings)),
        b_value=scheme.b_max,
        directions=int(scheme.weighted.sum()),
        b0_volumes=scheme.b0_count,
        table_ras=as_rows(scheme.stored_rows()),
        table=table,
        over_sphere=OverSphere(
            fibres_ras=as_rows(np.round(fibres, 4)),
            values=tuple(values),
            scan_time_ratio=tuple(np.round(times, 4)),
        ),
        references={
            name: compare(table, Evaluation(rival, prior, settings).figures(), evaluation.power)
            for name, rival in rivals.items()
        },
        warnings=(),
        power=evaluation.power,
    )


def assess_against_present(
    scheme: Scheme, uniform: Scheme, prior: Prior, settings: DesignSettings
) -> Figures:
    """The same figures, with the reference protocol and a uniform table as the rivals."""
    references = scheme.b0_count if settings.known_s0 else 5 if settings.improve else 1
    usual = spread_references(minimum_energy(30), usual_b(prior, settings), references)
    figures = assess(
        scheme, {"Present": prior.protocol or usual, "Uniform": uniform}, prior, settings
    )
    present = figures.references["Present"].replace(assumed=prior.protocol is None)
    return figures.replace(references={**figures.references, "Present": present})
