"""The whole ``dwiplan-scheme design`` process, against one that makes a uniform table with DIPY."""

import sys

from tests.support import BIN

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
    yield Row("Design, 30 directions", ours, "s", "DIPY `disperse_charges`", dipy, most=1)
    yield Row("Its memory", memory, "MB", limit=500)
    yield Row("Design, 300 directions", many, "s", "30 directions", ours, most=15)
