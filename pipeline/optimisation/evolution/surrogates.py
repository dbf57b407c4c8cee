"""Cheap surrogate models for a slow fit. They propose tables, and never evaluate one."""

from collections.abc import Callable

import numpy as np

from ...core.geometry import Array, unit
from ...evaluation.problem import SEARCH_STREAM, Case, DesignProblem
from ...fitting.analysis import Analysis, FunctionAnalysis
from ...fitting.registry import FITS
from ...gradients.scheme import Scheme
from ...models.noise import rician_information
from ...models.signal_model import SignalModel
from ...models.signals import UNCHANGED, Step
from ...simulation.scan_time import Performance, Sampling, Statistics, simulate_fits, steps_for
from ...simulation.voxels import NoisyTable, draw_frames

_FIBRES, _DIFFERENCE = 20, 0.01
# From a table, a case and the number of a draw.
Surrogate = Callable[[NoisyTable, Case, int], Performance]


def _jacobian(model: SignalModel, scheme: Scheme, frames: Array) -> Array:
    """(fibres, volumes, parameters): by the model's own, by S0, and by two turns of the fibre."""
    fibres, columns = frames[:, 2], []
    for name, value in model.parameters.items():
        step = _DIFFERENCE * (abs(value) or 1)
        up, down = (model.signals(scheme, fibres, **{name: size}) for size in (step, -step))
        columns.append((up - down) / (2 * step))
    columns.append(signals := model.signals(scheme, fibres))
    for tangent in (frames[:, 0], frames[:, 1]):
        columns.append(model.signals(scheme, unit(fibres + _DIFFERENCE * tangent)) - signals)
    return np.stack(columns, axis=2)


def _by_bound(model: SignalModel, analysis: Analysis) -> Surrogate:
    """The Cramér-Rao variance of the model's parameters, and how they follow the true tissue."""

    def estimate(table: NoisyTable, case: Case, _: int) -> Performance:
        tract, scheme = case.tract, table.scheme
        frames = draw_frames(tract.cones, _FIBRES * tract.people, np.random.default_rng(0))
        watched = {q: q.watched_among(case.detected) for q in analysis.quantities}
        names = steps_for((q, change) for q, own in watched.items() for change in own)
        steps = [UNCHANGED, *(Step(name, sign) for name in names for sign in (1, -1))]
        signals = tract.tissue.signals(scheme, frames, steps).values.T.astype(float)
        snr = np.maximum(signals[:, 0], 1e-6) / table.sigma
        weights = rician_information(np.log(snr))[0] / (snr * table.sigma) ** 2
        rows = _jacobian(model, scheme, frames)
        scales = np.sqrt((rows**2).sum(axis=1, keepdims=True)) + 1e-30
        weighted = (rows / scales * weights[..., None]).mT
        inverse = np.linalg.inv(weighted @ (rows / scales) + 1e-9 * np.eye(rows.shape[2]))
        variances = (np.diagonal(inverse, axis1=1, axis2=2) / scales[:, 0] ** 2).mean(axis=0)
        moves = (inverse @ weighted @ (signals[:, 1::2] - signals[:, 2::2]).mT / scales.mT).mean(
            axis=0
        )
        found = {}
        for quantity, own in watched.items():
            row = list(model.parameters).index(quantity.name)
            responses = {c: moves[row, [names.index(quantity.step_for(c))]] for c in own}
            volumes = len(scheme) * table.pace
            found[quantity.name] = Statistics(
                volumes, np.ones(1), np.ones(1), variances[[row]], responses
            )
        return found

    return estimate


def _by_built_in_fit(kind: type[Analysis], problem: DesignProblem) -> Surrogate:
    fit = type(kind.__name__, (kind,), {"quantities": problem.analysis.quantities})()

    def estimate(table: NoisyTable, case: Case, draw: int) -> Performance:
        sampling = Sampling(1, (problem.settings.seed, SEARCH_STREAM, draw), 1, 1500)
        return simulate_fits([table], case.tract, fit, sampling, case.detected)[0]

    return estimate


def surrogate_for(problem: DesignProblem) -> Surrogate | None:
    """The bound of the fit's model; else a built-in fit with the same quantities; else none."""
    analysis = problem.analysis
    names = {quantity.name for quantity in problem.analysis.quantities}
    for model in (analysis.model, analysis.tissue):
        if model and names <= set(model.parameters):
            return _by_bound(model, analysis)
    for kind in FITS.values() if isinstance(analysis, FunctionAnalysis) else ():
        if names <= {q.name for q in kind.quantities} and kind().can_fit(problem.reference):
            return _by_built_in_fit(kind, problem)
    return None
