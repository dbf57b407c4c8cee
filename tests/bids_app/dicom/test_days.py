"""Days at the scanner, with the real watcher and converter. Only the planning is left out."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from random import Random

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dwiplan.bids_app.dicom.handler import SeriesHandler
from dwiplan.bids_app.dicom.inbox import Inbox
from dwiplan.bids_app.dicom.register import Register
from dwiplan.bids_app.dicom.watching import _Watch
from dwiplan.bids_app.options import Options
from dwiplan.pipeline import Settings
from tests.dicom_files import dicom_series, edited, export
from tests.support import UNIFORM

VALUES = np.arange(1, 4 * 4 * 2 * 9 + 1).reshape(4, 4, 2, 9)


@cache
def files_of(person, number):
    """Each exam has an hour of its own, and numbers its series like the others."""
    identity = f"Phantom^{'ABC'[person]}", f"9000000{person}", "19000101"
    files = dicom_series(VALUES, np.eye(4), UNIFORM[:9], number, identity)
    time = f"{8 + person:02d}{number:02d}00"
    return [edited(file, lambda header: setattr(header, "SeriesTime", time)) for file in files]


class Day:
    def __init__(self, folder, wanted=None):
        self.folder, self.said, self.planned, self.offers = folder, io.StringIO(), {}, []
        self.in_scanner = None
        (folder / "share").mkdir()
        self.restart(wanted)

    def restart(self, wanted=None):
        day, out = self, self.folder / "out"

        class Handler(SeriesHandler):
            def _is_planned(self, subject):
                return subject in day.planned

            def _plan(self, subject, series, image, caution):
                print(f"the preliminary scan is {series.name}")
                person = int(series.heading.exam.identity[1][-1])
                day.planned[subject] = person, series.heading.number
                day.offers.append((person, day.in_scanner, series.images, caution))
                return True

        options = Options(
            bids_dir=out / "bids",
            output_dir=out / "plans",
            work_dir=out / "work",
            settings=Settings(),
            nprocs=1,
        )
        handler = Handler(options, Register(out / "register.json", out / "bids"), None, wanted)
        self.watch = _Watch(Inbox(self.folder / "share"), handler, quiet_time=0)

    def look(self, times=2):
        with redirect_stdout(self.said), redirect_stderr(self.said):
            for _ in range(times):
                self.watch.step()

    def scan(self, person, number, random, aborted=False):
        """Files come shuffled and in bursts, and one of them first in part."""
        files, self.in_scanner = random.sample(files_of(person, number), 18), person
        files, folder = (
            files[: random.randrange(2, 18)] if aborted else files,
            self.folder / f"share/{person}-{number}",
        )
        cut = random.randrange(1, len(files))
        export(folder, [*files[:cut], files[cut][:-9]])
        self.look(1)
        export(folder, files[cut:], cut)
        self.look()


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("dwiplan.bids_app.dicom.watching._PAUSE", 0)
    monkeypatch.setattr("dwiplan.bids_app.dicom.watching.release_memory", lambda: None)
    monkeypatch.setattr("dwiplan.bids_app.dicom.register._ROUNDS", 1)


EVENTS = st.lists(st.sampled_from(["whole", "whole", "aborted", "restart"]), min_size=1, max_size=4)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(exams=st.lists(EVENTS, min_size=2, max_size=3), seed=st.integers(0, 999))
def test_a_day_at_the_scanner(tmp_path_factory, exams, seed):
    day, random, first_whole, scanned = Day(tmp_path_factory.mktemp("day")), Random(seed), {}, []
    for person, events in enumerate(exams):
        for number, event in enumerate(events, start=3):
            if event == "restart":
                day.restart()
                day.look(5)
                continue
            day.scan(person, number, random, aborted=event == "aborted")
            scanned.append(rf"series {number} \(dti …, {8 + person:02d}:{number:02d}\)")
            if event == "whole":
                first_whole.setdefault(person, number)
    assert sorted(day.planned.values()) == sorted(first_whole.items())
    for person, in_scanner, images, caution in day.offers:
        assert images == 18 and (caution or person == in_scanner)
    assert all(re.search(name, day.said.getvalue()) for name in scanned)


def test_a_series_number_binds_one_exam(tmp_path):
    day, random = Day(tmp_path), Random(0)
    day.scan(0, 3, random)
    day.scan(0, 4, random)
    day.restart(wanted="4")
    day.look()
    day.scan(1, 3, random)
    day.scan(1, 4, random)
    assert list(day.planned.values()) == [(0, 4), (1, 3)]
