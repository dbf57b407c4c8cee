"""One verdict for a bvec, from all of its scan's tissue."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline.anatomy.bvec_check import check_bvec
from dwiplan.pipeline.gradients.matching import IMAGE_AXES, axis_mistakes
from tests.support import BRAINS, CORDS, DATA, angle, bvec_axes, read_run, real_stem, turned
from tests.tissues import STILL, scanned

SCANS = [*CORDS, *BRAINS["oblique"], *BRAINS["sagittal"], "sub-philips"]
MISTAKES = [matrix for *_, matrix in axis_mistakes(IMAGE_AXES)]


def mistakes_of(scan, matrices=MISTAKES):
    """Each mistake in world axes, and the verdict on a bvec that has it."""
    axes = bvec_axes(scan.storage.affine)
    for matrix in matrices:
        turn = axes @ matrix @ np.linalg.inv(axes)
        yield turn, check_bvec(replace(scan, scheme=scan.scheme.rotated(turn)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCANS)
def test_a_correct_table_agrees(data, name):
    assert check_bvec(read_run(real_stem(name))).verdict == "agrees"


@pytest.mark.slow
@pytest.mark.parametrize("subject", CORDS)
def test_every_mistake_that_moves_a_cords_axis_is_caught(data, subject):
    axis = CORDS[subject][0]
    for turn, check in mistakes_of(read_run(real_stem(subject))):
        assert check.verdict != "agrees"
        assert check.verdict == "disagrees" or angle(turn @ axis, axis) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("fix", ["-i,j,k", "j,i,k", "k,-i,j"])
def test_the_named_fix_restores_a_brains_table(data, fix):
    stem = real_stem("sub-oblique_acq-pitch")
    check = check_bvec(read_run(stem, fix_bvec=fix), fix)
    assert check.verdict == "disagrees"
    mended, right = (read_run(stem, fix_bvec=rows).scheme for rows in (check.fix, None))
    assert angle(mended.directions, right.directions)[right.weighted].max() < 0.01


def test_a_bvec_of_other_slices(data):
    scan = read_run(real_stem("sub-01"))
    check = check_bvec(replace(scan, scheme=scan.scheme.rotated(turned(20)[:3, :3])))
    assert check.verdict == "disagrees"


def test_what_cannot_be_known_is_unchecked(data):
    straight = scanned(replace(STILL, bend=0, tilt=0))[0]
    noise = np.hypot(*np.random.default_rng(0).normal(0, 50, (2, *straight.data.shape)))
    muscle = read_run(DATA / "muscle/sub-01/dwi/sub-01_dwi")
    for scan in (straight, replace(straight, data=noise.astype(np.float32)), muscle):
        assert check_bvec(scan).verdict == "unchecked"
