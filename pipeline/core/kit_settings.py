"""What the investigator knows of a study, besides its tissue and its analysis."""

from dataclasses import dataclass

from .declarations import Group, Range, check_declared, documented, setting
from .errors import require

_PERCENT = Range(0, 100, above=True)


@documented
@dataclass(frozen=True, kw_only=True)
class KitSettings:
    """The facts from which a kit works out its minutes and people, and how its subjects differ.

    Examples
    --------
    >>> KitSettings(scan_minutes=3.5, spread=(6, 2)).change
    5.0
    """

    change: float = setting(
        5.0, "the change that the study must find", Group.KIT, unit="percent", within=_PERCENT
    )
    scan_minutes: float | None = setting(
        None,
        "how long the reference protocol takes",
        Group.KIT,
        within=Range(0, 240, above=True),
        usually="from its sidecar; for the preset, 2.5",
    )
    spread: tuple[float, ...] = setting(
        (),
        "standard deviations of your region's mean in the improved quantity: between people and, "
        "if known, within one scan",
        Group.KIT,
        unit="percent",
        within=_PERCENT,
        usually="for a cord, spine-generic's",
    )
    tissue_spread: tuple[float, ...] = setting(
        (),
        "standard deviations of the two diffusivities between people, for published values or "
        "fewer than ten pilots",
        Group.KIT,
        unit="mm²/s",
        within=Range(0, 1e-3),
        usually="those of real cords",
        nargs=2,
        metavar=("AXIAL", "RADIAL"),
    )
    tilt_spread: float | None = setting(
        None,
        "likewise, the standard deviation of the fibres' tilt, each way",
        Group.KIT,
        unit="degrees",
        within=Range(0, 25),
        usually="that of real cords",
    )

    def __post_init__(self) -> None:
        check_declared(self)
        require(
            len(self.spread) <= 2 and sorted(self.spread, reverse=True) == list(self.spread),
            "--spread takes the deviation between people, and then the smaller one within a scan",
        )
        require(len(self.tissue_spread) in (0, 2), "--tissue-spread takes two deviations")
