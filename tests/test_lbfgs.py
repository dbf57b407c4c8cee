"""Our L-BFGS against known minima and SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, rosen, rosen_der

from dwiplan.pipeline.lbfgs import descend


def test_rosenbrock_valley():
    reached = descend(lambda x: (rosen(x), rosen_der(x)), np.array([-1.2, 1.0, 0.5]), 300)
    np.testing.assert_allclose(reached, 1, atol=1e-4)


@given(st.integers(0, 10_000), st.integers(0, 2))
def test_least_squares_with_some_variables_limited(seed, limited):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.normal(size=(30, 10)), rng.normal(0, 3, 30)
    high = np.where(np.arange(10) < limited, 0.2, np.inf)

    def cost(point):
        residual = matrix @ point - wanted
        return residual @ residual / 2, residual @ matrix

    reached = descend(cost, rng.normal(size=10), 200, np.array([-high, high]))
    expected = lsq_linear(matrix, wanted, (-high, high), method="bvls").x
    np.testing.assert_allclose(reached, expected, atol=1e-4)
