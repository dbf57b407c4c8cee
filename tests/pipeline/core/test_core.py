"""Settings, text files and the kernels' cache."""

import shutil
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.bids_app.cli.app_parser import build_parser
from dwiplan.bids_app.cli.app_settings import settings_of
from dwiplan.pipeline import DesignSettings, DwiplanError, Hardware, RegionSettings, Settings
from dwiplan.pipeline.core.compiled import _source_stamp
from dwiplan.pipeline.core.declarations import declarations
from dwiplan.pipeline.core.defaults import given_names
from dwiplan.pipeline.core.files import read_tsv
from dwiplan.pipeline.core.parallel import one_blas_thread
from dwiplan.pipeline.core.settings import ANATOMIES, SETTINGS_CLASSES
from dwiplan.pipeline.validation.records import RegionRow
from tests.support import ROOT, parsed


@pytest.mark.parametrize("anatomy", ANATOMIES)
def test_python_has_the_command_lines_defaults(anatomy):
    ours = Settings(region=RegionSettings(anatomy=anatomy))
    theirs = settings_of(parsed(build_parser(), "in", "out", "participant", "--anatomy", anatomy))
    assert replace(ours, thresholds=ours.tract_thresholds) == theirs


def test_muscle_presets_yield_to_given_values():
    muscle = Settings(region=RegionSettings(anatomy="muscle"))
    assert (muscle.design.hardware.t2, muscle.validation.tracking_fa) == (32, 0.15)
    assert replace(muscle, design=DesignSettings(hardware=Hardware(t2=70))).design.hardware.t2 == 70


def test_an_edit_to_a_helper_renames_the_kernels(tmp_path):
    same, edited = (shutil.copytree(ROOT / "pipeline/fitting", tmp_path / name) for name in "ab")
    (edited / "fastmath.py").write_text((edited / "fastmath.py").read_text() + "#")
    assert _source_stamp(ROOT / "pipeline/fitting") == _source_stamp(same) != _source_stamp(edited)


class Label(msgspec.Struct):
    index: int
    name: str


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["\t", ",", ";"]),
)
def test_a_table_of_labels_however_it_was_saved(tmp_path_factory, encoding, line_end, separator):
    rows, path = [["Index", "name"], ["3", "soléaire"], ["4", "a b"]], tmp_path_factory.mktemp("t")
    (path / "t.tsv").write_bytes(line_end.join(map(separator.join, rows)).encode(encoding))
    assert read_tsv(path / "t.tsv", Label) == [Label(3, "soléaire"), Label(4, "a b")]


def test_the_thread_limit_finds_numpys_blas():
    """An old threadpoolctl finds none in today's wheels, and then limits nothing."""
    from threadpoolctl import threadpool_info

    np.eye(2) @ np.eye(2)
    with one_blas_thread():
        assert {
            each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
        } == {1}


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("--anatomy muscle --analysis kurtosis", "anatomy analysis"),
        ("--random-seed 0 --cone-margin 5 --t2 70", "seed cone_margin t2"),
        ("--te-cost on --keep-outliers", "te_cost reject_outliers"),
        ("--known-s0", "known_s0"),
    ],
)
def test_just_the_flags_that_were_typed_count_as_given(flags, names):
    arguments = parsed(build_parser(), "in", "out", "participant", *flags.split())
    assert given_names(settings_of(arguments)) == set(names.split())


@pytest.mark.parametrize("kind", SETTINGS_CLASSES)
def test_each_declared_range_and_choice_is_checked(kind):
    for name, each in declarations(kind).items():
        if each.within or (each.choices and name not in ("te_cost", "improve")):
            wrong = each.within.low - 1 if each.within else "nonsense"
            with pytest.raises(DwiplanError, match=each.flag):
                kind(**{name: wrong})


def test_column_names_may_be_written_as_words(tmp_path):
    names = "Scheme,Region,Level,Quantity,Voxels,Mean,SD,SD Thermal,Detectable Change"
    (tmp_path / "t.tsv").write_text(f"{names}\nopt,whole,all,fa,9,0.7,0.02,0.01,0.05\n")
    (row,) = read_tsv(tmp_path / "t.tsv", RegionRow)
    assert (row.sd_thermal, row.detectable_change) == (0.01, 0.05)
