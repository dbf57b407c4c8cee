"""The warnings that follow from a table's figures."""

from collections.abc import Iterator, Mapping

from ..core.analyses import ALIGNED, FREE_WATER, KURTOSIS, OWN_FIT
from ..core.by_quantity import ByQuantity
from ..core.notices import Notice, Severity
from ..core.quantities import Quantity
from ..core.scenarios import Scenario
from ..core.wording import fit_name, label_of, listed, percent
from ..evaluation.noise_floor import Remedy
from ..evaluation.problem import DesignProblem
from ..evaluation.records import Figures, FinalEvaluation, Gain
from ..gradients.scheme import Scheme
from .bound import bound_warnings, shortfall

LARGE_SHIFT = 0.05
NOTICEABLE_IMBALANCE = 0.04  # a real cord's tracts must stay this near a full tensor's values
_MANY_FAILURES = 0.005
ANALYSIS_CAUTIONS = {
    ALIGNED: Notice(
        "needs-own-fit",
        "This table needs dwiplan's aligned fit (--analysis aligned). Fitted as a full tensor, it "
        "needs more scan time than the reference protocol, and gives other values.",
    ),
    KURTOSIS: Notice(
        "one-purpose",
        "This table serves this tract and the kurtosis fit. It is not for tractography of crossing "
        "fibres, which needs even directions.",
    ),
    FREE_WATER: Notice(
        "one-purpose", "This table serves this tract and the free-water fit, and not tractography."
    ),
}
_MEAN_TISSUE = Notice(
    "mean-tissue",
    "The bound uses each tract's own cone, but the mean tissue and noise level of all tracts. "
    "--improve designs for each tract's own tissue.",
)


def _slower(
    problem: DesignProblem, gains: Mapping[str, Gain], check: FinalEvaluation
) -> Iterator[Notice]:
    slow = [
        f"{quantity.label} {gain.in_words}"
        for quantity in problem.analysis.measures
        if (gain := gains.get(quantity.name)) and gain.scan_time_ratio > problem.settings.max_loss
    ]
    remedy = "" if problem.analysis.kind is OWN_FIT else " --improve designs for that fit."
    if slow:
        yield Notice(
            "slower",
            f"Fitted by {fit_name(check.fit_with, check.analysis)}, this table needs more scan "
            f"time than the reference protocol: {listed(slow)}.{remedy}",
        )


def _shifted(
    problem: DesignProblem, gains: Mapping[str, Gain], is_constrained: bool
) -> Iterator[Notice]:
    shifted = []
    for quantity in problem.analysis.measures:
        if (gain := gains.get(quantity.name)) is None or gain.measurable is False:
            continue
        shift = max(gain.shift or 0, gain.non_gaussian_shift or 0, key=abs)
        if abs(shift) > LARGE_SHIFT:
            shifted.append(f"{quantity.label} {100 * shift:+.0f} %")
    remedy = "--improve limits the noise bias."
    if is_constrained:
        remedy = "Compare only scans that have this table, or set --max-shift."
    if shifted:
        text = f"Values may differ from the reference protocol's by up to: {listed(shifted)}."
        yield Notice("shifted-values", f"{text} {remedy}")


def unbalanced_table(shift: float, name: str = "radial") -> Notice | None:
    """A warning, if a table moves a quantity by this much in one tract and not in the next."""
    if shift <= NOTICEABLE_IMBALANCE:
        return None
    return Notice(
        "unbalanced-table",
        f"This table's directions are not balanced around the fibres, so it shifts "
        f"{label_of(name)} by up to {percent(shift)}: up in one tract, and down in another. "
        "Compare a tract only with itself, among scans with this table.",
    )


def _unbalanced(gains: Mapping[str, Gain]) -> Iterator[Notice]:
    shifts = [(gain.imbalance_shift or 0, name) for name, gain in gains.items()]
    yield from filter(None, [unbalanced_table(*max(shifts, default=(0, "")))])


def _shells(scheme: Scheme, problem: DesignProblem, check: FinalEvaluation) -> Iterator[Notice]:
    """What became of the protocol's other shells."""
    high = (
        not problem.analysis.kind.is_multi_shell
        and problem.protocol.top_b > problem.reference.top_b
    )
    hint = " If you fit kurtosis, --analysis kurtosis designs all shells together." if high else ""
    fits_tensor = not (problem.analysis.kind.is_multi_shell or problem.analysis.kind is OWN_FIT)
    if check.kept and len(scheme) - len(problem.compared_part(scheme)) >= problem.kept.sum():
        yield Notice(
            "kept-shells",
            f"Your volumes at b = {check.kept} stay in the table. The gain is that of the "
            f"other volumes alone ({check.present}).{hint}",
        )
    elif check.kept:
        yield Notice(
            "dropped-shells",
            f"This table lacks your volumes at b = {check.kept}, and part of any gain may come "
            f"from that. --improve keeps them.{hint}",
        )
    elif fits_tensor and len(scheme.shells()) < len(problem.reference.shells()):
        yield Notice(
            "fewer-shells",
            "This table has fewer b-values than your protocol. It serves the tensor alone: keep "
            "yours if you also measure perfusion or kurtosis.",
        )


