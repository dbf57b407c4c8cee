"""The signals of a simulated tissue, as it is and after a step of change."""

from collections.abc import Callable
from typing import NamedTuple

from ..core.geometry import Array
from ..gradients.scheme import TableGradient


class Step(NamedTuple):
    """One change of a tissue, upwards (+1) or downwards (-1)."""

    name: str
    sign: int


UNCHANGED = Step("", 0)


class Signals(NamedTuple):
    """S/S0 as (volumes, steps, voxels).

    ``pull_back`` turns a cost's gradient by their logarithms into its gradient by the table.
    """

    values: Array
    pull_back: Callable[[Array], TableGradient]
