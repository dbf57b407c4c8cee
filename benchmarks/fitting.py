"""Rician maximum likelihood, against MRtrix3 and DIPY, and the bootstrap that repeats it."""

import sys

import nibabel as nib
import numpy as np

from dwiplan.pipeline import ValidationSettings, fit_signals
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.models.noise import add_rician_noise
from dwiplan.pipeline.validation.bootstrap import bootstrap
from dwiplan.pipeline.validation.resampling import build_pool
from tests.support import ROOT, UNIFORM, run, save_image

from .measure import Row, median_seconds, peak_megabytes, runner, timed

SIGMA = 100.0


def _signals(*shape):
    """White matter at an SNR of 10, with one random axis for each index of the first dimension."""
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(shape[0], *[1] * (len(shape) - 1), 3))
    along = (axes / np.linalg.norm(axes, axis=-1, keepdims=True) @ UNIFORM.directions.T) ** 2
    clean = 1000 * np.exp(-UNIFORM.bvals * (0.3e-3 + 1.4e-3 * along))
    return add_rician_noise(np.broadcast_to(clean, (*shape, len(UNIFORM))), SIGMA, rng)


def _dipy_fit(signals, method):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    model = TensorModel(gradient_table(UNIFORM.bvals, bvecs=UNIFORM.directions), fit_method=method)
    return timed(lambda: model.fit(signals))


def fit_rows(folder):
    signals = _signals(400_000).astype(np.float32).reshape(100, 100, 40, -1)
    image = save_image(folder / "dwi.nii", signals, np.eye(4))
    np.savetxt(folder / "table.b", UNIFORM.rows())

    def fit(values=signals):
        return fit_signals(values, UNIFORM.bvals, UNIFORM.directions, "dti", "ml", SIGMA)

    def with_files():
        save_image(folder / "ours.nii", fit(nib.load(image).dataobj).elements, np.eye(4))

    assert fit().failed.mean() < 1e-3
    flags = "-grad", folder / "table.b", "-nthreads", available_cores(), "-quiet", "-force"
    mrtrix = runner("dwi2tensor", image, folder / "theirs.nii", *flags)
    alone, filed, theirs = median_seconds(fit, with_files, mrtrix)
    dipy = _dipy_fit(signals, "NLLS")[0]
    what = "Fit of 400,000 voxels, 35 volumes"
    yield Row(f"{what}, file to file", filed, "s", "MRtrix3 `dwi2tensor`", theirs, most=1)
    yield Row(f"{what}, in memory", alone, "s", "DIPY NLLS", dipy, most=1 / 40)


def two_schemes(samples):
    for stream in (0, 1):
        pool = build_pool(_signals(1000, 6), UNIFORM, SIGMA)
        bootstrap(pool, ValidationSettings(n_boot=samples), stream)


def bootstrap_rows(_):
    def command(samples):
        code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from benchmarks import fitting"
        return sys.executable, "-c", f"{code}; fitting.two_schemes({samples})"

    run(*command(20))  # compiles the kernels, if need be
    seconds = timed(runner(*command(6000)))[0]
    few, many = (peak_megabytes(*command(samples))[0] for samples in (1500, 6000))
    linear = 120 * _dipy_fit(_signals(100_000), "WLS")[0]
    what = "Bootstrap of 1,000 voxels, 6,000 samples, two schemes"
    yield Row(what, seconds, "s", "as many DIPY WLS fits, scaled from 100,000", linear, limit=60)
    yield Row("Its memory", many, "MB", "1,500 samples", few, limit=1000)
