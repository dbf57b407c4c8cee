"""Time and memory of whole processes, and the rows that benchmarks report."""

import statistics
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.support import run


@dataclass(frozen=True)
class Row:
    """A figure beside its peer's. ``most`` bounds their ratio, and ``limit`` the figure itself."""

    what: str
    ours: float
    unit: str = ""
    peer: str = ""
    theirs: float | None = None
    most: float | None = None
    limit: float | None = None

    @property
    def missed(self):
        slower = self.most is not None and self.ours > self.most * self.theirs
        return slower or (self.limit is not None and self.ours > self.limit)

    def _amount(self, value):
        return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f} {self.unit}".strip()

    def cells(self):
        peer = f"{self.peer}: {self._amount(self.theirs)}" if self.theirs else ""
        ratio = f"{self.ours / self.theirs:.3g}" if self.theirs else ""
        targets = [f"ratio ≤ {self.most:g}"] if self.most else []
        targets += [f"≤ {self.limit:g} {self.unit}"] if self.limit else []
        target = ", ".join(targets) + (" MISSED" if self.missed else "")
        return self.what, self._amount(self.ours), peer, ratio, target


ROW_HEADER = "Measure", "dwiplan", "Beside", "Ratio", "Target"


def timed(function):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_seconds(*functions, repeats=5):
    """They take turns, so that a busy moment slows all alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def runner(*command, **options):
    return lambda: run(*command, **options)


def _high_water(pid):
    """Unlike getrusage, this leaves out what the parent held when it forked."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024


def peak_megabytes(*command):
    """The peak of all the command's processes together, shared pages once, and of the largest."""
    together = alone = 0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            time.sleep(0.02)
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                together = max(together, sum(member.memory_full_info().pss for member in family))
                alone = max(alone, *(_high_water(member.pid) for member in family))
    assert process.returncode == 0, command
    return max(together, alone) / 1e6, alone / 1e6
