"""The fit behind each value of --analysis and --fit-with."""

from typing import NamedTuple, Protocol, Self

from ..core.analyses import ALIGNED, CLS, DEFAULT_ANALYSIS
from ..core.defaults import is_given
from ..gradients.scheme import Scheme
from ..gradients.uniform import is_made_of_rings
from .aligned_analysis import AlignedAnalysis
from .analysis import BuiltInAnalysis
from .free_water_analysis import FreeWaterAnalysis
from .kurtosis_analysis import KurtosisAnalysis
from .shape_analysis import AlignedShapeAnalysis, ShapeAnalysis
from .tensor_analysis import TensorAnalysis

# A new analysis is one file, one line here, and its record in core/analyses.py.
FITS: dict[str, type[BuiltInAnalysis]] = {
    "tensor": TensorAnalysis,
    "kurtosis": KurtosisAnalysis,
    "aligned": AlignedAnalysis,
    "free-water": FreeWaterAnalysis,
}


class NamesAnalysis(Protocol):
    """Settings that say what a study fits, and with which program."""

    @property
    def analysis(self) -> str: ...

    @property
    def fit_with(self) -> str: ...


def analysis_for(settings: NamesAnalysis, real_valued: bool = False) -> BuiltInAnalysis:
    """The fit that a table is designed for and evaluated by.

    Only rings are designed for cls. Other tables need derivatives, and are designed for DIPY.
    """
    if (settings.analysis, settings.fit_with) == ("aligned", CLS):
        return AlignedShapeAnalysis(CLS, real_valued)
    program = "dipy" if settings.fit_with == CLS else settings.fit_with
    return FITS[settings.analysis](program, real_valued)


class ChosenFit(NamedTuple):
    """The fit that gives a scan's values."""

    analysis: str
    fit_with: str
    anatomy: str

    @classmethod
    def of(cls, settings: NamesAnalysis, anatomy: str) -> Self:
        """It is cls unless the user named another, whatever the table was designed for."""
        fit_with = settings.fit_with if is_given(settings, "fit_with") else CLS
        return cls(settings.analysis, fit_with, anatomy)

    def for_table(self, table: Scheme, settings: NamesAnalysis) -> Self:
        """Rings get the aligned fit, even if their kit was forgotten, unless another was named."""
        is_open = not is_given(settings, "analysis") and self.analysis == DEFAULT_ANALYSIS
        if is_open and self.fit_with in ALIGNED.programs and is_made_of_rings(table):
            return self._replace(analysis="aligned")
        return self

    @property
    def shares_shape(self) -> bool:
        """A brain's fibres turn from voxel to voxel, and its signal suffices for a tensor."""
        is_plain_tensor = self.analysis == "tensor" and self.anatomy != "brain"
        return self.fit_with == CLS and (is_plain_tensor or self.analysis == "aligned")

    def built(self) -> BuiltInAnalysis:
        """The analysis, still to be set up for a scan's noise."""
        if self.shares_shape:
            return (AlignedShapeAnalysis if self.analysis == "aligned" else ShapeAnalysis)(CLS)
        return FITS[self.analysis](self.fit_with)
