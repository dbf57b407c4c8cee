"""Signal models. A new one is one file and one line in ``MODELS``."""

from .base import Model
from .quaq import RestrictedCylinder
from .tensor import AxisymmetricTensor, FullTensor

__all__: list[str] = []

MODELS: dict[str, type[Model]] = {
    "adti": AxisymmetricTensor,
    "dti": FullTensor,
    "quaq": RestrictedCylinder,
}
