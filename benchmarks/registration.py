"""Known motion and eddy distortion, recovered by us and by general-purpose registration."""

import shutil
from contextlib import chdir

import numpy as np
from scipy import ndimage

from dwiplan.pipeline.core.parallel import available_cores, thread_map
from dwiplan.pipeline.correction.flirt import flirt_within_run
from dwiplan.pipeline.correction.registration import estimate_motion
from dwiplan.pipeline.simulation.phantom import Phantom
from tests.known_motion import add_motion, mean_error
from tests.pipeline.correction.test_correction import real_scan, scanned

from .markdown import table
from .measure import timed


def _ours(scan, region, anatomy):
    return estimate_motion(scan, region, anatomy, anatomy == "cord").matrices


def _flirt(scan, region, anatomy):
    return flirt_within_run(scan, region, anatomy, available_cores()).matrices


def _dipy_pair(moving, target, mask, affine):
    from dipy.align.imaffine import AffineRegistration, MutualInformationMetric
    from dipy.align.transforms import AffineTransform3D

    search = AffineRegistration(
        metric=MutualInformationMetric(),
        level_iters=[100, 25],
        sigmas=[1.0, 0.0],
        factors=[2, 1],
        verbosity=0,
    )
    grids = {"static_grid2world": affine, "moving_grid2world": affine}
    found = search.optimize(target, moving, AffineTransform3D(), None, static_mask=mask, **grids)
    return found.affine


def _simpleitk_pair(moving, target, mask, affine):
    import SimpleITK as sitk

    sizes = np.linalg.norm(affine[:3, :3], axis=0)

    def image(values):
        result = sitk.GetImageFromArray(values.T.astype(np.float32))
        result.SetSpacing(sizes.tolist())
        return result

    transform, centre = sitk.AffineTransform(3), np.argwhere(mask).mean(axis=0) * sizes
    transform.SetCenter(centre.tolist())
    search = sitk.ImageRegistrationMethod()
    search.SetNumberOfThreads(1)
    search.SetMetricAsMattesMutualInformation(32)
    search.SetMetricFixedMask(image(mask) > 0)
    search.SetInterpolator(sitk.sitkLinear)
    search.SetOptimizerScalesFromPhysicalShift()
    search.SetOptimizerAsGradientDescent(1.0, 60, 1e-6, 10, search.Once, 0.3)
    search.SetInitialTransform(transform, inPlace=True)
    search.Execute(image(target), image(moving))
    matrix, to_world = np.eye(4), affine / [*sizes, 1]
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    matrix[:3, 3] = transform.TransformPoint((0.0, 0.0, 0.0))
    return to_world @ matrix @ np.linalg.inv(to_world)


def _by_pairs(register):
    """Each volume to the median of its own contrast, around the region: the peers' best case."""

    def estimate(scan, region, _):
        mask = ndimage.binary_dilation(region, iterations=5).astype(np.int32)
        weighted = scan.scheme.weighted
        targets = {k: np.median(scan.data[..., weighted == k], axis=3) for k in (False, True)}

        def one(volume):
            pair = scan.data[..., volume].astype(float), targets[weighted[volume]].astype(float)
            return register(*pair, mask, scan.affine)

        return np.array(thread_map(one, range(len(weighted)), None))[:, None]

    return estimate


def _phantom_case(method, **settings):
    scan, cord, true = scanned(Phantom(snr=10, **settings))
    seconds, found = timed(lambda: method(scan, cord, "cord"))
    return mean_error(found, true, scan, cord), seconds


def _real_case(method, name):
    """The subject's own motion is unknown, so the method's estimate of it is part of the truth."""
    scan, region, anatomy = real_scan(name)
    moved, added = add_motion(scan, region, in_plane=anatomy == "cord")
    seconds, own = timed(lambda: method(scan, region, anatomy))
    return mean_error(method(moved, region, anatomy), added @ own, scan, region), seconds


CASES = {
    "Phantom, SNR 10": _phantom_case,
    "Phantom, SNR 10, no motion": lambda method: _phantom_case(method, motion=0, eddy=0),
    "Cord, sub-01": lambda method: _real_case(method, "sub-01"),
    "Cord, sub-02": lambda method: _real_case(method, "sub-02"),
    "Brain, oblique": lambda method: _real_case(method, "sub-oblique_acq-twoaxis"),
    "Brain, sagittal": lambda method: _real_case(method, "sub-sagittal_run-1"),
}


def comparison(folder):
    methods = {
        "dwiplan": _ours,
        "SimpleITK": _by_pairs(_simpleitk_pair),
        "DIPY": _by_pairs(_dipy_pair),
    }
    methods |= {"FLIRT path": _flirt} if shutil.which("flirt") else {}
    _phantom_case(_ours)  # loads the kernels
    rows = []
    for name, case in CASES.items():
        still = case(lambda scan, *_: np.tile(np.eye(4), (len(scan.scheme), 1, 1, 1)))[0]
        with chdir(folder):
            cells = ["{:.2f} in {:.1f} s".format(*case(method)) for method in methods.values()]
        rows.append((name, f"{still:.2f}", *cells))
    return table(["Mean error in voxels", "Uncorrected", *methods], rows)
