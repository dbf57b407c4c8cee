"""The other conditions under which a table's scan-time ratio is stated, and their JSON keys."""

from enum import StrEnum
from typing import Any


class Scenario(StrEnum):
    """A file holds each one's ratio under a key of its own, such as ``LesionScanTimeRatio``."""

    UNIFORM = "uniform"  # uniform directions, with the table's own b-values and counts
    NON_GAUSSIAN = "non_gaussian"  # white matter, whatever tissue the study looks at
    MIXED_TISSUE = "mixed_tissue"  # the voxels of a scanned cord, which differ
    GREY_MATTER = "grey_matter"
    LESION = "lesion"
    WORST_PERSON = "worst_person"  # of a cohort
    TILTED = "tilted"  # a cohort with everyone tilted by 18°
    SAME_ECHO_TIME = "same_echo_time"  # if a lower b is not used to shorten TE
    NET = "net"  # with the preliminary scan counted
    # White matter with much kurtosis along the fibre, without credit for a stronger response.
    CAUTIOUS = "cautious"
    OTHER_DEFINITION = "other_definition"  # of the quantity

    @property
    def key(self) -> str:
        return f"{self.title().replace('_', '')}ScanTimeRatio"


def _gains_in(content: dict[str, Any]) -> list[dict[str, Any]]:
    """The gains in a file's content: the whole table's, and each tract's."""
    tracts = content.get("Tracts")
    holders = [content, *(tracts.values() if isinstance(tracts, dict) else ())]
    found = (each.get("Improvement") for each in holders if isinstance(each, dict))
    gains = (gain for each in found if isinstance(each, dict) for gain in each.values())
    return [gain for gain in gains if isinstance(gain, dict)]


def flatten_scenarios(content: dict[str, Any]) -> None:
    """Give each scenario of each gain its own key, as files hold them."""
    for gain in _gains_in(content):
        gain |= {Scenario(name).key: ratio for name, ratio in gain.pop("Scenarios", {}).items()}


def gather_scenarios(content: dict[str, Any]) -> None:
    """The reverse of ``flatten_scenarios``."""
    for gain in _gains_in(content):
        gain["Scenarios"] = {each: gain[each.key] for each in Scenario if gain.get(each.key)}
