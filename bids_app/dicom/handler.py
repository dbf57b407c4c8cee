"""What becomes of complete series: whose they are, which is planned from, and what is said."""

import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from ...pipeline.core.errors import BadData, DwiplanError, UsageError
from ...pipeline.core.files import write_atomic
from ...pipeline.scans.acquisition import OPTIMISED_LABEL
from ...pipeline.scans.reader import Unusable
from ..derivatives.results import read_results
from ..environment import say, scratch_folder
from ..options import Options
from ..reading.reuse import kit_of
from ..reading.runs import PRELIMINARY_LABEL
from ..reports.answers import subject_warnings
from ..reports.terminal import detail_lines, plan_lines, warning_lines
from ..running.participant import run_participants
from .acquired import AcquiredTable, check_acquired, check_kit, owner_of
from .conversion import Converted, convert
from .dataset import SubjectRuns
from .headers import Exam
from .register import Register
from .series import Series

_RECENT_SUBJECTS = 5
_QUICK_SAMPLES = 200  # the subject waits, and no figure of a region depends on them


def is_chosen(series: Series, wanted: str) -> bool:
    """Whether --series names this series, by its number or by a part of its title."""
    if wanted.isdecimal():
        return series.heading.number == int(wanted)
    return wanted.lower() in series.first.title.lower()


