"""Repairs and warnings leave sound scans alone, and name what they cannot mend."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import Scheme
from dwiplan.pipeline.correction.levels import at_one_level
from dwiplan.pipeline.correction.noise_checks import sign_of_denoising
from dwiplan.pipeline.scans.sidecar import Sidecar
from tests.altered_scans import by_patch2self, two_shell_brain, with_data, with_later_echo
from tests.sound_scans import TABLES, corrected, examined, neck, regional_rows, rescan, tract
from tests.support import codes, real_cord

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize("number", range(14))
def test_nothing_fires_on_a_sound_scan(number):
    assert examined(number).fired == []


@pytest.mark.thorough
def test_the_means_of_still_rescans_scatter_as_stated():
    """Twelve sessions tell a deviation to a fifth; the benchmark has forty."""
    sessions = np.array([rescan(seed, slices=5) for seed in range(12)])
    ratios = sessions[:, 0].std(axis=0, ddof=1) / sessions[:, 1].mean(axis=0)
    assert (ratios > 0.55).all() and (ratios < 1.45).all()


def test_the_correction_of_a_moving_subject_counts_in_the_precision():
    still, moving = (rescan(0, jitter, slices=5)[1] for jitter in (0, 0.3))
    assert (moving > 1.5 * still).all()


@pytest.mark.parametrize("sigma", [10, 70])
def test_directions_in_order_of_elevation_are_no_drift(sigma):
    scan, _ = tract(TABLES["spiral"](), 1, sigma)
    assert at_one_level(scan) is scan


def test_a_drift_that_the_order_cannot_explain_is_taken_out():
    table = TABLES["uniform"]()
    scan, _ = neck(table[np.argsort(table.weighted, kind="stable")], 0, 60, 7)
    levelled = at_one_level(with_data(scan, scan.data * np.linspace(1, 0.85, 35)))
    left = levelled.data.mean(axis=(0, 1, 2)) / scan.data.mean(axis=(0, 1, 2))
    assert np.ptp(left) < 0.03 * left.mean()


def test_a_second_echo_time_is_named_and_nothing_is_changed():
    scan = with_later_echo(two_shell_brain())
    found = at_one_level(scan)
    assert "echo time" in found.level_doubt and found.data is scan.data and found.frame.doubts


def test_echo_times_in_the_sidecar():
    scan = two_shell_brain()

    def listed(second):
        times = np.where(np.arange(103) < 36, 0.07, second).tolist()
        return at_one_level(replace(scan, sidecar=Sidecar.of({"EchoTime": times}))).level_doubt

    assert "0.07 to 0.09 s" in listed(0.09) and listed(0.07) is None


def test_two_shells_with_one_b_value_put_the_bval_in_doubt():
    scan = two_shell_brain()
    table = Scheme(2000.0 * scan.scheme.weighted, scan.scheme.directions)
    found = at_one_level(replace(scan, scheme=table, protocol=table))
    assert "bval" in found.level_doubt and found.data is scan.data


def test_slices_that_hold_only_noise_are_left_out_and_named():
    (clean, mask), left = neck(sigma=0), np.ones(15)
    left[5:10] = 0.4, 0.05, 0.02, 0.05, 0.4
    real, imaginary = np.random.default_rng(0).normal(0, 272, (2, *clean.data.shape))
    whole, void = (
        corrected(with_data(clean, np.hypot(clean.data * own + real, imaginary)), mask)
        for own in (1, left[:, None])
    )
    assert codes(void.warnings) == ["void-slices"] and "5, 6, 7, 8 and 9" in void.warnings[0]
    kept = mask & (left == 1)
    assert regional_rows(void, mask)[0] == pytest.approx(regional_rows(whole, kept)[0], rel=0.01)


def test_patch2self_is_found():
    assert sign_of_denoising(by_patch2self(real_cord("sub-01")[0]))
