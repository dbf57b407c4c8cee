"""Design a table, evaluate one, or turn a study's onto another axis. The commands run this.

Each function follows one order: specify the problem, optimise, evaluate, and word the warnings.
The plan then decides whether its table is worth loading.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..core.design_settings import DesignSettings
from ..core.errors import require
from ..core.geometry import Array
from ..core.notices import as_notices
from ..core.parallel import Progress, one_blas_thread
from ..core.records import UsedSettings, checked
from ..core.settings import ScannerSettings
from ..evaluation.bound.comparison import assess, uniform_twin
from ..evaluation.bound.precision import Evaluation
from ..evaluation.bound.trials import with_trials
from ..evaluation.decision import LOAD, Ground, decide
from ..evaluation.final import evaluate_fully, usual_effort, with_final_evaluation
from ..evaluation.problem import DesignProblem
from ..evaluation.records import Figures
from ..evaluation.tracts import rotation_onto
from ..fitting.analysis import Analysis, DifferentiableAnalysis, SharesAxis
from ..gradients.frame import ScannerFrame
from ..gradients.ordering import share_load
from ..gradients.scheme import Scheme
from ..messages.bound import with_certificate_text
from ..messages.cautions import table_warnings
from ..messages.search import search_warnings, searched_further
from ..models.echo import echo_model
from ..models.prior import Prior
from ..optimisation.aligned.optimiser import RingOptimiser
from ..optimisation.bound.optimiser import BoundOptimiser, with_certificate
from ..optimisation.bound.subset import tailored_volumes, uniform_volumes
from ..optimisation.descent.optimiser import DescentOptimiser
from ..optimisation.evolution.optimiser import EvolutionOptimiser
from ..optimisation.optimiser import Designed, Optimiser
from ..optimisation.shortening import shortened, shortest
from ..plans.plan import Plan
from ..specification.resolve import problem_to_design, problem_to_evaluate, problem_to_turn

_USUAL_SECONDS = 300.0


def _optimiser_for(problem: DesignProblem) -> type[Optimiser]:
    if not problem.settings.improve:
        return BoundOptimiser
    if isinstance(problem.analysis, SharesAxis):
        return RingOptimiser
    if isinstance(problem.analysis, DifferentiableAnalysis):
        return DescentOptimiser
    return EvolutionOptimiser


def _plan(
    scheme: Scheme, figures: Figures, problem: DesignProblem, scanner: ScannerSettings | None
) -> Plan:
    """Join a table and its figures into a plan, rounded as its file will hold it."""
    prior, settings = problem.given_prior, problem.settings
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


def solve(
    problem: DesignProblem, progress: Progress | None = None, seconds: float | None = None
) -> Designed:
    """Find a problem's table. Rings are so quickly found that a kit's short one is found too."""
    optimiser = _optimiser_for(problem)(progress, seconds)
    with one_blas_thread():
        if problem.settings.shorten:
            return shortened(optimiser, problem)
        found = optimiser.design(problem)
        is_full = len(found.scheme) == len(problem.protocol) and not problem.settings.counts_given
        if is_full and problem.prior.people and isinstance(optimiser, RingOptimiser):
            short = shortest(optimiser, problem, found)
            return found._replace(other_length=short and short.figures)
    return found


def plan_of(
    found: Designed,
    problem: DesignProblem,
    scanner: ScannerSettings | None,
    simulate: int = 0,
    estimator: str = "ml",
) -> Plan:
    """The plan of a table that was found, with its warnings."""
    figures = found.figures
    if found.uniform is not None:
        tables = {"Table": found.scheme, "Uniform": found.uniform}
        with one_blas_thread():
            figures = with_trials(figures, tables, problem, simulate, estimator)
    warnings = [
        *table_warnings(found.scheme, figures, problem, simulate),
        *search_warnings(found.scheme, problem, found.rejected, found.stopped),
    ]
    figures = with_certificate_text(figures, found.scheme, problem.settings).warned(*warnings)
    return _plan(found.scheme, figures, replace(problem, settings=found.settings), scanner)


def takes_long(prior: Prior, settings: DesignSettings) -> bool:
    """Whether a design needs more than a few seconds."""
    is_large = prior.tracts or prior.people or settings.shorten
    return settings.kind.is_multi_shell or bool(settings.improve and is_large)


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
        With ``improve``, the table beats the reference protocol in the study's own fit. Without,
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
        Then, or at Ctrl-C, the best table so far is evaluated and returned.

    Examples
    --------
    >>> prior = Prior.of([0, 0, 1], 15, axial=1.98e-3, radial=0.279e-3, sigma=0.157, b_value=800)
    >>> plan = design_table(prior, DesignSettings(improve=("fa",), shells=2))
    >>> plan.figures.improvement["fa"].by_change["axon-loss"] < 0.6
    True
    """
    require(seconds is None or seconds > 0, "seconds must be above 0")
    problem = problem_to_design(prior, settings or DesignSettings(), present, analysis, threads)
    if analysis and not seconds:
        seconds = _USUAL_SECONDS
    found = solve(problem, progress, seconds)
    return plan_of(found, problem, scanner, simulate, estimator)


