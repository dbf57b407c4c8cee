"""The standard model's signal, and its match to a prior and to several shells."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import Cone, Scheme
from dwiplan.pipeline.core.geometry import Z_AXIS, frame_of
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.models.white_matter import WhiteMatter
from dwiplan.pipeline.simulation.matching import (
    fit_axon_share,
    matched_white_matter,
    shows_axon_share,
)
from dwiplan.pipeline.simulation.tissue import TensorTissue
from tests.dipy_reference import (
    WHITE_MATTER,
    fibres_in,
    noise_free_diffusivities,
    white_matter_signal,
)
from tests.support import UNIFORM

SHELLS = Scheme(np.tile([0, 300, 800, 1500, 3000], 6), UNIFORM.directions[UNIFORM.weighted])
CONES = (Cone([0, 0, 1], 15),)


def as_numbers(tissue):
    return np.array(astuple(tissue)) * [1, 1e3, 1e3, 1e3, 1, 1]


@given(st.floats(0.1, 0.9), st.floats(0.1, 1.5), st.floats(0.5, 80), st.floats(0, 0.3))
def test_the_signal_is_the_sum_over_axons(share, across, kappa, water):
    tissue = WhiteMatter(share, 2.3e-3, 1.7e-3, 1e-3 * across, kappa, water)
    fibres = fibres_in([1, 2, 3], 90, 20, np.random.default_rng(0))
    expected = white_matter_signal(as_numbers(tissue), SHELLS.bvals, fibres @ SHELLS.directions.T)
    assert (
        pytest.approx(expected, abs=5e-4) == tissue.signals(SHELLS, frame_of(fibres)).values[:, 0].T
    )


@given(st.integers(0, 10**6))
def test_turning_table_and_tissue_together_changes_nothing(seed):
    turn, frames = Rotation.random(rng=seed).as_matrix(), frame_of([[0, 0.6, 0.8], [1, 0, 0]])
    for tissue in (WhiteMatter(), TensorTissue(1.7e-3, 0.4e-3, 0.2e-3)):
        turned = tissue.signals(SHELLS.rotated(turn), frames @ turn.T).values
        assert turned == pytest.approx(tissue.signals(SHELLS, frames).values, abs=1e-5)


def test_the_usual_tissue_is_found_from_its_own_fit():
    axial, radial = noise_free_diffusivities(WHITE_MATTER, UNIFORM.rows())
    found = matched_white_matter(axial, radial, 0.55, UNIFORM, CONES)
    assert as_numbers(found) == pytest.approx(WHITE_MATTER, rel=0.01)


@given(
    st.floats(0.3e-3, 2.6e-3),
    st.floats(0.02, 0.93),
    st.floats(0.25, 0.8),
    st.sampled_from([500, 1000, 1500]),
)
def test_any_prior_is_matched(axial, roundness, share, b_value):
    table = replace(UNIFORM, bvals=UNIFORM.weighted * b_value)
    tissue = matched_white_matter(axial, roundness * axial, share, table, CONES)
    fitted = noise_free_diffusivities(as_numbers(tissue), table.rows())
    assert fitted == pytest.approx([axial, roundness * axial], rel=0.02, abs=3e-6)


@pytest.mark.parametrize("share", [0.35, 0.5, 0.7])
def test_several_shells_show_the_axon_share(share):
    rng, table = (
        np.random.default_rng(0),
        concatenate([UNIFORM, replace(UNIFORM, bvals=2 * UNIFORM.bvals)]),
    )
    fibres = fibres_in([0, 0, 1], 20, 400, rng)
    clean = white_matter_signal(
        [share, *WHITE_MATTER[1:]], table.bvals, fibres @ table.directions.T
    )
    real, imaginary = rng.normal(0, 60, (2, *clean.shape))
    found = fit_axon_share(np.hypot(1000 * clean + real, imaginary), table, fibres, 60)
    assert found == pytest.approx(share, abs=0.03)
    assert shows_axon_share(table, Z_AXIS) and not shows_axon_share(UNIFORM, Z_AXIS)
