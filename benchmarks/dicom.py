"""From a series' last file to the console file, while ``dwiplan-dicom`` watches."""

import os
import statistics
import sys
import time

import psutil

from tests.dicom_files import Watcher, dicom_series, export, localiser
from tests.support import read_run, real_stem

from .design import DIPY
from .measure import Row, median_seconds, runner


def _answers(folder, people, *flags):
    """For each person in turn: the seconds until the verdict, and the memory after the report."""
    scan, seconds, memory = read_run(real_stem("sub-01")), [], []
    (folder / "share").mkdir(parents=True, exist_ok=True)
    with Watcher(folder / "share", folder / "out", *flags) as watcher:
        watcher.until("Ready")
        for number in range(1, people + 1):
            person = f"Phantom^{number}", f"{number:08d}", "19000101"
            *files, last = dicom_series(scan.data, scan.affine, scan.scheme, number, person)
            export(folder / f"share/{number}", files)
            time.sleep(2)  # a scan takes minutes, so the earlier files have been read
            start = time.perf_counter()
            export(folder / f"share/{number}", [last], len(files))
            watcher.until(".dvs")
            seconds.append(watcher.moment - start)
            watcher.until("Waiting for the next")
            memory.append(psutil.Process(watcher.process.pid).memory_info().rss / 1e6)
    return statistics.median(seconds), memory


def rows(folder):
    (dipy,) = median_seconds(runner(sys.executable, "-c", DIPY))
    for name, flags, most in (("a", (), 3), ("b", ("--improve", "fa", "--shells", 2), 7)):
        what = "With `--improve fa --shells 2`" if flags else "Last DICOM file to console file"
        ours = _answers(folder / name, 3, *flags)[0]
        yield Row(what, ours, "s", "DIPY `disperse_charges`", dipy, most=most)
    empty, memory = _answers(folder / "c", 20)
    yield Row("Memory after 20 series", memory[-1], "MB", "after 3", memory[2], most=1.05)
    for series in range(100):
        for path in export(folder / f"d/share/old/{series}", (localiser(series + 1) * 34)[:100]):
            os.utime(path, (1e9, 1e9))
    crowded, _ = _answers(folder / "d", 5)
    yield Row("Among 10,000 old files", crowded, "s", "none", empty, limit=round(empty + 1, 1))
