"""Design a table, judge one, or turn a study's onto another axis. The commands run this code."""

from collections.abc import Sequence
from dataclasses import replace

from ..core.analyses import FREE_WATER, TENSOR
from ..core.defaults import is_given, with_defaults
from ..core.design_settings import MAX_TENSOR_B, DesignSettings
from ..core.errors import BadData, require, require_choice
from ..core.notices import Notice, as_notices
from ..core.parallel import Progress, one_blas_thread
from ..core.quantities import CHANGES, usual_changes
from ..core.records import UsedSettings, checked
from ..core.settings import T2_PRESETS, ScannerSettings
from ..fitting.analysis import Analysis, DifferentiableAnalysis, FunctionAnalysis
from ..fitting.registry import analysis_for
from ..gradients.ordering import share_load
from ..gradients.scheme import Scheme, tensor_volumes
from ..models.echo import echo_model
from ..models.prior import Prior
from .any_fit.designer import AnyFitDesigner
from .bound.designer import BoundDesigner
from .bound.evaluate import Evaluation
from .bound.gain import assess, uniform_twin
from .designer import Designer
from .figures import Figures
from .goal import Goal, usual_protocol
from .last_check import with_last_check
from .plan import Plan
from .simulated.designer import FitDesigner
from .tracts import rotation_onto

_USUAL_SECONDS = 300.0


def designer_for(settings: DesignSettings, analysis: Analysis | None = None) -> type[Designer]:
    """The way of designing that these settings ask for, or that a user's fit allows."""
    if not settings.improve:
        return BoundDesigner
    fit = analysis or analysis_for(settings)
    return FitDesigner if isinstance(fit, DifferentiableAnalysis) else AnyFitDesigner


def _for_analysis(settings: DesignSettings, analysis: Analysis | None) -> DesignSettings:
    """Refuse quantities that the fit lacks. By default, a user's fit is improved in all it has."""
    known = [q.name for q in analysis.measures] if analysis else list(settings.reported)
    is_bare = settings.improve in (None, settings.reported)
    for name in () if is_bare else settings.improve or ():
        require_choice("value of --improve", name, known)
    if analysis is None:
        return settings
    watched = [c for c in CHANGES if any(c in each.changes for each in analysis.measures)]
    if watched and not is_given(settings, "detect"):
        settings = replace(settings, detect=tuple(watched))
    return replace(settings, improve=tuple(known)) if is_bare else settings


def _with_fittable_protocol(prior: Prior, settings: DesignSettings) -> tuple[Prior, list[Notice]]:
    """A study with too few shells for its analysis is offered the usual ones to beat."""
    own, analysis = prior.protocol, analysis_for(settings)
    if own is None or analysis.kind is not FREE_WATER or analysis.can_fit(own):
        return prior, []
    usual = usual_protocol(prior, settings)
    notice = Notice(
        "usual-protocol",
        f"Your protocol is {own.describe()}, and {analysis.kind.needs}. So the gain is against "
        f"{usual.describe()}; --present names another.",
    )
    b_value, fitted = prior.b_value or own.top_b, prior.measured_with or own
    return replace(prior, protocol=usual, b_value=b_value, measured_with=fitted), [notice]


def _for_prior(
    settings: DesignSettings | None, prior: Prior, analysis: Analysis | None = None
) -> DesignSettings:
    """The settings, with the prior's kind of noise, and by default its anatomy's changes and T2."""
    settings = settings or DesignSettings()
    if prior.real_valued and not (settings.improve or analysis) and settings.kind is TENSOR:
        settings = replace(settings, noise="gaussian")
    if prior.anatomy is None:
        return settings
    hardware = with_defaults(
        settings.hardware, t2=T2_PRESETS.get(prior.anatomy, settings.hardware.t2)
    )
    return replace(with_defaults(settings, detect=usual_changes(prior.anatomy)), hardware=hardware)


