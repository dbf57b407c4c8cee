"""Subsets of acquired volumes, chosen by simulated fits or by uniformity, on real noise.

Alternate slices give the prior. The others are scored, by DIPY.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import ndimage

from dwiplan.pipeline import DesignSettings, RegionSettings, Settings
from dwiplan.pipeline.anatomy.course import set_up
from dwiplan.pipeline.anatomy.measure import measure_prior
from dwiplan.pipeline.anatomy.tract import fit_maps, slabs, threshold_structure
from dwiplan.pipeline.api.planning import correct_scan
from dwiplan.pipeline.core.intervals import mean_interval
from dwiplan.pipeline.core.parallel import available_cores
from dwiplan.pipeline.core.quantities import TENSOR_NAMES
from dwiplan.pipeline.evaluation.monte_carlo import evaluate_by_fits
from dwiplan.pipeline.evaluation.problem import FINAL_STREAM, SEARCH_STREAM, DesignProblem
from dwiplan.pipeline.evaluation.requirements import TIME, requirements_of
from dwiplan.pipeline.fitting.aligned_analysis import AlignedAnalysis
from dwiplan.pipeline.fitting.tensor_analysis import DipyTensor, TensorAnalysis
from dwiplan.pipeline.measurement.repeats import find_repeats
from dwiplan.pipeline.models.noise import add_rician_noise
from dwiplan.pipeline.optimisation.bound.subset import uniform_volumes
from dwiplan.pipeline.scans.runs import run_files
from dwiplan.pipeline.simulation.voxels import NoisyTable
from dwiplan.pipeline.validation.resampling import pool_of
from tests.support import angle, real_stem

from .markdown import table

# Another even half of sub-01's volumes. Which half is the reference moves the ratio.
OTHER_UNIFORM = np.array([0, 1, 2, 6, 8, 10, 12, 13, 15, 17, 18, 20, 22, 24, 27, 29, 30, 32])
# The anatomy, and the uniform subset's directions and b=0 volumes.
SCANS = {
    "sub-01": ("cord", 15, 3),
    "sub-02": ("cord", 8, 1),
    "sub-oblique_acq-ortho": ("brain", 12, 1),
}
SWAPS, DRAWS = 500, 100
LADDER_SCANS, SHOT_NOISE = 4, 0.05


def _study(name, anatomy):
    """The prior, and the scored voxels. In a brain, the tract is what runs from head to foot."""
    settings = Settings(region=RegionSettings(anatomy=anatomy))
    run, region = correct_scan(run_files(real_stem(name).with_suffix(".nii.gz")), None, settings, 1)
    maps, thresholds = fit_maps([run], region.mask, 1), settings.tract_thresholds
    structure = threshold_structure(maps, thresholds)[0]
    if anatomy == "brain":
        structure &= maps.volume(angle(maps.tensor.axis, [0, 0, 1]) < 20)
    learning = np.arange(structure.shape[2]) % 2 == 1
    prior = measure_prior(run, maps.within(structure & learning), thresholds).record.prior()
    scored = structure & ~learning & maps.volume(maps.tensor.fa > thresholds.tract_fa)
    (group,) = find_repeats([run], region.mask)[0].values()
    return prior, group, scored, structure & ~learning, thresholds.tract_fa


def _evaluated(problem, table, rival, batches, stream, mixed=False):
    (case,), pair = (
        problem.cases,
        (NoisyTable(each, problem.prior.sigma) for each in (table, rival)),
    )
    sampling = problem.sampling(batches, stream)
    case = replace(case, tissue=case.tissues.mixed(False)) if mixed else case
    return evaluate_by_fits(*pair, case.tract, problem.analysis, sampling, changes=case.detected)


def _chosen(problem, scheme, start):
    """Single swaps, kept if the criterion falls and the constraints on scan time hold."""
    rng, best = np.random.default_rng(0), start

    (case,), lowest = problem.cases, 0.0
    for _ in range(SWAPS):
        others = np.setdiff1d(np.arange(len(scheme)), best)
        trial = np.sort(np.append(np.delete(best, rng.integers(len(best))), rng.choice(others)))
        if problem.analysis.can_fit(scheme[trial]):
            outcomes = _evaluated(problem, scheme[trial], scheme[start], 4, SEARCH_STREAM)
            present = {name: outcome.present for name, outcome in outcomes.items()}
            times = [
                each for each in requirements_of(problem, case, present) if each.measure == TIME
            ]
            worst = max(each.value(outcomes) for each in times if each.is_objective)
            if worst < lowest and all(each.value(outcomes) <= each.limit for each in times):
                best, lowest = trial, worst
    return best


def _variances(group, scored, volumes, analysis=None, axes=None):
    """Each voxel's, by quantity: over its real passes, or over sign flips of its residuals."""
    scheme, rng = group.one_pass[volumes], np.random.default_rng(1)
    if len(group.index) > 1:
        values = group.values(scored)
        fill = np.nan_to_num(np.nanmean(values, axis=1, keepdims=True), nan=1)
        values = np.where(np.isfinite(values), values, fill)
    else:
        pool = pool_of(group, scored)
        centre = np.nan_to_num(pool.centre, nan=1)[..., None]
        both = np.where(np.isfinite(pool.candidates), pool.candidates, centre)
        both = np.maximum(both, 0.25 * centre).mT  # off zero, for the logarithm
        values = np.take_along_axis(
            both, rng.integers(2, size=(len(both), DRAWS, both.shape[2])), 1
        )
    signals = values[..., volumes].reshape(-1, len(volumes)).T
    axes = np.zeros((3, len(values))) if axes is None else axes
    fitted = (analysis or DipyTensor()).fit(signals, scheme, axes.repeat(values.shape[1], axis=1))
    return {
        name: fitted[name].reshape(values.shape[:2]).var(axis=1, ddof=1) for name in TENSOR_NAMES
    }


