"""Our copies of the studies' fits, against the real programs and finite differences."""

import nibabel as nib
import numpy as np
import pytest

from dwiplan.pipeline import Scheme, fit_signals
from dwiplan.pipeline.core.design_settings import TENSOR_FITS
from dwiplan.pipeline.core.quantities import TENSOR_NAMES
from dwiplan.pipeline.fitting.log_linear import fit_logs
from dwiplan.pipeline.fitting.tensor_analysis import DipyTensor, TensorAnalysis
from dwiplan.pipeline.models.tensor import log_design
from tests.support import ROOT, run, save_image
from tests.tissues import signal

TABLE = Scheme.from_rows(np.loadtxt(ROOT / "tests/data/improve-fa-two-shells.b"))
FIBRES = np.tile([[0.0], [0.1], [0.99**0.5]], 500)
SCALES = {"fa": 1, "md": 1e3, "axial": 1e3, "radial": 1e3, "angle": 1}


def noisy(snr):
    real, imaginary = np.random.default_rng(0).normal(size=(2, len(TABLE), 500))
    clean = signal(np.diag([3e-4, 3e-4, 2e-3]), TABLE, snr)
    return np.hypot(clean[:, None] + real, imaginary)


def rows(values, names=SCALES):
    return np.array([SCALES[name] * values[name] for name in names])


def test_dipy():
    signals = noisy(6)
    expected = rows(DipyTensor().fit(signals, TABLE, FIBRES))
    assert rows(TensorAnalysis().fit(signals, TABLE, FIBRES)) == pytest.approx(expected, abs=1e-4)


def test_mrtrix(tmp_path, program):
    signals, scan, tensors = noisy(6), tmp_path / "dwi.nii", tmp_path / "dt.nii"
    save_image(scan, 100 * signals.T.reshape(10, 10, 5, -1), np.eye(4))
    np.savetxt(tmp_path / "t.b", TABLE.rows())
    run(program("dwi2tensor"), "-quiet", scan, tensors, "-grad", tmp_path / "t.b")
    maps = {name: tmp_path / f"{name}.nii" for name in ("fa", "adc", "ad", "rd")}
    run("tensor2metric", "-quiet", tensors, *(x for k, p in maps.items() for x in (f"-{k}", p)))
    theirs = np.array([nib.load(path).get_fdata().ravel() for path in maps.values()])
    ours = rows(TensorAnalysis("mrtrix").fit(signals, TABLE, FIBRES), TENSOR_NAMES)
    gaps = np.abs(ours - theirs * [[1], [1e3], [1e3], [1e3]])
    assert np.percentile(gaps, 98, axis=1).max() < 1e-3


def test_fsl_raises_signals_to_a_hundredth_of_s0():
    """As the source of dtifit does, voxel by voxel."""
    signals, design = noisy(6), log_design(TABLE)
    signals[7, ::2] = 1e-3
    expected = []
    for voxel in signals.T:
        s0 = np.exp(np.linalg.lstsq(design, np.log(voxel))[0][0])
        floor = 0.01 * (voxel.max() if s0 < voxel.mean() else s0)
        expected.append(np.linalg.lstsq(design, np.log(np.maximum(voxel, floor)))[0])
    ours = fit_logs(design, np.log(signals), "fsl").parameters.T
    assert ours == pytest.approx(np.array(expected), abs=1e-6)
    assert np.abs(ours - np.linalg.lstsq(design, np.log(signals))[0].T).max() > 0.3


@pytest.mark.parametrize("name", ["dipy", "fsl", "mrtrix"])
def test_the_compiled_fit_is_the_same_fit(name):
    signals = noisy(40)
    compiled = fit_signals(signals.T, TABLE.bvals, TABLE.directions, estimator=TENSOR_FITS[name])
    ours = fit_logs(log_design(TABLE), np.log(signals), name).parameters[1:]
    above_floor = signals.min(axis=0) > 0.5
    assert 1e3 * compiled.elements[above_floor] == pytest.approx(ours.T[above_floor], abs=1e-6)


@pytest.mark.parametrize("name", ["dipy", "fsl", "mrtrix", "ml"])
def test_derivatives_by_the_signals(name):
    rng, signals, analysis = np.random.default_rng(1), noisy(15), TensorAnalysis(name)
    weights = {key: scale * rng.normal(size=500) for key, scale in SCALES.items()}
    step = 1e-3 * rng.normal(size=signals.shape)

    def cost(signals):
        values = analysis.fit(signals, TABLE, FIBRES)
        return sum(weights[key] @ values[key] for key in weights)

    by_logs = analysis.differentiate(signals, TABLE, FIBRES).pull_back(weights).by_logs
    expected = (cost(signals * np.exp(step)) - cost(signals * np.exp(-step))) / 2
    assert (by_logs * step).sum() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("name", ["dipy", "fsl", "mrtrix"])
def test_derivatives_by_the_design_matrix(name):
    rng, design, logs = np.random.default_rng(2), log_design(TABLE), np.log(noisy(15))
    weights, step = rng.normal(size=(7, 500)), 1e-6 * rng.normal(size=design.shape)
    up, down = (fit_logs(design + sign * step, logs, name).parameters for sign in (1, -1))
    by_design = fit_logs(design, logs, name).pull_back(weights).by_design
    assert (by_design * step).sum() == pytest.approx((weights * (up - down)).sum() / 2, rel=1e-4)
