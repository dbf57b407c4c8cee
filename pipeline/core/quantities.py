"""The quantities that studies report, and the changes in tissue that each is watched for."""

import math
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass

from .errors import require, require_choice

AXON_LOSS, DEMYELINATION, AXONAL_INJURY = "axon-loss", "demyelination", "axonal-injury"
OEDEMA, DIFFUSIVITY = "oedema", "diffusivity"
WHITE_MATTER_CHANGES = (AXON_LOSS, DEMYELINATION, AXONAL_INJURY, OEDEMA)
CHANGES = (*WHITE_MATTER_CHANGES, DIFFUSIVITY)
# Stands in for a change where a quantity is an error, which is evaluated by its size alone.
NO_CHANGE = "none"
SCALED = ("radial", "axial", "both")
MOSTLY_NOISE = 0.5  # a relative noise bias


@dataclass(frozen=True)
class Quantity:
    """One number that a study reports for each voxel.

    Parameters
    ----------
    name
        Its key in a fit's results, and in a plan's ``improvement``.
    changes
        The changes in tissue that it is watched for: any of "axon-loss", "demyelination",
        "axonal-injury", "oedema" and "diffusivity", or those of your own tissue. Name only those
        that move it: where the response is near zero, a ratio of scan times is noise.
    label, unit
        For messages and reports. The label defaults to the name.
    scaled
        What the change "diffusivity" scales to move it: "radial", "axial" or "both".
    is_error
        It is a squared error, such as that of the fibre's direction. Its mean then counts, not its
        variance, and it needs no change.
    max_time
        The most scan time that it may need, over the reference protocol's. Default: ``max_loss``.
    extra_bias
        How much larger than the reference protocol's its relative noise bias may be.
    extra_bias_share
        The share of the reference protocol's bias that is allowed on top of that.
    max_bias
        With a larger relative noise bias it cannot be measured, and earns no gain.
    key
        Its key in JSON files. Default: the name.
    is_unsure
        Its gain depends on details of the tissue that no prior tells, so a plan also states a
        cautious one.
    bias_in_deviations
        A further bias of this many of one voxel's standard deviations is allowed in any case. That
        suits a small fraction, whose relative bias is large.

    Examples
    --------
    >>> Quantity("ratio", ("diffusivity",), "axial over radial").label
    'axial over radial'
    """

    name: str
    changes: tuple[str, ...] = ()
    label: str = ""
    unit: str = ""
    _: KW_ONLY
    scaled: str = "radial"
    is_error: bool = False
    max_time: float | None = None
    extra_bias: float = 0.03
    extra_bias_share: float = 0.0
    max_bias: float = math.inf
    key: str = ""
    is_unsure: bool = False
    bias_in_deviations: float = 0.0

    def __post_init__(self) -> None:
        changes = (self.changes,) if isinstance(self.changes, str) else tuple(self.changes)
        require(
            changes or self.is_error,
            f"the quantity {self.name!r} is watched for no change; choose from "
            f"{', '.join(CHANGES)}",
        )
        require_choice("diffusivity to scale", self.scaled, SCALED)
        object.__setattr__(self, "changes", changes)
        object.__setattr__(self, "label", self.label or self.name)

    def watched_among(self, changes: Collection[str]) -> tuple[str, ...]:
        """Those of these changes by which this quantity is evaluated."""
        if self.is_error:
            return (NO_CHANGE,)
        return tuple(change for change in self.changes if change in changes)

    def step_for(self, change: str) -> str:
        """The name of the step that a simulated tissue takes for this change."""
        return self.scaled if change == DIFFUSIVITY else change

    def bias_limit(self, present_bias: float, relative_deviation: float = 0.0) -> float:
        """The largest relative noise bias, in size, that a new table may have."""
        limit = (1 + self.extra_bias_share) * abs(present_bias)
        limit += max(self.extra_bias, self.bias_in_deviations * relative_deviation)
        return min(limit, self.max_bias) if self.is_measurable(present_bias) else limit

    def is_measurable(self, bias: float) -> bool:
        """Otherwise it is the noise floor that reacts to a change, and not the tissue."""
        return not abs(bias) > self.max_bias


FA = Quantity("fa", (AXON_LOSS, DEMYELINATION, OEDEMA, DIFFUSIVITY), "FA", key="FA")
MD = Quantity(
    "md",
    (DEMYELINATION, AXONAL_INJURY, OEDEMA, DIFFUSIVITY),
    "MD",
    "mm²/s",
    scaled="both",
    key="MD",
)
AXIAL = Quantity(
    "axial",
    (AXONAL_INJURY, DIFFUSIVITY),
    "axial diffusivity",
    "mm²/s",
    scaled="axial",
    key="AxialDiffusivity",
)
RADIAL = Quantity("radial", FA.changes, "radial diffusivity", "mm²/s", key="RadialDiffusivity")
# The squared sine of the angle between the fitted and the true fibre.
ANGLE = Quantity("angle", label="fibre direction", is_error=True, max_time=1.5, key="Angle")
TENSOR_MEASURES = (FA, MD, AXIAL, RADIAL)
TENSOR_NAMES = tuple(quantity.name for quantity in TENSOR_MEASURES)


def usual_changes(anatomy: str | None) -> tuple[str, ...]:
    """What a study looks for unless it says otherwise. Muscle has no axons or myelin."""
    return (DIFFUSIVITY,) if anatomy == "muscle" else (AXON_LOSS, DEMYELINATION, AXONAL_INJURY)


def stated_changes(detect: Collection[str]) -> set[str]:
    """What a study looks for, and that tissue's other changes.

    The scaled tensor is no model of white matter, nor the other way round.
    """
    white = set(WHITE_MATTER_CHANGES)
    return set(detect) | white if white & set(detect) else set(detect)
