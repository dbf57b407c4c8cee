"""What is said of a table's Cramér-Rao figures."""

import math
from collections.abc import Iterator

from ..core.design_settings import DesignSettings
from ..core.notices import Notice
from ..core.wording import percent
from ..evaluation.decision import WORTH_TAILORING
from ..evaluation.problem import DesignProblem
from ..evaluation.records import Figures
from ..gradients.scheme import Scheme
from ..models.timing import reference_b

_SHORTFALL = 0.03  # of the predicted scan time


def bound_warnings(scheme: Scheme, figures: Figures, problem: DesignProblem) -> Iterator[Notice]:
    """Where the bound's gain is overstated, or too small to matter."""
    settings = problem.settings
    is_higher = scheme.b_max > reference_b(problem.prior, settings)
    if "Present" in figures.references and is_higher and not settings.te_cost:
        yield Notice(
            "echo-time-unpaid",
            "A higher b needs a longer echo time, which is not counted here, so both b and the "
            "gain are overstated. --te-cost on counts it.",
        )
    if figures.uniform_will_do:
        yield Notice(
            "uniform-will-do",
            f"Tailoring the directions saves under {percent(WORTH_TAILORING)} of the scan time, so "
            f"a uniform table will do ({figures.references['Uniform'].description}).",
        )
    if figures.certificate and settings.b_value == "auto" and scheme.b_max in settings.b_range:
        yield Notice("b-range-end", "The best b-value lies at the end of --b-range.")


def shortfall(figures: Figures, fits: int) -> Iterator[Notice]:
    """A warning, if so many simulated fits miss the bound's gain by more than chance explains."""
    if figures.improve or not (fits and (gain := figures.simulated_gain)):
        return
    fitted, predicted = gain.scan_time_ratio, gain.predicted_scan_time_ratio
    if fitted > predicted * (1 + max(_SHORTFALL, 1 / math.sqrt(fits))):
        yield Notice(
            "short-of-bound",
            "At this noise level, fits do not reach the theoretical gain. The table needs "
            f"{percent(fitted)} of a uniform table's scan time, not {percent(predicted)}. "
            "--improve allows for that.",
        )


def with_certificate_text(figures: Figures, scheme: Scheme, settings: DesignSettings) -> Figures:
    """The figures, with a sentence on which tables their certificate covers, if they have one."""
    if figures.certificate is None:
        return figures
    shape = scheme.describe()
    if len(scheme.shells()) > 1:
        shape = (
            f"{scheme.weighted.sum()} directions at b = {scheme.top_b:g} + {scheme.b0_count} b=0"
        )
    text = (
        f"every table of {shape}, under this prior, model and noise level, for "
        "unbiased estimates; not other b-values or counts"
    )
    if settings.criterion == "trace-ols":
        text += ". It is the bound for weighted least squares, which ordinary cannot reach"
    return figures.replace(certificate=figures.certificate.replace(covers=text))
