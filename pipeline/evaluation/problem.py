"""The design problem: the tissue, the study's analysis, and the reference protocol."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.defaults import is_given
from ..core.design_settings import MAX_TENSOR_B, DesignSettings
from ..core.errors import BadData
from ..core.geometry import Array
from ..core.parallel import Progress
from ..fitting.analysis import Analysis, BuiltInAnalysis
from ..fitting.registry import analysis_for
from ..fitting.tensor_analysis import TensorAnalysis
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme, tensor_volumes
from ..gradients.uniform import minimum_energy
from ..models.echo import pace_at, sigma_at
from ..models.prior import Cone, PlannedPrior, Prior
from ..models.timing import reference_b, usual_b
from ..simulation.scan_time import Performance, Sampling, simulate_fits
from ..simulation.tissue import Tissue
from ..simulation.voxels import NoisyTable, Tract
from .kept_shells import kept_volumes
from .monte_carlo import Outcomes, evaluate_by_fits
from .tissues import PriorTissues

WORTHWHILE_GAIN = 0.05
# Streams of random numbers. The final evaluation never sees those that chose the table.
SEARCH_STREAM, FINAL_STREAM = range(2)


@dataclass(frozen=True, eq=False)
class Case:
    """One tissue in one tract, with the changes that the study looks for in it."""

    tissues: PriorTissues
    tissue: Tissue
    detected: tuple[str, ...]
    tract_name: str = ""  # empty for an only tract
    cones: tuple[Cone, ...] = ()  # in place of the prior's

    @property
    def prior(self) -> Prior:
        return self.tissues.prior

    @property
    def tract(self) -> Tract:
        own = tuple(person.cones[0] for person in self.prior.people)
        return Tract(self.tissue, self.cones or own or self.prior.cones)


def usual_protocol(prior: Prior, settings: DesignSettings) -> Scheme:
    """The protocol to beat, if none is known: 30 directions on each usual shell, and 5 b=0."""
    b_values = settings.kind.usual_b_values or (usual_b(prior, settings),)
    directions = np.tile(minimum_energy(30), (len(b_values), 1))
    return spread_references(directions, np.repeat(b_values, 30), 5)


def _with_each_b0_scan(prior: Prior, averages: int) -> Prior:
    """The prior with a row for each scan that its protocol averages into one b=0 volume."""
    protocol = prior.protocol
    if protocol is None or protocol.b0_count != 1 or averages == 1:
        return prior
    rows = np.repeat(np.arange(len(protocol)), np.where(protocol.weighted, 1, averages))
    return replace(prior, protocol=protocol[rows])


def _as_planned(prior: Prior, settings: DesignSettings) -> PlannedPrior:
    """The main scan's prior, with the b at which its σ holds and the volumes behind its tensor."""
    protocol = prior.protocol
    planned = prior.without_noise().for_main_scan(settings)
    if protocol is None and settings.kind.usual_b_values:
        protocol = usual_protocol(prior, settings)
    known = prior.b_value or (protocol.top_b if protocol else None)
    planned = replace(planned, b_value=known or reference_b(prior, settings))
    if protocol and planned.b_value == protocol.top_b and not prior.measured_with:
        # Such diffusivities were typed, or stored by an earlier release.
        fitted = protocol[tensor_volumes(protocol, MAX_TENSOR_B)]
        return replace(planned, measured_with=fitted if TensorAnalysis().can_fit(fitted) else None)
    return planned


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """Everything that a table is designed for and evaluated under, with no setting left open.

    Parameters
    ----------
    prior, given_prior
        The prior of the main scan, and the one that it was made from.
    forks
        Whether a user's fit may run in several processes.
    progress
        Called after each batch of simulated fits.
    replaced_protocol
        The user's protocol, if the analysis cannot fit it and the usual one is the reference.
    shortened_to
        A length that --shorten tries, in place of that of the settings.
    is_trial
        Only the changes that the study looks for need to be evaluated.
    """

    prior: PlannedPrior
    given_prior: Prior
    settings: DesignSettings
    analysis: Analysis
    threads: int | None = 1
    forks: bool = False
    progress: Progress | None = None
    replaced_protocol: Scheme | None = None
    shortened_to: int | None = None
    is_trial: bool = False

    @classmethod
    def of(
        cls,
        prior: Prior,
        settings: DesignSettings,
        threads: int | None = 1,
        analysis: Analysis | None = None,
    ) -> "DesignProblem":
        """From the prior as it was given. By default, σ is the reference protocol's."""
        if prior.protocol is not None and not prior.protocol.weighted.any():
            raise BadData("the reference protocol has no weighted volume; check its b-values")
        analysis = analysis or analysis_for(settings, prior.real_valued)
        prior = _with_each_b0_scan(prior, settings.b0_averages or 1)
        tracts = {name: _as_planned(prior.tract(name), settings) for name in prior.tracts}
        planned = replace(_as_planned(prior, settings), tracts=tracts)
        return cls(planned, prior, settings, analysis, threads)

    @classmethod
    def as_scanned(
        cls, prior: Prior, settings: DesignSettings, analysis: Analysis
    ) -> "DesignProblem":
        """From a prior that was measured in the main scan itself, and so needs no margin."""
        return cls(PlannedPrior.without_margin(prior), prior, settings, analysis)

    @cached_property
    def bound_prior(self) -> PlannedPrior:
        """The prior for the Cramér-Rao bound, which simulates no noise, so the cone keeps its."""
        planned = self.given_prior.for_main_scan(self.settings)
        if planned.b_value is None and planned.protocol:
            return replace(planned, b_value=self.prior.b_value, fitted_b=self.reference.main_b)
        return planned

    @property
    def detect(self) -> tuple[str, ...]:
        """The changes that the study looks for. In the user's tissue, all that are watched."""
        if self.analysis.tissue is None:
            return self.settings.detect
        return tuple(dict.fromkeys(c for each in self.analysis.measures for c in each.changes))

    def rotated(self, rotation: Array) -> "DesignProblem":
        return replace(self, prior=replace(self.prior, protocol=self.protocol).rotated(rotation))

    @cached_property
    def protocol(self) -> Scheme:
        """The table that the study runs today; if it is unknown, the usual one."""
        return self.prior.protocol or usual_protocol(self.prior, self.settings)

    @cached_property
    def kept(self) -> Array:
        """Marks the volumes of that protocol which are neither compared nor redesigned."""
        return kept_volumes(self.protocol, self.analysis, self.settings.max_b)

    @cached_property
    def reference(self) -> Scheme:
        """The rest of that protocol, which a table has to beat."""
        return self.protocol[~self.kept]

    @property
    def table_length(self) -> int:
        """How many volumes to design, besides the kept ones. By default, as many as today."""
        settings = self.settings
        if self.shortened_to:
            return self.shortened_to
        if settings.counts_given:
            return settings.directions + settings.b0_volumes
        if settings.volumes and is_given(settings, "volumes"):
            return settings.volumes - int(self.kept.sum())
        return len(self.reference)

    def compared_part(self, scheme: Scheme) -> Scheme:
        """A table without the volumes that the protocol is compared without."""
        if not self.kept.any():
            return scheme
        return scheme[~kept_volumes(scheme, self.analysis, self.settings.max_b)]

    def require_fittable(self) -> None:
        if not self.analysis.can_fit(self.reference):
            raise BadData(
                f"the reference protocol ({self.reference.describe()}) cannot be fitted: "
                f"{self.analysis.kind.needs}. Give the protocol to beat with --present"
            )

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        """Each tissue of each tract in which the study looks for a change."""
        detect, cases = self.detect, []
        for name, prior in (self.prior.tracts or {"": self.prior}).items():
            tissues = PriorTissues(prior, self.settings, self.analysis)
            for tissue in tissues.undergoing(detect):
                detected = tuple(change for change in tissue.changes if change in detect)
                cases.append(Case(tissues, tissue, detected, name))
        return tuple(cases)

    def with_noise(self, scheme: Scheme, case: Case) -> NoisyTable:
        """The compared part of a whole table, with the noise and pace of its echo time."""
        sigma = sigma_at(scheme.top_b, case.prior, self.settings)
        pace = pace_at(scheme.top_b, case.prior, self.settings)
        return NoisyTable(self.compared_part(scheme), sigma, case.prior.real_valued, pace=pace)

    def reference_table(self, case: Case) -> NoisyTable:
        return replace(self.with_noise(self.protocol, case), is_reference=True)

    def sampling(self, batches: int, stream: int) -> Sampling:
        """The voxels of so many usual batches, as far as the analysis can afford them."""
        count, size = self.analysis.batches_for(batches * Sampling.batch_size)
        is_thread_safe = isinstance(self.analysis, BuiltInAnalysis)
        threads = self.threads if is_thread_safe or self.forks else 1
        return Sampling(
            count, (self.settings.seed, stream), threads, size, self.forks, self.progress
        )

    def simulate(self, table: NoisyTable, case: Case, sampling: Sampling) -> Performance:
        """The study's fits of one table, for the changes that it looks for."""
        return simulate_fits([table], case.tract, self.analysis, sampling, case.detected)[0]

    def evaluate(
        self,
        scheme: Scheme,
        case: Case,
        sampling: Sampling,
        *,
        present: Performance | None = None,
        changes: Collection[str] | None = None,
        program: Analysis | None = None,
    ) -> Outcomes:
        """Evaluate a whole table in one case. ``present`` is the reference's known performance."""
        return evaluate_by_fits(
            self.with_noise(scheme, case),
            present or self.reference_table(case),
            case.tract,
            self.analysis,
            sampling,
            changes=changes,
            program=program,
        )
