"""Tables for fits without derivatives, each evaluated by the outside fitter on fresh noise.

NODDI and IVIM need dmri-amico and ivim-mri, and are left out without them.
"""

import runpy
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.fwdti import FreeWaterTensorModel

from dwiplan.pipeline import Analysis, DesignSettings, Prior, Scheme, design_table
from tests.dipy_reference import (
    WHITE_MATTER,
    against_in_white_matter,
    fibres_in,
    noise_free_diffusivities,
    tensor_values,
    white_matter_signal,
)
from tests.pipeline.design.test_any_fit import free_water_values
from tests.pipeline.design.test_detect import CONSENSUS, PRESENT, SCENE, reference_prior
from tests.real_voxels import on_real_voxels
from tests.support import DATA, ROOT

from .improve import shape_of
from .markdown import table
from .measure import timed

STANDARD = np.loadtxt(ROOT / "tests/data/free-water-standard.b")
WATCHED = {
    "fw": ("oedema",), "fa": ("axon-loss", "demyelination"), "md": ("demyelination",),
    "axial": ("axonal-injury",),
}  # fmt: skip


def by_dipy(rows, signals):
    fit = FreeWaterTensorModel(gradient_table(rows[:, 3], bvecs=rows[:, :3])).fit(1000 * signals)
    return {"fw": fit.f, "fa": fit.fa, "md": fit.md, "axial": fit.ad}, fit.evecs[:, :, 0]


def free_water(_):
    tissue = np.append(WHITE_MATTER[:5], 0.15)
    prior = Prior.of([0, 0, 1], 15, *noise_free_diffusivities(tissue, STANDARD), 0.05, 1500)
    usual, rows = DesignSettings(improve=("fw", "fa")), []
    jobs = {
        "Default": usual,
        "Wider limits": replace(
            usual, max_loss=2.1, detect=("axon-loss", "axonal-injury", "oedema")
        ),
    }
    for name, settings in jobs.items():
        seconds, plan = timed(
            lambda own=settings: design_table(prior, own, present=Scheme.from_rows(STANDARD))
        )
        own, options = (
            plan.scheme.rows(),
            {"count": 48_000, "values": free_water_values, "watched": WATCHED},
        )
        found = against_in_white_matter(
            own, STANDARD, tissue, [0, 0, 1], 15, 0.05, **options
        ).ratios
        real = on_real_voxels(DATA, own, STANDARD, 0.05, 100, free_water_values)[0]
        cells = (
            f"{n} {c}: {found[n, c]:.2f} ({plan.figures.improvement[n].by_change[c]:.2f})"
            for n in WATCHED
            for c in WATCHED[n]
        )
        rows.append(
            (
                name,
                shape_of(plan.scheme),
                f"{seconds:.0f} s",
                ", ".join(cells),
                f"{real['fw']:.2f}, {real['fa']:.2f}",
            )
        )
    signals = white_matter_signal(tissue, STANDARD[:, 3], np.tile(STANDARD[:, 2], (500, 1)))
    signals = np.abs(signals + np.random.default_rng(0).normal(0, 0.05, signals.shape))
    peer = 60 * timed(lambda: by_dipy(STANDARD, signals))[0]
    header = (
        "Free water",
        "Volumes at each b",
        "Design",
        "Scan time (stated)",
        "Real voxels: fw, FA",
    )
    return f"{table(header, rows)}\n\nDIPY takes {peer:.0f} s for 30,000 fits."


def tensor(_):
    """Under names of its own, no built-in fit can stand in for DIPY's."""
    rows, changes = (
        [],
        {
            "fa": ("axon-loss", "demyelination"),
            "md": ("demyelination", "axonal-injury"),
            "axial": ("axonal-injury",),
            "radial": ("axon-loss", "demyelination"),
        },
    )
    for title, prefix in {
        "With derivatives": None,
        "A mere function": "",
        "Under other names": "own ",
    }.items():

        def fit(signals, scheme, prefix=prefix):
            return {prefix + k: v for k, v in tensor_values(scheme.rows(), signals)[0].items()}

        mine = (
            None
            if prefix is None
            else Analysis.from_function(
                fit, {prefix + k: v for k, v in changes.items()}, voxels=24_000
            )
        )
        settings = DesignSettings(improve=(f"{prefix or ''}fa",), shells=2)
        seconds, plan = timed(
            lambda own=settings, mine=mine: design_table(
                reference_prior(), own, present=PRESENT, analysis=mine, seconds=40
            )
        )
        found = against_in_white_matter(plan.scheme.rows(), CONSENSUS, WHITE_MATTER, *SCENE).ratios
        pairs = ("fa", "axon-loss"), ("fa", "demyelination"), ("md", "demyelination")
        rows.append(
            (
                title,
                shape_of(plan.scheme),
                f"{seconds:.0f} s",
                *(f"{found[pair]:.2f}" for pair in pairs),
            )
        )
    return table(
        (
            "DIPY's tensor",
            "Volumes at each b",
            "Design",
            "FA: axon loss",
            "FA: demyelination",
            "MD",
        ),
        rows,
    )


