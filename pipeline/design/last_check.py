"""What a study will get from a table in its own fit, on noise that no search has seen."""

from dataclasses import replace

import msgspec

from ..core.by_quantity import ByQuantity
from ..gradients.scheme import Scheme
from ..simulation.tissue import TensorTissue, TensorWithSticks, Tissue
from .bound.gain import uniform_twin
from .cautions import warnings_on
from .figures import Figures, Gain, LastCheck
from .goal import LAST_CHECK, Case, Goal
from .judge import Judgement, Outcome
from .requirements import broken_guards

_FULL_BATCHES, _QUICK_BATCHES, _SIDE_BATCHES = 70, 16, 8
_GREY_MATTER = TensorTissue(1.6e-3, 0.55e-3)


def _rounded(value: float) -> float:
    return round(value, 4)


def _worst_change(outcome: Outcome) -> str:
    return max(outcome.changes, key=outcome.ratio)


def _gain(outcome: Outcome) -> Gain:
    change = _worst_change(outcome)
    gain = Gain(
        scan_time_ratio=_rounded(outcome.ratio(change)),
        scan_time_ratio_ci=tuple(map(_rounded, outcome.interval(change))),
    )
    if outcome.quantity.is_error:
        return gain
    return msgspec.structs.replace(
        gain,
        shift=_rounded(outcome.shift),
        bias=_rounded(outcome.ours.bias),
        present_bias=_rounded(outcome.present.bias),
    )


def _with_other_tissues(
    gains: dict[str, Gain], scheme: Scheme, goal: Goal, case: Case, judgement: Judgement
) -> dict[str, Gain]:
    """Add the ratios in other tissues, and that of uniform directions in this one."""
    prior, sampling = case.prior, goal.sampling(_SIDE_BATCHES, LAST_CHECK)
    own = TensorTissue(prior.axial, prior.radial, prior.radial_split)
    tissues: dict[str, Tissue] = {
        "non_gaussian": TensorWithSticks(own, min(0.5, 1 - own.radial / own.axial)),
        "grey_matter": _GREY_MATTER,
        "lesion": replace(own, radial=min(2 * own.radial, (own.axial + own.radial) / 2)),
    }
    others = {
        name: goal.judge(scheme, replace(case, tissue=tissue), sampling)
        for name, tissue in tissues.items()
    }
    others["uniform"] = goal.judge(
        uniform_twin(scheme, prior),
        case,
        goal.sampling(2 * _SIDE_BATCHES, LAST_CHECK),
        present={name: outcome.present for name, outcome in judgement.items()},
    )
    completed = {}
    for name, gain in gains.items():
        further = {
            f"{kind}_scan_time_ratio": _rounded(max(map(other[name].ratio, other[name].changes)))
            for kind, other in others.items()
        }
        if gain.shift is not None:
            further["non_gaussian_shift"] = _rounded(others["non_gaussian"][name].shift)
        completed[name] = msgspec.structs.replace(gain, **further)
    return completed


def with_last_check(figures: Figures, scheme: Scheme, goal: Goal) -> Figures:
    """Add a table's gains in the study's fit, and the warnings that follow from them.

    A table designed for that fit gets the full check, and any other a quick one.
    """
    analysis, (case,), full = goal.analysis, goal.cases, bool(goal.settings.improve)
    if not (analysis.can_fit(scheme) and analysis.can_fit(goal.present)):
        return figures
    sampling = goal.sampling(_FULL_BATCHES if full else _QUICK_BATCHES, LAST_CHECK)
    program = analysis.real_program() if full else None
    judgement = goal.judge(scheme, case, sampling, program=program)
    gains = {name: _gain(outcome) for name, outcome in judgement.items()}
    if full:
        gains = _with_other_tissues(gains, scheme, goal, case, judgement)
    check = LastCheck(
        fit_with=analysis.name,
        program=program.name if program else None,
        voxels=sampling.batches * sampling.batch_size,
        present=goal.present.describe(),
        present_assumed=goal.prior.protocol is None,
        cone_angle=goal.prior.cone_angle,
        broken_guards=tuple(broken_guards(goal, case, judgement)) if full else (),
    )
    named = [gain for name, gain in gains.items() if name in goal.settings.named] or gains.values()
    figures = msgspec.structs.replace(
        figures,
        scan_time_ratio=max(gain.scan_time_ratio for gain in named),
        improvement=ByQuantity(gains),
        last_check=check,
    )
    return figures.warned(*warnings_on(scheme, goal, gains, check))
