"""An analysis: what a study fits to its scans, and which quantities it reports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..core.analyses import CLS, OWN_FIT, AnalysisKind, known_quantities
from ..core.errors import UsageError, require, require_choice
from ..core.geometry import Array, spiral_cap, unit
from ..core.missing import is_measured
from ..core.quantities import CHANGES, Quantity
from ..gradients.scheme import Scheme, TableGradient, tensor_volumes
from ..models.magnitude import NoiseDistribution
from ..models.signal_model import SignalModel
from .tensor_metrics import Values

if TYPE_CHECKING:
    from .conditional import ConditionalFit

Function = Callable[[Array, Scheme], Mapping[str, ArrayLike]]
# Gives fitted voxels' signals (voxels, volumes) under any table.
Prediction = Callable[[Scheme], Array]


class SignalGradient(NamedTuple):
    """A cost's gradient through a fit: by the log signals, and by the table at fixed signals."""

    by_logs: Array
    by_table: TableGradient


class SlabMeans(NamedTuple):
    """Means (slabs, volumes) over neighbouring voxels, whose signals are in units of the noise."""

    squares: Array
    logs: Array


class Fitted(NamedTuple):
    """Each quantity's values. ``pull_back`` takes a cost's gradient by all of them."""

    values: Values
    pull_back: Callable[[Values], SignalGradient]


class Linearised(NamedTuple):
    """Each quantity's values. ``pull_back`` turns a cost's gradient with respect to them into its
    gradient with respect to the log signals.
    """

    values: Values
    pull_back: Callable[[Values], Array]


