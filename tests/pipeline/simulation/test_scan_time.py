"""The measure itself, against a separate prototype's figures."""

import numpy as np
import pytest

from dwiplan.pipeline import DesignSettings, Prior, Scheme, evaluate_table, uniform_table
from tests.dipy_reference import NAMES
from tests.support import ROOT

PRIOR = Prior.of([0, 0, 1], 15, 1.98e-3, 0.279e-3, 0.157, b_value=800)
PROTOTYPE = {
    "improve-all-one-shell": [0.85, 0.86, 0.89, 0.84, 1.28],
    "improve-all-two-shells": [0.78, 0.79, 0.80, 0.77, 1.28],
    "improve-fa-two-shells": [0.46, 0.95, 1.21, 0.41, 1.35],
}


def table(name):
    return Scheme.from_rows(np.loadtxt(ROOT / f"tests/data/{name}.b"))


def ratios(scheme, reference):
    gains = evaluate_table(
        scheme, PRIOR, DesignSettings(detect=("diffusivity",)), reference=reference
    ).improvement
    return [gains[name].scan_time_ratio for name in NAMES]


@pytest.mark.parametrize("name", PROTOTYPE)
def test_published_ratios(name):
    assert ratios(table(name), table("consensus")) == pytest.approx(PROTOTYPE[name], abs=0.05)


def test_a_table_played_twice_needs_about_the_same_time():
    once = uniform_table(30, 800, 5)
    assert ratios(once[np.tile(np.arange(35), 2)], once)[1:3] == pytest.approx([1, 1], abs=0.05)
