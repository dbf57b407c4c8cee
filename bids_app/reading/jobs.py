"""Decide what to do with each subject: which run is planned from, and which are validated."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...pipeline.core.errors import BadData, DwiplanError, NothingMatched, UsageError, naming
from ...pipeline.core.files import require_file
from ...pipeline.gradients.formats.frames import frame_from_scan
from ...pipeline.gradients.formats.vendors import render_for_scanner
from ...pipeline.gradients.repeats import OPTIMISED_LABEL, group_runs, passes_within
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.scans.images import open_image, slice_axis_of
from ...pipeline.scans.scan import RunFiles, Unusable, read_protocol, read_scheme
from ..running.options import Options
from .dataset import Dataset, run_files
from .masks import pick_mask
from .names import entities_of

PRELIMINARY_LABEL = "prelim"
_REALIGNED = (
    "preprocessed data are realigned, so their axes are not the scanner's and no scanner table "
    "can come from them"
)


@dataclass(frozen=True)
class Run:
    files: RunFiles
    uri: str
    protocol: Scheme
    passes: int
    gigabytes: float

    @property
    def label(self) -> str | None:
        return entities_of(self.files.image).get("acq")


@dataclass
class Visit:
    """One session's work. Masks are by image."""

    session: str | None
    preprocessed: bool
    prelim: Run | None = None
    repeats: list[Run] = field(default_factory=list)
    masks: dict[Path, Path | None] = field(default_factory=dict)


@dataclass
class Job:
    """``scanned`` holds the rows of every other table that the subject was scanned with.

    Failures are messages with their exit codes.
    """

    subject: str
    visits: list[Visit] = field(default_factory=list)
    scanned: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[tuple[str, int]] = field(default_factory=list)
    finished: bool = False

    @contextmanager
    def attempting(self) -> Iterator[None]:
        """A refusal is noted, and the other work goes on."""
        try:
            yield
        except DwiplanError as error:
            if (str(error), error.exit_code) not in self.failures:
                self.failures.append((str(error), error.exit_code))


def _is_preprocessed(image: Path) -> bool:
    return entities_of(image).get("desc") == "preproc"


def _compares_schemes(runs: list[Run]) -> bool:
    labels = [run.label for run in runs]
    groups = group_runs([run.protocol for run in runs], labels).values()
    repeated = sum(sum(runs[index].passes for index in group) > 1 for group in groups)
    return OPTIMISED_LABEL in labels or repeated > 1


class _Planner:
    """For one session of one subject."""

    def __init__(self, job: Job, source: Dataset, images: list[Path], options: Options) -> None:
        self.job, self.source, self.images, self.options = job, source, images, options
        self._read: dict[Path, Run | Unusable] = {}

    def _run(self, image: Path) -> Run | Unusable:
        files = run_files(image, self.source.root)
        try:
            protocol, scheme, _ = read_scheme(files, self.options.settings.read)
        except Unusable as reason:
            self.job.notes.append(f"Skipped {str(reason).removeprefix(f'{image.parent}/')}.")
            return reason
        shape = open_image(image).shape
        gigabytes = 4 * float(shape[0]) * shape[1] * shape[2] * shape[3] / 2**30
        return Run(files, self.source.uri(image), protocol, len(passes_within(scheme)), gigabytes)

    def usable(self, images: list[Path], required: bool = True) -> list[Run]:
        self._read |= {image: self._run(image) for image in images if image not in self._read}
        found = [self._read[image] for image in images]
        runs = [run for run in found if isinstance(run, Run)]
        if required and not runs:
            raise BadData(f"no usable run is left: {found[0]}")
        return runs

    def marked(self) -> list[Path]:
        """Labelled as the preliminary scan, or picked as that by the filter file."""
        labelled = [i for i in self.images if entities_of(i).get("acq") == PRELIMINARY_LABEL]
        if len(labelled) == 1 or "prelim" not in self.options.filters:
            return labelled
        picked = self.source.images(self.job.subject, self.options.filters["prelim"])
        return [image for image in labelled or self.images if image in picked]

    def prelim(self, optional: bool) -> Run | None:
        marked = self.marked()
        runs = self.usable(marked or self.images)
        if optional and not marked and _compares_schemes(runs):
            return None
        if len(runs) > 1:
            raise UsageError(
                "several runs could be the preliminary scan "
                f"({', '.join(run.files.image.name for run in runs)}); "
                "label one acq-prelim, pick one with --bids-filter-file, or compare them with "
                "--stage validate"
            )
        self._check_scanner(runs[0])
        return runs[0]

    def _check_scanner(self, run: Run) -> None:
        """A vendor file that cannot be written is refused before any work."""
        image, sidecar = open_image(run.files.image), run.files.sidecar
        frame = frame_from_scan(image.affine, slice_axis_of(image, sidecar), sidecar)
        with naming(run.files.image):
            render_for_scanner(run.protocol, frame, sidecar, self.options.settings.scanner)

    def repeats(self, prelim: Run | None, asked: bool) -> list[Run]:
        marked = [prelim.files.image] if prelim else self.marked()
        others = self.usable(
            [image for image in self.images if image not in marked], required=not marked
        )
        runs = others or self.usable(marked)
        return runs if others or asked or sum(run.passes for run in runs) > 1 else []


