"""What makes two runs repeats, and two schemes comparable."""

from dataclasses import replace

import numpy as np
import pytest

from dwiplan.pipeline import Hardware, Scheme
from dwiplan.pipeline.measurement.repeats import find_repeats
from dwiplan.pipeline.scans.acquisition import Acquisition, differences
from dwiplan.pipeline.scans.sidecar import Sidecar
from dwiplan.pipeline.validation.checks import confounds
from tests.shot_noise import as_run, scan_tract
from tests.support import UNIFORM

SHAPE = 10, 8, 4
WHOLE = np.ones(SHAPE, bool)


def acquired(name="sub-01_run-1_dwi.nii", sizes=(1, 1, 5), **sidecar):
    usual = {"EchoTime": 0.06, "PhaseEncodingDirection": "j", "ImageType": ["ORIGINAL"]}
    sidecar = Sidecar.of(usual | sidecar)
    return Acquisition.of(name, UNIFORM, sidecar, np.diag([*sizes, 1]))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (acquired("sub-01_run-2_dwi.nii", EchoTime=0.0601), None),
        (acquired("sub-01_rec-norm_dwi.nii"), "rec- label"),
        (acquired("sub-01_chunk-2_dwi.nii"), "chunk- label"),
        (acquired(PhaseEncodingDirection="j-"), "PhaseEncodingDirection"),
        (acquired(PhaseEncodingDirection="i"), "PhaseEncodingDirection"),
        (acquired(ImageType=["ORIGINAL", "MOSAIC"]), None),
        (acquired(ImageType=["ORIGINAL", "NORM"]), "ImageType"),
        (acquired(EchoTime=0.08), "echo time"),
        (acquired(sizes=(1.5, 1.5, 5)), "voxel size"),
    ],
)
def test_what_differs_is_named(other, words):
    found = list(differences(acquired(), other).values())
    assert (len(found) == 1 and words in found[0]) if words else not found


@pytest.mark.parametrize("second", ["repeat", "rescaled copy", "filtered"])
def test_the_noise_itself_decides_when_nothing_else_does(second):
    rng = np.random.default_rng(0)
    first = as_run(scan_tract(SHAPE, 10, 0, rng), sigma=50)
    other = {
        "repeat": as_run(scan_tract(SHAPE, 10, 0, rng), sigma=50),
        "rescaled copy": as_run(
            first.scan.data * np.linspace(0.98, 1.02, 8)[:, None, None], sigma=50
        ),
        "filtered": as_run(scan_tract(SHAPE, 20, 0, rng) / 2, sigma=25),
    }[second]
    groups, notes = find_repeats([first, other], WHOLE)
    (group,) = groups.values()
    assert (len(group.index), bool(notes)) == ((2, False) if second == "repeat" else (1, True))


@pytest.mark.parametrize(
    ("b_value", "echo", "credited"), [(1000, 0.05, False), (1500, 0.067, True), (1500, 0.05, False)]
)
def test_a_table_owns_only_the_echo_time_that_its_b_needs(b_value, echo, credited):
    def group(table, echo):
        run = as_run(scan_tract(SHAPE, 10, 0, np.random.default_rng(0), table), table)
        run = replace(run, scan=replace(run.scan, sidecar=Sidecar(echo_time=echo)))
        return next(iter(find_repeats([run], WHOLE)[0].values()))

    ours = group(Scheme(UNIFORM.bvals * b_value / 1000, UNIFORM.directions), echo)
    found, _ = confounds(ours, group(UNIFORM, 0.06), np.exp((echo - 0.06) / 0.07), Hardware())
    assert (not found) == credited
