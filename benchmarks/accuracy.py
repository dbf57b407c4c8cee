"""The figures behind the accuracy tests, on the real scans and the phantom."""

import json
from contextlib import redirect_stdout
from io import StringIO
from itertools import combinations

import numpy as np

from dwiplan.pipeline.correction.registration import estimate_motion
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.uniform import minimum_energy
from tests import reference
from tests.app.test_real_scans import brain_fibres, median_angle, mrtrix_fibres
from tests.pipeline.anatomy.test_cord import CHANGES, found_and_masked
from tests.pipeline.correction.test_correction import repeat_scatter, unmoved
from tests.pipeline.validation.test_statistics import coverage, deviation_ratios
from tests.support import BIN, BRAINS, CORDS, DATA, Outputs, angle, real_cord, run

from .markdown import percent, table

MASKS = "--derivatives", DATA / "cord/derivatives/roi"


def run_app(root, output, *flags):
    run(BIN / "dwiplan", root, output, "participant", *flags)
    return Outputs(output)


def _cords(folder):
    for subject, (axis, cone) in CORDS.items():
        flags = "--participant-label", subject, "--stage", "plan", "--target", "all", *MASKS
        outputs = run_app(DATA / "cord", folder / subject, *flags)
        prior, rows = outputs.prior, outputs.table
        yield f"{subject}: axis, from MRtrix3's", f"{angle(prior['AxisRAS'], axis):.1f}°"
        yield f"{subject}: cone", f"{prior['ConeAngle']:.1f}° (MRtrix3: {cone}°)"
        keys = "AxisRAS", "ConeAngle", "AxialDiffusivity", "RadialDiffusivity", "Sigma"
        ours, uniform = (
            reference.worst(candidate, *(prior[key] for key in keys), known_s0=False)
            for candidate in (rows, arrange(minimum_energy(30), rows[:, 3].max(), 5).rows())
        )
        yield f"{subject}: worst hypervolume in that cone, over uniform", f"{ours / uniform:.3f}"
        angles, shares = np.transpose([found_and_masked(subject, change) for change in CHANGES])
        for label, part in (
            ("no mask", slice(1)),
            ("no mask, worst of 7 alterations", slice(1, None)),
        ):
            near = f"{percent(shares[part].min(), 1)} within a voxel of the mask"
            yield f"{subject}: {label}", f"axis moves {angles[part].max():.1f}°; {near}"
    scan, mask = real_cord("sub-02")
    motions = unmoved(scan), estimate_motion(scan, mask, "cord", True)
    before, after = (repeat_scatter(scan, mask, motion) for motion in motions)
    yield "sub-02: scatter between repeats, corrected over uncorrected", f"{after / before:.3f}"


def _brains(folder):
    for head, names in BRAINS.items():
        with redirect_stdout(StringIO()):
            ours = [brain_fibres(name, folder) for name in names]
        theirs = (
            median_angle(f, mrtrix_fibres(n, folder)) for f, n in zip(ours, names, strict=True)
        )
        apart = (median_angle(*pair) for pair in combinations(ours, 2))
        for label, angles in (("from MRtrix3", theirs), ("between scans", apart)):
            yield f"Brain, {head}: median angle {label}", ", ".join(f"{a:.1f}°" for a in angles)


def _phantom(folder, seeds=8):
    errors, ratios, covered = [], [], 0
    for seed in range(seeds):
        root, output = folder / f"phantom{seed}", folder / f"phantom{seed}-out"
        run(BIN / "dwiplan-phantom", root, "--repeats", 0, "--random-seed", seed)
        outputs = run_app(root, output, "--stage", "plan", "--target", "all")
        prior, truth = (
            outputs.prior,
            json.loads((root / "derivatives/truth/truth.json").read_text()),
        )
        keys = "AxialDiffusivity", "RadialDiffusivity"
        errors.append([angle(prior["AxisRAS"], truth["AxisRAS"])])
        errors[-1] += [abs(prior[key] / truth[key] - 1) for key in keys]
        run(BIN / "dwiplan-phantom", root, "--repeats", 4, "--table", outputs.path(".dvs"))
        run_app(root, output, "--stage", "validate", "--n-boot", 1000)
        found = outputs.record("_validation.json")["Comparison"]
        ratios.append([found["HypervolumeRatio"], found["PredictedHypervolumeRatio"]])
        covered += found["HypervolumeRatioCI"][0] < ratios[-1][1] < found["HypervolumeRatioCI"][1]
    axis, axial, radial = np.max(errors, axis=0)
    worst = f"axis {axis:.2f}°, axial {percent(axial, 1)}, radial {percent(radial, 1)}"
    yield f"Phantom: largest errors over {seeds} seeds", worst
    measured, predicted = np.mean(ratios, axis=0)
    inside = f"inside the interval in {covered} of {seeds}"
    yield "Phantom: mean hypervolume ratio", f"{measured:.3f}; predicted {predicted:.3f}, {inside}"


def _statistics(_):
    worst = (
        np.abs([deviation_ratios(count, sigma) - 1 for sigma in (50, 100)]).max()
        for count in (1, 2, 4, 6)
    )
    what = "Bootstrap deviations at SNR 10 and 20: largest error with 1, 2, 4, 6 repeats"
    yield what, ", ".join(percent(error, 1) for error in worst)
    shares = (percent(coverage(blur), 1) for blur in (0, (1.0, 1.0, 0.4)))
    yield "95 % interval over 200 studies: coverage, white and correlated noise", ", ".join(shares)


def figures(folder):
    parts = _cords, _brains, _phantom, _statistics
    return table(["Measure", "Result"], [row for part in parts for row in part(folder)])
