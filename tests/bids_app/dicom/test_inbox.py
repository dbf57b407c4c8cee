"""Series from files that come slowly, out of order, cut short and twice."""

import os
import time

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dwiplan.bids_app.dicom.counts import read_counts
from dwiplan.bids_app.dicom.headers import read_instance
from dwiplan.bids_app.dicom.inbox import Inbox
from dwiplan.bids_app.dicom.masking import without_identity
from tests.dicom_files import FIRST, SECOND, dicom_series, edited, export, localiser
from tests.support import UNIFORM

TINY = np.ones((4, 4, 3, 8)), np.eye(4), UNIFORM[:8]
COUNTED, UNCOUNTED = (dicom_series(*TINY, 5, counted=counted) for counted in (True, False))


def looked(folder, **options):
    inbox = Inbox(folder, **options)
    inbox.look()
    return inbox


def lacking(folder, quiet):
    (series,) = looked(folder).series.values()
    return series.lacking(quiet)


@settings(max_examples=5)
@given(order=st.permutations(range(24)))
def test_a_counted_series_is_complete_with_its_last_file_alone(tmp_path_factory, order):
    folder = tmp_path_factory.mktemp("export")
    inbox = Inbox(folder)
    for arrived, index in enumerate(order, start=1):
        export(folder / "a", [COUNTED[index]], index)
        export(folder / "copy", [COUNTED[order[0]]], index)
        inbox.look()
        (series,) = inbox.series.values()
        assert (series.lacking(quiet=True) is None) == (arrived == 24)
    assert series.lacking(quiet=False) is None and len(series.whole_files()) == 24


@pytest.mark.parametrize("missing", [[0, 1], [23], [4]])
def test_without_counts_gaps_still_show(tmp_path, missing):
    export(tmp_path, [file for index, file in enumerate(UNCOUNTED) if index not in missing])
    assert "gaps" in lacking(tmp_path, quiet=True)


def test_without_counts_only_quiet_ends_a_series(tmp_path):
    export(tmp_path, UNCOUNTED)
    assert "more may follow" in lacking(tmp_path, quiet=False)
    assert lacking(tmp_path, quiet=True) is None


def test_a_count_of_one_volume_is_not_the_series(tmp_path):
    files = [edited(file, lambda h: setattr(h, "ImagesInAcquisition", 3)) for file in COUNTED]
    export(tmp_path, files[:3])
    assert lacking(tmp_path, quiet=False)


@given(st.integers(0, len(COUNTED[0]) - 1))
def test_a_file_cut_anywhere_is_never_whole(tmp_path_factory, length):
    (path,) = export(tmp_path_factory.mktemp("cut"), [COUNTED[0][:length]])
    instance = read_instance(path, length)
    assert instance is None or not instance.whole


def test_a_cut_file_holds_its_series_back_until_it_is_whole(tmp_path):
    paths = export(tmp_path, [*UNCOUNTED[:-1], UNCOUNTED[-1][:-5]])
    inbox = looked(tmp_path)
    assert "cut short" in next(iter(inbox.series.values())).lacking(quiet=True)
    paths[-1].write_bytes(UNCOUNTED[-1])
    inbox.look()
    assert next(iter(inbox.series.values())).lacking(quiet=True) is None


def test_vendors_counts(tmp_path):
    protocol = (
        b"### ASCCONV BEGIN ###\nsDiffusion.lDiffWeightings\t = \t2\n"
        b"sDiffusion.lDiffDirections = 30\nsDiffusion.alBValue[1] = 800\n"
        b"sDiffusion.alAverages[0] = 5\nsSliceArray.lSize = 15\n### ASCCONV END ###\n"
    )

    def philips(header):
        header.add_new(0x20011018, "SL", 32)
        header.add_new(0x20051599, "UL", 17)

    files = [
        edited(COUNTED[0], lambda h: h.add_new(0x00291020, "OB", protocol + b" ")),
        edited(COUNTED[0], philips),
    ]
    assert [read_counts(path).images for path in export(tmp_path, files)] == [35 * 15, 17 * 32]


def test_only_acquired_diffusion_counts_and_people_stay_apart(tmp_path):
    derived = dicom_series(*TINY, 6, kind=("DERIVED", "PRIMARY", "DIFFUSION", "ADC"))
    other = dicom_series(*TINY, 5, SECOND)
    export(tmp_path, [*COUNTED, *derived, *localiser(1), *other, b"", b"a note" * 99])
    found = [series for series in looked(tmp_path).series.values() if series.diffusion]
    assert sorted(series.heading.exam.identity for series in found) == [SECOND, FIRST]
    assert {series.name for series in found} == {"series 5 (dti …, 08:05)"}


