"""Priors, signals and simulated scans that several tests start from."""

import numpy as np

from dwiplan.pipeline import Cone, DesignSettings, Prior
from dwiplan.pipeline.simulation.phantom import Phantom

from .support import UNIFORM, as_scan

STILL = Phantom(motion=0, eddy=0)
# Majumdar 2011, Appendix B: axial, radial, cone; then the table on the axis, at worst, and the
# bound.
APPENDIX = {
    1: (1.819e-3, 0.233e-3, 35, 1.4113e-11, 1.618e-11, 1.467e-11),
    2: (1.494e-3, 0.159e-3, 35, 1.0731e-11, 1.223e-11, 1.117e-11),
    3: (1.388e-3, 0.176e-3, 35, 1.1872e-11, 1.349e-11, 1.238e-11),
    4: (1.791e-3, 0.178e-3, 35, 1.1349e-11, 1.265e-11, 1.167e-11),
    5: (1.909e-3, 0.321e-3, 40, 2.1030e-11, 2.312e-11, 2.138e-11),
    6: (1.819e-3, 0.233e-3, 90, 1.4598e-11, 1.856e-11, 1.509e-11),
}
PUBLISHED = DesignSettings(known_s0=True, te_cost=False)


def cone_prior(axial=1.62e-3, radial=0.148e-3, cone=35, axis=(0, 0, 1), sigma=0.1, **more):
    return Prior(
        cones=(Cone(np.array(axis), cone),), axial=axial, radial=radial, sigma=sigma, **more
    )


def signal(tensor, table=UNIFORM, s0=1000):
    return s0 * np.exp(
        -table.bvals * np.einsum("vi,ij,vj->v", table.directions, tensor, table.directions)
    )


def scanned(phantom, table=UNIFORM):
    values, matrices = phantom.scan(table, np.random.default_rng(1))
    scan = as_scan(values, phantom.affine, table)
    return scan, scan.storage.to_working(phantom.cord_mask()), matrices
