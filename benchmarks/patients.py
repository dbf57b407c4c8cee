"""Whether the fit stage finds the change that disease makes, in scans that set no threshold."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from dwiplan.pipeline.core.parallel import available_cores
from tests.patients import (
    KINDS,
    TABLES,
    Condition,
    acquired,
    conditions,
    examined,
    healthy,
    ill_tissue,
    patients,
    table_named,
)
from tests.shot_noise import dipy_maps

from .markdown import percent, table

# The thresholds were set on sub-01, with seeds from 0 and from 100. Three rules were added for
# faults that these two cords showed with seeds from 5000.
CORDS, SEED = ("sub-02", "drawn"), 7000
SETUPS = list(product(TABLES, (20, 6)))


def _dipy_fa(tissue, condition):
    """DIPY's mean FA in the true mask of a still scan: the best that a tensor fit can do."""
    values = acquired(tissue, condition._replace(motion=0))[tissue.mask]
    return dipy_maps(values, table_named("uniform"))[0].mean()


def _examine(condition):
    """Each patient, and for a uniform table the same patient as DIPY finds them."""
    found = list(patients(condition))
    if condition.table != "uniform":
        return [(each, None) for each in found]
    before = _dipy_fa(healthy(condition.cord), condition)
    changes = (_dipy_fa(ill_tissue(condition, each.kind), condition) - before for each in found)
    return [(each, each._replace(found=[x])) for each, x in zip(found, changes, strict=True)]


def _passes(patient):
    return patient.is_right or patient.names_true_cause


def _row(name, pairs):
    found = [patient for patient, _ in pairs]
    by_dipy = [peer.is_right for _, peer in pairs if peer]
    large = [each for each in found if each.true[0] < -0.05]
    shares = np.nanmedian([each.found / each.true for each in large], axis=0) if large else None
    return [
        name,
        len(found),
        sum(each.is_right for each in found),
        sum(map(_passes, found)),
        sum(bool(each.flags) for each in found),
        f"{sum(by_dipy)} of {len(by_dipy)}" if by_dipy else "",
        *(percent(shares[k]) if large else "" for k in (0, 3)),
    ]


def _outline(condition):
    return examined(healthy(condition.cord), condition).mask.sum()


def _outlines(pool):
    rows = []
    for cord in ("sub-01", *CORDS):
        scans = [Condition(cord, *each, seed=SEED + k) for each in SETUPS for k in range(4)]
        counts = np.reshape(list(pool.map(_outline, scans)), (len(TABLES), 2, -1)).mean(axis=2)
        moves = (np.ptp(np.log(counts), axis=axis).max() for axis in (1, 0))
        rows.append([cord, *counts.ravel().round().astype(int), *(percent(x, 1) for x in moves)])
    names = [f"{name}, SNR {snr}" for name, snr in SETUPS]
    return table(["Voxels in the outline", *names, "Move with noise", "With the table"], rows)


def figures(folder):
    scans = [each for cord in CORDS for each in conditions(cord, SEED)]
    table_named("short kit")  # designed once, before the processes start
    with ProcessPoolExecutor(available_cores()) as pool:
        pairs = [pair for some in pool.map(_examine, scans) for pair in some]
        outlines = _outlines(pool)
    rows = [_row("All", pairs)]
    for setup in SETUPS:
        own = [pair for pair in pairs if pair[0].condition[1:3] == setup]
        rows.append(_row("{}, SNR {}".format(*setup), own))
    rows += [_row(kind, [pair for pair in pairs if pair[0].kind == kind]) for kind in KINDS]
    header = ["Patients", "Count", "Right", "Right, or cause named", "Flagged"]
    header += ["Right by DIPY", "Share of FA's change found", "Of radial's"]
    return f"{table(header, rows)}\n\n{outlines}"
