"""The answer in plain words: load this file, keep your protocol, or do not use this plan."""

from ..core.design_settings import DesignSettings
from ..core.records import Record
from ..core.wording import label_of, listed, percent
from ..gradients.frame import ScannerFrame
from .figures import Figures
from .goal import WORTHWHILE_GAIN

LOAD, KEEP, DO_NOT_USE = "load", "keep", "do-not-use"
_HEADLINES = {
    LOAD: "Load this file",
    KEEP: "Keep your protocol",
    DO_NOT_USE: "Do not use this plan",
}


class Verdict(Record, frozen=True, kw_only=True):
    kind: str
    reason: str

    @property
    def headline(self) -> str:
        return _HEADLINES[self.kind]

    def __str__(self) -> str:
        return f"{self.headline}: {self.reason}"


def verdict_on(figures: Figures, settings: DesignSettings, frame: ScannerFrame) -> Verdict:
    """Say whether to load a table, by the worst of the quantities that it is meant for."""
    if frame.doubts:
        return Verdict(kind=DO_NOT_USE, reason=f"{frame.doubts[0]}.")
    gains, check = figures.improvement, figures.last_check
    if gains is None or check is None:
        ratio = figures.references["Present"].scan_time_ratio
        return Verdict(
            kind=LOAD if ratio <= 1 - WORTHWHILE_GAIN else KEEP,
            reason=f"in theory this table needs {percent(ratio)} of your present scan time; that "
            "was not checked in your own analysis software.",
        )
    worst = max(settings.named, key=lambda name: gains[name].scan_time_ratio)
    ratio, named = gains[worst].scan_time_ratio, listed([label_of(name) for name in settings.named])
    if check.broken_guards:
        return Verdict(
            kind=KEEP, reason=f"this table costs too much in {listed(check.broken_guards)}."
        )
    if ratio <= 1 - WORTHWHILE_GAIN:
        bound = "at most " if len(settings.named) > 1 else ""
        return Verdict(
            kind=LOAD,
            reason=f"it measures {named} as well as your protocol in {bound}{percent(ratio)} of "
            "the scan time.",
        )
    share = f"{percent(ratio)} of your present scan time for {label_of(worst)}"
    if settings.improve:
        return Verdict(kind=KEEP, reason=f"the best table found still needs {share}.")
    return Verdict(kind=KEEP, reason=f"this table needs {share}. --improve looks for a better one.")
