"""Values that an anatomy cannot have."""

from collections.abc import Mapping

from ..core.analyses import known_quantities
from ..core.notices import Notice
from ..core.wording import label_of, listed

# Of a whole structure, with some fluid in it. Free water has 3e-3 mm²/s in every direction.
_HIGHEST_AXIAL = {"brain": 2.5e-3, "cord": 2.9e-3, "muscle": 2.9e-3, "nerve": 2.9e-3}
_FLUID_FA, _FASTEST_FLUID = 0.2, 3.4e-3  # a syrinx may fill a whole cord
_LOWEST = {"md": 0.3e-3, "mk": 0.05, "rk": 0.0}


def implausible(values: Mapping[str, float], anatomy: str, name: str) -> Notice | None:
    """A warning with the likely causes, if a structure's mean values are not its tissue's."""
    wrong = [key for key, least in _LOWEST.items() if values.get(key, least) < least]
    is_fluid = values.get("fa", 1) < _FLUID_FA and values.get("axial", 0) < _FASTEST_FLUID
    if values.get("axial", 0) > _HIGHEST_AXIAL[anatomy] and not (is_fluid and anatomy == "cord"):
        wrong.append("axial")
    if not wrong:
        return None
    said = [
        f"{label_of(key)} {1e3 * values[key]:.2f} µm²/ms"
        if known_quantities()[key].unit
        else f"{label_of(key)} {values[key]:.2f}"
        for key in wrong
    ]
    return Notice(
        "implausible-value",
        f"Implausible for living {anatomy}: {listed(said)} in {name}. Likely causes: wrong "
        "b-values in the bval file, shells of different echo time or gain, or a region of fluid "
        "or fat.",
    )
