"""How near the bound the tables come, and what DIPY's fit gets from them."""

from dataclasses import replace

from dwiplan.pipeline import DesignSettings
from dwiplan.pipeline.evaluation.bound.fit_check import check_by_fits
from dwiplan.pipeline.evaluation.bound.precision import Evaluation
from dwiplan.pipeline.gradients.ordering import spread_references
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.optimisation.bound.engine import minimise_bound
from dwiplan.pipeline.optimisation.bound.optimiser import bound_figures
from tests import reference
from tests.pipeline.design.test_bound import CASES
from tests.support import CORDS, DATA
from tests.tissues import PUBLISHED, cone_prior

from .accuracy import MASKS, run_app
from .markdown import percent, table

TARGETS = "all", "fa", "md"
KEYS = "FA", "MD", "AxialDiffusivity", "RadialDiffusivity", "Angle"


def _designs():
    def worst(axial, radial, cone, target, **choices):
        settings = replace(PUBLISHED, target=target, **choices)
        rows = minimise_bound(cone_prior(axial, radial, cone), settings).scheme.rows()
        return reference.worst(rows, [0, 0, 1], cone, axial, radial, target=target), rows[
            :, 3
        ].max()

    gaps = [worst(*case)[0] / bound - 1 for *case, bound in CASES]
    yield f"Largest distance from the bound, in {len(gaps)} cases", percent(max(gaps), 2)
    value, b_value = worst(1.6e-3, 0.148e-3, 25, "diffusivities", b_value="auto")
    yield "Free b, diffusivities in a 25° cone: hypervolume", f"{value:.3e} at b = {b_value:g}"

    prior = cone_prior(1.7e-3, 0.3e-3, 15, sigma=0.08, b_value=1000)
    settings = DesignSettings(volumes=31, b_value="auto", target="fa")
    design, usual = minimise_bound(prior, settings), spread_references(minimum_energy(30), 1000, 1)
    for name, rival in (("30 + 1 b=0", usual), ("the best uniform table", design.uniform)):
        pair = {t.id: Evaluation(t, prior, settings) for t in (design.scheme, rival)}
        ours, theirs = (each.value() for each in pair.values())
        fitted = check_by_fits(bound_figures(design), pair, 2000).simulated_gain.scan_time_ratio
        what = f"FA from 31 volumes in a 15° cone: scan time against {name}"
        yield what, f"{percent((ours / theirs) ** 2)}; simulated {percent(fitted)}"


def _plans(folder):
    for subject in CORDS:
        for target in TARGETS:
            flags = "--participant-label", subject, "--stage", "plan", "--target", target, *MASKS
            flags += "--detect", "diffusivity"
            plan = run_app(DATA / "cord", folder / subject, *flags).record("_scheme.json")
            fitted = (plan["Improvement"][key]["ScanTimeRatio"] for key in KEYS)
            ratios = plan["References"]["Present"]["ScanTimeRatio"], *fitted
            yield subject, f"`{target}`", *map(percent, ratios)


def figures(folder):
    plans = "Cord", "Target", "By the bound", "FA", "MD", "Axial", "Radial", "Angle"
    return "\n\n".join(
        [table(["Measure", "Result"], list(_designs())), table(plans, list(_plans(folder)))]
    )
