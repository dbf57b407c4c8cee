"""The scatter within group and site, and the sample sizes that follow from it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.pipeline.group.power import power_row
from dwiplan.pipeline.group.sample_size import published_counts, subjects_needed
from dwiplan.pipeline.group.scatter import Observation
from dwiplan.pipeline.group.study import ValueKey

KEY = ValueKey("kit", "aligned", "whole", "all", "all", "fa")


@given(st.floats(0.05, 2.5), st.sampled_from([1, 2]))
def test_subject_counts_agree_with_statsmodels(effect, groups):
    from statsmodels.stats.power import TTestIndPower, TTestPower

    test, count = (TTestPower, TTestIndPower)[groups - 1](), subjects_needed(effect, groups)
    assert test.power(effect, count - 1, 0.05) < 0.8 <= test.power(effect, count, 0.05)


@pytest.mark.parametrize("effect", [np.nan, 0, 1e-9])
def test_no_count_finds_a_change_of_unknown_or_no_size(effect):
    assert subjects_needed(effect, 1) is None


def test_a_better_table_saves_little_where_people_differ():
    means = 0.7 + np.hypot(0.04, 0.01) * np.random.default_rng(0).normal(size=4000)
    people = [Observation(f"{k}", m, sd=0.01, sd_thermal=0.01) for k, m in enumerate(means)]
    row = power_row("", KEY, people, 0.01, 0, 0.5)
    assert row.sd_between == pytest.approx(0.04, rel=0.03)
    # 7.85 is (1.96 + 0.84)², by the normal approximation.
    assert row.two_group == pytest.approx(2 * 7.85 * (0.04**2 + 0.01**2) / 0.007**2, rel=0.06)
    assert row.two_group_better_table > 0.95 * row.two_group
    assert row.paired_better_table < 0.6 * row.paired


@given(st.lists(st.floats(-0.2, 0.2), min_size=4, max_size=4))
def test_differences_between_groups_and_sites_are_no_scatter(offsets):
    means = 0.7 + 0.03 * np.random.default_rng(0).normal(size=40)

    def scatter(shifts):
        people = [
            Observation(f"{k}", mean + shifts[k % 4], group=f"{k % 2}", site=f"{k % 4 // 2}")
            for k, mean in enumerate(means)
        ]
        return power_row("", KEY, people, 0.05).sd_within_site

    assert scatter(offsets) == pytest.approx(scatter([0] * 4))


def test_visits_part_the_scatter_of_a_rescan_from_that_of_people():
    rng = np.random.default_rng(0)
    visits = [
        Observation(f"{k}", own + rng.normal(0, 0.02), sd=0.005)
        for k, own in enumerate(rng.normal(0.7, 0.03, 2000))
        for _ in range(2)
    ]
    row = power_row("", KEY, visits, 0.05)
    assert (row.sd_between, row.sd_rescan) == pytest.approx((0.03, 0.02), rel=0.05)


def test_a_visit_with_another_setup_is_no_rescan():
    visits = [
        Observation(f"{k}", 0.7 + 0.01 * k + shift, sd=0.005, setup=setup)
        for k in range(10)
        for setup, shift in (("", 0), ("denoised", 0.1))
    ]
    row = power_row("", KEY, visits, 0.05)
    assert (row.paired, row.sd_rescan, row.subjects) == (None, 0.005, 10)


def test_too_few_people_give_no_count_of_their_own():
    people = [Observation(f"{k}", 0.7, sd=0.003) for k in range(2)]
    row = power_row("", KEY, people, 0.05)
    assert (row.paired, row.two_group, row.sd_between) == (None, None, None)
    assert power_row("", KEY, people, 0.05, repositioning=0.039).paired == 12


def test_published_spreads_give_the_published_counts():
    assert published_counts(0.05) == (12, 18)
