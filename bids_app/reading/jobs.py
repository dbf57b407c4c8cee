"""Decide what to do with each subject: which run is planned from, and which are measured."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...pipeline.core.errors import BadData, DwiplanError, NothingMatched, UsageError, naming
from ...pipeline.core.notices import Notice
from ...pipeline.core.records import Stored
from ...pipeline.core.settings import Settings
from ...pipeline.gradients.formats import render
from ...pipeline.gradients.matching import closest_table
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan
from ...pipeline.scans.acquisition import OPTIMISED_LABEL, group_runs
from ...pipeline.scans.reader import Unusable, read_frame
from ...pipeline.scans.runs import entities_of
from ..derivatives.names import visit_prefix
from ..derivatives.results import PlanResult, SubjectResults, read_results
from ..options import Options
from .corrected_scans import is_preprocessed, is_toolbox_scan
from .dataset import Dataset
from .file_kinds import Copy
from .freshness import digests_of, fits_stay, lacks_its_masks, validation_stays
from .inheritance import Planning, inherited_settings, planning_for
from .kits import edited_files, given_kit, kit_for, known_kits, other_kit
from .masks import pick_atlas, pick_label_folder, pick_lesions, pick_mask, pick_segmentation
from .reuse import stays
from .runs import PRELIMINARY_LABEL, Run, gather_runs, overlap

_REALIGNED = (
    "preprocessed data are realigned, so their axes are not the scanner's and no scanner table "
    "can come from them"
)
_SAME_PLACE = 0.4  # of the field of view


@dataclass
class Visit:
    """One session's work. ``kept`` is a stored plan that stays, in place of a ``prelim`` to plan.

    The ``repeats`` are fitted, validated or both, with the ``settings`` and the masks that follow
    them. ``plan`` is the kit's or the stored plan that they acquired. A stored result that is up to
    date is not made again: ``fits`` or ``validates`` is then false, though its stage is ``wanted``.
    """

    session: str | None
    preprocessed: bool
    settings: Settings
    prelim: Run | None = None
    prelim_mask: Path | None = None
    planning: Planning | None = None
    kept: PlanResult | None = None
    repeats: list[Run] = field(default_factory=list)
    repeats_mask: Path | None = None
    regions: Path | None = None
    lesions: Path | None = None
    prelim_mask_uris: tuple[str, ...] = ()
    mask_uris: tuple[str, ...] = ()
    kit: Path | None = None
    plan: Plan | None = None
    digests: Stored = field(default_factory=Stored)
    wanted: tuple[str, ...] = ()
    fits: bool = False
    validates: bool = False


@dataclass
class Job:
    """``scanned`` holds the table of every run but the preliminary ones; ``read``, the files used.

    Failures are messages with their exit codes. ``to_fit`` are the sessions that should end with a
    fit, even if they fail before they become visits.
    """

    subject: str
    visits: list[Visit] = field(default_factory=list)
    scanned: list[Scheme] = field(default_factory=list)
    read: list[Path] = field(default_factory=list)
    notes: list[Notice] = field(default_factory=list)
    failures: list[tuple[str, int]] = field(default_factory=list)
    to_fit: set[str | None] = field(default_factory=set)
    finished: bool = False

    @contextmanager
    def attempting(self) -> Iterator[None]:
        """A refusal is noted, and the other work goes on."""
        try:
            yield
        except DwiplanError as error:
            if (str(error), error.exit_code) not in self.failures:
                self.failures.append((str(error), error.exit_code))


def _compares_schemes(runs: list[Run]) -> bool:
    labels = [run.label for run in runs]
    groups = group_runs([run.acquisition for run in runs], labels).values()
    repeated = sum(sum(runs[index].passes for index in group) > 1 for group in groups)
    return OPTIMISED_LABEL in labels or repeated > 1


class _Session:
    def __init__(
        self,
        job: Job,
        source: Dataset,
        raw: Dataset,
        images: list[Path],
        stored: SubjectResults,
        options: Options,
    ) -> None:
        self.job, self.source, self.stored, self.options = job, source, stored, options
        self.name = entities_of(images[0]).get("ses")
        self.preprocessed = is_preprocessed(images[0])
        self.found = gather_runs(images, source, raw, options.settings)
        self.current = next((plan for plan in stored.plans if plan.session == self.name), None)
        self.marked = self._marked()
        self.given_kit = given_kit(options)
        self.known_kits = known_kits(options.output_dir, stored)
        job.read += images

    def _marked(self) -> list[Path]:
        """Labelled as the preliminary scan, or picked as that by the filter file."""
        labelled = [i for i in self.found if entities_of(i).get("acq") == PRELIMINARY_LABEL]
        if len(labelled) == 1 or "prelim" not in self.options.filters:
            return labelled
        picked = self.source.images(self.job.subject, self.options.filters["prelim"])
        return [image for image in labelled or self.found if image in picked]

    def usable(self, images: list[Path], required: bool = True) -> list[Run]:
        found = [self.found[image] for image in images]
        for image, each in zip(images, found, strict=True):
            if isinstance(each, Unusable):
                code = "not-repeats" if isinstance(each, Copy) else "skipped"
                text = f"Skipped {str(each).removeprefix(f'{image.parent}/')}."
                self.job.notes.append(Notice(code, text))
            elif isinstance(each, DwiplanError):
                raise each
        runs = [run for run in found if isinstance(run, Run)]
        if required and not runs:
            raise BadData(f"no usable run is left: {found[0]}")
        return runs

    def _plays_a_plan(self, run: Run) -> bool:
        plans = [plan.scheme for plan in self.stored.all_plans() if not plan.holds_present]
        return closest_table(plans, [run.protocol]) is not None or any(
            kit.is_acquired_by(run, self.options.settings.read) for kit in self.known_kits
        )

    def candidates(self) -> list[Run]:
        """The runs that could be the preliminary scan. One that acquires a plan is none."""
        runs = self.usable(self.marked or list(self.found))
        sources = (self.current.plan.figures.sources or ()) if self.current else ()
        if len(runs) > 1 and (planned := [run for run in runs if run.uris[0] in sources]):
            return planned if not self.marked else runs
        if not self.marked and any(
            run.label == OPTIMISED_LABEL or self._plays_a_plan(run) for run in runs
        ):
            return [] if self.options.stage == "auto" or self.stored.plans else runs
        return runs

    def prelim(self, elsewhere: bool) -> Run | None:
        """``elsewhere`` says that another session has a preliminary scan."""
        runs = self.candidates()
        optional = self.options.stage == "auto" or elsewhere
        if not runs or (optional and not self.marked and len(runs) > 1 and _compares_schemes(runs)):
            return None
        if len(runs) > 1:
            raise UsageError(
                "several runs could be the preliminary scan "
                f"({', '.join(run.image.name for run in runs)}); label one acq-prelim, pick one "
                "with --bids-filter-file, or compare them with --stage validate"
            )
        self._check_scanner(runs[0])
        return runs[0]

    def _check_scanner(self, run: Run) -> None:
        """A vendor file that was asked for and cannot be written is refused before any work."""
        settings = self.options.settings
        frame = read_frame(run.files, settings.read).overridden(settings.scanner)
        with naming(run.image):
            for vendor in settings.scanner.vendors:
                render(run.protocol, frame, vendor)

    def repeats(self, asked: bool) -> list[Run]:
        others = self.usable(
            [i for i in self.found if i not in self.marked], required=not self.marked
        )
        runs = others or self.usable(self.marked)
        only_prelim = not others or (len(runs) == 1 and not self.marked and bool(self.candidates()))
        if only_prelim and not asked and sum(run.passes for run in runs) == 1:
            return []
        first, kept = runs[0], []
        for run in runs:
            chunks = {entities_of(each.image).get("chunk") for each in (first, run)}
            if (
                len(chunks) > 1
                or overlap(first.storage, run.storage.affine, run.storage.shape) < _SAME_PLACE
            ):
                self.job.notes.append(
                    Notice(
                        "left-out",
                        f"{run.image.name} covers another place than {first.image.name}, so it is "
                        "no repeat and is left out; pick it with --bids-filter-file.",
                    )
                )
            else:
                kept.append(run)
        return kept


def _derived_files(job: Job, run: Run, derivatives: list[Dataset]) -> list[list[Path]]:
    """The subject's files in each folder that lies where this run does. Later ones come first."""
    folders = (d for d in reversed(derivatives) if is_preprocessed(run.image) or not d.realigned)
    return [dataset.files(job.subject) for dataset in folders]


