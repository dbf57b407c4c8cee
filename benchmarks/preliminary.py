"""How short a preliminary scan may be: priors from subsets of the real cords' volumes."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np

from dwiplan.pipeline import DesignSettings, Settings, uniform_table
from dwiplan.pipeline.anatomy.region import Region
from dwiplan.pipeline.api.planning import measure_scan, threshold_scans
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.correction.steps import correct_runs
from dwiplan.pipeline.evaluation.problem import FINAL_STREAM, DesignProblem
from dwiplan.pipeline.optimisation.bound.subset import uniform_volumes
from dwiplan.pipeline.optimisation.descent.search import improve_table
from tests.support import CORDS, angle, real_cord

from .markdown import table

# Directions and b=0 volumes. The first is the whole scan.
LENGTHS = (None, (12, 2), (10, 1), (6, 1))


def _prior(subject, length):
    (scan, mask), settings = real_cord(subject), Settings()
    if length:
        first_pass = scan.scheme[: 35 if subject == "sub-01" else 13]
        weighted = length[0] < first_pass.weighted.sum()
        kept = uniform_volumes(first_pass, length[0]) if weighted else np.arange(len(first_pass))
        kept = np.setdiff1d(kept, np.flatnonzero(~first_pass.weighted)[length[1] :])
        scan = replace(scan, data=scan.data[..., kept], scheme=scan.scheme[kept], volumes=kept)
    runs, region = correct_runs(scan, [], mask, settings, 1)
    structure, counts = threshold_scans([run := next(runs)], region, settings, 1)
    prior = measure_scan(run, Region(structure, ""), counts, None, settings, 1).record.prior()
    problem = DesignProblem.of(
        replace(prior, protocol=uniform_table(30, prior.b_value, 5)),
        DesignSettings(improve=("fa",), shells=2),
    )
    return len(scan.scheme), problem.prior, problem.settings, improve_table(problem)


def figures(_):
    with ProcessPoolExecutor(available_cores()) as pool:
        found = list(pool.map(_prior, *zip(*product(CORDS, LENGTHS), strict=True)))
    rows = []
    for k, (volumes, prior, settings, designed) in enumerate(found):
        _, whole, *_ = found[k - k % len(LENGTHS)]
        ratios = []
        for each in (prior, whole):
            problem = DesignProblem.as_scanned(
                each, settings, DesignProblem.of(each, settings).analysis
            )
            outcome = problem.evaluate(
                designed, problem.cases[0], problem.sampling(20, FINAL_STREAM)
            )
            ratios += [outcome[name].worst_ratio(settings.detect) for name in ("fa", "md")]
        cells = angle(prior.axis, whole.axis), prior.cone_angle, prior.sigma, *ratios
        rows.append((list(CORDS)[k // len(LENGTHS)], volumes, *(f"{x:.2f}" for x in cells)))
    header = "Cord", "Volumes", "Axis off", "Cone", "σ/S0", "FA stated", "MD stated"
    return table([*header, "FA in the whole scan's prior", "MD there"], rows)