def _cells(outcomes, ours, theirs, groups):
    for k in TENSOR_NAMES:
        change = max(outcomes[k].changes, key=outcomes[k].ratio)
        ratio = outcomes[k].ratio(change, ours[k].mean() / theirs[k].mean())
        _, low, high = mean_interval(
            ours[k] / ours[k].mean() - theirs[k] / theirs[k].mean(), groups
        )
        yield f"{ratio:.2f} ± {ratio * (high - low) / 2:.2f} ({outcomes[k].ratio(change):.2f})"


def _clean_signals(run, region):
    """The real tissue without noise: tensors, fitted to the lightly smoothed squared signal."""
    data, sigma = run.scan.data.astype(float), run.noise.sigma
    power, seen = (
        ndimage.gaussian_filter(each * region[..., None], (0.7, 0.7, 0, 0))
        for each in (np.nan_to_num(data) ** 2, 1.0 * np.isfinite(data))
    )
    power = np.where(seen > 0.05, power / (seen + 1e-9) - 2 * sigma**2, np.nan)[region]
    smooth = np.sqrt(np.maximum(power, 0.05 * sigma**2))
    clean = np.zeros(data.shape)
    clean[region] = TensorAnalysis().fit_signal(smooth, run.scan.scheme)(run.scan.scheme)
    return np.nan_to_num(clean)


def _ladder(group, scored, selection, subsets, problem):
    """FA's ratio, as one feature of the real scan after another is added to the simulation."""
    (run,), (candidates, least_fa), rng = group.runs, selection, np.random.default_rng(2)
    tables, analysis = [group.one_pass[each] for each in subsets], problem.analysis
    outcome, mixed = (
        _evaluated(problem, *tables, 30, FINAL_STREAM, x)["fa"] for x in (False, True)
    )
    clean, change = _clean_signals(run, candidates), max(outcome.changes, key=outcome.ratio)

    def scanned(shot_noise=0.0):
        gains = 1 + rng.normal(0, shot_noise, clean.shape[2:])
        data = add_rician_noise(clean * gains, run.noise.sigma, rng).astype(np.float32)
        return replace(group, runs=[replace(run, scan=replace(run.scan, data=data))])

    def ratio(scan, voxels):
        fit, course = set_up(scan.runs, voxels, analysis)
        own = (fit, course.at(voxels)) if course else ()
        ours, theirs = (
            _variances(scan, voxels, subsets[0], *own),
            _variances(scan, voxels, subsets[1]),
        )
        return outcome.ratio(change, ours["fa"].mean() / theirs["fa"].mean())

    def selected(scan):
        maps = fit_maps(scan.runs, candidates, 1)
        return maps.volume(maps.tensor.fa > least_fa)

    passes = np.hstack(
        [scanned().runs[0].scan.data[scored][:, group.index[0]][:, None] for _ in range(24)]
    )
    steps = [[ratio(_Passes(group, passes), scored)]]
    scans = [scanned() for _ in range(LADDER_SCANS)]
    steps += [
        [ratio(scan, scored) for scan in scans],
        [ratio(scan, selected(scan)) for scan in scans],
    ]
    steps.append([ratio(scan := scanned(SHOT_NOISE), selected(scan)) for _ in scans])
    steps.append([ratio(group, scored)])
    spreads = (f" ± {np.std(each, ddof=1):.2f}" if len(each) > 1 else "" for each in steps)
    cells = (f"{np.mean(each):.2f}{spread}" for each, spread in zip(steps, spreads, strict=True))
    return f"{outcome.ratio(change):.2f}", f"{mixed.ratio(change):.2f}", *cells