def _mask(
    job: Job, run: Run, derivatives: list[Dataset], settings: Settings, options: Options
) -> Path | None:
    if options.roi_mask:
        return options.roi_mask
    if mask := pick_mask(_derived_files(job, run, derivatives), run, settings.region):
        job.read.append(mask)
        return mask
    if derivatives and not _label_folder(job, run, derivatives):
        job.notes.append(Notice("no-region", f"--derivatives holds no mask for {run.image.name}."))
    return None


def _uris(masks: list[Path | None], derivatives: list[Dataset]) -> tuple[str, ...]:
    """BIDS URIs. A mask outside every data set has a file URI."""

    def uri(path: Path) -> str:
        owner = next((each for each in derivatives if path.is_relative_to(each.root)), None)
        return owner.uri(path) if owner else path.as_uri()

    return tuple(dict.fromkeys(uri(path) for path in masks if path))


def _label_folder(job: Job, run: Run, derivatives: list[Dataset]) -> Path | None:
    folders = (pick_label_folder(each.root, job.subject, run) for each in reversed(derivatives))
    return next(filter(None, folders), None)


def _add_planning(
    visit: Visit, session: _Session, elsewhere: bool, derivatives: list[Dataset]
) -> None:
    """Name the run to plan from, or the stored plan that stays."""
    job, options, current = session.job, session.options, session.current
    if visit.preprocessed:
        if options.stage == "plan" or options.settings.scanner.vendors:
            image = next(iter(session.found))
            raise BadData(
                f"{image}: {_REALIGNED}; plan from the raw scan, without these --derivatives"
            )
        job.notes.append(Notice("skipped", f"No table is planned: {_REALIGNED}."))
    elif prelim := session.prelim(elsewhere):
        mask = _mask(job, prelim, derivatives, options.settings, options)
        if current and current.finished and stays(current, prelim, mask, options):
            visit.kept = current
        else:
            visit.planning = planning_for(current, prelim, mask, options)
            visit.prelim, visit.prelim_mask = prelim, mask
            visit.prelim_mask_uris = _uris([mask], derivatives)
            job.notes += visit.planning.notes


