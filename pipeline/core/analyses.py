"""The analyses that a study can name: their quantities, their defaults and their names in a text.

The fits themselves are in ``fitting``, where ``registry.py`` pairs each with its record here.
"""

from dataclasses import dataclass, replace
from functools import cache

from .quantities import (
    ANGLE,
    AXON_LOSS,
    AXONAL_INJURY,
    MOSTLY_NOISE,
    OEDEMA,
    TENSOR_MEASURES,
    Quantity,
)

CLS = "cls"  # conditional least squares, which fits a scan unless --fit-with names another fit


@dataclass(frozen=True, kw_only=True)
class AnalysisKind:
    """What the settings, the design and the reports need to know of an analysis.

    Parameters
    ----------
    quantities
        What it reports.
    programs
        The values of --fit-with whose fit of this model dwiplan has.
    needs
        What a table must hold to be fitted, as a clause for an error message.
    fitted_by, in_methods, map_sidecar
        Who fits it, if that is not the program; its name in a methods text; and the model and the
        estimator for the sidecars of its maps. Without an estimator, it is that of --fit-with.
    usual_b_values
        The shells of the reference protocol, if the user names none. Empty for one shell.
    default_shells, fewest_shells, fewest_directions
        Of a table that is designed for it.
    max_shift
        The largest bias against the reference protocol, in percent, unless --max-shift is given.
    free_water
        The fraction of free water in the white matter that is simulated for it.
    also_detects
        Changes that a study with this analysis looks for, besides its anatomy's usual ones.
    """

    quantities: tuple[Quantity, ...] = ()
    programs: tuple[str, ...] = ("dipy", CLS)
    needs: str = "a tensor needs 6 directions and a b=0 volume"
    fitted_by: str = ""
    in_methods: str = ""
    map_sidecar: tuple[str, str] = ("", "")
    usual_b_values: tuple[float, ...] = ()
    default_shells: int = 1
    fewest_shells: int = 1
    fewest_directions: int = 6
    max_shift: float | None = None
    free_water: float = 0.05
    also_detects: tuple[str, ...] = ()

    @property
    def is_multi_shell(self) -> bool:
        """Such a model holds at high b and is slow to fit. Its design keeps the highest b."""
        return self.fewest_shells > 1


KURTOSES = (
    Quantity("mk", (AXON_LOSS,), "mean kurtosis (mkt)", key="MeanKurtosis"),
    Quantity("ak", (AXONAL_INJURY,), "axial kurtosis", key="AxialKurtosis"),
    Quantity("rk", (AXON_LOSS,), "radial kurtosis", key="RadialKurtosis"),
)

TENSOR = AnalysisKind(
    quantities=(*TENSOR_MEASURES, ANGLE),
    programs=("dipy", "fsl", "mrtrix", "ml", CLS),
    in_methods="full-tensor fits",
    map_sidecar=("Diffusion tensor", ""),
)
KURTOSIS = AnalysisKind(
    quantities=(
        *(replace(each, max_bias=MOSTLY_NOISE) for each in TENSOR_MEASURES),
        *(
            replace(each, max_bias=MOSTLY_NOISE, extra_bias_share=0.1, is_unsure=True)
            for each in KURTOSES
        ),
        ANGLE,
    ),
    needs="kurtosis needs a b=0 volume, and 15 or more directions over two b-values",
    in_methods="kurtosis fits (Jensen et al. 2005; Tabesh et al. 2011; Hansen et al. 2013)",
    map_sidecar=("Diffusion kurtosis; its mean is DIPY's mkt(), not its mk()", "wls"),
    usual_b_values=(1000.0, 2000.0),
    default_shells=3,
    fewest_shells=2,
    fewest_directions=30,
)
ALIGNED = AnalysisKind(
    quantities=TENSOR_MEASURES,
    fitted_by="dwiplan's aligned fit",
    in_methods=(
        "axisymmetric fits along each slice's fibre axis (Wheeler-Kingshott and Cercignani 2009)"
    ),
    map_sidecar=("Axisymmetric tensor along the slice's axis", "wls"),
    default_shells=2,
    max_shift=2.5,  # so that it stays within 3 % in people who are not quite the cohort's
)
FREE_WATER = AnalysisKind(
    quantities=(
        # The fit takes oedema out of the tissue's values.
        *(replace(q, changes=tuple(c for c in q.changes if c != OEDEMA)) for q in TENSOR_MEASURES),
        Quantity("fw", (OEDEMA,), "free water", key="FreeWater", extra_bias=0.1),
        ANGLE,
    ),
    needs="free water cannot be fitted to one shell; it needs two, such as b = 500 and 1500",
    in_methods="free-water tensor fits (Hoy et al. 2014)",
    map_sidecar=("Tissue tensor with free water", "nls"),
    usual_b_values=(500.0, 1500.0),
    default_shells=2,
    fewest_shells=2,
    fewest_directions=12,
    free_water=0.15,
    also_detects=(OEDEMA,),
)
OWN_FIT = AnalysisKind(needs="")  # a user's fit has quantities of its own, and no name here

ANALYSES = {"tensor": TENSOR, "kurtosis": KURTOSIS, "aligned": ALIGNED, "free-water": FREE_WATER}
DEFAULT_ANALYSIS = "tensor"


@cache
def known_quantities() -> dict[str, Quantity]:
    """Every quantity of every analysis by name, in the order in which reports list them."""
    found: dict[str, Quantity] = {}
    for kind in ANALYSES.values():
        for quantity in kind.quantities:
            found.setdefault(quantity.name, quantity)
    return dict(sorted(found.items(), key=lambda item: item[1].is_error))


def measures_of(analysis: str) -> tuple[str, ...]:
    """The names of the quantities that an analysis reports, without its errors."""
    return tuple(q.name for q in ANALYSES[analysis].quantities if not q.is_error)
