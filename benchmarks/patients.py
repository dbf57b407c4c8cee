"""Whether the fit stage finds the change that disease makes, in scans with new noise."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from dwiplan.pipeline.core.parallel import available_cores
from tests.lesions import lesion_values, small_lesion_share, thin_cord_means
from tests.patients import (
    FURTHER_KINDS,
    KINDS,
    LESION,
    MYELOMALACIA,
    OEDEMA,
    TABLES,
    Condition,
    acquired,
    conditions,
    examined,
    healthy,
    ill_tissue,
    inside_rim,
    patients,
    table_named,
)
from tests.shot_noise import dipy_maps

from .markdown import percent, table

# The outline's thresholds were set on these two cords, with seeds from 100.
CORDS, SEED = ("sub-02", "drawn"), 7000
SETUPS = list(product(TABLES, (20, 6)))


def _dipy_fa(tissue, condition):
    """DIPY's mean FA in the true mask of a still scan: the best that a tensor fit can do."""
    values = acquired(tissue, condition._replace(motion=0))[inside_rim(tissue.mask)]
    return dipy_maps(values, table_named("uniform"))[0].mean()


def _examine(condition):
    """Each patient, and for a uniform table the same patient as DIPY finds them."""
    found = list(patients(condition, KINDS + FURTHER_KINDS))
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


def _lesion_row(case):
    (table_name, coils), name, disease = case
    errors = []
    for cord in CORDS:
        scans = (Condition(cord, table_name, 6, 0, True, SEED + k, coils) for k in range(3))
        found, true = np.mean([lesion_values(each, disease) for each in scans], axis=0)
        errors.append([found[0] - true[0], *(found[1:] / true[1:] - 1)])
    fa, *shifts = (max(by_cord, key=abs) for by_cord in zip(*errors, strict=True))
    return f"{name}, {table_name}, {coils} coil(s)", f"{fa:+.3f}", *(percent(x, 1) for x in shifts)


def _small_lesion_row(diameter):
    scans = (Condition("drawn", "uniform", 6, 0, True, SEED + k) for k in range(4))
    share, voxels = np.mean([small_lesion_share(each, diameter) for each in scans], axis=0)
    return diameter, f"{voxels:.0f}", percent(share)


def _atrophy_row(case):
    rings, with_mask = case
    scans = [Condition("drawn", "uniform", 6, 0, with_mask, SEED + k) for k in range(4)]
    usual, thin = (np.mean([thin_cord_means(a, c, rings) for c in scans], axis=0) for a in (1, 0.7))
    name = f"{'Ringing' if rings else 'Averaged'} edge, {'mask' if with_mask else 'outline'}"
    return name, *(percent(x, 1) for x in thin / usual - 1)


def lesions(_):
    quantities = "FA", "MD", "Axial", "Radial"
    diseases = {"Lesion": LESION, "Oedema": OEDEMA, "Myelomalacia": MYELOMALACIA}
    setups = ("uniform", 1), ("uniform", 6), ("short kit", 1)
    cases = [(setup, *disease) for setup in setups for disease in diseases.items()]
    table_named("short kit")
    sizes, ways = (1, 2, 3, 4), product((False, True), repeat=2)
    by_size = "Diameter in mm", "Voxels", "Share of the loss of FA found"
    with ProcessPoolExecutor(available_cores()) as pool:
        return "\n\n".join([
            table(["At an SNR of 6, in the worse cord", *quantities], pool.map(_lesion_row, cases)),
            table(by_size, pool.map(_small_lesion_row, sizes)),
            table(["30 % less area", *quantities], pool.map(_atrophy_row, ways)),
            _outlines(pool),
        ])  # fmt: skip


def figures(folder):
    scans = [each for cord in CORDS for each in conditions(cord, SEED)]
    table_named("short kit")  # designed once, before the processes start
    with ProcessPoolExecutor(available_cores()) as pool:
        pairs = [pair for some in pool.map(_examine, scans) for pair in some]
    rows = [_row("All", pairs)]
    usual = [pair for pair in pairs if pair[0].kind in KINDS]
    for setup in [*((*each, 1) for each in SETUPS), ("uniform", 6, 6)]:
        own = [p for p in usual if (*p[0].condition[1:3], p[0].condition.coils) == setup]
        rows.append(_row("{}, SNR {}, {} coil(s)".format(*setup), own))
    for kind in KINDS + FURTHER_KINDS:
        rows.append(_row(kind, [pair for pair in pairs if pair[0].kind == kind]))
    header = ["Patients", "Count", "Right", "Right, or cause named", "Flagged"]
    header += ["Right by DIPY", "Share of FA's change found", "Of radial's"]
    misses = (
        f"{each.condition}, {each.kind}: {each.found[0]:.3f} for {each.true[0]:.3f} {each.flags}"
        for each, _ in pairs
        if not each.is_right
    )
    return "\n".join([table(header, rows), "", *misses])
