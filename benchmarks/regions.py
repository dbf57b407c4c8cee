"""The stated precision of a region's mean, against simulated truth and real passes."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from dwiplan.pipeline import Settings
from dwiplan.pipeline.anatomy.labels import Regions
from dwiplan.pipeline.api.planning import correct_scan
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.fitting.shape_analysis import ShapeAnalysis
from dwiplan.pipeline.measurement.repeats import find_repeats
from dwiplan.pipeline.scans.runs import run_files
from dwiplan.pipeline.validation.regions import region_precision
from tests.shot_noise import calibration
from tests.support import real_stem

from .markdown import percent, table

SCANS = {30: 300, 300: 300}  # for the truth, by the region's voxels
SHOTS, SNRS, REPEATS = (0, 0.1), (6, 20), (1, 4)


def _calibrated(case):
    voxels, snr, shot = case
    studies = 60 if voxels < 100 else 20
    found = [
        calibration(voxels, snr, shot, count, SCANS[voxels], studies, "cls") for count in REPEATS
    ]
    cells = (f"{r.min():.2f} to {r.max():.2f}; {percent(e.mean(), 1)}" for r, e in found)
    return voxels, snr, percent(shot), *cells


def _real_passes():
    """Each slice's mean without the rim, as a region of its own, and then all slices together."""
    files = run_files(real_stem("sub-02").with_suffix(".nii.gz"))
    run, region = correct_scan(files, None, Settings())
    core = ndimage.binary_erosion(region.mask, np.ones((3, 3, 1)))
    (group,) = find_repeats([run], core)[0].values()
    slices = np.arange(core.shape[2])
    levels = {str(k): slices == k for k in slices if core[..., k].any()} | {"all": slices >= 0}
    regions = Regions(core, {"whole": np.ones(core.sum(), np.float32)}, levels)

    def measured(index):
        # A mean comes from all volumes of a run, so the other passes are blanked.
        data = np.where(np.isin(np.arange(len(run.scan.scheme)), index), run.scan.data, np.nan)
        own = replace(group, index=index, runs=[replace(run, scan=replace(run.scan, data=data))])
        rows = region_precision("", own, regions, ShapeAnalysis("cls"))
        return np.array([(row.mean, row.sd) for row in rows]).T.reshape(2, len(levels), 4)

    means, stated = np.swapaxes([measured(row[None]) for row in group.index], 0, 1)
    level = means.mean(axis=0)
    real, pooled = means.std(axis=0, ddof=1) / level, measured(group.index)[1] / level
    for name, part in (("A slice", slice(-1)), ("All slices", slice(-1, None))):
        lines = {f"stated by pass {k + 1}": each / level for k, each in enumerate(stated)}
        for what, values in {
            **lines,
            "stated from the repeats": pooled,
            "real scatter": real,
        }.items():
            yield (
                f"{name}: {what}",
                *(percent(x, 1) for x in np.sqrt((values[part] ** 2).mean(axis=0))),
            )


def figures(_):
    with ProcessPoolExecutor(available_cores()) as pool:
        rows = list(pool.map(_calibrated, product(SCANS, SNRS, SHOTS)))
    simulated = table(["Voxels", "SNR", "Shot noise", "From one pass", "From four repeats"], rows)
    return f"{simulated}\n\n" + table(
        ["sub-02", "FA", "MD", "Axial", "Radial"], list(_real_passes())
    )