class _Passes:
    """Stands in for a set of repeats, with many simulated passes."""

    def __init__(self, group, values):
        self.runs, self.one_pass, self.index = group.runs, group.one_pass, range(values.shape[1])
        self.values = lambda _: values


def _aligned(problem, group, scored, uniform, groups, selection):
    """As many volumes as the uniform subset has: a third nearest along, and the rest across."""
    scheme, problem = group.one_pass, replace(problem, analysis=AlignedAnalysis())
    weighted, count = np.flatnonzero(scheme.weighted), scheme.weighted[uniform].sum()
    by_angle = weighted[np.argsort(angle(scheme.directions[weighted], problem.prior.axis))]
    chosen = np.sort(
        [
            *uniform[~scheme.weighted[uniform]],
            *by_angle[: count // 3],
            *by_angle[count // 3 - count :],
        ]
    )
    outcomes = _evaluated(problem, scheme[chosen], scheme[uniform], 30, FINAL_STREAM)
    analysis, course = set_up(group.runs, scored, problem.analysis)
    axes = course.at(scored) if course else np.zeros((3, scored.sum()))
    ours = _variances(group, scored, chosen, analysis, axes)
    cells = _cells(outcomes, ours, _variances(group, scored, uniform), groups)
    return cells, _ladder(group, scored, selection, (chosen, uniform), problem)


def _rows(name):
    anatomy, directions, references = SCANS[name]
    prior, group, scored, *selection = _study(name, anatomy)
    scheme, groups, rows = group.one_pass, slabs(scored, group.runs[0].scan.affine), []
    spare = np.flatnonzero(~scheme.weighted)[references:]
    uniform = np.setdiff1d(uniform_volumes(scheme, directions), spare)
    theirs = _variances(group, scored, uniform)
    for named in ((), ("fa",)):
        problem = DesignProblem.of(
            replace(prior, protocol=None),
            DesignSettings(improve=named, cone_margin=0, detect=("diffusivity",)),
        )
        chosen = _chosen(problem, scheme, uniform)
        outcomes = _evaluated(problem, scheme[chosen], scheme[uniform], 30, FINAL_STREAM)
        cells = _cells(outcomes, _variances(group, scored, chosen), theirs, groups)
        rows.append(
            (f"{name}, {len(chosen)} of {len(scheme)}", "FA" if named else "all four", *cells)
        )
    steps = _ladder(group, scored, selection, (chosen, uniform), problem)
    ladders = [(name, *steps)]
    if name == "sub-01":
        cells, steps = _aligned(problem, group, scored, uniform, groups, selection)
        rows.append((f"{name}, aligned", "along and across", *cells))
        ladders.append((f"{name}, aligned", *steps))
        cells, steps = _aligned(problem, group, scored, OTHER_UNIFORM, groups, selection)
        rows.append((f"{name}, aligned, against another subset", "along and across", *cells))
        ladders.append((f"{name}, aligned, against another subset", *steps))
    return rows, ladders


def figures(_):
    with ProcessPoolExecutor(available_cores()) as pool:
        rows, ladders = (list(chain(*each)) for each in zip(*pool.map(_rows, SCANS), strict=True))
    steps = (
        "Predicted",
        "Mixed voxels",
        "Own tissue",
        "Measured from one scan",
        "Voxels chosen on noise",
        "Shot noise",
    )
    return "\n\n".join([
        table(["Scan and volumes", "Chosen for", "FA", "MD", "Axial", "Radial"], rows),
        table(["FA", *steps, "Real"], ladders),
    ])  # fmt: skip