class Analysis(ABC):
    """What a study fits, and the quantities that it reports. Make yours with ``from_function``.

    The function takes noisy magnitudes (voxels, volumes) and their ``Scheme``, and returns each
    quantity's values by name. The noise level is 1, and NaN marks a failed fit. No derivatives are
    needed: ``evaluate_table`` evaluates any table by it, and ``design_table`` designs for it.

    An evaluation makes about 2 x ``voxels`` x (1 + 0.16 for each change) fits in each tissue.
    ``evaluate_table`` takes up to six tissues, unless you bring your own.

    Examples
    --------
    >>> from dwiplan.pipeline import Prior, evaluate_table, fit_signals, uniform_table
    >>> def fit(signals, scheme):
    ...     tensors = fit_signals(signals, scheme.bvals, scheme.directions, estimator="wls")
    ...     return {"excess": tensors.axial - tensors.radial}
    >>> mine = Analysis.from_function(fit, quantities={"excess": ("diffusivity",)})
    >>> prior = Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.05)
    >>> figures = evaluate_table(uniform_table(b_value=400), prior, analysis=mine,
    ...                          present=uniform_table())
    >>> figures.improvement["excess"].scan_time_ratio > 1
    True
    """

    name: str
    quantities: tuple[Quantity, ...]
    # The number of voxels to simulate, if the fit is too slow for the usual number.
    voxels: int | None = None
    kind: ClassVar[AnalysisKind] = OWN_FIT
    # A tissue in place of the prior's, and the signal model that the fit assumes.
    tissue: SignalModel | None = None
    model: SignalModel | None = None
    batch_size: ClassVar[int] = 2000

    @staticmethod
    def from_function(
        fit: Function,
        quantities: Mapping[str, Sequence[str]] | Sequence[Quantity],
        *,
        name: str = "your own fit",
        voxels: int = 8000,
        tissue: SignalModel | None = None,
        model: SignalModel | None = None,
    ) -> "Analysis":
        """An analysis from a function. ``quantities`` may map names to the changes watched for.

        ``voxels`` are simulated for each table and tissue; 8,000 give a ratio to about 5 %.
        A ``tissue`` replaces the prior's, but for its fibres and noise. From the ``model`` that the
        fit assumes, whose parameters are named as the quantities are, a bound proposes tables.
        """
        if isinstance(quantities, Mapping):
            known = known_quantities()
            quantities = [
                replace(known[key], changes=changes, max_bias=math.inf)  # type: ignore[arg-type]
                if key in known
                else Quantity(key, changes, bias_in_deviations=0.3)  # type: ignore[arg-type]
                for key, changes in quantities.items()
            ]
        require(quantities, "an analysis needs at least one quantity")
        require(
            all(isinstance(each, Quantity) for each in quantities),
            'quantities must name the changes that each is watched for, as in {"md": ("oedema",)}',
        )
        for quantity in quantities:
            for change in quantity.changes:
                require_choice("change", change, tissue.changes if tissue else CHANGES)
            require(
                model is None or quantity.name in model.parameters,
                f"the model has no parameter {quantity.name!r}; name each quantity as its "
                "parameter",
            )
        require(voxels >= 200, "an analysis needs at least 200 simulated voxels")
        return FunctionAnalysis(fit, tuple(quantities), name, voxels, tissue, model)

    @property
    def measures(self) -> tuple[Quantity, ...]:
        """The quantities that have a mean of their own, unlike an error."""
        return tuple(quantity for quantity in self.quantities if not quantity.is_error)

    @abstractmethod
    def fit(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Values:
        """Each quantity's values, from magnitudes (volumes, voxels) in units of the noise level.

        ``fibres`` (3, voxels) are the true axes, or the shared ones if it ``SharesAxis``.
        A fit that ``SharesShape`` takes shapes (6, voxels) too.
        ``present`` marks the measurements to use.
        """

    def usable_volumes(self, scheme: Scheme, max_b: float) -> Array:
        """Mark the volumes of a protocol that this analysis fits."""
        return np.ones(len(scheme), dtype=bool)

    def can_fit(self, scheme: Scheme) -> bool:
        return True

    def batches_for(self, voxels: int) -> tuple[int, int]:
        """The number and size of the batches in which to simulate about this many voxels."""
        return voxels // self.batch_size, self.batch_size


@dataclass(frozen=True)
class FunctionAnalysis(Analysis):
    """A user's function. It may be slow or unsafe in threads, and its results are checked."""

    function: Function
    quantities: tuple[Quantity, ...]
    name: str
    voxels: int
    tissue: SignalModel | None = None
    model: SignalModel | None = None

    def batches_for(self, voxels: int) -> tuple[int, int]:
        """The user has said how many voxels the fit can afford."""
        count = max(8, math.ceil(self.voxels / self.batch_size))
        return count, self.voxels // count

    def fit(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Values:
        given = signals if present is None else np.where(present, signals, np.nan)
        found = self.function(np.array(given.T, dtype=float, order="C"), scheme)
        values = {}
        for name in (quantity.name for quantity in self.quantities):
            if not isinstance(found, Mapping) or name not in found:
                raise UsageError(f"{self.name} must return a dict with the key {name!r}")
            values[name] = np.asarray(found[name], dtype=float)
            require(
                values[name].shape == signals.shape[1:],
                f"{self.name} must return one value of {name!r} for each of the "
                f"{signals.shape[1]} voxels, not the shape {values[name].shape}",
            )
        return {name: np.where(np.isfinite(each), each, np.nan) for name, each in values.items()}


@dataclass(frozen=True)
class BuiltInAnalysis(Analysis):
    """An analysis that --analysis can name, and that the fit stage can apply to a scan.

    ``name`` is the value of --fit-with: the program whose fit it reproduces, or one of our own.
    Of those, cls alone allows for the noise floor of several ``coils``.
    """

    name: str = "dipy"
    real_valued: bool = False
    coils: float = 1.0

    @property
    def noise(self) -> NoiseDistribution:
        return NoiseDistribution(self.coils, self.real_valued)

    def usable_signals(self, signals: Array) -> Array:
        """Mark the values that this fit uses. Without a logarithm, it needs negative ones too."""
        return is_measured(np.abs(signals) if self.name == CLS else signals)

    def fit_magnitudes(
        self, design: Array, signals: Array, present: Array | None, last_column: Array | None = None
    ) -> "ConditionalFit":
        """Conditional least squares of a log-linear model, under this analysis' noise."""
        from .conditional import fit_conditional  # loading Numba takes a second

        return fit_conditional(design, signals, self.noise, present, last_column)

    def with_noise(self, noise: NoiseDistribution) -> Self:
        return replace(self, real_valued=noise.real_valued, coils=noise.coils)

    def usable_volumes(self, scheme: Scheme, max_b: float) -> Array:
        return tensor_volumes(scheme, max_b)

    @abstractmethod
    def design_matrix(self, scheme: Scheme) -> Array:
        """The matrix (volumes, parameters) whose product with the parameters is the log signal."""

    @abstractmethod
    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        """The values of ``fit``, and how they follow the signals. A region's precision needs it."""

    @abstractmethod
    def fit_signal(
        self, signals: Array, scheme: Scheme, noise: NoiseDistribution | None = None
    ) -> Prediction:
        """Fit this analysis' model to signals (voxels, volumes) themselves, not to their logs.

        NaN marks a missing one. With a ``noise``, they are in units of the noise level, and the
        prediction is free of the noise floor.
        """

    def fit(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Values:
        return self.linearise(signals, scheme, fibres, present).values

    def real_program(self) -> Analysis | None:
        """The program that this analysis reproduces, if it can be run here as a check."""
        return None


class DifferentiableAnalysis(BuiltInAnalysis):
    """An analysis with derivatives with respect to the table, which a gradient descent needs."""

    def first_draft(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Directions for a fibre along z to start a search from, and the level of each one's b.

        A level runs from 0 at the lowest b to 1 at the highest. It is low along the fibre, where
        the signal is weak.
        """
        directions = unit(spiral_cap(count) + rng.normal(0, 0.02, (count, 3)))
        return directions, 1 - 0.6 * directions[:, 2] ** 2

    @abstractmethod
    def differentiate(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Fitted:
        """The values of ``fit``, and how they follow the signals and the table."""

    def linearise(
        self, signals: Array, scheme: Scheme, fibres: Array, present: Array | None = None
    ) -> Linearised:
        fitted = self.differentiate(signals, scheme, fibres, present)
        return Linearised(fitted.values, lambda by_values: fitted.pull_back(by_values).by_logs)


@runtime_checkable
class SharesAxis(Protocol):
    """An analysis that fits each voxel along an axis which it shares with its neighbours."""

    def pooled(self, slabs: SlabMeans, scheme: Scheme) -> tuple[Self, Array]:
        """This fit as set up for a structure, and the axes (slabs, 3) of its slabs."""

    def with_bend(self, bend: float) -> Self:
        """This fit for a structure whose signal has this bend; see ``shared_bend``."""

    def for_reference(self) -> BuiltInAnalysis:
        """The fit that the study would make of its reference protocol."""


@runtime_checkable
class SharesShape(Protocol):
    """An analysis in which a voxel takes the shape of its anisotropy from its neighbours."""

    def shapes(self, powers: Array, scheme: Scheme, axes: Array | None) -> Array:
        """Traceless tensors (6, voxels) of unit norm, to be given to the fit as its ``fibres``.

        ``powers`` (volumes, voxels) are the neighbours' mean squared signals, with NaN where there
        is none. ``axes`` (3, voxels) are the shared ones, if the analysis ``SharesAxis``.
        """


@runtime_checkable
class HasOtherDefinitions(Protocol):
    """An analysis with a quantity that other programs define differently."""

    def other_definitions(self) -> Analysis:
        """A fit with those other definitions, for which the gain is stated too."""


def reference_fit(analysis: Analysis) -> Analysis:
    """The fit that a study with this analysis makes of its reference protocol."""
    return analysis.for_reference() if isinstance(analysis, SharesAxis) else analysis
