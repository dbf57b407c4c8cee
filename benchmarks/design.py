"""The whole ``dwiplan-scheme design`` process, against one that makes a uniform table with DIPY."""

import sys

from tests.support import BIN, ROOT

from .measure import Row, median_seconds, peak_megabytes, runner

DIPY = """
import numpy as np
from dipy.core.sphere import HemiSphere, disperse_charges
points = np.random.default_rng(0).normal(size=(30, 3))
points /= np.linalg.norm(points, axis=1, keepdims=True)
print(disperse_charges(HemiSphere(xyz=points), 5000)[0].vertices)
"""
PRIOR = (
    *("--axial-diffusivity", 1.62e-3, "--radial-diffusivity", 0.148e-3, "--sigma", 0.1),
    *("--axis", 0, 0, 1, "--cone-angle", 35),
)


CORD = (
    *("--axial-diffusivity", 1.98e-3, "--radial-diffusivity", 0.279e-3, "--sigma", 0.157),
    *("--axis", 0, 0, 1, "--cone-angle", 15, "--present", ROOT / "tests/data/consensus.b"),
)
JOBS = ("--improve",), ("--improve", "--shells", 2), ("--improve", "fa", "--shells", 2)


def rows(folder):
    tables = [folder / f"{name}.b" for name in ("first", "again", "large")]
    first, again, large = (
        (BIN / "dwiplan-scheme", "design", *PRIOR, "--directions", count, "-o", path)
        for count, path in zip((30, 30, 300), tables, strict=True)
    )
    memory = peak_megabytes(*again)[0]
    ours, many, dipy = median_seconds(
        runner(*first), runner(*large), runner(sys.executable, "-c", DIPY)
    )
    assert tables[0].read_bytes() == tables[1].read_bytes(), "the same seed gave another table"
    yield Row("Design, 30 directions", ours, "s", "DIPY `disperse_charges`", dipy, most=1.2)
    yield Row("Its memory", memory, "MB", limit=500)
    yield Row("Design, 300 directions", many, "s", "30 directions", ours, most=15)

    first, again, large = (
        (BIN / "dwiplan-scheme", "design", *CORD, *JOBS[2], "--volumes", count, "-o", path)
        for count, path in zip((35, 35, 350), tables, strict=True)
    )
    memory = peak_megabytes(*again)[0]
    ours, dipy = median_seconds(runner(*first), runner(sys.executable, "-c", DIPY))
    assert tables[0].read_bytes() == tables[1].read_bytes(), "the same seed gave another table"
    yield Row("`--improve fa --shells 2`, 35 volumes", ours, "s", "DIPY, as above", dipy, most=5)
    yield Row("Its memory", memory, "MB", limit=500)
    yield Row("350 volumes", *median_seconds(runner(*large), repeats=1), "s", "35", ours, most=15)
