"""What becomes of complete series: whose they are, which is planned from, and what is said."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

from ...pipeline.api.tables import read_table
from ...pipeline.core.errors import BadData, DwiplanError, UsageError
from ...pipeline.core.files import write_atomic
from ...pipeline.scans.acquisition import OPTIMISED_LABEL
from ...pipeline.scans.reader import Unusable
from ..derivatives.results import read_results
from ..environment import say, scratch_folder
from ..options import Options
from ..reading.runs import PRELIMINARY_LABEL
from ..reports.answers import subject_warnings
from ..reports.terminal import detail_lines, plan_lines, warning_lines
from ..running.participant import run_participants
from .conversion import Converted, convert
from .dataset import SubjectRuns
from .headers import Exam
from .played import check_played, owner_of
from .register import Register
from .series import Series

_RECENT_SUBJECTS = 5


def is_chosen(series: Series, wanted: str) -> bool:
    """Whether --series names this series, by its number or by a part of its title."""
    if wanted.isdecimal():
        return series.heading.number == int(wanted)
    return wanted.lower() in series.first.title.lower()


@dataclass
class SeriesHandler:
    """Converts complete series, plans from the preliminary one, and checks the others.

    ``subject`` and ``wanted`` are --subject and --series. ``code`` is the first failure's exit
    code.
    """

    options: Options
    register: Register
    subject: str | None
    wanted: str | None
    code: int = 0
    _masked: str | None = None

    def complain(self, message: str, code: int) -> None:
        print(f"dwiplan-dicom: error: {message}", file=sys.stderr, flush=True)
        self.code = self.code or code

    def _converted(self, series: Series) -> Converted | None:
        try:
            return convert(list(series.whole_files()), self.options.settings.read)
        except Unusable as error:
            say(f"Left out {series.name}: {error}.")
        except DwiplanError as error:
            self.complain(f"{series.name}: {error}", error.exit_code)
        return None

    def _returning(self, exam: Exam, scans: list[Converted]) -> str | None:
        """The earlier label of a person who was registered anew, if a scan plays their own plan."""
        namesakes = self.register.namesakes(exam)[-_RECENT_SUBJECTS:]
        for scan in scans if namesakes else []:
            with scratch_folder(self.options.work_dir) as folder:
                for ending, content in scan.files.items():
                    write_atomic(folder / f"scan{ending}", content)
                table = read_table(folder / "scan.nii.gz")
            if owner := owner_of(table, self.options.output_dir, namesakes):
                return owner
        return None

    def _new_label(self, awaited: bool, watching: bool) -> str:
        if self.subject and awaited and not self.register.is_taken(self.subject):
            return self.subject
        if self.subject and not watching:
            raise UsageError(
                f"sub-{self.subject} in OUTPUT_DIR is another person or another exam; give another "
                "--subject"
            )
        label = self.register.free_label(self.subject)
        if self.subject:
            why = "is another person or exam" if awaited else "is not the one awaited"
            say(f"This {why}, so it is sub-{label} and not sub-{self.subject}.")
        return label

    def _stored(
        self, arrived: list[Series], awaited: bool, watching: bool
    ) -> tuple[str, SubjectRuns] | None:
        """Convert the series that are new or have grown. Returns the subject and all their runs."""
        exam, root = arrived[0].heading.exam, self.options.bids_dir
        subject = self.register.subject_of(exam)
        known, scans = SubjectRuns(root, subject).runs if subject else {}, {}
        for series in arrived:
            run = known.get(self.register.key_of(series.heading))
            if run and run.images < series.images:
                say(f"sub-{subject}: {series.name} has grown; disregard what was said of it.")
            if (run is None or run.images < series.images) and (scan := self._converted(series)):
                scans[series] = scan
        if subject is None and scans:
            label = self._returning(exam, list(scans.values()))
            subject = self.register.enter(exam, label or self._new_label(awaited, watching))
        if subject is None:
            return None
        runs = SubjectRuns(root, subject)
        for series, scan in scans.items():
            runs.add(self.register.key_of(series.heading), series.images, scan)
        return subject, runs

    def _preliminary(
        self, subject: str, runs: SubjectRuns, usable: dict[str, Series]
    ) -> str | None:
        """The key of the series to plan from, if it is among these."""
        current = runs.preliminary.key if runs.preliminary else None
        planned = bool(read_results(self.options.output_dir, subject, strict=False).plans)
        if self.wanted:
            keys = [key for key, series in usable.items() if is_chosen(series, self.wanted)]
            if not self.wanted.isdecimal():  # the optimised scan may have a like title
                keys = [key for key in keys if not self._plays(subject, runs, key)]
                keys = [current] if current in keys else keys
        elif current and planned:
            keys = [current] if current in usable else []
        else:
            keys = [key for key in usable if key != current] or list(usable)  # that one failed
            keys = [key for key in keys if is_chosen(usable[key], PRELIMINARY_LABEL)] or keys
        if len(keys) > 1:
            listed = "; ".join(
                f"{usable[key].name}: {read_table(runs.runs[key].image).describe()}" for key in keys
            )
            raise UsageError(
                f"sub-{subject}: several series could be the preliminary scan: {listed}. Choose "
                "one with --series NUMBER"
            )
        return next(iter(keys), None)

    def _plays(self, subject: str, runs: SubjectRuns, key: str) -> bool:
        return check_played(runs.runs[key].image, self.options.output_dir, subject, []).planned

    def _others(self, subject: str) -> list[str]:
        return [other for other in self.register.subjects if other != subject][-_RECENT_SUBJECTS:]

    def _announce(self, subject: str, caution: str | None, kept: bool) -> None:
        results, verbosity = read_results(self.options.output_dir, subject), self.options.verbosity
        lines = plan_lines(results.plans[-1], kept, caution)
        details = detail_lines(results) if verbosity else []
        warnings = [] if verbosity else warning_lines(subject_warnings(results))
        say("\n".join([*details, "", *lines, *warnings]))

    def _plan(self, subject: str, series: Series, image: Path, caution: str | None) -> bool:
        """Plan from a series and announce the table. Returns whether the plan is new."""
        if self.options.roi_mask and self._masked not in (None, subject):
            raise UsageError(
                f"sub-{subject}: --roi-mask was given for sub-{self._masked}; start again with "
                "this person's mask"
            )
        self._masked, announced = subject, []
        say(f"sub-{subject}: the preliminary scan is {series.name}")
        if owner := owner_of(read_table(image), self.options.output_dir, self._others(subject)):
            say(f"Warning: it played the table of another person or exam, sub-{owner}.")

        def on_table(_: str) -> None:
            announced.append(subject)
            self._announce(subject, caution, kept=False)

        code = run_participants(replace(self.options, subjects=(subject,)), on_table=on_table)
        self.code = self.code or code
        if not (code or announced):
            self._announce(subject, caution, kept=True)
        say(f"Report: {self.options.output_dir / f'sub-{subject}.html'}")
        return bool(announced)

    def _check(
        self, subject: str, runs: SubjectRuns, key: str, series: Series, expected: bool
    ) -> None:
        image, others = runs.runs[key].image, self._others(subject)
        played = check_played(image, self.options.output_dir, subject, others, expected)
        message = f"sub-{subject}: {series.name}. {played.message}"
        self.complain(message, BadData.exit_code) if played.wrong else say(message)
        if played.planned:
            runs.relabel(key, OPTIMISED_LABEL)

    def handle(
        self, arrived: list[Series], caution: str | None, awaited: bool, watching: bool
    ) -> None:
        """Complete diffusion series of one exam, in the order of their scanning.

        With a ``caution``, the table is not offered for loading. Only one who is ``awaited``
        gets the label of --subject.
        """
        try:
            if not (stored := self._stored(arrived, awaited, watching)):
                return
            subject, runs = stored
            keys = {self.register.key_of(series.heading): series for series in arrived}
            usable = {key: series for key, series in keys.items() if key in runs.runs}
            new = False
            if key := self._preliminary(subject, runs, usable):
                image = runs.relabel(key, PRELIMINARY_LABEL).image
                new = self._plan(subject, usable.pop(key), image, caution)
            for key, series in usable.items():
                if runs.runs[key] != runs.preliminary:
                    self._check(subject, runs, key, series, expected=not new)
        except DwiplanError as error:
            self.complain(str(error), error.exit_code)
