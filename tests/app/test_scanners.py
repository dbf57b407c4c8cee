"""The same cord reads the same on every scanner. The limits lie above what a prototype reached."""

import json

import numpy as np
import pytest

from tests.scanners import (
    AS_THE_TOOLBOX,
    BIDS,
    GE,
    SOUND,
    WITH_ARTEFACTS,
    dice,
    dipy_means,
    over_the_toolbox,
    scatter,
    whole_means,
)
from tests.support import dwiplan, rows_of, run_app


@pytest.fixture(scope="module")
def output(data, tmp_path_factory):
    folder = run_app(BIDS, tmp_path_factory.mktemp("scanners") / "out", "--stage", "fit").folder
    assert dwiplan(BIDS, folder, "group") == 0
    return folder


@pytest.fixture(scope="module")
def quality(output):
    return {row["participant_id"][4:]: row for row in rows_of(output / "group_quality.tsv")}


def warnings_of(output, name):
    record = json.loads((output / f"sub-{name}/dwi/sub-{name}_quality.json").read_text())
    return " ".join(record["Warnings"])


def test_the_sound_scans_are_included_and_outlined(output, quality):
    assert [quality[name]["include"] for name in SOUND] == ["yes"] * 6
    assert min(dice(output, name) for name in SOUND) > 0.85


def test_their_values_agree(output):
    ours, dipys = (
        np.array([means(output, n) for n in SOUND]) for means in (whole_means, dipy_means)
    )
    fa, md, axial, _ = scatter(ours)
    assert fa <= scatter(dipys)[0] and md < 0.08 and axial < 0.04
    is_ge = np.array(SOUND) == GE
    assert ours[is_ge][0] == pytest.approx(ours[~is_ge].mean(axis=0), rel=0.08)


def test_only_the_ge_scanners_have_a_raised_floor(quality):
    raised = {name for name, row in quality.items() if float(row["noise_floor"]) != 1.25}
    assert raised == {GE, "tokyo750w"}


def test_no_sound_scan_is_accused(quality):
    """The first b=0 volume of oxfordFmrib is 15 % darker than the others, at the same gain."""
    assert {quality[name]["warnings"] for name in SOUND if name != GE} == {"n/a"}


def test_garbage_is_left_out_and_not_restored(output):
    said = warnings_of(output, GE)
    assert "slice 6 of volume 14 and slice 14 of volume 28" in said and "restored" not in said
    assert "faulty in slices 13 and 14" in said


def test_fat_across_the_cord_is_named(output, quality):
    partly, mostly = WITH_ARTEFACTS
    assert "fat or a ghost" in quality[mostly]["reason"] and quality[mostly]["include"] == "no"
    assert "10 (from 0), which the values leave out" in warnings_of(output, partly)
    usual = np.mean([whole_means(output, name)[2] for name in SOUND])
    assert whole_means(output, partly)[2] == pytest.approx(usual, rel=0.05)


def test_the_toolboxs_own_choices_give_its_table(data, tmp_path):
    """At C2 and C5, its corrected scan has negative values, where DIPY's diffusivities are 0."""
    ratios = over_the_toolbox(tmp_path / "out", *AS_THE_TOOLBOX)
    off = {(region, level) for (region, level, _), ratio in ratios.items() if abs(ratio - 1) > 0.01}
    assert len(ratios) > 300 and np.isfinite(list(ratios.values())).all()
    assert len(off) <= 5 and {level for _, level in off} <= {"C2", "C5"}