def design_unasked(
    prior: Prior,
    settings: DesignSettings,
    scanner: ScannerSettings,
    simulate: int,
    threads: int | None,
    progress: Progress | None,
) -> Plan:
    """The table for settings that ask for no design: the bound's, or if that loses, --improve's."""
    problem = problem_to_design(prior, settings, None, None, threads)
    found = solve(problem)
    ground = decide(found.figures, settings, prior.frame or ScannerFrame.of()).ground
    if ground not in (Ground.NO_GAIN, Ground.TOO_SHORT, Ground.DROPPED_SHELLS):
        return plan_of(found, problem, scanner, simulate)
    by_fits = problem_to_design(prior, replace(settings, improve=()), None, None, threads)
    better = solve(by_fits, progress)
    note = searched_further(found.figures)
    if decide(better.figures, better.settings, ScannerFrame.of()).kind == LOAD:
        with one_blas_thread():
            found, problem = with_certificate(better, by_fits), by_fits
    return plan_of(found._replace(figures=found.figures.warned(note)), problem, scanner, simulate)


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
        The changes to evaluate the table by. Default: those that the study's plan was asked for.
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
    problem = problem_to_turn(study.prior, study.settings, prior, detect, threads)
    with one_blas_thread():
        figures = evaluate_fully(scheme, problem)
    figures = figures.replace(study_plan_id=study.shape_id)
    return _plan(
        scheme, figures.warned(*table_warnings(scheme, figures, problem)), problem, scanner
    )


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
    """Evaluate any table under a prior, as ``dwiplan-scheme evaluate`` does.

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
    reference = present or reference
    problem = problem_to_evaluate(
        scheme, prior, settings or DesignSettings(), reference, analysis, threads, progress
    )
    planned, settings = problem.bound_prior, problem.settings
    Evaluation(scheme, planned, settings)  # refuses a table that no model can use
    rivals = {"Twin": uniform_twin(scheme, planned)}
    if reference:
        rivals["Reference"] = reference
    tables = {"Table": scheme, **rivals}
    with one_blas_thread():
        figures = assess(scheme, rivals, planned, settings)
        figures = with_final_evaluation(figures, scheme, problem, usual_effort(settings))
        figures = with_trials(figures, tables, problem, simulate, estimator)
    notes = as_notices("table-reading", (note for each in tables.values() for note in each.notes))
    return checked(figures.warned(*table_warnings(scheme, figures, problem, simulate), *notes))


def best_subset(scheme: Scheme, size: int, prior: Prior | None, settings: DesignSettings) -> Array:
    """The volumes of a table that serve a prior best; without a prior, the most uniform ones."""
    if prior is None:
        return uniform_volumes(scheme, size, settings.seed)
    return tailored_volumes(scheme, size, prior, settings)
