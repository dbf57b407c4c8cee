"""A validation's ``Improvement``, against DIPY in code that shares nothing with it."""

import numpy as np
import pytest

from dwiplan.pipeline import Scheme, Settings, ValidationSettings
from dwiplan.pipeline.anatomy.region import Region
from dwiplan.pipeline.api.validating import validate_runs
from tests.dipy_reference import NAMES, against, echo_time, fibres_in
from tests.shot_noise import as_run
from tests.support import ROOT

AXIS, CONE, AXIAL, RADIAL, SIGMA = [0, 0, 1], 12, 1.9e-3, 0.3e-3, 0.08
SHAPE = 18, 18, 8
PRESENT, TAILORED = (
    Scheme.from_rows(np.loadtxt(ROOT / f"tests/data/{name}.b"))
    for name in ("consensus", "improve-fa-two-shells")
)


@pytest.mark.slow
def test_the_measured_gain_is_dipys():
    rng, runs = np.random.default_rng(0), []
    fibres = fibres_in(AXIS, CONE, np.prod(SHAPE), rng).reshape(*SHAPE, 3)
    for table in [PRESENT] * 4 + [TAILORED] * 4:
        s0 = 1000 * np.exp((echo_time(800) - echo_time(table.b_max)) / 0.07)
        clean = np.exp(
            -table.bvals * (RADIAL + (AXIAL - RADIAL) * (fibres @ table.directions.T) ** 2)
        )
        real, imaginary = 1000 * SIGMA * rng.normal(size=(2, *clean.shape))
        runs.append(as_run(np.hypot(s0 * clean + real, imaginary), table, 1000 * SIGMA))
    settings = Settings(
        validation=ValidationSettings(n_boot=20, estimator="wls", detect=("diffusivity",))
    )
    region, labels = Region(np.ones(SHAPE, bool), "all"), ["uniform"] * 4 + ["opt"] * 4
    gains = validate_runs(runs, region, settings, labels=labels).record.improvement
    expected, _ = against(
        TAILORED.rows(), PRESENT.rows(), AXIS, CONE, AXIAL, RADIAL, SIGMA, count=40_000
    )
    for name, ratio in zip(NAMES, expected, strict=True):
        assert gains[name].scan_time_ratio == pytest.approx(ratio, rel=0.05), name
        assert gains[name].predicted_scan_time_ratio == pytest.approx(ratio, rel=0.05), name
        assert gains[name].agrees
