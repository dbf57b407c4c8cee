"""Disease is measured, and never taken for an artefact. The truth is painted by tests/patients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dwiplan.pipeline.anatomy.cord import find_cord
from tests.lesions import lesion_values, small_lesion_share, thin_cord_means
from tests.patients import (
    DIFFUSE,
    FURTHER_KINDS,
    IN_PLANE,
    KINDS,
    LESION,
    OEDEMA,
    SYRINX,
    Condition,
    acquired,
    curved,
    drawn_cord,
    examined,
    fitted,
    healthy,
    ill_tissue,
    offsets,
    painted,
    patients,
    table_named,
    true_means,
)
from tests.replay import with_noise
from tests.support import as_scan

FOUND, MASKED = Condition("drawn", seed=7), Condition("drawn", with_mask=True, seed=7)
TUBE = drawn_cord()
DEPTHS = np.arange(12)


def in_middle_slices(count, disease):
    return painted(TUBE, TUBE.mask & (abs(DEPTHS - 5.5) < count / 2), disease)


def warning(outcome, code):
    return next(each for each in outcome.record.warnings if each.code == code)


@pytest.mark.parametrize(
    ("slices", "disease", "condition"),
    [
        (6, LESION, FOUND),
        (4, OEDEMA, FOUND),
        (12, LESION, FOUND._replace(table="uniform", snr=40)),
        (2, SYRINX, MASKED),
        (4, SYRINX, MASKED),
        (12, DIFFUSE, MASKED),
    ],
)
def test_a_diseased_stretch_has_its_true_values(slices, disease, condition):
    tissue = in_middle_slices(slices, disease)
    outcome, truth = examined(tissue, condition), true_means(tissue)
    assert outcome.means[0] == pytest.approx(truth[0], abs=0.012)
    assert outcome.means[1:] == pytest.approx(truth[1:], rel=0.03)
    quality = outcome.record.quality
    assert (quality.dropped_slices, quality.coverage, outcome.flags) == (0, 1, set())


@pytest.mark.parametrize("seed", [1, 2])
def test_a_lesion_at_one_side_is_no_shift_between_a_kits_shells(seed):
    condition = Condition("drawn", "kit", 20, 0, True, seed)
    side = offsets(TUBE)[..., 0] * (-1) ** seed > 2
    tissue = painted(TUBE, TUBE.mask & side, LESION)
    outcome = examined(tissue, condition)
    assert outcome.record.quality.largest_displacement == 0
    assert outcome.means == pytest.approx(true_means(tissue), rel=0.02)


@pytest.mark.slow
def test_the_last_healthy_slices_of_a_diseased_cord_are_kept(data):
    (patient,) = patients(Condition("sub-02", "short kit", 20, 0, True, 5021), ["long lesion"])
    assert patient.is_right and not patient.flags


def test_one_wall_of_a_syrinx_does_not_stand_for_the_cord(data):
    (patient,) = patients(Condition("sub-02", "kit", 6, 0.4, False, 5002), ["syrinx"])
    assert patient.is_right or "missing-slices" in patient.flags


def test_oedema_in_a_real_cord_is_outlined(data):
    cord = healthy("sub-01")
    tissue = painted(cord, cord.mask & (abs(np.arange(15) - 6.5) < 2), OEDEMA)
    outcome = examined(tissue, Condition("sub-01", snr=7, seed=7))
    assert outcome.means[0] == pytest.approx(true_means(tissue)[0], abs=0.015)
    well = examined(cord, Condition("sub-01", snr=7, seed=7))
    assert outcome.mask.sum(axis=(0, 1)) == pytest.approx(well.mask.sum(axis=(0, 1)), rel=0.15)


@pytest.mark.parametrize(
    ("condition", "kinds"),
    [
        (Condition("drawn", "kit", 6, 0, False, 2000), KINDS[::2]),
        (Condition("sub-02", "uniform", 20, 0.4, False, 2001), KINDS[1::2]),
    ],
)
def test_the_change_from_the_healthy_cord_is_the_true_one(data, condition, kinds):
    wrong = [each for each in patients(condition, kinds) if each.flags or not each.is_right]
    assert not wrong


def test_the_outline_depends_on_neither_noise_nor_table(data):
    setups = ("kit", 6), ("kit", 20), ("uniform", 6)
    tissue = healthy("sub-01")
    counts = [examined(tissue, Condition("sub-01", *each, seed=7)).mask.sum() for each in setups]
    assert counts[1:] == pytest.approx([counts[0]] * 2, rel=0.03)


@pytest.mark.parametrize("condition", [FOUND, MASKED])
def test_a_gap_in_the_cord_is_named_and_lowers_the_coverage(condition):
    is_gap = np.isin(DEPTHS, (4, 5, 6))
    tissue = replace(TUBE, s0=np.where(is_gap, 150, TUBE.s0), mask=TUBE.mask & ~is_gap)
    outcome = examined(tissue, condition)
    assert "slices 4, 5 and 6" in warning(outcome, "missing-slices")
    assert outcome.record.quality.coverage == pytest.approx(0.75, abs=0.01)


def test_a_mask_may_end_within_the_slab():
    short = replace(TUBE, mask=TUBE.mask & (DEPTHS > 2))
    outcome = fitted(acquired(TUBE, MASKED), short, MASKED)
    assert (outcome.record.quality.coverage, outcome.flags) == (1, set())


def test_a_slice_that_lost_its_volumes_along_the_cord_has_no_value():
    values = acquired(TUBE, MASKED)
    values[:, :, 5:7, abs(table_named("kit").directions[:, 2]) > 0.8] *= 0.3
    outcome = fitted(values, TUBE, MASKED)
    assert outcome.means == pytest.approx(true_means(TUBE), rel=0.02)
    assert "slices 5 and 6" in warning(outcome, "missing-slices")
    assert outcome.record.quality.coverage == pytest.approx(10 / 12, abs=0.01)


def test_the_slices_of_a_scoliosis_that_lie_too_far_off_are_named():
    outcome = examined(curved(TUBE, 30), MASKED)
    tilts = np.degrees(np.arctan(np.tan(np.radians(30)) * np.cos(np.pi * (DEPTHS - 5.5) / 6)))
    kit = outcome.record.kit
    assert outcome.means[0] == pytest.approx(0.777, abs=0.01)
    assert kit.largest_tilt == pytest.approx(abs(tilts).max(), abs=1.5)
    assert kit.tilted_slices == tuple(DEPTHS[abs(tilts) > kit.max_tilt])
    assert "slices 0, 1, 4, 5, 6, 7, 10 and 11" in warning(outcome, "outside-cone")


@pytest.mark.parametrize(("anatomy", "motion"), [("cord", 0), ("nerve", 0), ("nerve", 0.8)])
def test_a_thin_nerve_is_corrected_only_if_it_moves(anatomy, motion):
    nerve = drawn_cord((1.2, 1.2), fluid=0)
    outcome = examined(nerve, MASKED._replace(motion=motion), anatomy)
    assert outcome.means[0] == pytest.approx(0.777, abs=0.04 if motion else 0.01)
    assert (outcome.record.quality.largest_displacement > 0) == bool(motion)


def test_fluid_in_a_mask_is_named_and_a_long_syrinx_is_not():
    wide = ndimage.binary_dilation(TUBE.mask, iterations=4)
    outcome = fitted(acquired(TUBE, MASKED), replace(TUBE, mask=wide), MASKED)
    counted = ndimage.binary_erosion(wide, IN_PLANE, iterations=2)  # what is left when tightened
    true_share = 1 - TUBE.mask.sum() / counted.sum()
    assert outcome.record.quality.fluid_fraction == pytest.approx(true_share, abs=0.05)
    assert {"fluid-in-mask", "fluid_fraction"} <= outcome.flags
    syrinx = painted(TUBE, ndimage.binary_erosion(TUBE.mask, border_value=1), SYRINX)
    assert not examined(syrinx, MASKED).flags


def test_the_noise_floor_is_named():
    assert examined(TUBE, MASKED._replace(snr=3)).flags == {"noise-floor", "snr"}


@pytest.mark.parametrize("coils", [1, 6])
@pytest.mark.parametrize("disease", [LESION, OEDEMA])
def test_a_lesions_values_do_not_depend_on_the_noise(disease, coils):
    scans = (MASKED._replace(table="uniform", snr=6, coils=coils, seed=seed) for seed in range(8))
    found, true = np.mean([lesion_values(each, disease) for each in scans], axis=0)
    assert found[0] == pytest.approx(true[0], abs=0.03)
    assert found[1:] == pytest.approx(true[1:], rel=0.04)


def test_a_small_lesion_is_not_blurred_away():
    share, voxels = small_lesion_share(MASKED._replace(table="uniform", snr=10), 2)
    assert voxels == 5 and share == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("condition", [FOUND, MASKED])
def test_atrophy_is_no_demyelination(condition):
    usual, thin = (thin_cord_means(area, condition._replace(table="uniform")) for area in (1, 0.7))
    assert thin[0] == pytest.approx(usual[0], rel=0.015)
    assert [thin[1], usual[1]] == pytest.approx([true_means(TUBE)[1]] * 2, rel=0.02)


@pytest.mark.parametrize("table", ["uniform", "kit"])
@pytest.mark.parametrize("kind", FURTHER_KINDS)
def test_the_outline_holds_any_disease_and_none_is_taken_for_a_fault(kind, table):
    condition = FOUND._replace(table=table)
    tissue = ill_tissue(condition, kind)
    outcome, truth = examined(tissue, condition), true_means(tissue)
    assert (outcome.mask == tissue.mask)[outcome.mask | tissue.mask].mean() > 0.92
    assert outcome.means[0] == pytest.approx(truth[0], abs=0.015)
    assert outcome.means[1:] == pytest.approx(truth[1:], rel=0.05)
    quality = outcome.record.quality
    assert (quality.largest_displacement, quality.dropped_slices, outcome.flags) == (0, 0, set())


def test_voxels_of_noise_have_no_value():
    tissue = ill_tissue(MASKED, "haemorrhage")
    has_value = np.isfinite(examined(tissue, MASKED).maps["md"])
    assert np.array_equal(has_value[tissue.mask], tissue.s0[tissue.mask] > 500)


def test_a_lesion_mask_joins_the_outline():
    """This lesion is fluid to the outline, and lies in every slice."""
    lesion = TUBE.mask & (offsets(TUBE)[..., 0] > 2)
    tissue = painted(TUBE, lesion, (2.9, 2.9, 2))
    values = acquired(tissue, FOUND)
    assert fitted(values, tissue, FOUND).mask[lesion].mean() < 0.2
    assert fitted(values, tissue, FOUND, lesion=lesion).mask[lesion].all()


def test_a_mask_that_is_one_voxel_too_wide_gives_the_true_masks_values():
    values, wide = acquired(TUBE, MASKED), ndimage.binary_dilation(TUBE.mask, IN_PLANE)
    exact, widened = (fitted(values, replace(TUBE, mask=m), MASKED) for m in (TUBE.mask, wide))
    assert widened.means == pytest.approx(exact.means, rel=0.005) and not widened.flags


def test_a_thin_cord_keeps_its_coverage():
    thin = drawn_cord((3.0, 1.7))
    outcome = examined(thin, MASKED)
    assert (outcome.record.quality.coverage, outcome.flags) == (1, set())


@pytest.mark.parametrize(("slices", "flags"), [(2, {"missing-slices"}), (8, {"fat-across-cord"})])
def test_a_band_of_fat_is_named(slices, flags):
    condition = MASKED._replace(table="uniform")
    band = 300 * np.exp(-((offsets(TUBE)[..., 1] + 2) ** 2) / 8) * (slices > DEPTHS)
    values = with_noise(TUBE.signals(table_named("uniform")) + band[..., None], 70, 0)
    outcome = fitted(values, TUBE, condition)
    assert outcome.flags == flags
    if slices == 2:
        assert "slices 0 and 1" in warning(outcome, "missing-slices")
        assert outcome.means == pytest.approx(true_means(TUBE), rel=0.02)


def test_a_disc_that_presses_on_the_cord_is_no_fat():
    disc = (
        ~TUBE.mask & (offsets(TUBE)[..., 1] > 2) & (abs(offsets(TUBE)[..., 0]) < 7) & (DEPTHS < 4)
    )
    eigenvalues = np.where(disc[..., None], 1.4e-3, TUBE.eigenvalues)
    tissue = replace(TUBE, s0=np.where(disc, 1000, TUBE.s0), eigenvalues=eigenvalues)
    outcome = examined(tissue, MASKED)
    assert (outcome.record.quality.coverage, outcome.flags) == (1, set())


def test_a_forgotten_kit_is_known_by_its_rings():
    outcome = fitted(acquired(TUBE, MASKED), TUBE, MASKED, plans=[])
    assert outcome.record.analysis == "aligned" and not outcome.flags
    assert outcome.means == pytest.approx(true_means(TUBE), rel=0.02)


@pytest.mark.parametrize(("cord", "blur", "limit"), [("drawn", 0.9, 0.03), ("sub-01", 0, 0.09)])
def test_a_table_of_lower_b_has_the_same_outline(data, cord, blur, limit):
    """A blurred edge mixes cord and fluid. A replayed one is one tensor, and decays unlike it."""
    tissue, kit, counts = healthy(cord), table_named("kit"), []
    for table in (kit, replace(kit, bvals=0.72 * kit.bvals)):
        clean = ndimage.gaussian_filter(tissue.signals(table), (blur, blur, 0, 0))
        values = with_noise(clean, np.median(tissue.s0[tissue.mask]) / 13, 0)
        counts.append(find_cord(as_scan(values, tissue.affine, table)).mask.sum())
    assert counts[1] == pytest.approx(counts[0], rel=limit)


def test_values_beyond_those_of_water_are_set_aside():
    """As if the bval file had half of the true b."""
    faster = replace(TUBE, eigenvalues=2 * TUBE.eigenvalues)
    assert "implausible-value" in examined(faster, MASKED._replace(table="uniform")).flags


def test_the_offset_of_a_mask_is_measured():
    beside = replace(TUBE, mask=np.roll(TUBE.mask, 1, axis=0))
    outcome = fitted(acquired(TUBE, MASKED), beside, MASKED)
    assert outcome.record.quality.mask_offset == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("gains", [(0.6, 1.6), (1.6, 0.6)])
def test_an_uneven_coil_is_not_taken_for_motion(gains):
    values = acquired(TUBE, MASKED)
    outcome = fitted(values * np.linspace(*gains, values.shape[1])[:, None, None], TUBE, MASKED)
    assert outcome.record.quality.largest_displacement == 0
    assert outcome.means == pytest.approx(true_means(TUBE), rel=0.02)


def test_the_healthy_end_of_a_mostly_infarcted_cord_is_kept():
    condition = Condition("drawn", "short kit", 20, 0, False, 7020)
    quality = examined(ill_tissue(condition, "infarct"), condition).record.quality
    assert (quality.coverage, quality.dropped_slices) == (1, 0)


def test_a_lesion_at_the_edge_leaves_no_notch_in_the_outline(data):
    condition = Condition("sub-02", "uniform", 20, 0, False, 7012)
    (patient,) = patients(condition, ["focal lesion"])
    assert patient.found[0] == pytest.approx(patient.true[0], abs=0.03)
