"""Slices dimmed by pulsation, on real cords and the phantom."""

from functools import cache

import numpy as np
import pytest

from dwiplan.pipeline import Settings
from dwiplan.pipeline.anatomy.measure import measure_prior
from dwiplan.pipeline.anatomy.tract import fit_maps, threshold_structure
from dwiplan.pipeline.correction.outliers import find_outliers
from dwiplan.pipeline.correction.steps import correct_runs
from dwiplan.pipeline.simulation.phantom import Phantom
from tests.kits import still
from tests.support import CORDS, as_scan, real_cord
from tests.tissues import scanned


def measured(scan, mask):
    run, thresholds = next(correct_runs(scan, [], mask, Settings())[0]), Settings().tract_thresholds
    maps = fit_maps([run], mask)
    prior = measure_prior(run, maps.within(threshold_structure(maps, thresholds)[0]), thresholds)
    return np.array([prior.record.axial_diffusivity, prior.record.radial_diffusivity]), run.outliers


@cache
def clean(subject):
    return measured(*real_cord(subject))[0]


def dimmed(subject, share, losses, seed=1):
    """The change in axial and radial, and the share of the dimmed slices that were found."""
    (scan, mask), rng = real_cord(subject), np.random.default_rng(seed)
    spoilt = (rng.random(scan.data.shape[2:]) < share) & scan.scheme.weighted
    left = np.where(spoilt, 1 - rng.uniform(*losses, spoilt.shape), 1)
    floor = np.percentile(scan.mean(scan.scheme.weighted), 10)  # noise is not dimmed
    above = np.maximum(scan.data**2 - floor**2, 0)
    values = np.sqrt(left**2 * above + np.minimum(scan.data, floor) ** 2)
    found, outliers = measured(as_scan(values, scan.affine, scan.scheme), mask)
    return found / clean(subject) - 1, outliers[spoilt & mask.any(axis=(0, 1))[:, None]].mean()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("share", "losses"), [(0.15, (0.6, 0.6)), (0.25, (0.4, 0.8)), (0.25, (0.4, 0.4))]
)
@pytest.mark.parametrize("subject", CORDS)
def test_real_cords(data, subject, share, losses):
    change, found = dimmed(subject, share, losses)
    assert np.abs(change).max() < 0.08 and found > 0.7


@pytest.mark.parametrize("snr", [6, 20])
def test_clean_phantoms_lose_under_one_slice_in_a_hundred(snr):
    scan, cord, _ = scanned(Phantom(snr=snr, motion=0, eddy=0))
    assert find_outliers(scan, cord, still(scan, cord).noise).mean() < 0.01
