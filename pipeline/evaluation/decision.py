"""Whether a table is worth loading, as a code with its facts. ``messages`` puts it in words."""

from collections.abc import Collection, Sequence
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from ..core.by_quantity import ByQuantity
from ..core.design_settings import DesignSettings
from ..core.quantities import stated_changes
from ..gradients.frame import ScannerFrame
from .problem import WORTHWHILE_GAIN
from .records import Figures, Gain, measurable

LOAD, KEEP, DO_NOT_USE = "load", "keep", "do-not-use"
WORTH_TAILORING = 0.02  # of the scan time that uniform directions need, by the bound

# A table matches the reference if it detects a change this much larger. That is the error of the
# simulation, and of any check of it.
MATCHING_CHANGE = 1.01
# Beyond these, one of the tables hardly responds to a change, so the tissue is not the user's.
CREDIBLE_RATIOS = (0.05, 20.0)


class EarlyEnd(Enum):
    """Why a search ended before it had converged."""

    OUT_OF_TIME = auto()
    INTERRUPTED = auto()


class Ground(StrEnum):
    """What a decision rests on."""

    FRAME_IN_DOUBT = "frame-in-doubt"
    PRIOR_TOO_ROUGH = "prior-too-rough"
    STUDY_TABLE = "study-table"
    BOUND_ALONE = "bound-alone"
    BROKEN_CONSTRAINT = "broken-constraint"
    DROPPED_SHELLS = "dropped-shells"
    NOT_MEASURABLE = "not-measurable"
    GAIN = "gain"
    NO_GAIN = "no-gain"
    TOO_SHORT = "too-short"  # each volume gains, but there are too few of them
    ABSURD_RATIO = "absurd-ratio"


class Decision(NamedTuple):
    """``kind`` is LOAD, KEEP or DO_NOT_USE.

    ``measured`` are the quantities that the table is meant for, and ``unmeasurable`` are those that
    are mostly noise floor. ``doubt`` is the gravest doubt about the frame or the prior.
    """

    kind: str
    ground: Ground
    measured: tuple[str, ...] = ()
    unmeasurable: tuple[str, ...] = ()
    doubt: str | None = None


def does_harm(figures: Figures) -> bool:
    """Whether a table breaks a constraint, or needs more scan time than the reference protocol."""
    is_broken = bool(figures.last_check and figures.last_check.broken_guards)
    return is_broken or (figures.scan_time_ratio or 0) > 1


def largest_detectable_change(figures: Figures, settings: DesignSettings) -> float | None:
    """The worst among the quantities that a table is meant for, if any can be measured."""
    gains = figures.improvement or ByQuantity({})
    ratios = (gains[name].detectable_change_ratio for name in measurable(settings.named, gains))
    return max(filter(None, ratios), default=None)


def _by_ratios(gains: Sequence[Gain], detect: Collection[str]) -> tuple[str, Ground]:
    low, high = CREDIBLE_RATIOS
    changes = stated_changes(detect)
    stated = [r for g in gains for c, r in (g.by_change or {}).items() if c in changes]
    if max(gain.scan_time_ratio for gain in gains) > 1 - WORTHWHILE_GAIN:
        return KEEP, Ground.NO_GAIN
    if not all(low < ratio < high for ratio in stated):
        return KEEP, Ground.ABSURD_RATIO
    if max(gain.detectable_change_ratio or 0 for gain in gains) ** 2 > 1 + WORTHWHILE_GAIN:
        return KEEP, Ground.TOO_SHORT
    return LOAD, Ground.GAIN


def _by_gain(figures: Figures, measured: tuple[str, ...]) -> tuple[str, Ground]:
    """Decide by the worst of the quantities that the table is meant for."""
    gains, check = figures.improvement, figures.last_check
    if figures.study_plan_id:  # values depend on the table, so all subjects need the same one
        return LOAD, Ground.STUDY_TABLE
    if gains is None or check is None:
        ratio = figures.references["Present"].scan_time_ratio
        return LOAD if ratio <= 1 - WORTHWHILE_GAIN else KEEP, Ground.BOUND_ALONE
    if check.broken_guards:
        return KEEP, Ground.BROKEN_CONSTRAINT
    if check.dropped:
        return KEEP, Ground.DROPPED_SHELLS
    if not measured:
        return KEEP, Ground.NOT_MEASURABLE
    return _by_ratios([gains[name] for name in measured], check.detect)


def decide(figures: Figures, settings: DesignSettings, frame: ScannerFrame) -> Decision:
    """Decide whether to load a table."""
    if frame.doubts:
        return Decision(DO_NOT_USE, Ground.FRAME_IN_DOUBT, doubt=frame.doubts[0])
    priors = [tract.prior for tract in (figures.tracts or {}).values()] or [figures.prior]
    too_rough = [reason for prior in priors for reason in prior.too_rough]
    if too_rough and not figures.study_plan_id:
        return Decision(KEEP, Ground.PRIOR_TOO_ROUGH, doubt=too_rough[0])
    evaluated = [name for name in settings.named if name in (figures.improvement or ())]
    measured = tuple(measurable(evaluated, figures.improvement or {}))
    unmeasurable = tuple(name for name in evaluated if name not in measured)
    doubts = [*too_rough, *(reason for prior in priors for reason in prior.caveats)]
    kind, ground = _by_gain(figures, measured)
    return Decision(kind, ground, measured, unmeasurable, next(iter(doubts), None))
