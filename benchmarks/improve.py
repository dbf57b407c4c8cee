"""What ``--improve`` gains when DIPY fits the result, in code that shares nothing with it."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from dwiplan.pipeline import DesignSettings, Hardware, Prior, design_table, uniform_table
from dwiplan.pipeline.core.parallel import available_cores
from tests.dipy_reference import NAMES, against
from tests.pipeline.design.test_improve import CONSENSUS, CORD, JOBS, improved, stated

from .markdown import percent, table

# Axial and radial diffusivity, T2, and the b of the present 30 + 5.
TISSUES = {
    "Cord": (1.98e-3, 0.279e-3, 70, 800),
    "Brain tract": (1.6e-3, 0.4e-3, 70, 1000),
    "Nerve": (1.9e-3, 0.7e-3, 60, 800),
    "Muscle": (2.05e-3, 1.41e-3, 32, 500),
}
PRIORS = [
    ("Cord", 5, 15), ("Cord", 10, 8), ("Cord", 20, 25),
    ("Brain tract", 8, 12), ("Brain tract", 15, 35), ("Brain tract", 30, 20),
    ("Nerve", 5, 10), ("Nerve", 12, 20), ("Nerve", 25, 30),
    ("Muscle", 12, 15), ("Muscle", 20, 25), ("Muscle", 30, 35),
]  # fmt: skip
LIMITS = np.array([1.25] * 4 + [1.5])
VOXELS = 80_000


def _shape(scheme):
    shells = zip(scheme.shells(), scheme.shell_values(), strict=True)
    return ", ".join(
        [*(f"{len(shell)} at {b:g}" for shell, b in shells), f"{scheme.b0_count} at 0"]
    )


def _spine_generic(job):
    plan, (named, shells, _) = improved(job), JOBS[job]
    ours, _ = against(plan.scheme.rows(), CONSENSUS, *CORD, count=2 * VOXELS)
    flags = " ".join(["--improve", *named, *(["--shells 2"] if shells > 1 else [])])
    radial = plan.figures.improvement["radial"]
    return (
        f"`{flags}`",
        _shape(plan.scheme),
        *(f"{ratio:.2f}" for ratio in ours),
        f"{percent(radial.shift)}; {percent(radial.non_gaussian_shift)}",
    )


def _one_prior(case):
    index, named, shells = case
    name, snr, cone = PRIORS[index]
    axial, radial, t2, b_value = TISSUES[name]
    tissue = np.random.default_rng(index).normal(size=3), cone, axial, radial, 1 / snr
    present = uniform_table(30, b_value, 5)
    settings = DesignSettings(improve=named, shells=shells, hardware=Hardware(t2=t2))
    plan = design_table(Prior.of(*tissue, b_value), settings, present=present, threads=1)
    ratios, bias = against(plan.scheme.rows(), present.rows(), *tissue, t2 / 1e3, count=VOXELS)
    chosen = np.isin(NAMES, settings.named)
    held = (ratios <= np.where(chosen, 1, LIMITS)).all() and bias.max() <= 0.03
    return (
        f"{name}, SNR {snr}, {cone}°",
        _shape(plan.scheme),
        *(f"{ratio:.2f}" for ratio in ratios),
        f"{100 * bias.max():+.1f}",
        f"{np.abs(stated(plan.figures) - ratios).max():.2f}",
        plan.verdict.kind + ("" if held else ", GUARD BROKEN"),
    )


def figures(_):
    quantities = "FA", "MD", "Axial", "Radial", "Angle"
    with ProcessPoolExecutor(available_cores()) as pool:
        header = "Flags", "Volumes at each b", *quantities, "Radial value"
        tables = [table(header, list(pool.map(_spine_generic, JOBS)))]
        for named, shells, flags in (((), 1, "--improve"), (("fa",), 2, "--improve fa --shells 2")):
            header = f"`{flags}`", "Volumes at each b", *quantities, "Bias", "Error", "Verdict"
            cases = [(index, named, shells) for index in range(len(PRIORS))]
            tables.append(table(header, list(pool.map(_one_prior, cases))))
    return "\n\n".join(tables)