def _plan(
    scheme: Scheme,
    figures: Figures,
    prior: Prior,
    settings: DesignSettings,
    scanner: ScannerSettings | None,
) -> Plan:
    """Join a table and its figures into a plan, rounded as its file will hold it."""
    figures = figures.replace(
        settings=UsedSettings(design=settings),
        seed=settings.seed,
        free_b=settings.b_value == "auto" or settings.shells > 1,
        timing=echo_model(prior, settings).timing(scheme.top_b),
        cone_margin=settings.cone_margin,
        averages=settings.averages,
    )
    stored = replace(Scheme.from_rows(scheme.stored_rows()), frame=prior.frame)
    plan = Plan(scheme=stored, prior=prior, settings=settings, figures=checked(figures))
    return plan.for_scanner(scanner or ScannerSettings()) if scanner or prior.frame else plan


def takes_long(prior: Prior, settings: DesignSettings) -> bool:
    """Whether a design needs more than a few seconds."""
    return settings.kind.is_multi_shell or bool(settings.improve and (prior.tracts or prior.people))


def design_table(
    prior: Prior,
    settings: DesignSettings | None = None,
    *,
    present: Scheme | None = None,
    scanner: ScannerSettings | None = None,
    simulate: int = 0,
    estimator: str = "ml",
    threads: int | None = None,
    progress: Progress | None = None,
    analysis: Analysis | None = None,
    seconds: float | None = None,
) -> Plan:
    """Find the best table for a prior, as ``dwiplan-scheme design`` does.

    Parameters
    ----------
    prior
        The tissue, in world RAS and mm²/s. One that was measured or read gets the cone margin.
    settings
        With ``improve``, the table beats the present protocol in the study's own fit. Without,
        it minimises the bound of ``target``.
    present
        The protocol to beat. Default: the prior's, else 30 uniform directions and 5 b=0 volumes.
    scanner
        Whose console settings the plan holds. Default: the vendor of the prior's scan.
    simulate, estimator
        Without ``improve``: also fit this many signals of each tissue with the bound's own model.
    threads
        Default: the cores that this process may use. The result does not depend on them.
    progress
        Called during a search with the steps done, and about how many there will be.
    analysis
        A fit of your own, from ``Analysis.from_function``. ``improve`` may name its quantities, and
        by default all count. It runs in several processes, unless ``threads`` is 1.
    seconds
        About the most that a design without derivatives may take; default 300 for your own fit.
        Then, or at Ctrl-C, the best table so far goes to the last check.

    Examples
    --------
    >>> prior = Prior.of([0, 0, 1], 15, axial=1.98e-3, radial=0.279e-3, sigma=0.157, b_value=800)
    >>> plan = design_table(prior, DesignSettings(improve=("fa",), shells=2))
    >>> plan.figures.improvement["fa"].by_change["axon-loss"] < 0.6
    True
    """
    require(seconds is None or seconds > 0, "seconds must be above 0")
    settings = _for_analysis(_for_prior(settings, prior, analysis), analysis)
    if not (settings.improve or settings.kind is TENSOR):
        settings = replace(settings, improve=())
    prior = prior if present is None else replace(prior, protocol=present)
    prior, notices = (prior, []) if analysis else _with_fittable_protocol(prior, settings)
    goal = Goal.of(prior, settings, threads, analysis)
    goal = replace(goal, forks=isinstance(goal.analysis, FunctionAnalysis))
    seconds = seconds or (_USUAL_SECONDS if analysis else None)
    designer = designer_for(settings, analysis)(simulate, estimator, progress, seconds)
    with one_blas_thread():
        scheme, figures, settings = designer.design(prior, goal)
    return _plan(scheme, figures.warned(*notices), prior, settings, scanner)