def test_old_files_are_not_opened_but_old_dates_on_new_files_are_no_reason(tmp_path):
    def backdate(paths):
        for path in paths:
            os.utime(path, (1e9, 1e9))

    backdate(export(tmp_path / "old", dicom_series(*TINY, 2, SECOND)))
    (tmp_path / "loop").symlink_to(tmp_path)
    inbox = looked(tmp_path, oldest=time.time() - 3600, began=time.time())
    assert (inbox.ignored, inbox.series) == (24, {})
    backdate(export(tmp_path / "new", COUNTED))
    inbox.look()
    assert [(series.images, series.live) for series in inbox.series.values()] == [(24, True)]


def tagged(files, **tags):
    """With private tags (such as x20011018) or standard ones, each a value or (type, value)."""

    def change(header):
        for name, value in tags.items():
            header.add_new(int(name[1:], 16), *value) if name[0] == "x" else setattr(
                header, name, value
            )

    return [edited(file, change) for file in files]


def test_gaps_in_the_file_numbers_are_a_hint_at_most(tmp_path):
    export(
        tmp_path, [tagged([f], InstanceNumber=k + k // 8)[0] for k, f in enumerate(UNCOUNTED, 1)]
    )
    (series,) = looked(tmp_path).series.values()
    assert series.lacking(quiet=True) is None
    assert (
        "assumed to be complete at 8 volumes" in series.assumption()
        and "gaps" in series.assumption()
    )


@pytest.mark.parametrize(
    ("tags", "kept", "words"),
    [
        ({"x20011018": ("SL", 3)}, lambda k: k % 3 < 2, "2 of its 3 slices"),
        ({"x20011018": ("SL", 3), "x20051415": ("SL", 8)}, lambda k: k < 15, "5 of its 7 or more"),
        ({"Manufacturer": "GE", "x0021104F": ("SS", 3)}, lambda k: k % 3, "2 of its 3 slices"),
        ({"Manufacturer": "GE", "x001910E0": ("DS", 7)}, lambda k: k < 21, "7 of its 8 or more"),
        ({"NumberOfTemporalPositions": 8}, lambda k: k < 21, "7 of its 8 or more"),
    ],
)
def test_each_makers_counts_show_a_missing_slice_or_volume(tmp_path, tags, kept, words):
    files = tagged(UNCOUNTED, **tags)
    export(tmp_path / "cut", [file for k, file in enumerate(files) if kept(k)])
    export(tmp_path / "whole", files)
    assert words in lacking(tmp_path / "cut", quiet=True)
    assert lacking(tmp_path / "whole", quiet=True) is None


def test_without_a_count_the_wait_outlasts_a_volume(tmp_path):
    export(tmp_path, tagged(UNCOUNTED, RepetitionTime=10_000, NumberOfAverages=2))
    (series,) = looked(tmp_path).series.values()
    assert 20 < series.longest_pause < 40


def test_classic_and_enhanced_copies_are_one_series(tmp_path):
    def enhance(header):
        header.SOPClassUID, header.SOPInstanceUID = pydicom.uid.EnhancedMRImageStorage, "1.2.3"
        header.NumberOfFrames, header.PixelData = 24, header.PixelData * 24
        header.PerFrameFunctionalGroupsSequence = frames = [pydicom.Dataset() for _ in range(24)]
        for k, frame in enumerate(frames):
            frame.PlanePositionSequence = [pydicom.Dataset()]
            frame.PlanePositionSequence[0].ImagePositionPatient = [0, 0, k % 3]

    for count in (10, 24):
        export(tmp_path, [edited(UNCOUNTED[0], enhance), *UNCOUNTED[:count]])
        (series,) = looked(tmp_path).series.values()
        assert (series.images, series.lacking(quiet=False)) == (24, None)


def test_a_settled_series_that_grows_is_whole_again(tmp_path):
    export(tmp_path, UNCOUNTED[:21])
    inbox = looked(tmp_path)
    (series,) = inbox.series.values()
    inbox.settle(series)
    assert (len(series.files), series.images) == (1, 21)
    export(tmp_path, UNCOUNTED[21:], 21)
    inbox.look()
    assert len(series.whole_files()) == series.images == 24


@pytest.mark.parametrize(
    ("name", "title", "shown"),
    [
        ("Li^Xu", "DTI_prelim Li", "DTI_prelim …"),
        ("Müller^Zoë", "dti Mueller_ZOE muller", "dti …_… …"),
        ("Strauss^Soeren", "dti Strauß Søren 1.2.1990", "dti … … …"),
    ],
)
def test_a_name_is_masked_in_any_spelling(name, title, shown):
    assert without_identity(title, (name, "", "")) == shown
