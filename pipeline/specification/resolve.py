"""Resolve what the user gave against the prior and the analysis, once, into a design problem."""

from collections.abc import Sequence
from dataclasses import replace

from ..core.analyses import FREE_WATER, TENSOR
from ..core.defaults import is_given, with_defaults
from ..core.design_settings import MAX_TENSOR_B, DesignSettings
from ..core.errors import BadData, require, require_choice
from ..core.parallel import Progress
from ..core.quantities import CHANGES, usual_changes
from ..core.settings import T2_PRESETS
from ..evaluation.problem import DesignProblem, usual_protocol
from ..fitting.analysis import Analysis, FunctionAnalysis
from ..fitting.registry import analysis_for
from ..gradients.scheme import Scheme, tensor_volumes
from ..models.prior import Prior


def _with_priors_defaults(
    settings: DesignSettings, prior: Prior, own_fit: Analysis | None
) -> DesignSettings:
    """The settings, with the prior's kind of noise, and by default its anatomy's changes and T2."""
    if prior.real_valued and not (settings.improve or own_fit) and settings.kind is TENSOR:
        settings = replace(settings, noise="gaussian")
    if prior.anatomy is None:
        return settings
    t2 = T2_PRESETS.get(prior.anatomy, settings.hardware.t2)
    hardware = with_defaults(settings.hardware, t2=t2)
    return replace(with_defaults(settings, detect=usual_changes(prior.anatomy)), hardware=hardware)


def _names_every_quantity(settings: DesignSettings) -> bool:
    return settings.improve in (None, settings.reported)


def _require_known_quantities(settings: DesignSettings, own_fit: Analysis | None) -> None:
    if _names_every_quantity(settings):
        return
    known = [each.name for each in own_fit.measures] if own_fit else list(settings.reported)
    for name in settings.improve or ():
        require_choice("value of --improve", name, known)


def _with_own_fits_defaults(settings: DesignSettings, own_fit: Analysis) -> DesignSettings:
    """By default, a user's fit is improved in all its quantities, for all their changes."""
    watched = [c for c in CHANGES if any(c in each.changes for each in own_fit.measures)]
    if watched and not is_given(settings, "detect"):
        settings = replace(settings, detect=tuple(watched))
    if _names_every_quantity(settings):
        settings = replace(settings, improve=tuple(each.name for each in own_fit.measures))
    return settings


def _with_usual_protocol(prior: Prior, settings: DesignSettings, own: Scheme) -> Prior:
    """The prior with the analysis' usual protocol. Its noise and tensor remain those of ``own``."""
    return replace(
        prior,
        protocol=usual_protocol(prior, settings),
        b_value=prior.b_value or own.top_b,
        measured_with=prior.measured_with or own,
    )


def problem_to_design(
    prior: Prior,
    settings: DesignSettings,
    reference: Scheme | None,
    own_fit: Analysis | None,
    threads: int | None,
) -> DesignProblem:
    """The problem of finding a new table. ``reference`` replaces the prior's protocol.

    Free water cannot be fitted to one shell, so such a protocol gives way to the usual one.
    """
    settings = _with_priors_defaults(settings, prior, own_fit)
    _require_known_quantities(settings, own_fit)
    if own_fit:
        settings = _with_own_fits_defaults(settings, own_fit)
    if not settings.improve and settings.kind is not TENSOR:  # only a tensor has a bound
        settings = replace(settings, improve=())
    require(settings.improve or not settings.shorten, "only --improve can shorten a table; add it")
    if reference is not None:
        prior = replace(prior, protocol=reference)
    replaced = None
    own = prior.protocol
    is_free_water = settings.kind is FREE_WATER and own_fit is None
    if own is not None and is_free_water and not analysis_for(settings).can_fit(own):
        prior = _with_usual_protocol(prior, settings, own)
        replaced = own
    problem = DesignProblem.of(prior, settings, threads, own_fit)
    forks = isinstance(own_fit, FunctionAnalysis)
    return replace(problem, forks=forks, replaced_protocol=replaced)


def problem_to_turn(
    study_prior: Prior,
    study_settings: DesignSettings,
    prior: Prior,
    detect: Sequence[str] | None,
    threads: int | None,
) -> DesignProblem:
    """The problem under which a study's table is evaluated for one subject's ``prior``."""
    settings = replace(study_settings, prior_shape="cone", aggregate=None)
    settings = with_defaults(settings, detect=usual_changes(prior.anatomy or study_prior.anatomy))
    if detect:
        settings = replace(settings, detect=tuple(detect))
    return DesignProblem.of(prior, settings, threads)


def problem_to_evaluate(
    scheme: Scheme,
    prior: Prior,
    settings: DesignSettings,
    reference: Scheme | None,
    own_fit: Analysis | None,
    threads: int | None,
    progress: Progress | None,
) -> DesignProblem:
    """The problem under which a given table is evaluated. By default, σ holds at its highest b."""
    settings = _with_priors_defaults(settings, prior, None)
    _require_known_quantities(settings, own_fit)
    if not scheme.weighted.any():
        raise BadData("the table has no weighted volume; check its b-values")
    if reference is not None:
        prior = replace(prior, protocol=reference)
    if prior.b_value is None:
        prior = replace(prior, b_value=scheme.top_b)
        if prior.protocol and prior.protocol.weighted.any():  # its diffusivities are the protocol's
            fitted = prior.protocol[tensor_volumes(prior.protocol, MAX_TENSOR_B)]
            prior = replace(prior, fitted_b=fitted.main_b)
    problem = DesignProblem.of(prior, settings, threads, own_fit)
    forks = isinstance(own_fit, FunctionAnalysis) and (threads or 1) > 1
    return replace(problem, forks=forks, progress=progress)