def turn_table(
    study: Plan,
    prior: Prior,
    *,
    scanner: ScannerSettings | None = None,
    threads: int | None = None,
    detect: Sequence[str] | None = None,
) -> Plan:
    """Turn a study's table onto a subject's axis. Its shape and b-values stay.

    A table for several tracts is turned by the rotation that fits them all best.

    Parameters
    ----------
    study
        The plan to turn. Its settings say which fit and quantities the figures are for.
    prior
        The subject's, in world RAS.
    detect
        The changes to judge the table by. Default: those that the study's plan was asked for.
    scanner, threads
        As for ``design_table``.

    Examples
    --------
    >>> study = design_table(Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1))
    >>> own = turn_table(study, Prior.of([0, 0.6, 0.8], 15, 1.7e-3, 0.3e-3, 0.1))
    >>> own.figures.study_plan_id == study.id != own.id
    True
    """
    scheme = share_load(study.scheme.rotated(rotation_onto(study.prior, prior)))
    settings = replace(study.settings, prior_shape="cone", aggregate=None)
    settings = with_defaults(settings, detect=usual_changes(prior.anatomy or study.prior.anatomy))
    settings = replace(settings, detect=tuple(detect)) if detect else settings
    with one_blas_thread():
        figures = designer_for(settings)().judged(scheme, Goal.of(prior, settings, threads))
    figures = figures.replace(study_plan_id=study.shape_id)
    return _plan(scheme, figures, prior, settings, scanner)


def evaluate_table(
    scheme: Scheme,
    prior: Prior,
    settings: DesignSettings | None = None,
    *,
    reference: Scheme | None = None,
    simulate: int = 0,
    estimator: str = "ml",
    threads: int | None = None,
    present: Scheme | None = None,
    analysis: Analysis | None = None,
    progress: Progress | None = None,
) -> Figures:
    """Judge any table under a prior, as ``dwiplan-scheme evaluate`` does.

    Parameters
    ----------
    scheme, prior
        Both in world RAS. Unless the prior says otherwise, its σ holds at this table's highest b.
    settings
        The bound to report, and the study's fit. ``improve`` asks for the full check.
    present, reference
        Two names for the protocol to compare with. Default: the prior's, else 30 + 5.
    analysis
        A fit of your own, from ``Analysis.from_function``, in place of the settings' fit. With
        ``threads`` above 1, it runs in several processes.
    progress
        Called with the batches of fits that are done in one tissue, and their number.
    simulate, estimator, threads
        As for ``design_table``.

    Examples
    --------
    >>> from dwiplan.pipeline import uniform_table
    >>> prior = Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1)
    >>> figures = evaluate_table(uniform_table(b0_volumes=1), prior, reference=uniform_table())
    >>> figures.improvement["md"].scan_time_ratio > 2
    True
    """
    require(present is None or reference is None, "give present or reference, not both")
    settings = _for_prior(settings, prior)
    reference = present or reference
    if settings.improve:
        _for_analysis(settings, analysis)  # refuses unknown quantities
    if not scheme.weighted.any():
        raise BadData("the table has no weighted volume; check its b-values")
    prior = prior if reference is None else replace(prior, protocol=reference)
    if prior.b_value is None:
        prior = replace(prior, b_value=scheme.top_b)
        if prior.protocol and prior.protocol.weighted.any():  # its diffusivities are the protocol's
            fitted = prior.protocol[tensor_volumes(prior.protocol, MAX_TENSOR_B)]
            prior = replace(prior, fitted_b=fitted.main_b)
    planned = prior.for_main_scan(settings)
    Evaluation(scheme, planned, settings)  # refuses a table that no model can use
    rivals = {"Twin": uniform_twin(scheme, planned)}
    if reference:
        rivals["Reference"] = reference
    tables = {"Table": scheme, **rivals}
    with one_blas_thread():
        figures = assess(scheme, rivals, planned, settings)
        goal = Goal.of(prior, settings, threads, analysis)
        goal = replace(
            goal,
            forks=isinstance(goal.analysis, FunctionAnalysis) and (threads or 1) > 1,
            progress=progress,
        )
        figures = with_last_check(figures, scheme, goal, designer_for(settings).effort)
        figures = BoundDesigner(simulate, estimator).tried(figures, tables, planned, goal)
    notes = (note for table in tables.values() for note in table.notes)
    return checked(figures.warned(*as_notices("table-reading", notes)))