def _add_masks(visit: Visit, job: Job, derivatives: list[Dataset], options: Options) -> None:
    """Name the structure's mask, its regions and its lesions, which are three separate choices."""
    run, region = visit.repeats[0], visit.settings.region
    files = _derived_files(job, run, derivatives)
    visit.repeats_mask = _mask(job, run, derivatives, visit.settings, options)
    visit.regions = options.regions or _label_folder(job, run, derivatives)
    if options.atlas or not (visit.regions or options.roi_mask or region.labels):
        atlas, notes = pick_atlas(files, run, options.atlas)
        job.notes += notes
        visit.regions = atlas or (
            pick_segmentation(files, run) if region.anatomy == "cord" else None
        )
    visit.regions = visit.regions or visit.repeats_mask
    visit.lesions = pick_lesions(files, run)
    visit.mask_uris = _uris([visit.repeats_mask, visit.regions, visit.lesions], derivatives)
    if "levels" in options.given and not (visit.regions and visit.regions.is_dir()):
        raise UsageError(
            f"--levels needs a Spinal Cord Toolbox label folder for {run.image.name}; give it "
            "with --derivatives or --regions"
        )


def _add_plan_and_settings(visit: Visit, session: _Session) -> None:
    """Name the kit or the plan that the runs acquired, and the settings that they take from it."""
    job, given = session.job, session.given_kit
    plans = session.stored.all_plans()
    scanned = closest_table([p.scheme for p in plans], [run.protocol for run in visit.repeats])
    earlier_kit = next((plan for plan in plans if plan.is_kit), None)
    visit.plan = earlier_kit if scanned is None else plans[scanned]
    job.notes += edited_files(given) if given else []
    if kit := kit_for(visit.repeats, given, session.known_kits, session.options.settings.read):
        visit.plan, visit.kit = kit
        if given and given.plan.id != kit.plan.id:
            job.notes.append(other_kit(kit, given, visit_prefix(job.subject, visit.session)))
    current = session.current.plan if session.current and not visit.prelim else None
    visit.settings = inherited_settings(visit.plan or current, session.options)
    if visit.planning and visit.plan is None:
        visit.settings = visit.planning.settings


def _leave_what_is_current(visit: Visit, session: _Session) -> None:
    """Decide which of the wanted stages must run."""
    stored, options = session.stored, session.options
    masks = [visit.repeats_mask, visit.regions, visit.lesions]
    visit.digests = digests_of(visit.repeats, masks, visit.settings, visit.plan)
    fits = [fit for fit in stored.fits if fit.session == visit.session]
    visit.fits = "fit" in visit.wanted and not fits_stay(fits, visit.digests, options)
    visit.validates = "validate" in visit.wanted and not any(
        visit.kit and validation_stays(each, visit.digests, visit.settings, options)
        for each in stored.validations
        if each.session == visit.session
    )
    if "fit" in visit.wanted and not visit.fits and lacks_its_masks(fits[0].record, options):
        text = (
            f"{fits[0].prefix} was fitted with masks that are not given now, so its results stay "
            "as they are. Give the masks again to bring them up to date, or --replan to fit it "
            "without them."
        )
        session.job.notes.append(Notice("kept-fit", text))


