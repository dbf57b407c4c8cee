"""What a study will get from a table in its own fit, on noise that no search has seen."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..core.analyses import OWN_FIT, TENSOR
from ..core.by_quantity import ByQuantity
from ..core.defaults import is_given
from ..core.design_settings import DesignSettings
from ..core.errors import BadData
from ..core.geometry import Array
from ..core.quantities import AXON_LOSS, DIFFUSIVITY, NO_CHANGE
from ..core.scenarios import Scenario
from ..core.wording import listed
from ..fitting.analysis import BuiltInAnalysis, FunctionAnalysis, HasOtherDefinitions, SharesAxis
from ..gradients.scheme import Scheme
from ..simulation.tissue import Tissue
from .bound.comparison import assess_against_present, uniform_twin
from .cohort_scenarios import over_people, tilt_shifts
from .costs import costs_of, with_other_echo_times, with_preliminary_scan
from .imbalance import imbalance_shifts
from .kept_shells import PERFUSION_B
from .monte_carlo import Outcome, Outcomes, deciding_change, outcomes_by_change, ratios_by_change
from .noise_floor import remedy_for
from .problem import FINAL_STREAM, WORTHWHILE_GAIN, Case, DesignProblem
from .records import Figures, FinalEvaluation, Gain, TissueRecord, TractFigures, measurable
from .requirements import broken_constraints
from .tracts import worst_of_tracts


class Effort(NamedTuple):
    """How many batches of voxels to simulate for each purpose."""

    detected: int
    stated: int  # for a tissue in which the study looks for no change
    range_ends: int
    # The constraints apply, and the real program and other tissues take part.
    is_constrained: bool = False


# The subject waits for a design by the bound, which is seldom a close call.
QUICK, USUAL, FULL = Effort(10, 3, 2), Effort(16, 16, 5), Effort(56, 12, 8, True)
BRIEF = Effort(56, 0, 0, True)  # for a trial, or a slow fit: only what the study looks for
_UNIFORM_BATCHES, _SIDE_BATCHES = 12, 6
# Of the log ratio. Tissues with one intra-axonal fraction still differ in other ways.
_RANGE_SLACK = 0.03


def _rounded(values: Iterable[float]) -> tuple[float, ...]:
    return tuple(round(float(value), 4) for value in values)


def _name_b_values(bvals: Array) -> str | None:
    """Such as "10, 25 and 100". Values that jitter around one b count as one."""
    rough = np.where(bvals > PERFUSION_B, np.round(bvals, -2), np.round(bvals))
    return listed([f"{np.median(bvals[rough == b]):.0f}" for b in np.unique(rough)]) or None


def _dropped_b_values(scheme: Scheme, problem: DesignProblem) -> Array:
    """The b of each kept volume that a table lacks, unless the user prescribed its shape."""
    settings, kept = problem.settings, problem.protocol.bvals[problem.kept]
    if settings.counts_given or settings.b_value is not None or is_given(settings, "volumes"):
        return kept[:0]
    return kept[~np.isclose(kept[:, None], scheme.bvals, rtol=0.05, atol=1).any(axis=1)]


def _gain(outcomes: Sequence[Outcome], detect: Collection[str]) -> Gain:
    """One quantity's gain, from its outcome in each tissue. The first tissue gives the shift."""
    ratios = {c: round(ratio, 4) for c, ratio in ratios_by_change(outcomes).items()}
    change = deciding_change(outcomes, detect)
    first = outcomes[0]
    deciding = outcomes_by_change(outcomes)[change]
    failed = _rounded([deciding.ours.failed, deciding.present.failed])
    gain = Gain(
        scan_time_ratio=ratios[change],
        scan_time_ratio_ci=_rounded(deciding.interval(change)),
        detectable_change_ratio=round(deciding.detectable_change(change), 4),
        failed_share=failed[0] if any(failed) else None,
        present_failed_share=failed[1] if any(failed) else None,
    )
    if first.quantity.is_error:
        return gain
    shift, bias, present_bias = _rounded([first.shift, first.ours.bias, first.present.bias])
    gain = gain.replace(shift=shift, bias=bias, present_bias=present_bias)
    if not first.is_measurable or deciding.has_outliers:
        return gain.replace(
            scan_time_ratio=1.0,
            scan_time_ratio_ci=(None, None),
            detectable_change_ratio=None,
            measurable=False,
            has_outliers=first.has_outliers or deciding.has_outliers,
        )
    return gain.replace(
        measurable=True if math.isfinite(first.quantity.max_bias) else None,
        change=change,
        detected=change in detect,
        by_change=ByQuantity(ratios),
    )


