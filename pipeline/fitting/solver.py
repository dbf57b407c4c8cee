"""The compiled drivers: log-linear fits in blocks, and damped Newton iterations in lanes.

Each voxel's arithmetic is its own, so results do not depend on its lane, block or thread.
"""

import math

import numpy as np

from ..core.compiled import kernel
from ..core.geometry import Array
from ..models.magnitude import NoiseDistribution
from .fastmath import fast_exp, fast_log
from .lanes import (
    LANES,
    LOG_LINEAR,
    accumulate,
    axisymmetric_tensor,
    newton_step,
    predict,
    score,
    to_axisymmetric,
)

MAX_ITERATIONS = 80
# In units of the log likelihood, before a last Newton step that squares the error.
TOLERANCE = 1e-5
_NO_NOISE = NoiseDistribution(real_valued=True).for_kernels()


@kernel
def fit_log_linear(
    data: Array,
    weights: Array,
    design: Array,
    products: Array,
    first: int,
    by_signal: bool,
    reweightings: int,
    parameters: Array,
) -> None:
    """Ordinary least squares, then passes weighted by the predicted signal² (Salvador 2005).

    With ``by_signal``, the first pass is weighted by the measured signal² (Veraart 2013).
    ``data`` becomes its logarithm, and ``weights`` those of the last pass. With ``first`` = 1,
    log S0 keeps the value that it has in ``parameters``.
    """
    volumes = data.shape[1]
    logs, used = np.zeros((len(design), LANES)), np.zeros((len(design), LANES))
    slope, curvature = np.zeros_like(logs), np.zeros_like(logs)
    current, gradient, step = np.zeros((7, LANES)), np.zeros((7, LANES)), np.zeros((7, LANES))
    hessian, factor = np.zeros((7, 7, LANES)), np.zeros((7, 7, LANES))
    cost, gain, damping = np.zeros(LANES), np.zeros(LANES), np.zeros(LANES)
    for start in range(0, len(data), LANES):
        count = min(LANES, len(data) - start)
        for lane in range(count):
            for k in range(7):
                current[k, lane] = parameters[start + lane, k]
            for volume in range(volumes):
                logs[volume, lane] = data[start + lane, volume]
                used[volume, lane] = weights[start + lane, volume]
        for volume in range(volumes):
            for lane in range(LANES):
                logs[volume, lane] = fast_log(max(logs[volume, lane], 1e-30))
        for stage in range(1 + reweightings):
            predict(design, current, slope)
            if stage or by_signal:
                guide = slope if stage else logs
                for volume in range(volumes):
                    for lane in range(LANES):
                        present = used[volume, lane] > 0
                        used[volume, lane] = present * fast_exp(2 * guide[volume, lane])
            # As plain literals, these two integers would each compile a second kernel.
            score(np.int64(LOG_LINEAR), _NO_NOISE, logs, used, slope, curvature, cost)  # type: ignore[arg-type]
            accumulate(products, slope, curvature, gradient, hessian)
            newton_step(first, np.int64(7), gradient, hessian, damping, factor, step, gain)  # type: ignore[arg-type]
            for k in range(7):
                for lane in range(LANES):
                    current[k, lane] -= step[k, lane]
        for lane in range(count):
            for k in range(7):
                parameters[start + lane, k] = current[k, lane]
            for volume in range(volumes):
                data[start + lane, volume] = logs[volume, lane]
                weights[start + lane, volume] = used[volume, lane]


@kernel
def _move(axisymmetric: bool, best: Array, step: Array, tangents: Array, state: Array) -> None:
    """state = best - step, turning the axis in its tangent plane."""
    for k in range(3 if axisymmetric else 7):
        for lane in range(LANES):
            state[k, lane] = best[k, lane] - step[k, lane]
    if axisymmetric:
        for lane in range(LANES):
            u, v = step[3, lane], step[4, lane]
            scale = 1 / math.sqrt(1 + u * u + v * v)
            for k in range(3):
                turn = u * tangents[0, k, lane] + v * tangents[1, k, lane]
                state[3 + k, lane] = (best[3 + k, lane] - turn) * scale


