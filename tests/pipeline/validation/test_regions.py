"""The precision of a region's mean, and the subjects that it asks for."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from dwiplan.pipeline.anatomy.atlas import atlas_entries
from dwiplan.pipeline.anatomy.labels import read_regions
from dwiplan.pipeline.core.errors import BadData
from dwiplan.pipeline.fitting.kurtosis_analysis import KurtosisAnalysis
from dwiplan.pipeline.fitting.tensor_analysis import TensorAnalysis
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.measurement.repeats import RepeatSet, find_repeats
from dwiplan.pipeline.validation.regions import region_precision
from tests.dipy_reference import WHITE_MATTER, white_matter_signal
from tests.pipeline.design.test_kurtosis import PRESENT
from tests.shot_noise import as_run, calibration, dipy_maps, dipy_means, scan_tract
from tests.support import UNIFORM, save_image, write_atlas

SHAPE = 8, 6, 6


def rows_of(passes, source=None, span=None):
    runs, whole = [as_run(values) for values in passes], np.ones(passes[0].shape[:3], bool)
    (group,) = find_repeats(runs, whole)[0].values()
    rows = region_precision(
        "", group, read_regions(runs[0].scan, whole, source, span=span), TensorAnalysis()
    )
    return {(row.region, row.level, row.quantity): row for row in rows}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("voxels", "snr", "shot", "repeats"),
    [(30, 6, 0.1, 1), (60, 20, 0.05, 4), (300, 10, 0, 1), (300, 10, 0.1, 2)],
)
def test_the_stated_deviation_is_the_true_one(voxels, snr, shot, repeats):
    ratios, exceeded = calibration(voxels, snr, shot, repeats, scans=1000)
    assert ratios == pytest.approx(np.ones(4), abs=0.1)
    assert 0.03 <= exceeded.mean() <= 0.08


@pytest.mark.parametrize(("shot", "low", "high"), [(0, 0.85, 1), (0.1, 0, 0.5)])
def test_the_thermal_part(shot, low, high):
    row = rows_of([scan_tract(SHAPE, 15, shot, np.random.default_rng(0))])["whole", "all", "md"]
    assert low < row.sd_thermal / row.sd <= high
    assert row.detectable_change == pytest.approx(1.96 * 2**0.5 * row.sd)


def test_an_atlas_gives_weighted_means_by_level(tmp_path):
    """The toolbox's method wa is numpy's average, with a combined label's weights summed."""
    rng = np.random.default_rng(0)
    values, weights = scan_tract(SHAPE, 10, 0, rng), rng.uniform(0, 0.5, (2, *SHAPE))
    levels = np.broadcast_to([5, 4, 4, 3, 2, 0], SHAPE)
    rows = rows_of([values], write_atlas(tmp_path, weights, levels, np.eye(4)), (2, 4))
    fa = dipy_maps(values)[0]
    for region, level, chosen in (
        ("tract 0", "all", weights[0]),
        ("tract 1", "C4", weights[1] * (levels == 4)),
        ("white matter", "C2-C4", weights.sum(axis=0) * np.isin(levels, [2, 3, 4])),
    ):
        row = rows[region, level, "fa"]
        assert row.mean == pytest.approx(np.average(fa, weights=chosen), rel=1e-4)
        assert row.voxels == pytest.approx(chosen.sum(), abs=0.06)


def test_a_segmentation_is_named_by_its_table(tmp_path):
    labels = np.broadcast_to([1, 1, 2, 2, 2, 0], SHAPE)
    (tmp_path / "a_dseg.tsv").write_text("index\tname\n2\tsoleus\n")
    values = scan_tract(SHAPE, 10, 0, np.random.default_rng(0))
    rows = rows_of([values], save_image(tmp_path / "a_dseg.nii", labels, np.eye(4)))
    assert {key[0] for key in rows} == {"whole", "label-1", "soleus"}
    expected = dipy_maps(values)[1][labels == 2].mean()
    assert rows["soleus", "all", "md"].mean == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("separator", [";", "\t", '","'])
def test_an_atlas_list_that_went_through_a_spreadsheet(tmp_path, separator):
    folder = write_atlas(tmp_path, np.ones((2, *SHAPE)), np.ones(SHAPE), np.eye(4))
    path, quote = folder / "atlas/info_label.txt", '"' * (len(separator) > 1)
    lines = path.read_text().replace("tract 1", "trâct\xa01").replace(", ", separator).splitlines()
    path.write_text("\r\n".join(quote + line + quote for line in lines), encoding="cp1252")
    scan = as_run(np.ones((*SHAPE, 35))).scan
    regions = read_regions(scan, np.ones(SHAPE, bool), folder)
    assert list(regions.weights) == ["whole", "tract 0", "trâct 1", "white matter"]
    assert "not UTF-8" in regions.notes[0]