def _visit(job: Job, source: Dataset, images: list[Path], options: Options, alone: bool) -> Visit:
    planner, stage = _Planner(job, source, images, options), options.stage
    visit = Visit(entities_of(images[0]).get("ses"), _is_preprocessed(images[0]))
    if visit.preprocessed and stage != "validate":
        if stage == "plan" or options.settings.scanner.vendors:
            raise BadData(
                f"{images[0]}: {_REALIGNED}; plan from the raw scan, without these --derivatives"
            )
        job.notes.append(f"No table is planned: {_REALIGNED}.")
    elif stage != "validate":
        visit.prelim = planner.prelim(optional=stage == "auto" or not alone)
    if stage != "plan":
        asked = (
            stage == "validate"
            or visit.preprocessed
            or options.settings.validation.retrospective is not None
        )
        with job.attempting():
            visit.repeats = planner.repeats(visit.prelim, asked)
    for image in images:
        if not (visit.prelim and image == visit.prelim.files.image):
            with suppress(DwiplanError):  # if the run is needed, it was refused above
                protocol, _ = read_protocol(run_files(image, source.root), options.settings.read)
                job.scanned.append(protocol.rows().tolist())
    return visit


def _mask(job: Job, image: Path, derivatives: list[Dataset], options: Options) -> Path | None:
    """Later --derivatives come first."""
    if options.roi_mask:
        return options.roi_mask
    for dataset in reversed(derivatives):
        if mask := pick_mask(dataset.files(job.subject), image, options.settings.region.anatomy):
            require_file(mask)
            return mask
    if derivatives:
        job.notes.append(f"--derivatives holds no mask for {image.name}.")
    return None


def plan_job(subject: str, raw: Dataset, derivatives: list[Dataset], options: Options) -> Job:
    job, query = Job(subject), dict(options.filters.get("dwi", {}))
    sessions: dict[str | None, tuple[Dataset, list[Path]]] = {}
    for dataset in (raw, *derivatives):
        images = dataset.images(subject, query)
        ready = [image for image in images if _is_preprocessed(image)]
        images = ready if ready or dataset is not raw else images
        for session in dict.fromkeys(entities_of(image).get("ses") for image in images):
            if not options.sessions or session in options.sessions:
                sessions[session] = (
                    dataset,
                    [i for i in images if entities_of(i).get("ses") == session],
                )
    if not sessions:
        limits = (
            " that fits --session-label and --bids-filter-file" if query or options.sessions else ""
        )
        message = (
            f"{raw.root / f'sub-{subject}'}: no diffusion scan{limits}; check the names and labels"
        )
        job.failures.append((message, NothingMatched.exit_code))
    for _, (source, images) in sorted(sessions.items(), key=lambda item: item[0] or ""):
        with job.attempting():
            visit = _visit(job, source, images, options, alone=not job.visits)
            for run in filter(None, (visit.prelim, *visit.repeats[:1])):
                visit.masks[run.files.image] = _mask(job, run.files.image, derivatives, options)
            if visit.masks:
                job.visits.append(visit)
    return job
