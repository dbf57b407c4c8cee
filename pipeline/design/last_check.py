"""What a study will get from a table in its own fit, on noise that no search has seen."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..core.analyses import OWN_FIT, TENSOR
from ..core.by_quantity import ByQuantity
from ..core.errors import BadData
from ..core.geometry import Array
from ..core.quantities import AXON_LOSS, DIFFUSIVITY, NO_CHANGE
from ..core.wording import listed
from ..fitting.analysis import BuiltInAnalysis, HasOtherDefinitions, SharesAxis
from ..gradients.scheme import Scheme
from ..simulation.tissue import Tissue
from .bound.gain import uniform_twin
from .cautions import dropped_b_values, warnings_on
from .costs import costs_of, with_other_echo_times, with_preliminary_scan
from .figures import Figures, Gain, LastCheck, TissueRecord, TractFigures, measurable
from .goal import LAST_CHECK, WORTHWHILE_GAIN, Case, Goal
from .judge import Judgement, Outcome, deciding_change, outcomes_by_change, ratios_by_change
from .kept_shells import PERFUSION_B
from .noise_floor import remedy_for
from .requirements import broken_guards
from .spread import over_people, tilt_shifts
from .tracts import worst_of_tracts


class Effort(NamedTuple):
    """How many batches of voxels to simulate for each purpose."""

    detected: int
    stated: int  # for a tissue in which the study looks for no change
    range_ends: int
    is_guarded: bool = False  # the guards apply, and the real program and other tissues take part


# The subject waits for a design by the bound, which is seldom a close call.
QUICK, USUAL, FULL = Effort(10, 3, 2), Effort(16, 16, 5), Effort(56, 12, 8, True)
BRIEF = Effort(56, 0, 0, True)  # for a fit that may be slow: only what the study looks for
_UNIFORM_BATCHES, _SIDE_BATCHES = 12, 6
_RANGE_SLACK = 0.03  # of the log ratio: tissues of one axon share still differ in other ways


def _rounded(values: Iterable[float]) -> tuple[float, ...]:
    return tuple(round(float(value), 4) for value in values)


def _name_b_values(bvals: Array) -> str | None:
    """Such as "10, 25 and 100". Values that jitter around one b count as one."""
    rough = np.where(bvals > PERFUSION_B, np.round(bvals, -2), np.round(bvals))
    return listed([f"{np.median(bvals[rough == b]):.0f}" for b in np.unique(rough)]) or None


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
            measurable=False,
            has_outliers=first.has_outliers or deciding.has_outliers,
        )
    return gain.replace(
        measurable=True if math.isfinite(first.quantity.max_bias) else None,
        change=change,
        detected=change in detect,
        by_change=ByQuantity(ratios),
    )


def _deciding_ratio(gains: dict[str, Gain], goal: Goal) -> float:
    """The worst ratio among the quantities that were named, and can be measured."""
    named = [name for name in gains if name in goal.settings.named] or list(gains)
    return max((gains[name].scan_time_ratio for name in measurable(named, gains)), default=1.0)


class _TractCheck:
    """Judges one table in every tissue that may stand for one tract."""

    def __init__(self, scheme: Scheme, goal: Goal, cases: Sequence[Case], effort: Effort) -> None:
        self.scheme, self.goal, self.main = scheme, goal, cases[0]
        self.tissues, self.full = self.main.tissues, effort.is_guarded
        self.effort = effort
        self.sampling = goal.sampling(effort.detected, LAST_CHECK)
        self.program = None
        if self.full and isinstance(goal.analysis, BuiltInAnalysis):
            self.program = goal.analysis.real_program()
        self.detected = {
            case: goal.judge(scheme, case, self.sampling, program=self.program) for case in cases
        }
        self.judgements = {case.tissue: found for case, found in self.detected.items()}
        # What the study does not look for is stated too. Muscle has no white matter to state.
        stated = {change for quantity in goal.analysis.measures for change in quantity.changes}
        stated &= {DIFFUSIVITY} if self.tissues.prior.anatomy == "muscle" else stated
        for tissue in self.tissues.undergoing(stated) if effort.stated else ():
            if tissue not in self.judgements:
                self.judgements[tissue] = self._judged(tissue, effort.stated)
        built_in = (tissue for tissue in self.judgements if tissue is not self.tissues.users)
        self.white = next((tissue for tissue in built_in if AXON_LOSS in tissue.changes), None)
        self.has_axons = self.main.tissue is self.white

    def _judged(self, tissue: Tissue, batches: int) -> Judgement:
        case = replace(self.main, tissue=tissue)
        return self.goal.judge(self.scheme, case, self.goal.sampling(batches, LAST_CHECK))

    def _elsewhere(self) -> dict[str, Judgement]:
        """The table in grey matter and in a lesion, and uniform directions in the tract itself."""
        found = {
            "grey_matter": self._judged(self.tissues.grey_matter(self.has_axons), _SIDE_BATCHES),
            "lesion": self._judged(self.tissues.lesion(self.has_axons), _SIDE_BATCHES),
        }
        prior = self.tissues.prior
        if prior.anatomy == "cord" and prior.scan and not prior.people:
            found["mixed_tissue"] = self._judged(
                self.tissues.mixed(self.has_axons), _UNIFORM_BATCHES
            )
        found["uniform"] = self.goal.judge(
            uniform_twin(self.scheme, self.tissues.prior),
            self.main,
            self.goal.sampling(_UNIFORM_BATCHES, LAST_CHECK),
            present={name: outcome.present for name, outcome in self.detected[self.main].items()},
        )
        return found

    def _with_range(self, gain: Gain, outcome: Outcome, ends: list[Outcome]) -> Gain:
        """Add how far the ratios may lie from these, if the axon share is another."""
        if gain.measurable is False:
            return gain
        ranges = {}
        for change in outcome.changes:
            # The ends met the first batches' noise, which dividing by those batches takes out.
            first = outcome.first_batches(len(ends[0].ours.means))
            ratios = [
                outcome.ratio(change) * end.ratio(change) / first.ratio(change) for end in ends
            ]
            ratios.append(outcome.ratio(change))
            slack = math.exp(_RANGE_SLACK + 2 * outcome.log_error(change))
            ranges[change] = _rounded([min(ratios) / slack, max(ratios) * slack])
        if outcome.quantity.is_error:
            return gain.replace(scan_time_ratio_range=ranges[NO_CHANGE])
        counted = [ranges[c] for c in ranges if c in self.goal.detect or c == gain.change]
        worst = _rounded(np.max(counted, axis=0)) if gain.change in ranges else None
        return gain.replace(scan_time_ratio_range=worst, range_by_change=ByQuantity(ranges) or None)

    def _with_remedy(self, gain: Gain, outcome: Outcome) -> Gain:
        if gain.measurable is not False or gain.has_outliers:
            return gain
        failing = self.goal.protocol
        if outcome.quantity.is_measurable(outcome.present.bias):
            failing = self.scheme
        case = replace(self.main, tissue=self.white or self.main.tissue)
        snr, highest_b = remedy_for(outcome.quantity, failing, self.goal, case)
        return gain.replace(measurable_from_snr=snr, measurable_up_to_b=highest_b)

    def _with_cautious_ratios(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        """The kurtoses that need clearly more time in tissue with more kurtosis along the fibre.

        The usual tissue has little, so its signal there sinks into the noise floor early, and
        avoiding that floor counts for more than it does in real voxels.
        """
        names = measurable((q.name for q in self.goal.analysis.measures if q.is_unsure), gains)
        if not (names and self.white):
            return {}
        other = self._judged(self.tissues.with_axial_kurtosis(), self.effort.stated)
        found = {}
        for name in (name for name in names if other[name].changes and other[name].is_measurable):
            outcome = other[name]
            change = deciding_change([outcome], self.goal.detect)
            # Real voxels show no stronger response either, so none is credited.
            ratio = round(outcome.ratio(change) * max(outcome.response_ratio(change), 1) ** 2, 4)
            if ratio > gains[name].scan_time_ratio + WORTHWHILE_GAIN:
                found[name] = gains[name].replace(cautious_scan_time_ratio=ratio)
        return found

    def _by_other_definitions(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        if not isinstance(self.goal.analysis, HasOtherDefinitions):
            return {}
        other = self.goal.analysis.other_definitions()
        names = measurable((quantity.name for quantity in other.quantities), gains)
        goal = replace(self.goal, analysis=other)
        sampling = self.goal.sampling(8, LAST_CHECK)
        found = goal.judge(self.scheme, self.main, sampling) if names else {}
        return {
            name: gains[name].replace(
                other_definition=other.name,
                other_definition_scan_time_ratio=round(found[name].worst_ratio(goal.detect), 4),
            )
            for name in names
            if found[name].changes
        }

    def gains(self) -> dict[str, Gain]:
        """Each quantity's gain. One that no simulated change moves has none."""
        detect, gains = self.goal.detect, {}
        for name in (quantity.name for quantity in self.goal.analysis.quantities):
            outcomes = [judgement[name] for judgement in self.judgements.values()]
            if outcomes := [outcome for outcome in outcomes if outcome.changes]:
                gains[name] = self._with_remedy(_gain(outcomes, detect), outcomes[0])
        if self.has_axons and self.effort.range_ends:
            shares, batches = self.tissues.axon_share_range, self.effort.range_ends
            ends = [self._judged(self.tissues.with_axon_share(share), batches) for share in shares]
            for name, gain in gains.items():
                own = self.detected[self.main][name]
                gains[name] = self._with_range(gain, own, [end[name] for end in ends])
        gains |= self._with_cautious_ratios(gains)
        gains |= self._by_other_definitions(gains)
        gains = with_other_echo_times(gains, self.scheme, self.goal, self.main)
        gains = with_preliminary_scan(gains, self.scheme, self.goal)
        is_wide = self.full and self.effort.stated and not self.tissues.users
        return self._with_other_tissues(gains) if is_wide else gains

    def _with_other_tissues(self, gains: dict[str, Gain]) -> dict[str, Gain]:
        others = self._elsewhere() | over_people(self.scheme, self.goal, self.main)
        detect = self.goal.detect
        if self.white:
            others["non_gaussian"] = self.judgements[self.white]
        is_posed = self.tissues.prior.people or isinstance(self.goal.analysis, SharesAxis)
        completed = {}
        shifts = tilt_shifts(self.scheme, self.goal, self.main) if is_posed else {}
        for name, gain in gains.items():
            further = {
                f"{kind}_scan_time_ratio": round(other[name].worst_ratio(detect), 4)
                for kind, other in others.items()
                if other[name].changes
                and other[name].is_measurable
                and gain.measurable is not False
            }
            if self.white and gain.shift is not None:
                further["non_gaussian_shift"] = round(self.judgements[self.white][name].shift, 4)
            if shifts and gain.shift is not None:
                further["tilt_shift"] = shifts[name]
            completed[name] = gain.replace(**further)
        return completed

    def record(self) -> LastCheck:
        """How the gains were found, and which guards the table breaks."""
        goal, prior = self.goal, self.tissues.prior
        broken = (broken_guards(goal, case, found) for case, found in self.detected.items())
        tissue = self.white and TissueRecord(
            **{k: float(f"{v:.4g}") for k, v in asdict(self.tissues.typical_white_matter).items()},
            axon_share_measured=prior.axon_share is not None,
            axon_share_range=self.tissues.axon_share_range,
        )
        return LastCheck(
            fit_with=goal.analysis.name,
            program=self.program.name if self.program else None,
            voxels=self.sampling.batches * self.sampling.batch_size,
            present=goal.present.describe(),
            present_assumed=goal.prior.protocol is None,
            cone_angle=prior.cone_angle,
            broken_guards=tuple(dict.fromkeys(chain(*broken))) if self.full else (),
            detect=goal.detect,
            white_matter=tissue or None,
            analysis=goal.settings.analysis,
            kept=_name_b_values(goal.protocol.bvals[goal.kept]),
            dropped=_name_b_values(dropped_b_values(self.scheme, goal)),
        )

    def figures(self) -> TractFigures:
        gains, prior = self.gains(), self.tissues.prior
        return TractFigures(
            scan_time_ratio=_deciding_ratio(gains, self.goal),
            improvement=ByQuantity(gains),
            prior=replace(
                prior, fibres=None, protocol=None, frame=None, measured_with=None, people=()
            ).record(),
            last_check=self.record(),
        )


