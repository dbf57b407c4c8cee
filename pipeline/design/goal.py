"""What a table is judged by: the protocol to beat, the study's analysis, and the tissue."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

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
from ..models.prior import Cone, Prior
from ..models.timing import reference_b, usual_b
from ..simulation.scan_time import Performance, Sampling, simulate_fits
from ..simulation.tissue import Tissue
from ..simulation.voxels import NoisyTable, Tract
from .judge import Judgement, judge_table
from .kept_shells import kept_volumes
from .tissues import PriorTissues

WORTHWHILE_GAIN = 0.05
# Streams of random numbers. The last check never sees those that chose the table.
SEARCH, LAST_CHECK = range(2)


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


def _as_planned(prior: Prior, settings: DesignSettings) -> Prior:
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
class Goal:
    """``prior`` is that of the main scan: its cone has lost its noise and gained its margin."""

    prior: Prior
    settings: DesignSettings
    analysis: Analysis
    threads: int | None = 1
    forks: bool = False  # whether a user's fit may run in several processes
    progress: Progress | None = None  # of each judgement's batches

    @classmethod
    def of(
        cls,
        prior: Prior,
        settings: DesignSettings,
        threads: int | None = 1,
        analysis: Analysis | None = None,
    ) -> "Goal":
        """From the prior as it was given. Unless it says otherwise, σ is the present protocol's."""
        if prior.protocol is not None and not prior.protocol.weighted.any():
            raise BadData("the present protocol has no weighted volume; check its b-values")
        analysis = analysis or analysis_for(settings, prior.real_valued)
        tracts = {name: _as_planned(prior.tract(name), settings) for name in prior.tracts}
        planned = replace(_as_planned(prior, settings), tracts=tracts)
        return cls(planned, settings, analysis, threads)

    @property
    def detect(self) -> tuple[str, ...]:
        """The changes that the study looks for. In the user's tissue, all that are watched."""
        if self.analysis.tissue is None:
            return self.settings.detect
        return tuple(dict.fromkeys(c for each in self.analysis.measures for c in each.changes))

    def rotated(self, rotation: Array) -> "Goal":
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
    def present(self) -> Scheme:
        """The rest of that protocol, which a table has to beat."""
        return self.protocol[~self.kept]

    def compared_part(self, scheme: Scheme) -> Scheme:
        """A table without the volumes that the protocol is compared without."""
        if not self.kept.any():
            return scheme
        return scheme[~kept_volumes(scheme, self.analysis, self.settings.max_b)]

    def require_fittable(self) -> None:
        if not self.analysis.can_fit(self.present):
            raise BadData(
                f"the present protocol ({self.present.describe()}) cannot be fitted: "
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

    def present_table(self, case: Case) -> NoisyTable:
        return replace(self.with_noise(self.protocol, case), is_present=True)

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

    def judge(
        self,
        scheme: Scheme,
        case: Case,
        sampling: Sampling,
        *,
        present: Performance | None = None,
        changes: Collection[str] | None = None,
        program: Analysis | None = None,
    ) -> Judgement:
        """Judge a whole table in one case. ``present`` saves simulating the protocol again."""
        return judge_table(
            self.with_noise(scheme, case),
            present or self.present_table(case),
            case.tract,
            self.analysis,
            sampling,
            changes=changes,
            program=program,
        )
