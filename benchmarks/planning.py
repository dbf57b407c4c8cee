"""The plan stage as a user runs it: BIDS validation, finding the cord and the report included."""

import os
import sys
from itertools import count

import nibabel as nib
import numpy as np
from scipy import ndimage

from dwiplan.pipeline.core.parallel import available_cores
from tests.support import BIN, DATA, rough_mask_file, run, write_atlas

from .design import DIPY
from .measure import Row, median_seconds, peak_megabytes, runner, timed


def _atlas(folder):
    """As many labels as the toolbox's atlas has, as sectors of the rough mask."""
    image = nib.load(rough_mask_file("sub-01"))
    mask = image.get_fdata() > 0
    x, y, z = np.indices(mask.shape)
    centre = np.argwhere(mask).mean(axis=0)
    sector = (np.arctan2(x - centre[0], y - centre[1]) / np.pi * 18).astype(int) % 36
    weights = [ndimage.gaussian_filter(1.0 * (mask & (sector == k)), (1, 1, 0)) for k in range(36)]
    return write_atlas(folder, weights, mask * (5 - z * 4 // mask.shape[2]), image.affine)


def rows(folder):
    outputs = (folder / f"out{number}" for number in count())

    def command(root, stage="plan"):
        flags = "--stage", stage, "--participant-label", "01"
        return BIN / "dwiplan", root, next(outputs), "participant", *flags

    def cost(root, repeats):
        memory = peak_megabytes(*command(root))[0]
        return median_seconds(lambda: run(*command(root)), repeats=repeats)[0], memory

    cord, regions = DATA / "cord", ("--regions", _atlas(folder), "--levels", 2, 5)
    empty_cache = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "kernels")}
    first = timed(runner(*command(cord), env=empty_cache))[0]
    memory = [
        peak_megabytes(*c)[0] for c in (command(cord), (*command(cord, "validate"), *regions))
    ]
    seconds, dipy, improved, levels, whole = median_seconds(
        lambda: run(*command(cord)),
        runner(sys.executable, "-c", DIPY),
        lambda: run(*command(cord), "--improve", "fa", "--shells", 2),
        lambda: run(*command(cord, "validate"), *regions, "--n-boot", 200),
        lambda: run(*command(cord, "validate"), *regions),
        repeats=3,
    )
    what = f"Cold plan of a real cord on {available_cores()} cores"
    yield Row(what, seconds, "s", "DIPY `disperse_charges`", dipy, most=8)
    yield Row("Its memory", memory[0], "MB", limit=1000)
    yield Row("Its first run, which compiles", first, "s", "later runs", seconds)
    yield Row("With `--improve fa --shells 2`", improved, "s", "without", seconds)
    yield Row("Its 38 regions by level, with `--n-boot 200`", levels, "s", "its plan", seconds, 1.5)
    yield Row("The same, with 6,000 samples of each voxel", whole, "s", "its plan", seconds)
    yield Row("Its memory", memory[1], "MB", limit=1000)

    sizes = {"small": (64, 64, 16, 0.8, 0.8, 5), "large": (128, 128, 40, 0.4, 0.4, 2)}
    for name, size in sizes.items():
        grid = "--shape", *size[:3], "--voxel-size", *size[3:]
        run(BIN / "dwiplan-phantom", folder / name, "--repeats", 0, *grid)
    small, large = (cost(folder / name, 1) for name in sizes)
    yield Row("Plan of a phantom of 655,360 voxels", large[0], "s", "a tenth", small[0], most=12)
    yield Row("Its memory", large[1], "MB", "a tenth", small[1], most=12)