def _with_measuring(visit: Visit, session: _Session, derivatives: list[Dataset]) -> Visit:
    """The visit with its runs to fit or validate, and their settings and masks."""
    options = session.options
    stages = ("fit", "validate")
    asked = options.stage in stages or visit.preprocessed or bool(session.given_kit)
    asked |= bool({"retrospective", "levels", "combine"} & options.given or options.regions)
    if not (repeats := session.repeats(asked)):
        session.job.to_fit.discard(visit.session)
        return visit
    wanted = (options.stage,) if options.stage in stages else stages
    visit = replace(visit, repeats=repeats, wanted=wanted)
    _add_plan_and_settings(visit, session)
    _add_masks(visit, session.job, derivatives, options)
    _leave_what_is_current(visit, session)
    return visit


def _visit(session: _Session, elsewhere: bool, derivatives: list[Dataset]) -> Visit:
    job, stage = session.job, session.options.stage
    visit = Visit(session.name, session.preprocessed, session.options.settings)
    if stage in ("auto", "plan") and not session.given_kit:
        _add_planning(visit, session, elsewhere, derivatives)
    runs = (run for image, run in session.found.items() if image not in session.marked)
    job.scanned += [run.protocol for run in runs if isinstance(run, Run)]
    if stage != "plan" or session.given_kit:
        with job.attempting():
            return _with_measuring(visit, session, derivatives)
    return visit


def _sessions(
    subject: str, datasets: list[Dataset], options: Options
) -> list[tuple[Dataset, list[Path]]]:
    """Each session's images. Preprocessed ones stand in for the raw ones."""
    sessions: dict[str | None, tuple[Dataset, list[Path]]] = {}
    for dataset in datasets:
        images = dataset.images(subject, dict(options.filters.get("dwi", {})))
        ready = [image for image in images if is_preprocessed(image)]
        if options.use_moco:
            ready += filter(is_toolbox_scan, dataset.files(subject))
        images = ready if ready or dataset is not datasets[0] else images
        for session in dict.fromkeys(entities_of(image).get("ses") for image in images):
            if not options.sessions or session in options.sessions:
                own = [image for image in images if entities_of(image).get("ses") == session]
                sessions[session] = dataset, own
    return [sessions[name] for name in sorted(sessions, key=lambda name: name or "")]


def _other_corrections(
    subject: str,
    found: list[tuple[Dataset, list[Path]]],
    derivatives: list[Dataset],
    options: Options,
) -> list[Notice]:
    """Say so, if the toolbox's corrected scans were asked for and are absent, or are not used."""
    raw = [images[0].name for _, images in found if not is_preprocessed(images[0])]
    if options.use_moco and raw:
        text = f"--use-moco found no *_dwi_moco image for {raw[0]}, so the raw scan is used."
        return [Notice("other-fit", text)]
    offered = [
        path for each in derivatives for path in each.files(subject) if is_toolbox_scan(path)
    ]
    if raw and offered and options.stage != "plan":
        text = f"dwiplan corrected the raw scan itself; --use-moco takes {offered[0].name} instead."
        return [Notice("skipped", text)]
    return []


def plan_job(subject: str, raw: Dataset, derivatives: list[Dataset], options: Options) -> Job:
    job = Job(subject)
    found = _sessions(subject, [raw, *derivatives], options)
    job.notes += _other_corrections(subject, found, derivatives, options)
    if not found:
        limited = options.filters.get("dwi") or options.sessions
        limits = " that fits --session-label and --bids-filter-file" if limited else ""
        message = (
            f"{raw.root / f'sub-{subject}'}: no diffusion scan{limits}; check the names and labels"
        )
        job.failures.append((message, NothingMatched.exit_code))
    if options.stage in ("auto", "fit") or (options.stage == "plan" and given_kit(options)):
        job.to_fit = {entities_of(images[0]).get("ses") for _, images in found}
    sessions = []
    with job.attempting():
        stored = read_results(options.output_dir, subject, strict=False)
        sessions = [_Session(job, source, raw, images, stored, options) for source, images in found]
    for session in sessions:
        elsewhere = any(
            other.marked or len(other.found) == 1 for other in sessions if other is not session
        )
        with job.attempting():
            visit = _visit(session, elsewhere, derivatives)
            job.visits += [visit] if visit.prelim or visit.kept or visit.repeats else []
    if not (job.visits or job.failures):
        job.failures.append((
            f"{raw.root / f'sub-{subject}'}: every run acquires a plan, so none is a preliminary "
            "scan; label one acq-prelim, or use --stage validate",
            UsageError.exit_code,
        ))  # fmt: skip
    return job
