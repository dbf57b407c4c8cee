"""A series as its files arrive, and whether it is complete."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from .headers import Counts, Heading, Instance, read_counts

_FEWEST_VOLUMES = 7


@dataclass(eq=False)
class Series:
    """The files of one series that have arrived.

    ``changed`` is when a file last changed, on the monotonic clock, and ``written`` the newest
    file's date. The series is ``live`` if any file came after watching began.
    """

    heading: Heading
    files: dict[Path, Instance] = field(default_factory=dict)
    changed: float = 0.0
    written: float = 0.0
    live: bool = False
    _counts: Counts | None = None

    @property
    def first(self) -> Instance:
        return next(iter(self.files.values()))

    @property
    def diffusion(self) -> bool:
        return any(instance.diffusion for instance in self.files.values())

    @property
    def when(self) -> tuple[str, float]:
        """For ordering: the scanner's clock, and the files' where that is blank or equal."""
        return self.first.moment, self.written

    @property
    def name(self) -> str:
        time = self.first.moment[8:]
        about = [self.first.title, f"{time[:2]}:{time[2:4]}" if len(time) >= 4 else ""]
        details = ", ".join(filter(None, about))
        return f"series {self.heading.number or '?'}" + (f" ({details})" if details else "")

    def whole_files(self) -> dict[Path, Instance]:
        """The files that are not cut short. One that was exported twice counts once."""
        files = {i.uid or path: (path, i) for path, i in sorted(self.files.items()) if i.whole}
        return dict(files.values())

    @property
    def images(self) -> int:
        return sum(instance.slices for instance in self.whole_files().values())

    def _cut_short(self) -> int:
        whole = {instance.uid for instance in self.files.values() if instance.whole}
        return len({i.uid for i in self.files.values() if not i.whole} - whole)

    def _has_gaps(self, numbered: bool) -> bool:
        instances = list(self.whole_files().values())
        numbers = {instance.number for instance in instances if instance.number is not None}
        if numbered and len(numbers) == len(instances) and numbers:
            first = min(min(numbers), 1)
            if max(numbers) - first + 1 != len(numbers):
                return True
        # Motion correction on the scanner gives each image a place of its own.
        depths = Counter(instance.position for instance in instances).values()
        return len(set(depths)) > 1 and max(depths) >= 3

    def _volumes(self) -> int:
        return max(Counter(i.position for i in self.whole_files().values()).values(), default=0)

    def lacking(self, quiet: bool, use_counts: bool = True) -> str | None:
        """Why it is not complete, or None. ``quiet`` says that nothing has come for a while."""
        if short := self._cut_short():
            return f"{short} of its files {'is' if short == 1 else 'are'} cut short"
        if self._counts is None:
            self._counts = read_counts(next(iter(self.whole_files())))
        counts, images = self._counts if use_counts else Counts(), self.images
        if images < counts.images:
            return f"{images} of its {counts.images} images are here"
        if use_counts and self._has_gaps(numbered=not counts.sure):
            return f"{images} images are here, with gaps between them"
        single_slices = images == len(self.whole_files())
        if single_slices and self._volumes() < counts.volumes and not counts.sure:
            return f"{self._volumes()} of its {counts.volumes} volumes are here"
        # Some scanners count one volume's images in the standard tag.
        counted = images == counts.images and (counts.sure or self._volumes() >= _FEWEST_VOLUMES)
        if counted or quiet:
            return None
        return f"{images} images are here; its headers give no count, so more may follow"