def _deciding_ratio(gains: dict[str, Gain], problem: DesignProblem) -> float:
    """The worst ratio among the quantities that were named, and can be measured."""
    named = [name for name in gains if name in problem.settings.named] or list(gains)
    return max((gains[name].scan_time_ratio for name in measurable(named, gains)), default=1.0)


class _TractEvaluation:
    """Evaluates one table in every tissue that may stand for one tract."""

    def __init__(
        self, scheme: Scheme, problem: DesignProblem, cases: Sequence[Case], effort: Effort
    ) -> None:
        self.scheme, self.problem, self.main = scheme, problem, cases[0]
        self.tissues, self.full = self.main.tissues, effort.is_constrained
        self.effort = effort
        self.sampling = problem.sampling(effort.detected, FINAL_STREAM)
        self.program = None
        if self.full and isinstance(problem.analysis, BuiltInAnalysis):
            self.program = problem.analysis.real_program()
        self.detected = {
            case: problem.evaluate(scheme, case, self.sampling, program=self.program)
            for case in cases
        }
        self.by_tissue = {case.tissue: found for case, found in self.detected.items()}
        # What the study does not look for is stated too. Muscle has no white matter to state.
        stated = {change for quantity in problem.analysis.measures for change in quantity.changes}
        stated &= {DIFFUSIVITY} if self.tissues.prior.anatomy == "muscle" else stated
        for tissue in self.tissues.undergoing(stated) if effort.stated else ():
            if tissue not in self.by_tissue:
                self.by_tissue[tissue] = self._evaluated(tissue, effort.stated)
        built_in = (tissue for tissue in self.by_tissue if tissue is not self.tissues.users)
        self.white = next((tissue for tissue in built_in if AXON_LOSS in tissue.changes), None)
        self.has_axons = self.main.tissue is self.white

    def _evaluated(self, tissue: Tissue, batches: int) -> Outcomes:
        case = replace(self.main, tissue=tissue)
        return self.problem.evaluate(
            self.scheme, case, self.problem.sampling(batches, FINAL_STREAM)
        )

    def _elsewhere(self) -> dict[Scenario, Outcomes]:
        """The table in grey matter and in a lesion, and uniform directions in the tract itself."""
        found = {
            Scenario.GREY_MATTER: self._evaluated(
                self.tissues.grey_matter(self.has_axons), _SIDE_BATCHES
            ),
            Scenario.LESION: self._evaluated(self.tissues.lesion(self.has_axons), _SIDE_BATCHES),
        }
        prior = self.tissues.prior
        if prior.anatomy in ("muscle", "nerve"):
            del found[Scenario.GREY_MATTER]
        if prior.anatomy == "cord" and prior.scan and not prior.people:
            found[Scenario.MIXED_TISSUE] = self._evaluated(
                self.tissues.mixed(self.has_axons), _UNIFORM_BATCHES
            )
        found[Scenario.UNIFORM] = self.problem.evaluate(
            uniform_twin(self.scheme, self.tissues.prior),
            self.main,
            self.problem.sampling(_UNIFORM_BATCHES, FINAL_STREAM),
            present={name: outcome.present for name, outcome in self.detected[self.main].items()},
        )
        return found

    def _with_range(self, gain: Gain, outcome: Outcome, ends: list[Outcome]) -> Gain:
        """Add how far the ratios may lie from these, if the intra-axonal fraction is another."""
        if gain.measurable is False:
            return gain
        ranges = {}
        for change in outcome.changes:
            # Both ends use the same random numbers as the first batches, so dividing by those
            # batches cancels most of the sampling error.
            first = outcome.first_batches(len(ends[0].ours.means))
            ratios = [
                outcome.ratio(change) * end.ratio(change) / first.ratio(change) for end in ends
            ]
            ratios.append(outcome.ratio(change))
            slack = math.exp(_RANGE_SLACK + 2 * outcome.log_error(change))
            ranges[change] = _rounded([min(ratios) / slack, max(ratios) * slack])
        if outcome.quantity.is_error:
            return gain.replace(scan_time_ratio_range=ranges[NO_CHANGE])
        counted = [ranges[c] for c in ranges if c in self.problem.detect or c == gain.change]
        worst = _rounded(np.max(counted, axis=0)) if gain.change in ranges else None
        return gain.replace(scan_time_ratio_range=worst, range_by_change=ByQuantity(ranges) or None)

    def _with_remedy(self, gain: Gain, outcome: Outcome) -> Gain:
        if gain.measurable is not False or gain.has_outliers:
            return gain
        failing = self.problem.protocol
        if outcome.quantity.is_measurable(outcome.present.bias):
            failing = self.scheme
        case = replace(self.main, tissue=self.white or self.main.tissue)
        snr, highest_b = remedy_for(outcome.quantity, failing, self.problem, case)
        return gain.replace(measurable_from_snr=snr, measurable_up_to_b=highest_b)

    def _with_cautious_ratios(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        """The kurtoses that need clearly more time in tissue with more kurtosis along the fibre.

        The usual tissue has little, so its signal there sinks into the noise floor early, and
        avoiding that floor counts for more than it does in real voxels.
        """
        names = measurable((q.name for q in self.problem.analysis.measures if q.is_unsure), gains)
        if not (names and self.white):
            return {}
        other = self._evaluated(self.tissues.with_axial_kurtosis(), self.effort.stated)
        found = {}
        for name in (name for name in names if other[name].changes and other[name].is_measurable):
            outcome = other[name]
            change = deciding_change([outcome], self.problem.detect)
            # Real voxels show no stronger response either, so none is credited.
            ratio = round(outcome.ratio(change) * max(outcome.response_ratio(change), 1) ** 2, 4)
            if ratio > gains[name].scan_time_ratio + WORTHWHILE_GAIN:
                found[name] = gains[name].with_scenario(Scenario.CAUTIOUS, ratio)
        return found

    def _by_other_definitions(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        if not isinstance(self.problem.analysis, HasOtherDefinitions):
            return {}
        other = self.problem.analysis.other_definitions()
        names = measurable((quantity.name for quantity in other.quantities), gains)
        problem = replace(self.problem, analysis=other)
        sampling = self.problem.sampling(8, FINAL_STREAM)
        found = problem.evaluate(self.scheme, self.main, sampling) if names else {}
        return {
            name: gains[name]
            .replace(other_definition=other.name)
            .with_scenario(Scenario.OTHER_DEFINITION, found[name].worst_ratio(problem.detect))
            for name in names
            if found[name].changes
        }

    def _with_imbalance(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        if self.tissues.users:
            return {}
        shifts = imbalance_shifts(self.scheme, self.problem, self.main)
        names = measurable(shifts, gains)
        return {name: gains[name].replace(imbalance_shift=shifts[name]) for name in names}

    def gains(self) -> dict[str, Gain]:
        """Each quantity's gain. One that no simulated change moves has none."""
        detect, gains = self.problem.detect, {}
        for name in (quantity.name for quantity in self.problem.analysis.quantities):
            outcomes = [outcomes_by_name[name] for outcomes_by_name in self.by_tissue.values()]
            if outcomes := [outcome for outcome in outcomes if outcome.changes]:
                gains[name] = self._with_remedy(_gain(outcomes, detect), outcomes[0])
        if self.has_axons and self.effort.range_ends:
            shares, batches = self.tissues.axon_share_range, self.effort.range_ends
            ends = [
                self._evaluated(self.tissues.with_axonal_fraction(share), batches)
                for share in shares
            ]
            for name, gain in gains.items():
                own = self.detected[self.main][name]
                gains[name] = self._with_range(gain, own, [end[name] for end in ends])
        gains |= self._with_cautious_ratios(gains)
        gains |= self._by_other_definitions(gains)
        gains |= self._with_imbalance(gains)
        gains = with_other_echo_times(gains, self.scheme, self.problem, self.main)
        gains = with_preliminary_scan(gains, self.scheme, self.problem)
        is_wide = self.full and self.effort.stated and not self.tissues.users
        return self._with_other_tissues(gains) if is_wide else gains

    def _with_other_tissues(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        others = self._elsewhere() | over_people(self.scheme, self.problem, self.main)
        detect = self.problem.detect
        if self.white:
            others[Scenario.NON_GAUSSIAN] = self.by_tissue[self.white]
        is_posed = self.tissues.prior.people or isinstance(self.problem.analysis, SharesAxis)
        completed = {}
        shifts = tilt_shifts(self.scheme, self.problem, self.main) if is_posed else {}
        for name in gains:
            gain = gains[name]
            for scenario, outcomes in others.items() if gain.measurable is not False else ():
                if outcomes[name].changes and outcomes[name].is_measurable:
                    gain = gain.with_scenario(scenario, outcomes[name].worst_ratio(detect))
            if self.white and gain.shift is not None:
                gain = gain.replace(
                    non_gaussian_shift=round(self.by_tissue[self.white][name].shift, 4)
                )
            if shifts and gain.shift is not None:
                gain = gain.replace(tilt_shift=shifts[name])
            completed[name] = gain
        return completed

    def record(self) -> FinalEvaluation:
        """How the gains were found, and which constraints the table breaks."""
        problem, prior = self.problem, self.tissues.prior
        broken = (broken_constraints(problem, case, found) for case, found in self.detected.items())
        tissue = self.white and TissueRecord(
            **{k: float(f"{v:.4g}") for k, v in asdict(self.tissues.typical_white_matter).items()},
            axon_share_measured=prior.axon_share is not None,
            axon_share_range=self.tissues.axon_share_range,
        )
        return FinalEvaluation(
            fit_with=problem.analysis.name,
            program=self.program.name if self.program else None,
            voxels=self.sampling.batches * self.sampling.batch_size,
            present=problem.reference.describe(),
            present_assumed=problem.prior.protocol is None,
            present_volumes=len(problem.protocol),
            cone_angle=prior.cone_angle,
            broken_guards=tuple(dict.fromkeys(chain(*broken))) if self.full else (),
            detect=problem.detect,
            white_matter=tissue or None,
            analysis=problem.settings.analysis,
            kept=_name_b_values(problem.protocol.bvals[problem.kept]),
            dropped=_name_b_values(_dropped_b_values(self.scheme, problem)),
        )

    def figures(self) -> TractFigures:
        gains, prior = self.gains(), self.tissues.prior
        return TractFigures(
            scan_time_ratio=_deciding_ratio(gains, self.problem),
            improvement=ByQuantity(gains),
            prior=replace(prior.as_part(), measured_with=None).record(),
            last_check=self.record(),
        )


def with_final_evaluation(
    figures: Figures, scheme: Scheme, problem: DesignProblem, effort: Effort
) -> Figures:
    """Add a table's gains in the study's fit."""
    compared = problem.compared_part(scheme)
    if problem.analysis.kind not in (TENSOR, OWN_FIT):  # no bound could be stated instead
        problem.require_fittable()
        if not problem.analysis.can_fit(compared):
            raise BadData(
                f"this table ({compared.describe()}) cannot be fitted: "
                f"{problem.analysis.kind.needs}"
            )
    if not (problem.analysis.can_fit(compared) and problem.analysis.can_fit(problem.reference)):
        return figures
    tracts = {}
    for name in dict.fromkeys(case.tract_name for case in problem.cases):
        cases = [case for case in problem.cases if case.tract_name == name]
        tracts[name] = _TractEvaluation(scheme, problem, cases, effort).figures()
    gains, record = worst_of_tracts(list(tracts.values()))
    ratio = _deciding_ratio(gains, problem)
    return figures.replace(
        scan_time_ratio=ratio,
        improvement=ByQuantity(gains),
        last_check=record,
        costs=costs_of(scheme, problem, ratio),
        tracts=tracts if problem.prior.tracts else None,
    )


def usual_effort(settings: DesignSettings) -> Effort:
    """The effort for a table that has not just been designed by the bound."""
    return FULL if settings.improve else USUAL


def evaluate_fully(scheme: Scheme, problem: DesignProblem) -> Figures:
    """A table's figures by the Cramér-Rao bound, and in the study's own fit."""
    prior, settings = problem.prior, problem.settings
    is_brief = problem.is_trial or isinstance(problem.analysis, FunctionAnalysis)
    effort = BRIEF if is_brief else usual_effort(settings)
    figures = assess_against_present(scheme, uniform_twin(scheme, prior), prior, settings)
    return with_final_evaluation(figures, scheme, problem, effort)