def with_last_check(figures: Figures, scheme: Scheme, goal: Goal, effort: Effort) -> Figures:
    """Add a table's gains in the study's fit, and the warnings that follow from them."""
    compared = goal.compared_part(scheme)
    if goal.analysis.kind not in (TENSOR, OWN_FIT):  # no bound could be stated instead
        goal.require_fittable()
        if not goal.analysis.can_fit(compared):
            raise BadData(
                f"this table ({compared.describe()}) cannot be fitted: {goal.analysis.kind.needs}"
            )
    if not (goal.analysis.can_fit(compared) and goal.analysis.can_fit(goal.present)):
        return figures
    tracts = {}
    for name in dict.fromkeys(case.tract_name for case in goal.cases):
        cases = [case for case in goal.cases if case.tract_name == name]
        tracts[name] = _TractCheck(scheme, goal, cases, effort).figures()
    gains, record = worst_of_tracts(list(tracts.values()))
    ratio = _deciding_ratio(gains, goal)
    figures = figures.replace(
        scan_time_ratio=ratio,
        improvement=ByQuantity(gains),
        last_check=record,
        costs=costs_of(scheme, goal, ratio),
        tracts=tracts if goal.prior.tracts else None,
    )
    return figures.warned(*warnings_on(scheme, goal, tracts, gains, record, effort.is_guarded))
