"""Kits that several tests share, and necks to scan with them."""

import numpy as np
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import DesignSettings, Scheme, design_study
from dwiplan.pipeline.correction.corrected import correct
from dwiplan.pipeline.correction.motion import Motion
from dwiplan.pipeline.fitting.shape_analysis import AlignedShapeAnalysis
from dwiplan.pipeline.measurement.maps import analysis_maps
from tests.cohort_reference import CONSENSUS, PEOPLE, tissue_of
from tests.dipy_reference import fibres_in, white_matter_signal
from tests.replay import shifts_by_column
from tests.sharing import shared
from tests.support import as_scan

DEFAULT_FIT = AlignedShapeAnalysis("cls")


@shared
def preset_kit(analysis, shorten=False):
    settings = DesignSettings(analysis=analysis, shorten=shorten)
    return design_study("cervical-cord", settings, threads=1)


def still(scan, mask):
    return correct(
        scan, Motion.still(len(scan.scheme), scan.shape[2]), scan, mask, reject_outliers=False
    )


def replayed_shifts(subject, table, seeds=8, analysis=DEFAULT_FIT):
    """How an aligned fit of a table moves each column of a real cord."""

    def radial_map(image, tissue):
        scan = as_scan(image, tissue.affine, table)
        mask = scan.storage.to_working(tissue.mask)
        maps = analysis_maps([still(scan, mask)], mask, mask, analysis)
        return scan.storage.to_stored(maps["radial"])

    return shifts_by_column(subject, table, radial_map, Scheme.from_rows(CONSENSUS), seeds)


def tract_scan(table, axis, tilt=0, bend=0, radius=5.0, sigma=0.1, slices=24, person=PEOPLE[2]):
    """A round tract of white matter in fluid: its image, affine and mask, and the fluid's mask.

    The slices lie across an axis that is tilted forward from this one, and the fibres turn by
    ``bend`` degrees from end to end. The noise is the same in every call.
    """
    rng, shape, affine = np.random.default_rng(0), (24, 24, slices), np.eye(4)
    turn = Rotation.from_euler("x", -tilt, degrees=True)
    turn *= Rotation.align_vectors([axis], [[0, 0, 1]])[0]
    affine[:3, :3] = turn.as_matrix() * [1, 1, 5]
    x, y, z = np.indices(shape).reshape(3, -1)
    distance = np.hypot(x - 11.5, y - 11.5)
    bending = Rotation.from_euler("x", bend * (z[:, None] / (slices - 1) - 0.5), degrees=True)
    fibres = (turn * bending).apply(fibres_in([0, 0, 1], 10, len(x), rng))
    white = white_matter_signal(tissue_of(person), table.bvals, fibres @ table.directions.T)
    fluid = 1.6 * np.exp(-3e-3 * table.bvals)
    clean = np.where(distance[:, None] < radius, white, fluid * (distance[:, None] < radius + 3))
    real, imaginary = sigma * rng.normal(size=(2, *clean.shape))
    image = 1000 * np.hypot(clean + real, imaginary).reshape(*shape, -1)
    return image, affine, *((distance < radius + more).reshape(shape) for more in (0, 3))