@dataclass
class SeriesHandler:
    """Converts complete series, plans from the preliminary one, and checks the others.

    ``subject`` and ``wanted`` are --subject and --series. ``code`` is the first failure's exit
    code. When watching, the number of --series holds for the ``chosen_exam`` alone.
    """

    options: Options
    register: Register
    subject: str | None
    wanted: str | None
    use_counts: bool = True
    code: int = 0
    chosen_exam: Exam | None = None
    _masked: str | None = None

    def complain(self, message: str, code: int) -> None:
        print(f"dwiplan-dicom: error: {message}", file=sys.stderr, flush=True)
        self.code = self.code or code

    def _converted(self, series: Series) -> Converted | None:
        try:
            return convert(list(series.whole_files()), self.options.settings.read)
        except DwiplanError as error:
            if isinstance(error, Unusable) and not series.obstacle:
                say(f"Left out {series.name}: {error}.")
            else:
                self.complain(f"{series.name}: {series.obstacle or error}", error.exit_code)
        return None

    def _returning(self, exam: Exam, scans: list[Converted]) -> str | None:
        """The earlier label of a person who was registered anew, if a scan has their own plan."""
        namesakes = self.register.namesakes(exam)[-_RECENT_SUBJECTS:]
        for scan in scans if namesakes else []:
            with scratch_folder(self.options.work_dir) as folder:
                for ending, content in scan.files.items():
                    write_atomic(folder / f"scan{ending}", content)
                table = AcquiredTable(folder / "scan.nii.gz", self.options)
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

    def _key(self, series: Series, known: Collection[str]) -> str:
        """A joined series that is already stored under its own UID keeps that key."""
        own = self.register.key_of(replace(series.heading, uid=series.first.series_uid))
        return own if own in known else self.register.key_of(series.heading)

    def _stored(
        self, arrived: list[Series], awaited: bool, watching: bool
    ) -> tuple[str, SubjectRuns] | None:
        """Convert the series that are new or have grown. Returns the subject and all their runs."""
        exam, root = arrived[0].heading.exam, self.options.bids_dir
        subject = self.register.subject_of(exam)
        known = SubjectRuns(root, subject).runs if subject else {}
        scans = {}
        for series in arrived:
            run = known.get(self._key(series, known))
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
            runs.add(self._key(series, runs.runs), series.images, scan)
            if scan.remark:
                say(f"sub-{subject}: {series.name}: {scan.remark}")
        return subject, runs

    def _asked_for(self, exam: Exam, watching: bool) -> str | None:
        """What --series asks of this exam. Numbers recur in every exam, so one binds only one."""
        if self.wanted and self.wanted.isdecimal() and watching:
            return self.wanted if exam == self.chosen_exam else None
        return self.wanted

    def _is_planned(self, subject: str) -> bool:
        return bool(read_results(self.options.output_dir, subject, strict=False).plans)

    def _candidates(
        self, subject: str, runs: SubjectRuns, usable: dict[str, Series], watching: bool
    ) -> list[str]:
        """The keys of the series to plan from, in order of preference."""
        current = runs.preliminary.key if runs.preliminary else None
        if wanted := self._asked_for(next(iter(usable.values())).heading.exam, watching):
            keys = [key for key, series in usable.items() if is_chosen(series, wanted)]
            if watching or not wanted.isdecimal():  # the optimised scan may have a like title
                keys = [
                    key for key in keys if key == current or not self._plays(subject, runs, key)
                ]
            keys = [current] if current and current in keys else keys
        elif current and self._is_planned(subject):
            keys = [current] if current in usable else []
        else:
            keys = [key for key in usable if key != current] or list(usable)  # that one failed
            keys = [key for key in keys if is_chosen(usable[key], PRELIMINARY_LABEL)] or keys
        if len(keys) > 1 and not watching:
            listed = (
                f"{usable[key].name}: {self._table(runs, key).read_for(None).describe()}"
                for key in keys
            )
            raise UsageError(
                f"sub-{subject}: several series could be the preliminary scan: "
                f"{'; '.join(listed)}. Choose one with --series NUMBER"
            )
        return keys

    def _table(self, runs: SubjectRuns, key: str) -> AcquiredTable:
        return AcquiredTable(runs.runs[key].image, self.options)

    def _plays(self, subject: str, runs: SubjectRuns, key: str) -> bool:
        return check_acquired(self._table(runs, key), self.options.output_dir, subject, []).planned

    def _others(self, subject: str) -> list[str]:
        return [other for other in self.register.subjects if other != subject][-_RECENT_SUBJECTS:]

    def _announce(self, subject: str, caution: str | None, kept: bool, remark: str) -> None:
        results = read_results(self.options.output_dir, subject)
        verbosity = self.options.verbosity
        lines = plan_lines(results.plans[-1], kept, caution)
        lines[0] = f"{lines[0]} {remark}".strip()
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
        table = AcquiredTable(image, self.options)
        remark = series.assumption(self.use_counts)
        if owner := owner_of(table, self.options.output_dir, self._others(subject)):
            say(f"Warning: it acquired the table of another person or exam, sub-{owner}.")

        def on_table(_: str) -> None:
            announced.append(subject)
            self._announce(subject, caution, kept=False, remark=remark)

        code = run_participants(replace(self.options, subjects=(subject,)), on_table=on_table)
        self.code = self.code or code
        if not (code or announced):
            self._announce(subject, caution, kept=True, remark=remark)
        say(f"Report: {self.options.output_dir / f'sub-{subject}.html'}")
        return bool(announced)

    def _check(
        self, subject: str, runs: SubjectRuns, key: str, series: Series, expected: bool
    ) -> None:
        table, others = self._table(runs, key), self._others(subject)
        if kit := kit_of(self.options):
            outcome = check_kit(table, kit)
        else:
            outcome = check_acquired(table, self.options.output_dir, subject, others, expected)
        said = [
            f"sub-{subject}: {series.name}.",
            outcome.message,
            series.assumption(self.use_counts),
        ]
        if self.wanted and not self._is_planned(subject):
            said.append("Nothing is planned from it, as --series names another.")
        message = " ".join(filter(None, said))
        self.complain(message, BadData.exit_code) if outcome.wrong else say(message)
        if outcome.planned:
            runs.relabel(key, OPTIMISED_LABEL)

    def _measure(self, subject: str, runs: SubjectRuns, usable: dict[str, Series]) -> None:
        """With a kit, nothing is planned: each series is checked, and then all are fitted."""
        for key, series in usable.items():
            self._check(subject, runs, key, series, expected=True)
        settings = self.options.settings
        settings = replace(settings, validation=replace(settings.validation, n_boot=_QUICK_SAMPLES))
        code = run_participants(replace(self.options, subjects=(subject,), settings=settings))
        self.code = self.code or code

    def _plan_and_check(
        self,
        subject: str,
        runs: SubjectRuns,
        usable: dict[str, Series],
        caution: str | None,
        watching: bool,
    ) -> None:
        new = False
        for key in self._candidates(subject, runs, usable, watching) if usable else ():
            image = runs.relabel(key, PRELIMINARY_LABEL).image
            new = self._plan(subject, usable.pop(key), image, caution)
            if self._is_planned(subject):
                break
        for key, series in usable.items():
            if runs.runs[key] == runs.preliminary:
                say(f"sub-{subject}: {series.name} is still the preliminary scan.")
            else:
                self._check(subject, runs, key, series, expected=not new)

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
            keys = {self._key(series, runs.runs): series for series in arrived}
            usable = {key: series for key, series in keys.items() if key in runs.runs}
            if kit_of(self.options):
                self._measure(subject, runs, usable)
            else:
                self._plan_and_check(subject, runs, usable, caution, watching)
        except DwiplanError as error:
            names = "" if len(arrived) > 1 and not watching else "; ".join(s.name for s in arrived)
            self.complain(f"{names}: {error}".removeprefix(": "), error.exit_code)
