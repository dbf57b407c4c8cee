"""The DICOM folder, looked at again and again. It is only ever read."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from .headers import Heading, read_instance
from .series import Series

_SAME_SCAN_SECONDS = 40.0  # a longer pause is one of the export, not of the scan
_BACKLOG_SECONDS = 0.05  # of each look, for files that were there before


@dataclass(slots=True)
class _Seen:
    stamp: tuple[int, float]
    heading: Heading | None = None


def _walk(folder: str, visited: set[tuple[int, int]]) -> Iterator[tuple[str, tuple[int, float]]]:
    """Each file with its size and date. A share may drop out, and files may go at any time."""
    with suppress(OSError):
        status = os.stat(folder)  # noqa: PTH116
        if status.st_ino and (status.st_dev, status.st_ino) in visited:
            return
        visited.add((status.st_dev, status.st_ino))
        for entry in list(os.scandir(folder)):
            with suppress(OSError):
                if entry.is_dir():
                    yield from _walk(entry.path, visited)
                elif entry.is_file():
                    status = entry.stat()
                    yield entry.path, (status.st_size, status.st_mtime)


class Inbox:
    """The series in a folder, kept up to date by ``look``.

    Of the files that are there at the start, those dated before ``oldest`` are never opened,
    and those dated from ``began`` on count as new arrivals.
    """

    def __init__(self, folder: Path, oldest: float = 0.0, began: float = 0.0) -> None:
        self.folder = str(folder)
        self.series = dict[Heading, Series]()
        found = dict(_walk(self.folder, set()))
        self._seen = {path: _Seen(s) for path, s in found.items() if s[1] < began}
        self._backlog = [path for path in self._seen if found[path][1] >= oldest]
        self._backlog.sort(key=lambda path: found[path][1])
        self.ignored = len(self._seen) - len(self._backlog)
        self._stray_changed = self._looked = -float("inf")

    @property
    def files(self) -> int:
        return len(self._seen)

    def settle(self, series: Series) -> None:
        """Let go of a series' headers, so that a long day takes no more memory than a short one."""
        kept = max(series.files.items(), key=lambda item: item[1].diffusion)
        series.settled, series.files = series.images, dict([kept])

    def _reopened(self, heading: Heading) -> Series:
        """The series, with the headers of a settled one read again."""
        series = self.series.setdefault(heading, Series(heading))
        if series.settled:
            series.settled, series.files = 0, {}
            for path, seen in self._seen.items():
                if seen.heading == heading and (found := read_instance(Path(path), seen.stamp[0])):
                    series.files[Path(path)] = found
        return series

    def _forget(self, path: str) -> None:
        heading = self._seen.pop(path).heading
        if heading and heading in self.series:
            series = self._reopened(heading)
            series.files.pop(Path(path), None)
            series.changed = time.monotonic()
            if not series.files:
                del self.series[heading]

    def _read(self, path: str, stamp: tuple[int, float], live: bool) -> None:
        if path in self._seen:
            self._forget(path)
        instance = read_instance(Path(path), stamp[0])
        seen = _Seen(stamp)
        self._seen[path] = seen
        if instance is None:
            self._stray_changed = time.monotonic() if live else self._stray_changed
            return
        series = self._reopened(instance.heading)
        if live and series.live and series.changed > time.monotonic() - _SAME_SCAN_SECONDS:
            series.slowest = max(series.slowest, self._looked - series.changed)
        series.files[Path(path)] = replace(instance, heading=series.heading)
        seen.heading = series.heading
        series.changed = time.monotonic()
        series.written = max(series.written, stamp[1])
        series.live = series.live or live

    def look(self) -> None:
        """Read the new and changed files, and then for a moment the newest of the earlier ones."""
        found = dict(_walk(self.folder, set()))
        # An empty listing is a share that has dropped out, and old files would come back as new.
        for path in self._seen.keys() - found.keys() if found else ():
            self._forget(path)
        for path, stamp in found.items():
            if path not in self._seen or self._seen[path].stamp != stamp:
                self._read(path, stamp, live=True)
        self._looked = time.monotonic()
        deadline = time.monotonic() + _BACKLOG_SECONDS
        while self._backlog and time.monotonic() < deadline:
            if (path := self._backlog.pop()) in found:
                self._read(path, found[path], live=False)

    @property
    def catching_up(self) -> bool:
        return bool(self._backlog)

    def quiet_for(self, series: Series) -> float:
        """The seconds since a file of this series last changed.

        A new file that names no series yet counts too, as it may be the start of one of its
        images.
        """
        return time.monotonic() - max(series.changed, min(self._stray_changed, series.changed + 60))