@pytest.mark.thorough
@pytest.mark.parametrize(("snr", "shot", "repeats"), [(20, 0, 1), (40, 0.02, 1), (30, 0.02, 3)])
def test_the_stated_deviation_of_a_kurtosis_is_the_true_one(snr, shot, repeats):
    """The truth is from our copy of the fit, which test_kurtosis ties to DIPY."""
    rng, analysis, shape = np.random.default_rng(0), KurtosisAnalysis(), (6, 6, 4)
    cosines = PRESENT.directions[None] @ [0, 0.1, 0.995]
    clean = snr * white_matter_signal(WHITE_MATTER, PRESENT.bvals, cosines)[0]

    def scan():
        real, imaginary = rng.normal(size=(2, *shape, 65))
        return np.hypot(clean * (1 + rng.normal(0, shot, (shape[2], 65))) + real, imaginary)

    def stated():
        runs, whole = [as_run(50 * scan(), PRESENT) for _ in range(repeats)], np.ones(shape, bool)
        (found,) = find_repeats(runs, whole)[0].values()
        regions = read_regions(runs[0].scan, whole, None)
        return [r.sd for r in region_precision("", found.for_analysis(analysis), regions, analysis)]

    fits = (analysis.fit(scan().reshape(-1, 65).T, PRESENT, np.zeros((3, 144))) for _ in range(400))
    truth = np.std([[fit[q.name].mean() for q in analysis.measures] for fit in fits], axis=0)
    assert np.mean([stated() for _ in range(5)], axis=0) / truth == pytest.approx(1, abs=0.25)


def test_repeats_of_a_denoised_scan_give_the_true_deviation():
    """The denoiser keeps each voxel's fitted tensor, so no volume's noise is its own."""
    rng, shape = np.random.default_rng(0), (5, 5, 12)

    def denoised():
        values = scan_tract(shape, 12, 0, rng)
        return TensorAnalysis().fit_signal(values, UNIFORM)(UNIFORM)

    def stated():
        runs, whole = [as_run(denoised()) for _ in range(2)], np.ones(shape, bool)
        runs = [replace(r, noise=msgspec.structs.replace(r.noise, denoised="it is")) for r in runs]
        index, both = np.arange(70).reshape(2, 35), concatenate([UNIFORM] * 2)
        found, regions = (
            RepeatSet(runs, index, both, np.ones(2)),
            read_regions(runs[0].scan, whole, None),
        )
        return [row.sd**2 for row in region_precision("", found, regions, TensorAnalysis())]

    truth = np.std([dipy_means(denoised()) for _ in range(100)], axis=0)
    assert np.sqrt(np.mean([stated() for _ in range(8)], axis=0)) / truth == pytest.approx(
        1, abs=0.25
    )


def test_a_slices_level_is_read_at_its_centre(tmp_path):
    levels = np.full(SHAPE, 3)
    levels[3:5, 2:4] = 4
    values, weights = scan_tract(SHAPE, 10, 0, np.random.default_rng(0)), np.ones((1, *SHAPE))
    rows = rows_of([values], write_atlas(tmp_path, weights, levels, np.eye(4)))
    assert {level for _, level, _ in rows} == {"all", "C4"}


def test_a_stray_line_in_a_label_list_is_named(tmp_path):
    folder = write_atlas(tmp_path, np.ones((1, *SHAPE)), np.ones(SHAPE), np.eye(4))
    listing = folder / "atlas/info_label.txt"
    listing.write_text(f"My labels\n{listing.read_text()}")
    with pytest.raises(BadData, match="line 1 is not"):
        atlas_entries(folder / "atlas")


def test_the_mean_of_repeats_is_that_of_one_fit_of_all_their_volumes():
    rng = np.random.default_rng(0)
    passes = [scan_tract(SHAPE, 6, 0, rng) for _ in range(3)]
    together = dipy_means(np.concatenate(passes, axis=3), concatenate([UNIFORM] * 3))
    assert rows_of(passes)["whole", "all", "fa"].mean == pytest.approx(together[0], rel=1e-3)


@pytest.mark.parametrize(("voxels", "snr", "shot"), [(30, 6, 0), (300, 6, 0.05), (60, 20, 0.1)])
def test_the_default_fits_deviations_are_the_true_ones(voxels, snr, shot):
    ratios, _ = calibration(voxels, snr, shot, 1, scans=150, fit="cls")
    assert ratios.min() > 0.8 and ratios.max() < 1.25