def _unsure(gains: Mapping[str, Gain]) -> Iterator[Notice]:
    unsure = [
        f"{label_of(name)} may need {percent(gain.scenarios.get(Scenario.CAUTIOUS))} of the scan "
        f"time, not {percent(gain.scan_time_ratio)}"
        for name, gain in gains.items()
        if gain.scenarios.get(Scenario.CAUTIOUS)
    ]
    if unsure:
        yield Notice(
            "cautious-gain",
            "A gain in kurtosis depends on details of the tissue that the plan cannot know. In "
            f"real white matter, {listed(unsure)}; count on the higher figure.",
        )


def floor_warning(quantity: Quantity, bias: float, remedy: Remedy, place: str = "") -> Notice:
    """A warning that a quantity is mostly noise floor, with what would help."""
    ways = [f"an SNR of {remedy.snr:.0f} at b=0"] if remedy.snr else []
    ways += [f"a highest b of {remedy.highest_b:g}"] if remedy.highest_b else []
    advice = f"It would take {' or '.join(ways)}" if ways else "No lower b or usual SNR would help"
    return Notice(
        "not-measurable",
        f"{quantity.label.capitalize()} cannot be measured{place and f' in {place}'}, because "
        f"noise biases it by {percent(bias)}. {advice}.",
    )


def _unmeasurable(problem: DesignProblem, figures: Figures) -> Iterator[Notice]:
    by_tract = {name: tract.improvement for name, tract in (figures.tracts or {}).items()}
    for name, gains in (by_tract or {"": figures.improvement or ByQuantity({})}).items():
        for quantity in problem.analysis.measures:
            gain = gains.get(quantity.name)
            if gain and gain.measurable is False and not gain.has_outliers:
                bias = max(gain.present_bias or 0, gain.bias or 0, key=abs)
                remedy = Remedy(gain.measurable_from_snr, gain.measurable_up_to_b)
                yield floor_warning(quantity, bias, remedy, name)


def _unsteady_fits(gains: Mapping[str, Gain]) -> Iterator[Notice]:
    """Quantities that a few outliers carry, and fits that fail."""
    for name in (name for name, gain in gains.items() if gain.has_outliers):
        yield Notice(
            "not-measurable",
            f"No figure is given for {label_of(name)}: a few outliers carry its variance. Limit "
            "the values that the fit may return.",
        )
    shares = [(g.failed_share or 0, g.present_failed_share or 0) for g in gains.values()]
    ours, present = max(shares, key=max, default=(0, 0))
    if max(ours, present) >= _MANY_FAILURES:
        yield Notice(
            "failed-fits",
            f"The fit fails in {100 * ours:.1f} % of the voxels with this table, and in "
            f"{100 * present:.1f} % with the reference protocol. More failures count as a loss.",
        )


def _on_fits(scheme: Scheme, figures: Figures, problem: DesignProblem) -> list[Notice]:
    """The warnings that follow from the final evaluation, the gravest first."""
    gains, check = figures.improvement, figures.last_check
    if gains is None or check is None:
        return []
    is_constrained = bool(problem.settings.improve)
    found = [
        *_unmeasurable(problem, figures),
        *_unsteady_fits(gains),
        *_shells(scheme, problem, check),
    ]
    if broken := listed(check.broken_guards):
        found.insert(0, Notice("broken-guard", f"This table exceeds the limit on {broken}."))
    if not is_constrained:
        found += _slower(problem, gains, check)
        found += [_MEAN_TISSUE] if problem.prior.tracts else []
    found += [*_shifted(problem, gains, is_constrained), *_unbalanced(gains), *_unsure(gains)]
    is_new = scheme != problem.protocol
    if is_new and is_constrained and (caution := ANALYSIS_CAUTIONS.get(problem.analysis.kind)):
        found.insert(0 if caution.severity == Severity.WRONG else len(found), caution)
    return found


def _averaged_b0(problem: DesignProblem) -> Iterator[Notice]:
    """No sidecar says that Philips has averaged its b=0 scans, and the gain depends much on it."""
    protocol = problem.given_prior.protocol
    frame = protocol and (protocol.frame or problem.given_prior.frame)
    is_lone = protocol and protocol.b0_count == 1 and problem.settings.b0_averages is None
    if is_lone and frame and frame.vendor == "philips":
        yield Notice(
            "averaged-b0",
            "The reference protocol has one b=0 volume, but Philips often averages several scans "
            "into it (five in spine-generic). If yours does, these gains are far too high. Give "
            "the number with --b0-averages.",
        )


def table_warnings(
    scheme: Scheme, figures: Figures, problem: DesignProblem, fits: int = 0
) -> list[Notice]:
    """What a user must know before scanning with a table. ``fits`` is the value of --simulate."""
    return [
        *_averaged_b0(problem),
        *bound_warnings(scheme, figures, problem),
        *_on_fits(scheme, figures, problem),
        *shortfall(figures, fits),
    ]
