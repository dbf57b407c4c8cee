"""Go through a DICOM folder once, or watch it."""

import io
import time
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from ...pipeline.core.errors import BadData, NothingMatched, require
from ...pipeline.core.settings import CorrectionSettings, Settings
from ...pipeline.simulation.phantom import Phantom
from ..derivatives.phantom_study import write_study
from ..environment import release_memory, say, scratch_folder
from ..options import Options
from ..running.participant import run_participants
from .handler import SeriesHandler, is_chosen
from .headers import Exam, Heading
from .inbox import Inbox
from .series import Series

_PAUSE, _NEWS_PAUSE = 0.05, 3.0  # seconds
_SUPERSEDED = "Not for the person in the scanner: another has been scanned since."
_FOUND = "Scanned before watching began: load it only if that person is still in the scanner."


def _by_exam(series: Iterable[Series]) -> dict[Exam, list[Series]]:
    exams: dict[Exam, list[Series]] = {}
    for each in sorted(series, key=lambda each: each.when):
        exams.setdefault(each.heading.exam, []).append(each)
    return exams


def _latest(inbox: Inbox) -> Exam | None:
    """The exam that was scanned last, even if only with a localiser."""
    last = max(inbox.series.values(), key=lambda series: series.when, default=None)
    return last.heading.exam if last else None


def _diffusion_exams(inbox: Inbox, handler: SeriesHandler) -> dict[Exam, list[Series]]:
    found = [series for series in inbox.series.values() if series.diffusion]
    if not found:
        raise NothingMatched(
            f"DICOM_DIR holds no diffusion series: {inbox.files} files, in {len(inbox.series)} "
            "DICOM series. Export the original images, and unpack any archive"
        )
    exams, wanted = _by_exam(found), handler.wanted
    if wanted:
        exams = {exam: own for exam, own in exams.items() if any(is_chosen(s, wanted) for s in own)}
        if not exams:
            listed = "; ".join(series.name for series in found)
            raise NothingMatched(f"--series matches none of the diffusion series: {listed}")
    people = "; ".join(
        f"person {number}: {', '.join(series.name for series in own)}"
        for number, own in enumerate(exams.values(), start=1)
    )
    for flag, given in (("--subject", handler.subject), ("--roi-mask", handler.options.roi_mask)):
        require(
            len(exams) == 1 or not given,
            f"{flag} is for one person, but DICOM_DIR holds several people or exams ({people}); "
            f"choose with --series, or leave out {flag}",
        )
    return exams


def convert_once(folder: Path, handler: SeriesHandler) -> int:
    """Handle every complete series in the folder, and return the exit code."""
    inbox = Inbox(folder)
    inbox.look()
    for exam, found in _diffusion_exams(inbox, handler).items():
        complete = []
        for series in found:
            if lacking := series.lacking(quiet=True, use_counts=handler.use_counts):
                remedy = "export it again, wait for it with --watch, or see --ignore-counts"
                handler.complain(f"{series.name}: {lacking}; {remedy}", BadData.exit_code)
            else:
                complete.append(series)
        if complete:
            caution = None if exam == _latest(inbox) else _SUPERSEDED
            handler.handle(complete, caution, awaited=True, watching=False)
    if not handler.code and not any(handler.register.subject_of(h.exam) for h in inbox.series):
        raise BadData("no tensor can be fitted to any diffusion series in DICOM_DIR")
    return handler.code


def _warm_up(options: Options) -> None:
    """Plan a small phantom, so that every library and kernel is loaded before the scan."""
    settings = options.settings
    method = settings.correction.within_run(settings.region.anatomy).replace("fsl", "none")
    if settings.design.improve or options.study_table:
        import dipy.reconst.dti  # noqa: F401
    with scratch_folder(options.work_dir) as folder:
        write_study(folder / "bids", Phantom(shape=(30, 24, 4), repeats=0), None)
        trial = Options(
            bids_dir=folder / "bids",
            output_dir=folder / "plans",
            work_dir=folder / "work",
            settings=Settings(correction=CorrectionSettings(eddy_correction=method)),
            nprocs=1,  # what a forked child loads is lost
            stage="plan",
        )
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            run_participants(trial)


