"""A signal model of the user's own: a tissue to simulate, or the model that a fit assumes."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import require
from ..core.geometry import Array, frame_of
from ..gradients.scheme import Scheme
from .white_matter import STEPS, WhiteMatter


@dataclass(frozen=True, eq=False)
class SignalModel:
    """A tissue's signal under any table, with the changes that a study may look for in it.

    Parameters
    ----------
    signal
        ``signal(scheme, fibres, **parameters)`` gives S/S0 as (voxels, volumes), for fibre axes
        (voxels, 3). One row may stand for all voxels.
    parameters
        Their values in this tissue.
    changes
        By name, how far each change moves which parameters, up and down.

    Examples
    --------
    >>> from dwiplan.pipeline import uniform_table
    >>> def perfused(scheme, fibres, f, d):
    ...     return f * np.exp(-0.03 * scheme.bvals) + (1 - f) * np.exp(-d * scheme.bvals)
    >>> muscle = SignalModel(perfused, {"f": 0.1, "d": 1.5e-3}, {"perfusion": {"f": 0.03}})
    >>> muscle.signals(uniform_table(), np.eye(3)).shape
    (3, 35)
    >>> SignalModel.white_matter({"dispersion": {"concentration": 4}}).parameters["free_water"]
    0.05
    """

    signal: Callable[..., ArrayLike]
    parameters: Mapping[str, float]
    changes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for change, steps in self.changes.items():
            require(
                steps and set(steps) <= set(self.parameters),
                f"the change {change!r} must move some of the parameters "
                f"{', '.join(self.parameters)}",
            )

    @classmethod
    def white_matter(
        cls, changes: Mapping[str, Mapping[str, float]] | None = None, **parameters: float
    ) -> "SignalModel":
        """The standard model with its four changes, and with any further ones.

        Its parameters are ``axon_share``, ``free_water``, Watson's ``concentration``, and the
        diffusivities ``in_axons``, ``along`` and ``across`` in mm²/s.
        """
        usual = asdict(WhiteMatter())
        require(set(parameters) <= set(usual), f"white matter's parameters are {', '.join(usual)}")

        def signal(scheme: Scheme, fibres: Array, **own: float) -> Array:
            tissue = WhiteMatter(**own)
            return np.asarray(tissue.signals(scheme, frame_of(fibres)).values[:, 0].T)

        steps = {name: own for name, own in STEPS.items() if own}
        return cls(signal, usual | parameters, steps | dict(changes or {}))

    def signals(self, scheme: Scheme, fibres: Array, **moves: float) -> Array:
        """S/S0 as (voxels, volumes), once these parameters have moved by so much."""
        values = {name: value + moves.get(name, 0) for name, value in self.parameters.items()}
        found = np.asarray(self.signal(scheme, fibres, **values), float)
        shape = (len(fibres), len(scheme))
        require(
            found.shape in (shape, shape[1:], (1, shape[1])) and np.isfinite(found).all(),
            "a signal model must return finite values of shape (voxels, volumes), not "
            f"{found.shape}",
        )
        return np.broadcast_to(found, shape)
