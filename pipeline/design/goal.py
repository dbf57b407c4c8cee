"""What ``--improve`` asks for: the protocol to beat, the quantities to win, and the guards."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.design_settings import DesignSettings
from ..core.errors import BadData
from ..core.geometry import Array
from ..fitting.reported import REPORTED
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme, fits_tensor, tensor_volumes
from ..gradients.uniform import minimum_energy
from ..models.prior import Prior
from ..models.timing import reference_b, sigma_at, usual_b
from ..simulation.scan_time import Performance, Scanned, own_fit, perform
from ..simulation.tissue import Tissue

MAX_ANGLE_TIME = 1.5
MAX_EXTRA_BIAS = 0.03
WORTHWHILE_GAIN = 0.05
# Streams of random numbers. The last check never sees those that chose the table.
SEARCH, LAST_CHECK = range(2)


def can_be_fitted(scheme: Scheme) -> bool:
    return scheme.b0_count > 0 and fits_tensor(scheme.directions[scheme.weighted])


@dataclass(frozen=True, eq=False)
class Goal:
    """``prior`` is that of the main scan, with the fibres' own cone."""

    prior: Prior
    settings: DesignSettings
    threads: int | None = 1

    @classmethod
    def of(cls, prior: Prior, settings: DesignSettings, threads: int | None = 1) -> "Goal":
        """From the prior as it was given. Unless it says otherwise, σ is the present protocol's."""
        planned = prior.without_noise().for_main_scan(settings)
        if prior.protocol is not None and not prior.protocol.weighted.any():
            raise BadData("the present protocol has no weighted volume; check its b-values")
        known = prior.b_value or (prior.protocol.top_b if prior.protocol else None)
        return cls(
            replace(planned, b_value=known or reference_b(prior, settings)), settings, threads
        )

    @cached_property
    def present(self) -> Scanned:
        """The volumes that the study fits today, at the echo time of the whole protocol."""
        protocol = self.prior.protocol
        if protocol is None:
            usual = spread_references(minimum_energy(30), usual_b(self.prior, self.settings), 5)
            return self.scanned(usual)
        fitted = protocol[tensor_volumes(protocol, self.settings.max_b)]
        return Scanned(fitted, self.scanned(protocol).sigma)

    @property
    def tissue(self) -> Tissue:
        return Tissue.of(self.prior)

    def scanned(self, scheme: Scheme) -> Scanned:
        return Scanned(scheme, sigma_at(scheme.top_b, self.prior, self.settings))

    def perform(
        self, tables: list[Scanned], batches: int, stream: int, tissue: Tissue | None = None
    ) -> list[Performance]:
        fit, seed = own_fit(self.settings.fit_with), (self.settings.seed, stream)
        cones = self.prior.cones
        return perform(tables, tissue or self.tissue, cones, fit, batches, seed, self.threads)

    @cached_property
    def named(self) -> Array:
        return np.isin(REPORTED, self.settings.named)

    @cached_property
    def time_limits(self) -> Array:
        limits = np.append(np.full(4, self.settings.max_loss), MAX_ANGLE_TIME)
        return np.where(self.named, 1.0, limits)

    def bias(self, performance: Performance) -> Array:
        return np.asarray(performance.mean / self.tissue.truth - 1)

    def bias_limits(self, present: Performance) -> Array:
        return np.asarray(np.abs(self.bias(present)) + MAX_EXTRA_BIAS)
