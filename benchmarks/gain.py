"""How near the bound the tables come, and what they gain: predicted, simulated and measured."""

from dataclasses import replace

import numpy as np

from dwiplan.pipeline import DesignSettings
from dwiplan.pipeline.design.engine import design_table
from dwiplan.pipeline.design.evaluate import Evaluation
from dwiplan.pipeline.design.fit_check import check_by_fits, simulate_over_prior
from dwiplan.pipeline.gradients.ordering import spread_references
from dwiplan.pipeline.gradients.scheme import Scheme
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.models.prior import prior_from_record
from tests import reference
from tests.pipeline.design.test_bound import CASES
from tests.pipeline.models.test_models import PUBLISHED, cone_prior
from tests.support import CORDS, DATA

from .accuracy import MASKS, run_app
from .markdown import percent, table

TARGETS = "all", "fa", "orientation"


def _designs():
    def worst(axial, radial, cone, target, **choices):
        settings = replace(PUBLISHED, target=target, **choices)
        rows = design_table(cone_prior(axial, radial, cone), settings).scheme.rows()
        return reference.worst(rows, [0, 0, 1], cone, axial, radial, target=target), rows[
            :, 3
        ].max()

    gaps = [worst(*case)[0] / bound - 1 for *case, bound in CASES]
    yield f"Largest distance from the bound, in {len(gaps)} cases", percent(max(gaps), 2)
    value, b_value = worst(1.6e-3, 0.148e-3, 25, "diffusivities", b_value="auto")
    yield "Free b, diffusivities in a 25° cone: hypervolume", f"{value:.3e} at b = {b_value:g}"

    prior = cone_prior(1.7e-3, 0.3e-3, 15, sigma=0.08, b_value=1000)
    settings = DesignSettings(volumes=31, b_value="auto", target="fa")
    design, usual = design_table(prior, settings), spread_references(minimum_energy(30), 1000, 1)
    for name, rival in (("30 + 1 b=0", usual), ("the best uniform table", design.uniform)):
        pair = {t: Evaluation(t, prior, settings) for t in (design.scheme, rival)}
        ours, theirs = (each.value() for each in pair.values())
        fitted = check_by_fits({"Warnings": []}, pair, 2000)["SimulatedGain"]["ScanTimeRatio"]
        what = f"FA from 31 volumes in a 15° cone: scan time against {name}"
        yield what, f"{percent((ours / theirs) ** 2)}; simulated {percent(fitted)}"


def _plans(folder):
    for subject in CORDS:
        for target in TARGETS:
            flags = "--participant-label", subject, "--stage", "plan", "--target", target, *MASKS
            plan = run_app(DATA / "cord", folder / subject, *flags).record("_scheme.json")
            fits = plan["SimulatedGain"]
            worst = [plan["References"][name]["ScanTimeRatio"] for name in ("Present", "Uniform")]
            ratios = *worst, fits["PredictedScanTimeRatio"], fits["ScanTimeRatio"]
            yield subject, f"`{target}`", *map(percent, ratios)


def _retrospective(folder):
    for target in TARGETS:
        flags = "--participant-label", "01", "--stage", "validate", "--target", target, *MASKS
        record = run_app(DATA / "cord", folder / target, *flags).record("_validation.json")
        found, settings = record["Retrospective"], DesignSettings(target=target, te_cost=False)
        prior, comparison = prior_from_record(found["Prior"]), found["Comparison"]
        tables = (Scheme.from_rows(scheme["TableRAS"]) for scheme in found["Schemes"].values())
        fits = [simulate_over_prior(Evaluation(t, prior, settings), 4000, "ml") for t in tables]
        simulated = np.divide(*(fit["Hypervolume"] for fit in fits))
        measured = comparison["HypervolumeRatio"], *comparison["HypervolumeRatioCI"]
        yield (
            f"`{target}`",
            f"{comparison['PredictedHypervolumeRatio']:.2f}",
            f"{simulated:.2f}",
            "{:.2f} ({:.2f} to {:.2f})".format(*measured),
            found["VoxelCount"],
        )


def figures(folder):
    plans = "Cord", "Target", "Present, worst", "Uniform, worst", "Uniform, mean", "Simulated"
    subsets = "Target", "Predicted", "Simulated", "Measured (95 % interval)", "Voxels"
    return "\n\n".join(
        [
            table(["Measure", "Result"], list(_designs())),
            table(plans, list(_plans(folder))),
            table(subsets, list(_retrospective(folder))),
        ]
    )
