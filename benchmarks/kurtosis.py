"""What a kurtosis table gains when DIPY fits it, in simulated tissue and on real voxels."""

import sys
from concurrent.futures import ProcessPoolExecutor

from dwiplan.pipeline import design_table, write_prior
from tests.dipy_reference import (
    KURTOSIS_WATCHED,
    WHITE_MATTER,
    against_in_white_matter,
    kurtosis_values,
)
from tests.pipeline.design.test_detect import real_prior
from tests.pipeline.design.test_kurtosis import KURTOSIS, PRESENT, SCENE, STANDARD, reference_prior
from tests.real_voxels import on_real_voxels
from tests.support import BIN, DATA, ROOT

from .design import DIPY
from .improve import shape_of
from .markdown import percent, table
from .measure import Row, median_seconds, peak_megabytes, runner, timed


def _simulated(plan):
    options = {"count": 18_000, "values": kurtosis_values, "watched": KURTOSIS_WATCHED}
    found = against_in_white_matter(plan.scheme.rows(), STANDARD, WHITE_MATTER, *SCENE, **options)
    detected = [(n, r) for (n, change), r in found.ratios.items() if change in plan.settings.detect]
    return {name: max(r for n, r in detected if n == name) for name in found.shifts}, found.shifts


def _stated(gain):
    cautious = f" to {gain.cautious_scan_time_ratio:.2f}" if gain.cautious_scan_time_ratio else ""
    return f"{gain.scan_time_ratio:.2f}{cautious}" if gain.measurable else "none"


def _rows(real):
    prior = real_prior(DATA) if real else reference_prior()
    plan = design_table(prior, KURTOSIS, present=PRESENT, threads=1)
    if real:
        ratios, shifts = on_real_voxels(
            DATA, plan.scheme.rows(), STANDARD, 0.05, 100, kurtosis_values
        )
    else:
        ratios, shifts = _simulated(plan)
    gains = plan.figures.improvement
    stated = {name: _stated(gain) for name, gain in gains.items()}
    title = f"{'Real voxels' if real else 'Simulated'}: {shape_of(plan.scheme)}"
    return [
        (title, *(f"{ratio:.2f} ({stated[name]})" for name, ratio in ratios.items())),
        ("Its values move by", *map(percent, shifts.values())),
    ]


def figures(_):
    with ProcessPoolExecutor(2) as pool:
        found = [row for pair in pool.map(_rows, (False, True)) for row in pair]
    return table(("Volumes at each b", "FA", "MD", "Axial", "Radial", "MK", "AK", "RK"), found)


def rows(folder):
    prior = "--prior", write_prior(reference_prior(), folder / "prior.json")
    present = "--present", ROOT / "tests/data/kurtosis-standard.b", "--analysis", "kurtosis"
    command = BIN / "dwiplan-scheme", "design", *prior, *present, "-o", folder / "table.b"
    seconds, (memory, _) = timed(lambda: peak_megabytes(*command))
    (dipy,) = median_seconds(runner(sys.executable, "-c", DIPY))
    yield Row("Kurtosis design, 65 volumes", seconds, "s", "DIPY `disperse_charges`", dipy, most=20)
    yield Row("Its memory", memory, "MB", limit=1000)
    longer, (more, _) = timed(lambda: peak_megabytes(*command, "--volumes", 650))
    yield Row("650 volumes", longer, "s", "65", seconds)
    yield Row("Its memory", more, "MB", "65", memory)