def _times(fit, scheme, signal, steps, sigma, count):
    """Volumes x variance / response², from ``signal(scheme, fibres, step)`` and fresh noise."""
    rng, few, times = np.random.default_rng(7), count // 8, {}
    fibres, noise = fibres_in([0, 0, 1], 15, count, rng), rng.normal(size=(2, count, len(scheme)))

    def fitted(step, size):
        return fit(
            np.hypot(
                signal(scheme, fibres[:size], step) / sigma + noise[0, :size], noise[1, :size]
            ),
            scheme,
        )

    plain = fitted(0, count)
    for name, step in steps.items():
        response = np.nanmean(
            fitted(np.array(step), few)[name] - fitted(-np.array(step), few)[name]
        )
        times[name] = len(scheme) * np.nanvar(plain[name]) / response**2
    return times


def noddi(_):
    if not find_spec("amico"):
        return "AMICO is not installed."
    example = runpy.run_path(ROOT / "examples/noddi.py")
    standard = Scheme.from_rows(np.loadtxt(ROOT / "tests/data/noddi-standard.b"))
    seconds, plan = timed(lambda: example["design"](standard, 150))
    tissue, steps = (
        np.append(WHITE_MATTER[:4], [12, 0.1]),
        np.eye(6)[[0, 4, 5]] * [[0.1], [4], [0.06]],
    )

    def signal(scheme, fibres, step):
        return white_matter_signal(tissue + step, scheme.bvals, fibres @ scheme.directions.T)

    steps = dict(zip(("ndi", "odi", "fwf"), steps, strict=True))
    ours, theirs = (
        _times(example["by_amico"], each, signal, steps, 0.07, 8000)
        for each in (plan.scheme, standard)
    )
    rows = [
        (n, f"{ours[n] / theirs[n]:.2f}", f"{plan.figures.improvement[n].scan_time_ratio:.2f}")
        for n in steps
    ]
    text = table((shape_of(plan.scheme), "By AMICO", "Stated"), rows)
    return f"{text}\n\n{seconds:.0f} s. {plan.verdict} {plan.warnings}"


def _ivim_times(b_values, counts):
    example, truth = (
        runpy.run_path(ROOT / "examples/perfusion.py"),
        np.array([1.47e-3, 0.103, 30.9e-3]),
    )
    steps = dict(zip(("D", "f", "Dstar"), np.diag([1e-4, 0.02, 6e-3]), strict=True))

    def signal(scheme, fibres, step):
        slow, share, fast = truth + step
        return np.tile(
            (1 - share) * np.exp(-slow * scheme.bvals) + share * np.exp(-fast * scheme.bvals),
            (len(fibres), 1),
        )

    return _times(
        example["by_ivim_mri"], example["table"](b_values, counts), signal, steps, 0.01, 3000
    )


def ivim(_):
    if not find_spec("ivim"):
        return "ivim-mri is not installed."
    example = runpy.run_path(ROOT / "examples/perfusion.py")
    seconds, plan = timed(lambda: example["design"](example["USUAL"], 70))
    own = np.unique(plan.scheme.bvals, return_counts=True)
    with ProcessPoolExecutor(2) as pool:  # the second is the table of ivim-mri's own optimiser
        ours, theirs = pool.map(
            _ivim_times, (own[0], [0, 27, 141, 800]), (own[1], [10, 19, 21, 10])
        )
    rows = [
        (n, f"{ours[n] / theirs[n]:.2f}", f"{plan.figures.improvement[n].scan_time_ratio:.2f}")
        for n in ours
    ]
    text = table((str(own), "Against its own optimiser", "Stated, against the usual"), rows)
    return f"{text}\n\n{seconds:.0f} s. {plan.warnings}"
