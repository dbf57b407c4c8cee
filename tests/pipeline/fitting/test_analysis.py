"""Our copies of the studies' fits, against the real programs and finite differences."""

import nibabel as nib
import numpy as np
import pytest

from dwiplan.pipeline import Scheme
from dwiplan.pipeline.core.design_settings import TENSOR_FITS
from dwiplan.pipeline.fitting.log_linear import fit_logs
from dwiplan.pipeline.fitting.reported import fit_by_dipy, fit_reported, report
from dwiplan.pipeline.gradients.scheme import log_design
from tests.support import ROOT, run, save_image
from tests.tissues import signal

TABLE = Scheme.from_rows(np.loadtxt(ROOT / "tests/data/improve-fa-two-shells.b"))
FIBRES = np.tile([[0.0], [0.1], [0.99**0.5]], 500)


def noisy(snr):
    real, imaginary = np.random.default_rng(0).normal(size=(2, len(TABLE), 500))
    clean = signal(np.diag([3e-4, 3e-4, 2e-3]), TABLE, snr)
    return np.hypot(clean[:, None] + real, imaginary)


def test_dipy():
    signals = noisy(6)
    expected = fit_by_dipy(signals, TABLE, FIBRES)
    assert fit_reported(signals, TABLE, FIBRES, "dipy") == pytest.approx(expected, abs=1e-4)


def test_mrtrix(tmp_path, program):
    signals, scan, tensors = noisy(6), tmp_path / "dwi.nii", tmp_path / "dt.nii"
    save_image(scan, 100 * signals.T.reshape(10, 10, 5, -1), np.eye(4))
    np.savetxt(tmp_path / "t.b", TABLE.rows())
    run(program("dwi2tensor"), "-quiet", scan, tensors, "-grad", tmp_path / "t.b")
    maps = {name: tmp_path / f"{name}.nii" for name in ("fa", "adc", "ad", "rd")}
    run("tensor2metric", "-quiet", tensors, *(x for k, p in maps.items() for x in (f"-{k}", p)))
    theirs = np.array([nib.load(path).get_fdata().ravel() for path in maps.values()])
    ours = fit_reported(signals, TABLE, FIBRES, "mrtrix")[:4]
    gaps = np.abs(ours - theirs * [[1], [1e3], [1e3], [1e3]])
    assert np.percentile(gaps, 98, axis=1).max() < 1e-3


@pytest.mark.parametrize("name", TENSOR_FITS)
def test_derivatives(name):
    rng, design, logs = np.random.default_rng(1), log_design(TABLE), np.log(noisy(15))
    prices, step = rng.normal(size=(5, 500)), 1e-3 * rng.normal(size=logs.shape)

    def value(logs):
        return (prices * report(fit_logs(design, logs, name)[0], FIBRES, name)[0]).sum()

    parameters, through_fit = fit_logs(design, logs, name)
    by_logs, _ = through_fit(report(parameters, FIBRES, name)[1](prices))
    expected = (value(logs + step) - value(logs - step)) / 2
    assert (by_logs * step).sum() == pytest.approx(expected, rel=0.03)
