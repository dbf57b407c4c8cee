"""The aligned fit: against a separate one, and on tracts of known truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from dwiplan.pipeline import CorrectionSettings, DesignSettings, Scheme, Settings, map_scan
from dwiplan.pipeline.anatomy.labels import Regions
from dwiplan.pipeline.core.settings import ValidationSettings
from dwiplan.pipeline.fitting.aligned_analysis import AlignedAnalysis
from dwiplan.pipeline.fitting.shared_axis import shared_axes
from dwiplan.pipeline.measurement.maps import analysis_maps
from dwiplan.pipeline.measurement.repeats import find_repeats
from dwiplan.pipeline.validation.regions import measure_regions
from tests.cohort_reference import aligned_values
from tests.dipy_reference import tensor_values
from tests.kits import preset_kit, still, tract_scan
from tests.reference import anisotropy
from tests.support import (
    CORDS,
    ROOT,
    UNIFORM,
    angle,
    as_scan,
    codes,
    real_cord,
    real_stem,
    rough_mask_file,
)

TABLE = Scheme.from_rows(np.loadtxt(ROOT / "tests/data/cohort-aligned.b"))
Z = [0, 0, 1.0]


def gaussian(table, axes, snr):
    return snr * np.exp(-table.bvals * (0.4e-3 + 1.5e-3 * (axes @ table.directions.T) ** 2))


def noisy_voxels(count=200):
    rng = np.random.default_rng(0)
    axes = Rotation.from_rotvec(rng.normal(0, 0.2, (count, 3))).apply(Z)
    real, imaginary = rng.normal(size=(2, count, len(TABLE)))
    return np.hypot(gaussian(TABLE, axes, 8) + real, imaginary), axes


def test_it_equals_a_separate_fit():
    signals, axes = noisy_voxels()
    ours = AlignedAnalysis().fit(signals.T, TABLE, axes.T)
    for name, theirs in aligned_values(TABLE.rows(), signals, axes).items():
        assert ours[name] == pytest.approx(theirs, rel=1e-3, abs=1e-8)


def test_its_derivatives():
    (signals, axes), rng, analysis = (
        noisy_voxels(20),
        np.random.default_rng(1),
        AlignedAnalysis(bend=0.2),
    )
    fitted = analysis.linearise(signals.T, TABLE, axes.T)
    by = {name: rng.normal(size=20) / values.mean() for name, values in fitted.values.items()}
    logs = rng.normal(size=signals.T.shape)

    def cost(step):
        values = analysis.fit(signals.T * np.exp(step * logs), TABLE, axes.T)
        return sum(by[name] @ values[name] for name in by)

    slope = (fitted.pull_back(by) * logs).sum()
    assert (cost(1e-6) - cost(-1e-6)) / 2e-6 == pytest.approx(slope, rel=1e-4)


@settings(max_examples=15)
@given(st.floats(0, 25), st.floats(0, 360))
def test_the_noise_floor_does_not_pull_the_axis(tilt, azimuth):
    axis = Rotation.from_euler("xz", [tilt, azimuth], degrees=True).apply([Z])
    assert angle(shared_axes(gaussian(TABLE, axis, 5) ** 2 + 2, TABLE), axis) < 0.1


def means(image, affine, table, mask, scored, order=(0, 1, 2)):
    """Of the aligned maps. ``order`` stores the same voxels along other axes."""
    scan = as_scan(image.transpose(*order, 3), affine[:, [*order, 3]], table)
    mask, scored = (scan.storage.to_working(each.transpose(order)) for each in (mask, scored))
    maps = analysis_maps([still(scan, mask)], mask, mask, AlignedAnalysis())
    return np.array([values[scored].mean() for values in maps.values()])


@pytest.mark.slow
@pytest.mark.parametrize("posture", [{"tilt": 20}, {"tilt": -20}, {"bend": 30}])
def test_posture_does_not_pass_for_disease(posture):
    kit, found = preset_kit("aligned"), []
    for own in ({}, posture):
        image, affine, mask, _ = tract_scan(kit.scheme, kit.prior.axis, radius=8, slices=60, **own)
        found.append(means(image, affine, kit.scheme, mask, mask))
    assert found[1] == pytest.approx(found[0], rel=0.01)


def test_sagittal_slices_fluid_in_the_mask_and_a_thin_nerve():
    image, affine, mask, canal = tract_scan(TABLE, Z, tilt=8, bend=15)
    usual = means(image, affine, TABLE, mask, mask)
    assert means(image, affine, TABLE, mask, mask, (2, 1, 0)) == pytest.approx(usual, rel=0.005)
    assert means(image, affine, TABLE, canal, mask) == pytest.approx(usual, rel=0.005)
    nerve = tract_scan(TABLE, Z, radius=1)[2]
    alone, within = (means(image, affine, TABLE, own, nerve) for own in (nerve, mask))
    assert nerve[..., 0].sum() == 4 and alone == pytest.approx(within, rel=0.02)


def test_a_region_whose_fibres_leave_the_axis_gets_no_values():
    image, affine, mask, _ = tract_scan(UNIFORM, Z, radius=8)
    root = mask & (np.indices(mask.shape)[0] < 7)
    image[root] = tract_scan(UNIFORM, [1.0, 0, 0.3], radius=8)[0][root]
    scan = as_scan(image, affine, UNIFORM)
    weights = {"whole": mask, "root": root, "tract": mask & ~root}
    regions = Regions(
        mask, {k: 1.0 * v[mask] for k, v in weights.items()}, {"all": mask.any((0, 1))}
    )
    repeats = find_repeats([still(scan, mask)], mask)[0]
    rows, notes = measure_regions(repeats, regions, ValidationSettings(analysis="aligned"), 1)
    assert {row.region for row in rows} == {"whole", "tract"}
    assert codes(notes.warnings) == ["no-shared-axis"] and "root" in notes.warnings[0]
    image[mask & (np.indices(mask.shape)[0] < 12)] = 0
    image += (image == 0) * tract_scan(UNIFORM, [1.0, 0, 0], radius=8)[0]
    assert not analysis_maps(
        [still(as_scan(image, affine, UNIFORM), mask)], mask, mask, AlignedAnalysis()
    )


@pytest.mark.slow
@pytest.mark.parametrize("subject", CORDS)
def test_means_of_real_cords_are_dipys(data, subject):
    as_acquired = CorrectionSettings(eddy_correction="none", reject_outliers=False)
    own = Settings(
        design=DesignSettings(analysis="aligned", fit_with="dipy"), correction=as_acquired
    )
    maps = map_scan(real_stem(subject).with_suffix(".nii.gz"), own, mask=rough_mask_file(subject))
    scan, mask = real_cord(subject)
    theirs = tensor_values(scan.scheme.rows(), scan.data[mask] / 1000)[0]
    # Noise parts DIPY's two radial eigenvalues, which adds to its FA. The benchmarks give that one.
    theirs["fa"] = anisotropy(theirs["axial"], theirs["radial"])
    for name, values in theirs.items():
        ours = scan.storage.to_working(maps[name])[mask]
        assert ours.mean() == pytest.approx(values.mean(), rel=0.03), name