class _Watch:
    def __init__(self, inbox: Inbox, handler: SeriesHandler, quiet_time: float) -> None:
        self.inbox, self.handler, self.quiet_time = inbox, handler, quiet_time
        self.handled: dict[Heading, float] = {}  # by when each had last changed
        self.images: dict[Heading, int] = {}
        self.news: dict[Heading, tuple[str, float]] = {}
        self.offered: Exam | None = None

    def _tell(self, series: Series, lacking: str) -> None:
        told, when = self.news.get(series.heading, ("", -_NEWS_PAUSE))
        if lacking != told and time.monotonic() - when >= _NEWS_PAUSE:
            say(f"Waiting for {series.name}: {lacking}.")
            self.news[series.heading] = lacking, time.monotonic()

    def _pass_over(self, series: Series) -> None:
        """Maps get their line once no acquired image has come with them for a while."""
        if self.inbox.quiet_for(series) >= self.quiet_time and not self.inbox.catching_up:
            if series.computed and series.heading not in self.news:
                say(f"Left out {series.name}: the scanner computed it from a diffusion scan.")
                self.news[series.heading] = "", 0
            self.handled[series.heading] = series.changed

    def _choose_exam(self) -> None:
        """The number of --series is meant for the last exam that has it, else for the latest."""
        wanted = self.handler.wanted
        if wanted and wanted.isdecimal() and self.handler.chosen_exam is None:
            own = (s for s in self.inbox.series.values() if s.diffusion and is_chosen(s, wanted))
            last = max(own, key=lambda series: series.when, default=None)
            self.handler.chosen_exam = last.heading.exam if last else _latest(self.inbox)

    def _is_ready(self, series: Series, looked: float) -> bool:
        """Whether a series is new, complete, and unchanged since before the last look.

        The last matters because a file may have its full size before it has its content.
        """
        if self.handled.get(series.heading) == series.changed:
            return False
        if not series.diffusion:
            self._pass_over(series)
            return False
        if series.images <= self.images.get(series.heading, -1):  # files went, or came again
            self.handled[series.heading] = series.changed
            self.inbox.settle(series)
            return False
        if not series.live and self.inbox.catching_up:
            return False
        quiet = self.inbox.quiet_for(series) >= max(self.quiet_time, series.longest_pause)
        if lacking := series.lacking(quiet, self.handler.use_counts):
            self._tell(series, lacking)
        return not lacking and series.changed < looked

    def _handle(self, exam: Exam, ready: list[Series]) -> None:
        live = any(s.live for s in self.inbox.series.values() if s.heading.exam == exam)
        present = exam == _latest(self.inbox)
        caution = (None if live else _FOUND) if present else _SUPERSEDED
        self._choose_exam()
        try:
            self.handler.handle(ready, caution, awaited=live and present, watching=True)
        except Exception as error:  # whatever one series does, the next must be served
            self.handler.complain(
                f"{'; '.join(s.name for s in ready)}: unexpected {type(error).__name__}", 1
            )
        for series in ready:
            self.handled[series.heading] = series.changed
            self.images[series.heading] = series.images
            self.inbox.settle(series)
        self.offered = exam if present else self.offered
        release_memory()
        say("Waiting for the next diffusion series.")

    def step(self) -> None:
        looked = time.monotonic()
        self.inbox.look()
        if self.offered and _latest(self.inbox) not in (None, self.offered):
            if subject := self.handler.register.subject_of(self.offered):
                say(f"Another person or exam has begun. Do not load the table of sub-{subject}.")
            self.offered = None
        ready = _by_exam(s for s in self.inbox.series.values() if self._is_ready(s, looked))
        if ready:  # the latest first; then look again
            self._handle(*max(ready.items(), key=lambda item: item[1][-1].when))
        elif not self.inbox.catching_up:
            time.sleep(_PAUSE)


def watch(inbox: Inbox, handler: SeriesHandler, quiet_time: float) -> int:
    """Handle each series as it completes, until Ctrl-C. ``quiet_time`` is in seconds."""
    try:
        say("Loading and warming up.")
        _warm_up(handler.options)
        if inbox.ignored:
            say(f"{inbox.ignored} older files are left unread; --since reaches further back.")
        say("Ready. Waiting for a diffusion series; Ctrl-C ends.")
        watcher = _Watch(inbox, handler, quiet_time)
        while True:
            watcher.step()
    except KeyboardInterrupt:
        say("Stopped. The same command goes on from here.")
    return 0
