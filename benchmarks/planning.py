"""The plan stage as a user runs it: BIDS validation, finding the cord and the report included."""

import os
import shutil
from contextlib import chdir
from itertools import count

from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.correction.flirt import flirt_within_run
from tests.support import BIN, DATA, real_cord, run

from .measure import Row, median_seconds, peak_megabytes, runner, timed


def _flirt_seconds(folder):
    """One volume after another, as eddy_correct does."""
    with chdir(folder):
        scan, mask = real_cord("sub-01")
        return timed(lambda: flirt_within_run(scan, mask, "cord", 1))[0]


def rows(folder):
    outputs = (folder / f"out{number}" for number in count())

    def command(root):
        flags = "--stage", "plan", "--participant-label", "01"
        return BIN / "dwiplan", root, next(outputs), "participant", *flags

    def cost(root, repeats):
        memory = peak_megabytes(*command(root))[0]
        return median_seconds(lambda: run(*command(root)), repeats=repeats)[0], memory

    empty_cache = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "kernels")}
    first = timed(runner(*command(DATA / "cord"), env=empty_cache))[0]
    run(*command(DATA / "cord"))
    seconds, memory = cost(DATA / "cord", 3)
    flirt = _flirt_seconds(folder) if shutil.which("flirt") else None
    what = f"Plan of a real cord on {available_cores()} cores"
    yield Row(what, seconds, "s", "FLIRT's correction alone", flirt, limit=20)
    yield Row("Its memory", memory, "MB", limit=1000)
    yield Row("Its first run, which compiles", first, "s", "later runs", seconds)

    sizes = {"small": (64, 64, 16, 0.8, 0.8, 5), "large": (128, 128, 40, 0.4, 0.4, 2)}
    for name, size in sizes.items():
        grid = "--shape", *size[:3], "--voxel-size", *size[3:]
        run(BIN / "dwiplan-phantom", folder / name, "--repeats", 0, *grid)
    small, large = (cost(folder / name, 1) for name in sizes)
    yield Row("Plan of a phantom of 655,360 voxels", large[0], "s", "a tenth", small[0], most=12)
    yield Row("Its memory", large[1], "MB", "a tenth", small[1], most=12)
