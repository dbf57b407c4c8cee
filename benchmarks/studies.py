"""Large data sets: the time to start, and the cost of many subjects."""

import statistics
import subprocess
import time
from itertools import count

from tests.support import BIN, real_stem

from .measure import Row, median_seconds, peak_megabytes, runner, timed

FIRST_STEP = "estimating motion"


def _study(root, subjects):
    """Links to one real cord."""
    stem = real_stem("sub-01")
    for name in (f"sub-{number:04d}" for number in range(1, subjects + 1)):
        (root / name / "dwi").mkdir(parents=True)
        for path in stem.parent.glob(f"{stem.name}.*"):
            (root / name / "dwi" / path.name.replace("sub-01", name)).symlink_to(path.resolve())
    (root / "dataset_description.json").write_text('{"Name": "copies", "BIDSVersion": "1.10.0"}')
    return root


def _seconds_to_start(*command):
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        moments = [time.perf_counter() for line in process.stdout if FIRST_STEP in line]
    assert process.returncode == 0, command
    return moments[0] - start


def rows(folder):
    one, ten, thousand = (_study(folder / f"bids{size}", size) for size in (1, 10, 1000))
    outputs = (folder / f"out{number}" for number in count())

    def command(root, *flags):
        return BIN / "dwiplan", root, next(outputs), "participant", *flags

    memory = [peak_megabytes(*command(root))[1] for root in (one, ten)]
    alone, among = (
        statistics.median(
            _seconds_to_start(*command(root, "--participant-label", "0001")) for _ in range(3)
        )
        for root in (one, thousand)
    )
    what = "First step for one subject of 1,000"
    yield Row(what, among, "s", "of one subject", alone, limit=round(alone + 2, 1))
    seconds = [timed(runner(*command(root)))[0] for root in (one, ten)]
    yield Row("Ten subjects", seconds[1], "s", "one", seconds[0], most=10)
    yield Row("Memory of their largest process", memory[1], "MB", "one", memory[0], most=1.1)
    yield Row(
        "`dwiplan --help`", *median_seconds(runner(BIN / "dwiplan", "--help")), "s", limit=0.5
    )
