"""Motion, eddy currents, outliers and noise, against what was put in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import fit_signals
from dwiplan.pipeline.correction.corrected import correct
from dwiplan.pipeline.correction.motion import WITHIN_RUN, Motion, reject_implausible, resample
from dwiplan.pipeline.correction.registration import estimate_motion
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.repeats import passes_within
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.scans.tissue import foreground
from dwiplan.pipeline.simulation.phantom import Phantom
from tests.known_motion import add_motion, mean_error
from tests.support import UNIFORM, angle, as_scan, read_run, real_cord, real_stem
from tests.tissues import STILL, scanned


def unmoved(scan):
    return Motion.still(len(scan.scheme), scan.shape[2])


def real_scan(name):
    """The scan, its region and its anatomy."""
    if name[4:].isdigit():
        return *real_cord(name), "cord"
    scan = read_run(real_stem(name))
    return scan, foreground(scan), "brain"


@pytest.mark.parametrize(
    ("motion", "eddy", "limit"), [(0.5, 0.02, 0.3), (1.5, 0.04, 0.3), (0, 0, 0.2)]
)
def test_phantom_at_snr_10(motion, eddy, limit):
    scan, cord, true = scanned(Phantom(snr=10, motion=motion, eddy=eddy))
    assert mean_error(estimate_motion(scan, cord, "cord", True).matrices, true, scan, cord) < limit


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["sub-01", "sub-02", "sub-oblique_acq-ortho", "sub-sagittal_run-1"]
)
def test_motion_added_to_real_scans(data, name):
    """The subject's own motion is unknown, so its estimate is part of the truth."""
    scan, region, anatomy = real_scan(name)
    moved, added = add_motion(scan, region, in_plane=anatomy == "cord")
    own, found = (
        estimate_motion(s, region, anatomy, anatomy == "cord").matrices for s in (scan, moved)
    )
    assert (
        mean_error(found, added @ own, scan, region)
        < 0.3
        < mean_error(own, added @ own, scan, region)
    )


def repeat_scatter(scan, mask, motion):
    """Both sides are also shifted by every quarter voxel, so that they are interpolated alike."""
    variances, passes = [], passes_within(scan.scheme)
    for offset in np.ndindex(4, 4):
        shift = np.eye(4)
        shift[:3, 3] = scan.affine[:3, :2] @ (np.array(offset) - 1.5) / 4
        values = resample(scan, replace(motion, matrices=motion.matrices @ shift), scan).data
        variances.append(values[mask][:, passes].var(axis=1, ddof=1).mean())
    return np.sqrt(np.mean(variances))


@pytest.mark.thorough
def test_real_repeats_agree_better(data):
    scan, mask = real_cord("sub-02")
    assert repeat_scatter(scan, mask, estimate_motion(scan, mask, "cord", True)) < repeat_scatter(
        scan, mask, unmoved(scan)
    )


def test_directions_turn_with_the_tissue():
    """A straight cord whose every volume is turned by 8° must still be fitted where it lay."""
    phantom = replace(STILL, bend=0, snr=200)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("x", 8, degrees=True).as_matrix()
    reference, cord, _ = scanned(phantom)
    values, _ = phantom.scan(UNIFORM.rotated(turn[:3, :3].T), np.random.default_rng(0))
    turned = as_scan(values, turn @ phantom.affine, UNIFORM)
    back = resample(turned, Motion.of_affines(np.tile(turn, (35, 1, 1)), 12, "given"), reference)
    fit = fit_signals(back.data[cord], back.scheme.bvals, back.scheme.directions, sigma=5)
    assert np.median(angle(fit.axis, phantom.truth().axis_ras)) < 0.5


def test_resampling_keeps_the_noise():
    noise = np.random.default_rng(0).normal(100, 1, (60, 60, 3, 35))
    scan, shift = as_scan(noise, np.eye(4), UNIFORM), np.eye(4)
    shift[0, 3] = 0.5
    moved = resample(scan, Motion.of_affines(np.tile(shift, (35, 1, 1)), 3, "given"), scan)
    assert moved.data[15:-15].var() == pytest.approx(1, abs=0.06)


def test_implausible_transforms_are_rejected():
    scan, cord, _ = scanned(STILL)
    affines = np.tile(np.eye(4), (35, 1, 1))
    affines[:, 0, 3] = 1
    affines[3, 1, 3], affines[4, 0, 0] = 16, 1.8
    checked = reject_implausible(
        Motion.of_affines(affines, 12, "given"), scan.affine, cord, WITHIN_RUN["cord"]
    )
    assert np.flatnonzero(checked.rejected).tolist() == [3, 4]
    assert checked.matrices[:6, 0, 0, 3].tolist() == [1, 1, 1, 0, 0, 1]


def test_outliers_are_flagged_and_left_out():
    scan, cord, _ = scanned(STILL)
    scan.data[:, :, 4, 9] *= 0.4
    scan.data[..., 20] *= 0.5
    run = correct(scan, unmoved(scan), scan, cord)
    expected = np.zeros((12, 35), bool)
    expected[4, 9] = expected[:, 20] = True
    assert np.array_equal(run.outliers, expected)
    assert np.array_equal(np.isnan(run.scan.data).all(axis=(0, 1)), expected)
    assert [k for k, row in enumerate(run.confounds) if row.outlier_volume] == [20]


@pytest.mark.parametrize(
    "case", ["one b=0", "six directions", "masked", "filtered", "eight coils", "moving"]
)
def test_noise_level(case):
    table = arrange(minimum_energy(6 if case == "six directions" else 30), 1000, 1)
    scan, cord, _ = scanned(Phantom() if case == "moving" else STILL, table)
    background = ~foreground(scan)
    if case == "masked":
        scan.data[background] = 0
    elif case == "filtered":
        scan.data[background] *= 0.3
    elif case == "eight coils":
        others = np.random.default_rng(2).chisquare(14, scan.data.shape)
        scan.data[:] = np.sqrt(scan.data**2 + 50**2 * others)
    motion = estimate_motion(scan, cord, "cord", True) if case == "moving" else unmoved(scan)
    run = correct(scan, motion, scan, cord)
    assert run.noise.sigma == pytest.approx(50, rel=0.08)
    assert run.noise.coils == pytest.approx(8 if case == "eight coils" else 1, rel=0.15)
