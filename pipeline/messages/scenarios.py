"""The scenarios of a gain, as every page and the terminal name them."""

from collections.abc import Sequence

from ..core.scenarios import Scenario
from ..evaluation.records import Gain

# Each completes "the scan time that is needed ...". They are listed in this order.
SCENARIO_NAMES = {
    Scenario.WORST_PERSON: "in the slowest person",
    Scenario.MIXED_TISSUE: "in a real cord's mixed voxels",
    Scenario.NON_GAUSSIAN: "in white matter",
    Scenario.LESION: "in a lesion",
    Scenario.GREY_MATTER: "in grey matter",
    Scenario.TILTED: "at a tilt of 18°",
    Scenario.UNIFORM: "with uniform directions at the same b-values",
    Scenario.SAME_ECHO_TIME: "with TE unchanged",
    Scenario.NET: "with the preliminary scan counted",
}
# Those that show how a kit fares beyond its cohort's mean.
BEYOND_THE_MEAN = (Scenario.WORST_PERSON, Scenario.LESION, Scenario.GREY_MATTER, Scenario.TILTED)


def scenario_rows(gains: Sequence[Gain]) -> list[tuple[str, list[float | None]]]:
    """For each scenario that was evaluated, its name and each quantity's ratio."""
    rows = [
        (name, [gain.scenarios.get(each) for gain in gains])
        for each, name in SCENARIO_NAMES.items()
    ]
    return [(name[0].upper() + name[1:], ratios) for name, ratios in rows if any(ratios)]
