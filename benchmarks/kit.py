"""The preset's kits: their gain by a separate check, values in real cords, and their speed."""

import sys
from itertools import product

import numpy as np

from dwiplan.pipeline import DesignSettings, Settings, map_scan, read_plan
from tests.cohort_reference import (
    CONSENSUS,
    LESION,
    along_z,
    by_dipy,
    by_own_axes,
    by_slices,
    over_cohort,
)
from tests.kits import preset_kit, replayed_shifts
from tests.replay import replayed_changes
from tests.support import BIN, CORDS, ROOT, real_stem, rough_mask_file

from .design import DIPY
from .markdown import percent, table
from .measure import Row, median_seconds, peak_megabytes, runner

FITS = {"tensor": by_dipy, "aligned": by_slices}
SHOWN = (
    ("fa", "axon-loss"), ("fa", "demyelination"), ("fa", "oedema"),
    ("md", "demyelination"), ("axial", "axonal-injury"), ("radial", "demyelination"),
)  # fmt: skip


KITS = {"tensor": ("tensor",), "aligned": ("aligned",), "short aligned": ("aligned", True)}


def _kit_rows(label):
    kit, fit = preset_kit(*KITS[label]), FITS[KITS[label][0]]
    rows, gains = along_z(kit.scheme.rows(), kit.prior.axis), kit.figures.improvement
    cases = {
        kit.scheme.describe(): over_cohort(rows, fit, slices=1000),
        "tilted by 18°": over_cohort(rows, fit, (18,) * 5),
        "lesion": over_cohort(rows, fit, people=(LESION,) * 5),
    }
    for name, found in cases.items():
        shift = percent(max(found.shifts.values(), key=abs), 1)
        yield f"{label}: {name}", *(f"{found.ratios[pair]:.3f}" for pair in SHOWN), shift
    shift = percent(max((gain.shift or 0 for gain in gains.values()), key=abs), 1)
    yield f"{label}: stated", *(f"{gains[n].by_change[c]:.3f}" for n, c in SHOWN), shift


def _replay_rows():
    released = read_plan(ROOT / "tests/data/release-847ed9f/kit/study_scheme.json")
    kits = {label: preset_kit(*KITS[label]) for label in KITS if label != "tensor"}
    for (label, kit), subject in product({**kits, "unbalanced": released}.items(), CORDS):
        shifts = replayed_shifts(subject, kit.scheme, seeds=100).values()
        cells = (f"{percent(each.from_dipy, 1)} ({percent(each.ours, 1)})" for each in shifts)
        changes = replayed_changes(subject, kit.scheme.rows(), CONSENSUS, by_own_axes)
        yield f"{label}, {subject}", *cells, *(f"{ratio:.2f}" for ratio in changes.values())


def _cord_rows():
    for subject in CORDS:
        image, mask = real_stem(subject).with_suffix(".nii.gz"), rough_mask_file(subject)
        ours, dipys = (
            map_scan(image, Settings(design=DesignSettings(analysis=name)), mask=mask)
            for name in ("aligned", "tensor")
        )
        yield subject, *(percent(np.sum(ours[name]) / np.sum(dipys[name]) - 1, 1) for name in ours)


def figures(_):
    header = "Kit", *(f"{name}: {change}" for name, change in SHOWN), "Largest shift"
    columns = "Lateral columns", "Dorsal columns", "Centre", "FA", "MD", "Axial", "Radial"
    return "\n\n".join(
        [
            table(header, [row for label in KITS for row in _kit_rows(label)]),
            table(["Replay: radial shift, and least change", *columns], _replay_rows()),
            table(["Aligned over DIPY", "FA", "MD", "Axial", "Radial"], _cord_rows()),
        ]
    )


def rows(folder):
    for analysis in FITS:
        command = (
            BIN / "dwiplan-scheme",
            "study",
            "--preset",
            "cervical-cord",
            "--analysis",
            analysis,
        )
        command += "-o", folder / analysis
        ours, dipy = median_seconds(
            runner(*command),
            runner(sys.executable, "-c", DIPY),
            repeats=3 if analysis == "aligned" else 1,
        )
        most = 10 if analysis == "aligned" else 30
        yield Row(
            f"The preset's {analysis} kit", ours, "s", "DIPY `disperse_charges`", dipy, most=most
        )
        yield Row("Its memory", peak_megabytes(*command)[0], "MB", limit=500)
