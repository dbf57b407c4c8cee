"""Plans, priors and tables as values and as files."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import (
    DesignSettings,
    DwiplanError,
    Hardware,
    Prior,
    RegionSettings,
    Settings,
    design_table,
    read_plan,
    read_prior,
    read_table,
    turn_table,
    write_plan,
    write_prior,
    write_table,
)
from dwiplan.pipeline.core.records import UsedSettings, checked
from tests.support import UNIFORM, write_phantom_run

PRIOR = Prior.of([0.1, 0.2, 1], 15, 1.7e-3, 0.3e-3, 0.1)


@pytest.fixture(scope="module")
def plan():
    return design_table(PRIOR, DesignSettings(target="fa"))


def test_a_plan_is_frozen_and_survives_its_file(plan, tmp_path):
    assert read_plan(write_plan(plan, tmp_path / "plan.json")) == plan
    assert read_prior(write_prior(plan.prior, tmp_path / "prior.json")) == PRIOR
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.scheme = UNIFORM
    with pytest.raises(ValueError, match="read-only"):
        plan.scheme.bvals[0] = 1


@given(seed=st.integers(0, 10**6))
def test_the_id_survives_a_file_and_tells_tables_apart(tmp_path_factory, seed):
    table, path = (
        UNIFORM.rotated(Rotation.random(rng=seed).as_matrix()),
        tmp_path_factory.mktemp("t"),
    )
    stored = type(table).from_rows(table.stored_rows())
    write_table(stored, path / "t.b")
    assert read_table(path / "t.b").id == stored.id != UNIFORM.id


def test_a_turned_table_keeps_its_shape_and_its_gain(plan):
    turned = turn_table(plan, Prior.of([1, 0, 0.2], 15, 1.7e-3, 0.3e-3, 0.1))
    before, after = (np.sort(np.abs(p.scheme.directions @ p.prior.axis)) for p in (plan, turned))
    assert after == pytest.approx(before, abs=1e-5)
    before, after = (p.figures.improvement["fa"].scan_time_ratio for p in (plan, turned))
    assert after == pytest.approx(before, abs=0.05)


def test_a_scans_own_table_is_never_written_over(plan, tmp_path):
    bvec = write_phantom_run(tmp_path, "sub-01").with_suffix(".bvec")
    with pytest.raises(DwiplanError, match="replace an input"):
        write_table(plan, bvec)
    assert read_table(bvec).rows() == pytest.approx(UNIFORM.rows(), abs=1e-5)


@pytest.mark.parametrize("counts", [{}, {"directions": 30}, {"directions": None, "b0_volumes": 4}])
def test_settings_act_alike_before_and_after_a_file(counts):
    settings = DesignSettings(improve=(), **counts)
    again = checked(UsedSettings(design=settings)).design
    assert again == settings and again.counts_given == settings.counts_given == bool(counts)
    assert (settings == DesignSettings(improve=())) == (not counts)
    assert again.directions == 30


def test_a_default_follows_the_anatomy_and_a_given_value_stays():
    muscle = RegionSettings(anatomy="muscle")
    stored = checked(UsedSettings(design=Settings().design)).design
    given = DesignSettings(hardware=Hardware(t2=70))
    t2 = [Settings(region=muscle, design=design).design.hardware.t2 for design in (stored, given)]
    assert t2 == [32, 70]


def test_a_value_that_replaces_a_default_is_given_even_if_it_is_the_same():
    settings = DesignSettings(improve=())
    assert not dataclasses.replace(settings, seed=3).counts_given
    assert not pickle.loads(pickle.dumps(settings)).counts_given
    assert dataclasses.replace(settings, directions=30).counts_given
    assert DesignSettings(improve=(), directions=settings.directions).counts_given
    given = Settings(design=DesignSettings(hardware=dataclasses.replace(Hardware(), t2=70.0)))
    assert (
        dataclasses.replace(given, region=RegionSettings(anatomy="muscle")).design.hardware.t2 == 70
    )
