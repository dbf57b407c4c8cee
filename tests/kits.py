"""Kits that several tests share, and necks to scan with them."""

import numpy as np
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import DesignSettings, design_study
from tests.cohort_reference import PEOPLE, tissue_of
from tests.dipy_reference import fibres_in, white_matter_signal
from tests.sharing import shared


@shared
def preset_kit(analysis):
    return design_study("cervical-cord", DesignSettings(analysis=analysis), threads=1)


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
