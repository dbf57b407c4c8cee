"""The preset's kits: their gain by a separate check, on real scans, and their speed."""

import sys

import numpy as np

from dwiplan.pipeline import DesignSettings, Settings, map_scan
from tests.cohort_reference import (
    CONSENSUS,
    LESION,
    along_table,
    along_z,
    by_dipy,
    by_slices,
    over_cohort,
)
from tests.dipy_reference import quick_tensor_values
from tests.kits import preset_kit
from tests.real_voxels import on_real_voxels
from tests.support import BIN, CORDS, DATA, real_stem, rough_mask_file

from .design import DIPY
from .markdown import percent, table
from .measure import Row, median_seconds, peak_megabytes, runner

FITS = {"tensor": by_dipy, "aligned": by_slices}
SHOWN = (
    ("fa", "axon-loss"), ("fa", "demyelination"), ("fa", "oedema"),
    ("md", "demyelination"), ("axial", "axonal-injury"), ("radial", "demyelination"),
)  # fmt: skip


def _kit_rows(analysis):
    kit, fit = preset_kit(analysis), FITS[analysis]
    rows, gains = along_z(kit.scheme.rows(), kit.prior.axis), kit.figures.improvement
    cases = {
        kit.scheme.describe(): over_cohort(rows, fit, slices=1000),
        "tilted by 18°": over_cohort(rows, fit, (18,) * 5),
        "lesion": over_cohort(rows, fit, (0,), (LESION,)),
    }
    for name, found in cases.items():
        shift = percent(max(found.shifts.values(), key=abs), 1)
        yield f"{analysis}: {name}", *(f"{found.ratios[pair]:.3f}" for pair in SHOWN), shift
    shift = percent(max((gain.shift or 0 for gain in gains.values()), key=abs), 1)
    yield f"{analysis}: stated", *(f"{gains[n].by_change[c]:.3f}" for n, c in SHOWN), shift
    own = along_table if analysis == "aligned" else None
    real, shifts = on_real_voxels(DATA, rows, CONSENSUS, 0.1, 200, quick_tensor_values, own, 5)
    fa, *others = (f"{ratio:.2f}" for ratio in real.values())
    yield f"{analysis}: real voxels", fa, "", "", *others, percent(max(shifts.values(), key=abs), 1)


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
    gains = table(header, [row for analysis in FITS for row in _kit_rows(analysis)])
    return f"{gains}\n\n{table(['Aligned over DIPY', 'FA', 'MD', 'Axial', 'Radial'], _cord_rows())}"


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
        ours, dipy = median_seconds(runner(*command), runner(sys.executable, "-c", DIPY), repeats=1)
        yield Row(
            f"The preset's {analysis} kit", ours, "s", "DIPY `disperse_charges`", dipy, most=30
        )
        yield Row("Its memory", peak_megabytes(*command)[0], "MB", limit=500)
