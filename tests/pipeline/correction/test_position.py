"""A mask belongs to one position of the subject, and the corrected scan lies there."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import CorrectionSettings, Settings
from dwiplan.pipeline.anatomy.label_check import distance_from_cord, misplacement, offset_from_cord
from dwiplan.pipeline.correction.steps import correct_runs
from tests.altered_scans import PATHS, halves, moved, regional_means
from tests.support import SMALL, UNIFORM, as_scan, real_cord


def phantom_cord(seed=0):
    phantom = replace(SMALL, shape=(44, 40, 8), motion=0)
    scan = as_scan(phantom.scan(UNIFORM, np.random.default_rng(seed))[0], phantom.affine, UNIFORM)
    return scan, scan.storage.to_working(phantom.cord_mask() > 0)


@pytest.mark.thorough
@pytest.mark.parametrize("subject", ["phantom", "sub-01", "sub-02"])
def test_regional_means_of_a_moving_subject_are_the_still_ones(subject, request):
    if subject != "phantom":
        request.getfixturevalue("data")
    scan, mask = phantom_cord() if subject == "phantom" else real_cord(subject)
    regions = mask, *halves(mask)
    still = regional_means(scan, regions)
    for name in ("drift of 3 mm", "jump of 3 mm"):
        errors = np.abs(regional_means(moved(scan, PATHS[name]), regions) / still - 1)
        # Half a cord's diffusivities move by 2 % with 0.05 mm of fluid at its rim.
        assert errors[0].max() < 0.02 and errors.max() < 0.034, name


@pytest.mark.parametrize(("position", "shift"), [("start", 0), ("middle", 1.5)])
def test_every_run_lies_where_the_masks_were_drawn(position, shift):
    (first, mask), (second, _) = phantom_cord(), phantom_cord(1)
    later = moved(second, lambda t: [2, 1] - t * [0, 2])
    settings = Settings(correction=CorrectionSettings(mask_position=position))
    runs, _ = correct_runs(moved(first, lambda t: t * [0, 3]), [later], mask, settings)
    still = offset_from_cord(first, mask)
    for run in runs:
        found = (still - offset_from_cord(run.scan, mask)) * first.sizes[:2]
        assert found == pytest.approx([0, shift], abs=0.3)


def test_a_given_mask_and_a_long_way_to_the_middle_are_named():
    scan, mask = phantom_cord()
    (run,), _ = correct_runs(moved(scan, lambda t: t * [0, 3]), [], mask, Settings())
    said = " ".join(run.warnings).partition(" mm from its start")[0]
    assert float(said.split()[-1]) == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("subject", ["sub-01", "sub-02"])
def test_labels_beside_the_cord_are_named_with_their_distance(data, subject):
    scan, mask = real_cord(subject)

    def warning(labels):
        return misplacement(scan, distance_from_cord(scan, labels, "cord"), "labels")

    for labels in (mask, *halves(mask)):
        assert warning(labels) is None
    for shift in ((0, 2), (0, -3), (-2, 0)):
        labels = np.roll(mask, shift, (0, 1))
        assert offset_from_cord(scan, labels) == pytest.approx(shift, abs=0.3)
        assert "voxels) off the cord" in warning(labels)
    assert warning(np.roll(halves(mask)[0], -3, 1))
