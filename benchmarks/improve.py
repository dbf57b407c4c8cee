"""What ``--improve`` gains when DIPY fits the result, in code that shares nothing with it."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np

from dwiplan.bids_app.reports.answers import short_label
from dwiplan.pipeline import DesignSettings, Hardware, Prior, design_table, uniform_table
from dwiplan.pipeline.core.parallel import available_cores
from tests.dipy_reference import WHITE_MATTER, against, against_in_white_matter, white_matter_like
from tests.pipeline.design.test_detect import CONSENSUS, PRESENT, SCENE, real_prior, reference_prior
from tests.real_voxels import on_real_voxels
from tests.support import DATA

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
JOBS = {
    "--improve": {"improve": ()},
    "--improve --shells 2": {"improve": (), "shells": 2},
    "--improve fa --shells 2": {"improve": ("fa",), "shells": 2},
    "--improve fa --shells 2 --detect axon-loss": {
        "improve": ("fa",),
        "shells": 2,
        "detect": ("axon-loss",),
    },
    "--improve fa --shells 2 --max-shift 5": {"improve": ("fa",), "shells": 2, "max_shift": 5},
}
PAIRS = [
    ("fa", "axon-loss"), ("fa", "demyelination"), ("fa", "oedema"), ("md", "demyelination"),
    ("md", "axonal-injury"), ("axial", "axonal-injury"),
    ("radial", "demyelination"), ("angle", None),
]  # fmt: skip
VOXELS = 40_000


def shape_of(scheme):
    shells = zip(scheme.shells(), scheme.shell_values(), strict=True)
    return ", ".join(
        [*(f"{len(shell)} at {b:g}" for shell, b in shells), f"{scheme.b0_count} at 0"]
    )


def _spine_generic(flags):
    plan = design_table(
        reference_prior(), DesignSettings(**JOBS[flags]), present=PRESENT, threads=1
    )
    found = against_in_white_matter(
        plan.scheme.rows(), CONSENSUS, WHITE_MATTER, *SCENE, count=5 * VOXELS
    )
    ratios = (f"{found.ratios[pair]:.2f}" for pair in PAIRS)
    return (
        f"`{flags}`",
        shape_of(plan.scheme),
        *ratios,
        percent(found.shifts["radial"]),
        f"{100 * found.extra_bias:+.1f}",
    )


def _real_voxels(case):
    flags, measured = case
    present, prior = uniform_table(), real_prior(DATA, measured)
    plan = design_table(prior, DesignSettings(**JOBS[flags]), present=present, threads=1)
    ratios, shifts = on_real_voxels(DATA, plan.scheme.rows(), present.rows(), 0.05)
    gains = plan.figures.improvement
    cells = (f"{ratio:.2f} ({gains[name].scan_time_ratio:.2f})" for name, ratio in ratios.items())
    return (
        f"`{flags}`" + ("" if measured else ", share assumed"),
        shape_of(plan.scheme),
        *cells,
        f"{percent(shifts['radial'])} ({percent(gains['radial'].shift)})",
    )


def _over_axon_shares(plan, present, axis, cone, sigma, t2):
    """DIPY's worst named ratio at each share, and how many of all ratios lie in their ranges."""
    worst, inside, prior = [], [], plan.prior
    for share in (0.35, 0.55, 0.7):
        tissue = white_matter_like(prior.axial, prior.radial, share, present)
        found = against_in_white_matter(
            plan.scheme.rows(), present, tissue, axis, cone, sigma, t2, VOXELS
        )
        for (name, change), ratio in found.ratios.items():
            gain = plan.figures.improvement[name]
            low, high = gain.range_by_change[change] if change else gain.scan_time_ratio_range
            inside.append(low <= ratio <= high)
        aims = product(plan.settings.named, plan.settings.detect)
        worst.append(max(found.ratios.get(pair, 0) for pair in aims))
    return ", ".join(f"{ratio:.2f}" for ratio in worst), f"{sum(inside)} of {len(inside)}"


def _one_prior(case):
    index, flags = case
    name, snr, cone = PRIORS[index]
    axial, radial, t2, b_value = TISSUES[name]
    axis, present = np.random.default_rng(index).normal(size=3), uniform_table(30, b_value, 5)
    prior = Prior.of(axis, cone, axial, radial, 1 / snr, b_value)
    prior = replace(prior, anatomy="muscle" if name == "Muscle" else None)
    plan = design_table(
        prior, DesignSettings(**JOBS[flags], hardware=Hardware(t2=t2)), present=present, threads=1
    )
    gains = [plan.figures.improvement[each] for each in plan.settings.named]
    stated = f"{plan.figures.scan_time_ratio:.2f}"
    if name == "Muscle":
        ratios, _ = against(
            plan.scheme.rows(),
            present.rows(),
            axis,
            cone,
            axial,
            radial,
            1 / snr,
            t2 / 1e3,
            count=VOXELS,
        )
        checked = f"{ratios[: len(gains)].max():.2f}", ""
    else:
        low, high = np.max([gain.scan_time_ratio_range for gain in gains], axis=0)
        stated += f" ({low:.2f} to {high:.2f})"
        checked = _over_axon_shares(plan, present.rows(), axis, cone, 1 / snr, t2 / 1e3)
    return f"{name}, SNR {snr}, {cone}°", shape_of(plan.scheme), stated, *checked, plan.verdict.kind


def figures(_):
    pairs = [f"{short_label(name)}: {change}" if change else "Angle" for name, change in PAIRS]
    with ProcessPoolExecutor(available_cores()) as pool:
        header = "Flags", "Volumes at each b", *pairs, "Radial value", "Bias"
        tables = [table(header, list(pool.map(_spine_generic, JOBS)))]
        header = "Flags", "Volumes at each b", "FA", "MD", "Axial", "Radial", "Radial value"
        cases = [*((flags, True) for flags in list(JOBS)[:3]), (list(JOBS)[2], False)]
        tables.append(table(header, list(pool.map(_real_voxels, cases))))
        for flags in ("--improve", "--improve fa --shells 2"):
            header = f"`{flags}`", "Volumes at each b", "Stated", "By DIPY", "In range", "Verdict"
            cases = [(index, flags) for index in range(len(PRIORS))]
            tables.append(table(header, list(pool.map(_one_prior, cases))))
    return "\n\n".join(tables)
