"""Inputs on which a figure would be wrong, or a refusal obscure."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from dwiplan.bids_app.environment import shipped_kernels
from dwiplan.bids_app.reports.terminal import warning_lines
from dwiplan.pipeline import (
    DesignSettings,
    DwiplanError,
    Prior,
    ScannerSettings,
    Scheme,
    design_table,
    read_table,
    uniform_table,
)
from dwiplan.pipeline.anatomy.labels import read_regions, tract_masks
from dwiplan.pipeline.anatomy.plausible import implausible
from dwiplan.pipeline.anatomy.region import read_mask
from dwiplan.pipeline.core.notices import Notice
from dwiplan.pipeline.evaluation.problem import DesignProblem
from dwiplan.pipeline.fitting.kurtosis_analysis import KurtosisAnalysis
from dwiplan.pipeline.gradients.identity import ProtocolIdentity, name_protocols
from dwiplan.pipeline.gradients.scheme import concatenate
from dwiplan.pipeline.measurement.repeats import find_repeats, fittable_sets
from dwiplan.pipeline.scans.sidecar import Sidecar
from tests.altered_scans import two_shell_brain, with_later_echo, written
from tests.shot_noise import as_run, scan_tract
from tests.support import (
    SMALL,
    UNIFORM,
    as_scan,
    codes,
    dwiplan,
    dwiplan_scheme,
    refusal,
    rows_of,
    run_app,
    save_image,
    write_phantom_run,
)

QUICK = "--stage", "validate", "--n-boot", 20, "--max-voxels", 50, "--eddy-correction", "none"
CORD = Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1)


@pytest.mark.parametrize("b_value", [200, 1500])
def test_a_limit_on_b_holds_for_whole_shells(b_value):
    lower = uniform_table(12, 120, 1) if b_value > 200 else uniform_table(12, 800, 1)
    exact = concatenate([uniform_table(30, b_value, 5), lower])
    jitter = 5 * np.random.default_rng(0).integers(-2, 4, len(exact)) * (exact.bvals == b_value)
    kept = [
        DesignProblem.of(replace(CORD, protocol=table), DesignSettings()).kept.tolist()
        for table in (exact, Scheme(exact.bvals + jitter, exact.directions))
    ]
    assert kept[0] == kept[1] and not any(kept[0][:35])


def test_unlike_protocols_are_named_and_never_pooled(tmp_path, capsys):
    root, still = tmp_path / "bids", replace(SMALL, motion=0, eddy=0)
    for session, (b_value, echo_time) in enumerate([(800, 0.06), (1200, 0.07)]):
        table = uniform_table(30, b_value, 5)
        write_phantom_run(root, f"sub-01_ses-{session}", still, table, session, EchoTime=echo_time)
    output = run_app(root, tmp_path / "out", *QUICK).folder
    assert dwiplan(root, output, "group") == 0
    assert "b = 1200, echo time 70 ms for sub-01_ses-1" in capsys.readouterr().out
    power = rows_of(output / "group_power.tsv")
    assert len({row["scheme"] for row in power}) == 2
    assert all(row["sd_rescan"] == row["sd_noise"] for row in power)
    measured = rows_of(next(output.glob("sub-01/ses-0/dwi/*precision.tsv")))[0]["mean"]
    assert rows_of(output / "group.tsv")[0]["mean_fa"] == measured
    assert len({row["protocol"] for row in rows_of(output / "group_regions.tsv")}) == 2


def test_what_is_unknown_or_nearly_the_same_sets_no_protocol_apart():
    own = ProtocolIdentity(shells=(800,), counts=(30, 5), echo_time=60, maker="ge")
    alike = [own, ProtocolIdentity(shells=(805,), echo_time=61), ProtocolIdentity()]
    assert name_protocols(alike) == [""] * 3
    assert name_protocols([own, ProtocolIdentity(maker="philips")]) == ["ge", "philips"]


def test_two_echo_times_give_no_value(data, tmp_path, capsys):
    root = written(with_later_echo(two_shell_brain()), tmp_path / "bids")
    outputs = run_app(
        root, tmp_path / "out", *QUICK, "--anatomy", "brain", "--analysis", "kurtosis"
    )
    assert "second echo time" in capsys.readouterr().out
    assert not [*outputs.folder.rglob("*precision.tsv"), *outputs.folder.rglob("*param-mk*")]


def test_b_values_that_were_scaled_twice_give_a_warning(data, tmp_path):
    brain = two_shell_brain()
    table = Scheme(brain.scheme.bvals**2 / 2000, brain.scheme.directions)
    root = written(replace(brain, scheme=table), tmp_path / "bids")
    mask = data / "multishell/derivatives/roi/sub-twoshell/dwi/sub-twoshell_dseg.nii.gz"
    flags = "--anatomy", "brain", "--roi-mask", mask, "--roi-label", 2, "--analysis", "kurtosis"
    outputs = run_app(root, tmp_path / "out", *QUICK, *flags)
    assert "implausible-value" in outputs.record("regions_precision.json")["WarningCodes"]


def test_a_value_that_the_anatomy_cannot_have():
    assert "echo time" in implausible({"mk": -0.23}, "brain", "a scan")
    assert implausible({"axial": 2.2e-3, "md": 1.1e-3, "mk": 0.9}, "cord", "a scan") is None


def test_the_terminal_shows_the_gravest_warning_first():
    found = [Notice("few-voxels", "Few."), Notice("lone-b0", "Lone."), Notice("wrong-table", "No.")]
    assert warning_lines(found)[0].startswith("Warning: No. Few.")


@pytest.mark.parametrize(("echo_time", "advice"), [(0.07, "MultipartID"), (0.09, "echo time")])
def test_shells_in_files_of_their_own(echo_time, advice):
    runs, rng = [], np.random.default_rng(0)
    for table, time in ((UNIFORM, 0.07), (uniform_table(30, 2000, 5), echo_time)):
        run = as_run(scan_tract((4, 4, 2), 20, 0, rng, table), table)
        runs.append(replace(run, scan=replace(run.scan, sidecar=Sidecar(echo_time=time))))
    with pytest.raises(DwiplanError, match=advice):
        fittable_sets(find_repeats(runs, np.ones((4, 4, 2), bool))[0], KurtosisAnalysis())


def test_labels_that_were_blended_or_are_absent(tmp_path):
    labels = np.zeros((20, 20, 3))
    labels[3:10, 3:17], labels[10:17, 3:17] = 1, 3
    scan = as_scan(np.ones((20, 20, 3, 35)), np.eye(4), UNIFORM)
    sound = save_image(tmp_path / "sound.nii", labels, np.eye(4))
    blended = save_image(
        tmp_path / "blended.nii", ndimage.shift(labels, (0.3, 0.3, 0), order=1), np.eye(4)
    )
    soft = save_image(
        tmp_path / "soft.nii", ndimage.gaussian_filter(1.0 * (labels > 0), 1), np.eye(4)
    )
    region = read_mask(blended, scan)
    assert codes(region.notes) == ["blended-labels"] and region.mask[labels > 0].mean() > 0.98
    assert codes(read_regions(scan, region.mask, blended).notes) == ["blended-labels"]
    assert (
        codes(read_mask(soft, scan).notes)
        == codes(read_mask(sound, scan).notes)
        == ["label-reading"]
    )
    with pytest.raises(DwiplanError, match="nearest neighbour"):
        tract_masks(blended, scan, (1, 3))
    with pytest.raises(DwiplanError, match="no label 99"):
        tract_masks(sound, scan, (1, 3, 99))


@pytest.mark.parametrize("name", ["table.txt", "table.b", "dti_vectors_input.txt"])
def test_b_in_the_first_column_is_named(tmp_path, name):
    np.savetxt(tmp_path / name, np.roll(UNIFORM.rows(), 1, axis=1))
    with pytest.raises(DwiplanError, match="first column"):
        read_table(tmp_path / name)


def test_too_many_simulated_fits_are_refused(capsys):
    code = dwiplan_scheme("design", "--axis", 0, 0, 1, "--simulate", 10**9)
    assert "1,000,000" in refusal(capsys, code, 64)


def test_tables_are_designed_with_an_images_kernels(tmp_path, monkeypatch):
    (tmp_path / "compiled").write_text("kernel")
    monkeypatch.setattr(os, "environ", {"DWIPLAN_KERNELS": str(tmp_path)})
    with shipped_kernels():
        folder = Path(os.environ["NUMBA_CACHE_DIR"])
        assert (folder / "compiled").exists()
    assert not folder.exists() and "NUMBA_CACHE_DIR" not in os.environ


def test_without_a_maker_the_headline_says_what_to_do_first():
    plan = design_table(CORD, DesignSettings(target="fa"), scanner=ScannerSettings())
    assert "--scanner" in plan.verdict.headline and plan.verdict.kind == "load"
    assert (
        plan.for_scanner(ScannerSettings(vendors=("siemens",))).verdict.headline == "Load this file"
    )
