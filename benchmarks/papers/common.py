"""What the papers' set-ups share."""

import numpy as np

from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.models.prior import Cone, Prior
from tests.support import single_shell

Z = np.array([0.0, 0.0, 1.0])


def prior_of(axial, radial, cone, sigma, axes=(Z,), **more):
    """Diffusivities in 1e-3 mm²/s."""
    cones = tuple(Cone(axis, cone) for axis in axes)
    return Prior(cones=cones, axial=axial * 1e-3, radial=radial * 1e-3, sigma=sigma, **more)


def uniform(directions, b_value, b0_volumes):
    return single_shell(minimum_energy(directions), b_value, b0_volumes)
