"""Which of the study's quantities are mostly noise floor, in the tissue that the scans show."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..core.design_settings import DesignSettings
from ..core.notices import Notice
from ..core.quantities import usual_changes
from ..core.settings import ValidationSettings
from ..core.wording import scan_name
from ..evaluation.noise_floor import remedy_for
from ..evaluation.problem import FINAL_STREAM, DesignProblem
from ..fitting.registry import analysis_for
from ..measurement.repeats import fittable_sets
from ..messages.cautions import floor_warning
from .measured_gain import scanned_prior
from .voxels import AlignedScans


class Unmeasurable(NamedTuple):
    """The quantities' names by scheme, and a warning with the remedy for each."""

    names: dict[str, tuple[str, ...]]
    warnings: list[Notice]


def find_unmeasurable(
    scans: AlignedScans, settings: ValidationSettings, design: DesignSettings
) -> Unmeasurable:
    """``design`` says what a b-value costs in echo time."""
    found = Unmeasurable({}, [])
    analysis = analysis_for(settings)
    has_limits = any(math.isfinite(quantity.max_bias) for quantity in analysis.measures)
    if not (has_limits and set(settings.detect) & set(usual_changes(None))):
        return found
    wanted = DesignSettings(
        seed=settings.seed, analysis=settings.analysis, hardware=design.hardware
    )
    for name, repeat_set in fittable_sets(scans.repeat_sets, analysis)[0].items():
        table = repeat_set.one_pass
        prior = replace(scanned_prior(scans, name, None), b_value=table.top_b)
        problem = DesignProblem.as_scanned(prior, wanted, analysis)
        case = problem.cases[0]
        sampling = problem.sampling(2, FINAL_STREAM)
        fits = problem.simulate(
            problem.with_noise(table, case), replace(case, detected=()), sampling
        )
        for quantity in analysis.measures:
            if not quantity.is_measurable(bias := fits[quantity.name].bias):
                remedy = remedy_for(quantity, table, problem, case)
                found.names[name] = (*found.names.get(name, ()), quantity.name)
                found.warnings.append(floor_warning(quantity, bias, remedy, scan_name(name)))
    return found