@kernel
def _keep(better: Array, new: Array, kept: Array) -> None:
    for row in range(len(new)):
        for lane in range(LANES):
            kept[row, lane] = new[row, lane] if better[lane] else kept[row, lane]


@kernel
def minimise(
    data: Array,
    weights: Array,
    design: Array,
    products: Array,
    first: int,
    loss: int,
    noise: tuple[float, ...],
    axisymmetric: bool,
    states: Array,
    converged: Array,
) -> None:
    """Newton's method with Levenberg-Marquardt damping, from and into ``states``.

    A state is the seven numbers, or log S0, D∥, D⊥ and the axis. A lane whose voxel is done takes
    the next, so that one slow voxel does not hold up the other lanes.
    """
    measured, used = np.zeros((len(design), LANES)), np.zeros((len(design), LANES))
    slope, curvature = np.zeros_like(measured), np.zeros_like(measured)
    state, best, tensor = np.zeros((7, LANES)), np.zeros((7, LANES)), np.zeros((7, LANES))
    gradient, best_gradient, step = np.zeros((7, LANES)), np.zeros((7, LANES)), np.zeros((7, LANES))
    hessian, best_hessian = np.zeros((7, 7, LANES)), np.zeros((7, 7, LANES))
    factor, jacobian, scratch = (
        np.zeros((7, 7, LANES)),
        np.zeros((5, 7, LANES)),
        np.zeros((5, 8, LANES)),
    )
    tangents, best_tangents = np.zeros((2, 3, LANES)), np.zeros((2, 3, LANES))
    cost, best_cost, damping, gain = (
        np.zeros(LANES),
        np.zeros(LANES),
        np.zeros(LANES),
        np.zeros(LANES),
    )
    voxel_of, iterations, better = np.full(LANES, -1), np.full(LANES, 0), np.full(LANES, 0)
    for lane in range(LANES):
        jacobian[0, 0, lane] = 1.0
    size, waiting = 5 if axisymmetric else 7, 0
    while True:
        busy = 0
        for lane in range(LANES):
            if voxel_of[lane] < 0 and waiting < len(data):
                for volume in range(data.shape[1]):
                    measured[volume, lane] = data[waiting, volume]
                    used[volume, lane] = weights[waiting, volume]
                for k in range(7):
                    state[k, lane] = states[waiting, k]
                voxel_of[lane], iterations[lane] = waiting, 0
                best_cost[lane], damping[lane] = math.inf, 0.0
                waiting += 1
            busy += voxel_of[lane] >= 0
        if not busy:
            return

        if axisymmetric:
            axisymmetric_tensor(state, tensor, jacobian, tangents)
        predict(design, tensor if axisymmetric else state, slope)
        score(loss, noise, measured, used, slope, curvature, cost)
        accumulate(products, slope, curvature, gradient, hessian)
        if axisymmetric:
            to_axisymmetric(state, jacobian, tangents, gradient, hessian, scratch)

        for lane in range(LANES):
            better[lane] = iterations[lane] == 0 or cost[lane] <= best_cost[lane] + 1e-7
            if better[lane]:
                best_cost[lane] = cost[lane]
                damping[lane] *= 0.2
            else:
                damping[lane] = max(8 * damping[lane], 0.02)
        _keep(better, state, best)
        _keep(better, gradient, best_gradient)
        for k in range(size):
            _keep(better, hessian[k, : k + 1], best_hessian[k])
        for k in range(2 if axisymmetric else 0):
            _keep(better, tangents[k], best_tangents[k])
        newton_step(first, size, best_gradient, best_hessian, damping, factor, step, gain)
        _move(axisymmetric, best, step, best_tangents, state)

        for lane in range(LANES):
            voxel = voxel_of[lane]
            iterations[lane] += 1
            done = gain[lane] < TOLERANCE and damping[lane] < 1e-3
            if voxel >= 0 and (
                done or iterations[lane] >= MAX_ITERATIONS or math.isnan(best_cost[lane])
            ):
                for k in range(7):
                    states[voxel, k] = state[k, lane] if done else best[k, lane]
                converged[voxel], voxel_of[lane] = done, -1
