"""A series as its files arrive, and whether it is complete."""

from dataclasses import dataclass, field
from pathlib import Path

from .completeness import Completeness, completeness, grid_of, has_number_gaps
from .counts import Counts, read_counts
from .headers import Heading, Instance
from .masking import without_identity

_LONGEST_WAIT = 120.0  # seconds


def _whole(files: dict[Path, Instance]) -> dict[Path, Instance]:
    """One that was exported twice counts once."""
    return dict({i.uid or path: (path, i) for path, i in files.items() if i.whole}.values())


def _images(files: dict[Path, Instance]) -> int:
    return sum(instance.images for instance in files.values())


@dataclass(eq=False)
class Series:
    """The files of one series that have arrived.

    ``changed`` is when a file last changed, on the monotonic clock, and ``written`` the newest
    file's date. The series is ``live`` if any file came after watching began, and ``slowest``
    is the longest pause between two of those. Once it is dealt with, it is ``settled`` at so many
    images, and only one file is kept.
    """

    heading: Heading
    files: dict[Path, Instance] = field(default_factory=dict)
    changed: float = 0.0
    written: float = 0.0
    live: bool = False
    slowest: float = 0.0
    settled: int = 0
    _counts: Counts | None = None

    @property
    def first(self) -> Instance:
        return next(iter(self.files.values()))

    @property
    def diffusion(self) -> bool:
        return any(instance.diffusion for instance in self.files.values())

    @property
    def computed(self) -> bool:
        """Whether it holds nothing but maps that the scanner made from a diffusion scan."""
        return not self.diffusion and self.first.computed

    @property
    def when(self) -> tuple[str, float]:
        """For ordering: the scanner's clock, and the files' where that is blank or equal."""
        return self.first.moment, self.written

    @property
    def name(self) -> str:
        time = self.first.moment[8:]
        about = [
            without_identity(self.first.title, self.heading.exam.identity),
            f"{time[:2]}:{time[2:4]}" if len(time) >= 4 else "",
        ]
        details = ", ".join(filter(None, about))
        return f"series {self.heading.number or '?'}" + (f" ({details})" if details else "")

    @property
    def obstacle(self) -> str | None:
        return self.first.obstacle

    def _forms(self) -> list[dict[Path, Instance]]:
        """The classic and the enhanced copy, if both were exported; the fuller one first."""
        forms = (
            {p: i for p, i in self.files.items() if i.enhanced == kind} for kind in (True, False)
        )
        return sorted(filter(None, forms), key=lambda form: -_images(_whole(form)))

    def whole_files(self) -> dict[Path, Instance]:
        """The files of one copy that are not cut short."""
        return _whole(self._forms()[0])

    @property
    def images(self) -> int:
        return self.settled or _images(self.whole_files())

    @property
    def counts(self) -> Counts:
        if self._counts is None and (whole := self.whole_files()):
            self._counts = read_counts(next(iter(whole)))
        return self._counts or Counts()

    @property
    def longest_pause(self) -> float:
        """The seconds without a new file after which no further volume is to be expected."""
        return min(1.5 * max(self.counts.volume_seconds, self.slowest) + 0.5, _LONGEST_WAIT)

    def _completeness(self, use_counts: bool) -> Completeness:
        form = self._forms()[0]
        whole = _whole(form).values()
        if short := len({i.uid for i in form.values()} - {i.uid for i in whole}) or not whole:
            return Completeness(f"{short:d} of its files {'is' if short == 1 else 'are'} cut short")
        return completeness(whole, self.counts) if use_counts else Completeness(None)

    def lacking(self, quiet: bool, use_counts: bool = True) -> str | None:
        """Why it is not complete, or None. ``quiet`` says that nothing has come for a while."""
        lacking, counted = self._completeness(use_counts)
        if lacking or counted or quiet:
            return lacking
        return f"{self.images} images are here; its headers give no count, so more may follow"

    def assumption(self, use_counts: bool = True) -> str:
        """For the verdict: that no count shows the series to be complete. Empty if one does."""
        if self._completeness(use_counts).counted:
            return ""
        files = self.whole_files().values()
        why = "its headers give no count" if use_counts else "--ignore-counts"
        why += ", and its file numbers have gaps" if has_number_gaps(files) else ""
        size = (
            f"{volumes} volumes" if (volumes := grid_of(files).volumes) else f"{self.images} images"
        )
        return f"The series is assumed to be complete at {size} ({why})."
