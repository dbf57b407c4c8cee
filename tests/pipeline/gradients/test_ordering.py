"""The order of volumes, and what the console is told."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import ScannerSettings, Scheme, read_table, write_table
from dwiplan.pipeline.gradients.matching import match_tables
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.scheme import condition_number, tensor_volumes
from dwiplan.pipeline.gradients.uniform import band, minimum_energy
from tests.support import ROOT, UNIFORM

SHELLS = np.loadtxt(ROOT / "tests/data/improve-fa-two-shells.b")
SHELLS = SHELLS[SHELLS[:, 3] > 0]


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_no_axis_works_hard_three_times_running_and_a_start_is_usable(seed, crowded):
    turn = Rotation.from_rotvec(np.random.default_rng(seed).normal(0, 0.3, 3)).as_matrix()
    directions, bvals = (band(30, 15, 20), 1000) if crowded else (SHELLS[:, :3], SHELLS[:, 3])
    table = arrange(directions, bvals, 5, turn)
    hard = np.abs(table.directions) * np.sqrt(table.bvals / table.b_max)[:, None] > 0.75
    assert not (hard[2:] & hard[1:-1] & hard[:-2]).any()
    acquired = table.directions[table.weighted]
    assert not table.weighted[0]
    assert condition_number(acquired[:10]) < 2 * condition_number(acquired)


@pytest.mark.parametrize("name", ["t.dvs", "t.dat", "t.txt"])
def test_two_shells_and_their_instructions(tmp_path, name):
    table = arrange(SHELLS[:, :3], SHELLS[:, 3], 7)
    advice = " ".join(write_table(table, tmp_path / name))
    assert read_table(tmp_path / name).bvals == pytest.approx(table.bvals, abs=0.05)
    assert table.id in (tmp_path / name).read_text()
    assert name == "t.txt" or all(f"{b:g}" in advice for b in table.shell_values())


def test_feet_first_states_its_assumption(tmp_path):
    advice = write_table(
        UNIFORM, tmp_path / "t.dvs", scanner=ScannerSettings(patient_position="FFS")
    )
    assert "feet-first" in advice[-1] and "feet-first" in (tmp_path / "t.dvs").read_text()


def test_missing_b0_volumes_are_named():
    match = match_tables(
        arrange(minimum_energy(24), 1000, 11), arrange(minimum_energy(24), 1000, 1)
    )
    assert not match.ok and "only 1 of its 11 b=0" in match.message


def test_repeats_are_no_further_directions():
    table = arrange(minimum_energy(12), 750, 1)[np.tile(np.arange(13), 4)]
    assert table.describe() == "12 directions x 4 at b = 750 + 4 b=0"


@pytest.mark.parametrize("limit", [700, 1000, 1500, 2000])
def test_a_ramp_of_b_is_cut_at_the_limit(limit):
    ramp = Scheme(np.linspace(100, 3000, 40).round(), minimum_energy(40))
    assert ramp.describe().startswith("40 directions at b = 100 to 3000")
    assert limit - 75 < ramp.bvals[tensor_volumes(ramp, limit)].max() <= limit
