"""What a table is judged by: the protocol to beat, the study's analysis, and the tissue."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

from ..core.design_settings import MAX_TENSOR_B, DesignSettings
from ..core.errors import BadData
from ..core.geometry import Array
from ..fitting.analyses import analysis_for
from ..fitting.analysis import Analysis
from ..fitting.tensor_analysis import TensorAnalysis
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme, tensor_volumes
from ..gradients.uniform import minimum_energy
from ..models.prior import Prior
from ..models.timing import reference_b, sigma_at, usual_b
from ..simulation.scan_time import Performance, Sampling, Tract
from ..simulation.tissue import Tissue
from ..simulation.voxels import NoisyTable
from .judge import Judgement, judge_table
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

    @property
    def prior(self) -> Prior:
        return self.tissues.prior

    @property
    def tract(self) -> Tract:
        return Tract(self.tissue, self.prior.cones)


@dataclass(frozen=True, eq=False)
class Goal:
    """``prior`` is that of the main scan: its cone has lost its noise and gained its margin."""

    prior: Prior
    settings: DesignSettings
    analysis: Analysis
    threads: int | None = 1

    @classmethod
    def of(
        cls,
        prior: Prior,
        settings: DesignSettings,
        threads: int | None = 1,
        analysis: Analysis | None = None,
    ) -> "Goal":
        """From the prior as it was given. Unless it says otherwise, σ is the present protocol's."""
        planned = prior.without_noise().for_main_scan(settings)
        if prior.protocol is not None and not prior.protocol.weighted.any():
            raise BadData("the present protocol has no weighted volume; check its b-values")
        known = prior.b_value or (prior.protocol.top_b if prior.protocol else None)
        planned = replace(planned, b_value=known or reference_b(prior, settings))
        if prior.protocol and planned.b_value == prior.protocol.top_b and not prior.measured_with:
            # Such diffusivities were typed, or stored by an earlier release.
            fitted = prior.protocol[tensor_volumes(prior.protocol, MAX_TENSOR_B)]
            planned = replace(
                planned, measured_with=fitted if TensorAnalysis().can_fit(fitted) else None
            )
        return cls(planned, settings, analysis or analysis_for(settings.fit_with), threads)

    def rotated(self, rotation: Array) -> "Goal":
        return replace(self, prior=replace(self.prior, protocol=self.protocol).rotated(rotation))

    @cached_property
    def protocol(self) -> Scheme:
        """The table that the study runs today; if it is unknown, 30 directions and 5 b=0."""
        usual = spread_references(minimum_energy(30), usual_b(self.prior, self.settings), 5)
        return self.prior.protocol or usual

    @cached_property
    def present(self) -> Scheme:
        """The volumes of that protocol which the study fits."""
        return self.protocol[self.analysis.usable_volumes(self.protocol, self.settings.max_b)]

    @cached_property
    def cases(self) -> tuple[Case, ...]:
        """Each tissue in which the study looks for a change."""
        tissues, detect = PriorTissues.of(self.prior, self.settings), self.settings.detect
        return tuple(
            Case(tissues, tissue, tuple(change for change in tissue.changes if change in detect))
            for tissue in tissues.undergoing(detect)
        )

    def with_noise(self, scheme: Scheme, case: Case) -> NoisyTable:
        """A table at the noise level of its echo time. The present one has the whole protocol's."""
        played = self.protocol if scheme == self.present else scheme
        return NoisyTable(scheme, sigma_at(played.top_b, case.prior, self.settings))

    def sampling(self, batches: int, stream: int) -> Sampling:
        """A user's own fit says how many voxels it can afford, and may not be safe in threads."""
        seed = self.settings.seed, stream
        if self.analysis.voxels is None:
            return Sampling(batches, seed, self.threads)
        count = max(8, math.ceil(self.analysis.voxels / Sampling.batch_size))
        return Sampling(count, seed, 1, self.analysis.voxels // count)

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
        """Judge a table in one case. ``present`` saves simulating the present protocol again."""
        return judge_table(
            self.with_noise(scheme, case),
            present or self.with_noise(self.present, case),
            case.tract,
            self.analysis,
            sampling,
            changes=changes,
            program=program,
        )
