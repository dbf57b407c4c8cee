"""Steps of a fit, each on ``LANES`` voxels at once. The last index of every array is the voxel.

The log signal is linear in seven numbers: log S0 and the tensor. Derivatives are summed in those,
for either model. Signals are in units of σ, and diffusivities in 1e-3 mm²/s.
"""

import math

from ..core.compiled import kernel
from ..core.geometry import Array
from .fastmath import bessel_terms, expected_magnitude, fast_exp, fast_log

LANES = 64
LOG_LINEAR, GAUSSIAN, RICIAN, CONDITIONAL = 0, 1, 2, 3


@kernel
def predict(design: Array, parameters: Array, log_signal: Array) -> None:
    for volume in range(len(design)):
        x0, x1, x2, x3 = design[volume, 0], design[volume, 1], design[volume, 2], design[volume, 3]
        x4, x5, x6 = design[volume, 4], design[volume, 5], design[volume, 6]
        for lane in range(LANES):
            log_signal[volume, lane] = (
                x0 * parameters[0, lane]
                + x1 * parameters[1, lane]
                + x2 * parameters[2, lane]
                + x3 * parameters[3, lane]
                + x4 * parameters[4, lane]
                + x5 * parameters[5, lane]
                + x6 * parameters[6, lane]
            )


@kernel
def score(
    loss: int,
    noise: tuple[float, ...],
    data: Array,
    weights: Array,
    slope: Array,
    curvature: Array,
    cost: Array,
) -> None:
    """The cost and its derivatives by each log signal. ``slope`` enters as the log signal.

    They are exact, but for the curvature of the conditional loss, which is its expected value.
    """
    for lane in range(LANES):
        cost[lane] = 0.0
    for volume in range(len(data)):
        if loss == RICIAN:
            for lane in range(LANES):
                weight, measured = weights[volume, lane], data[volume, lane]
                signal = fast_exp(slope[volume, lane])
                z, residual = measured * signal, signal - measured
                shortfall, scaled = bessel_terms(z)
                cost[lane] += 0.5 * weight * (residual * residual - fast_log(scaled))
                slope[volume, lane] = weight * (signal * residual + z * shortfall)
                curvature[volume, lane] = weight * (
                    2 * signal * signal - z * z * shortfall * (2 - shortfall)
                )
        elif loss == CONDITIONAL:
            for lane in range(LANES):
                mean, by_log, _ = expected_magnitude(slope[volume, lane], noise)
                weight, residual = weights[volume, lane], mean - data[volume, lane]
                cost[lane] += 0.5 * weight * residual * residual
                slope[volume, lane] = weight * by_log * residual
                curvature[volume, lane] = weight * by_log * by_log
        elif loss == GAUSSIAN:
            for lane in range(LANES):
                weight, signal = weights[volume, lane], fast_exp(slope[volume, lane])
                residual = signal - data[volume, lane]
                cost[lane] += 0.5 * weight * residual * residual
                slope[volume, lane] = weight * signal * residual
                curvature[volume, lane] = weight * signal * (signal + residual)
        else:
            for lane in range(LANES):
                weight, residual = weights[volume, lane], slope[volume, lane] - data[volume, lane]
                cost[lane] += 0.5 * weight * residual * residual
                slope[volume, lane] = weight * residual
                curvature[volume, lane] = weight


@kernel
def weighted_sum(values: Array, factors: Array, total: Array) -> None:
    """total = Σ factor x value over volumes, four at a time to spare loads and stores."""
    for lane in range(LANES):
        total[lane] = 0.0
    for volume in range(0, len(factors), 4):
        a, b, c, d = factors[volume], factors[volume + 1], factors[volume + 2], factors[volume + 3]
        for lane in range(LANES):
            total[lane] += (a * values[volume, lane] + b * values[volume + 1, lane]) + (
                c * values[volume + 2, lane] + d * values[volume + 3, lane]
            )


@kernel
def accumulate(
    products: Array, slope: Array, curvature: Array, gradient: Array, hessian: Array
) -> None:
    """``products[i, j]`` is column i of the design times column j; column 0 is 1 on real rows."""
    for i in range(7):
        weighted_sum(slope, products[i, 0], gradient[i])
        for j in range(i + 1):
            weighted_sum(curvature, products[i, j], hessian[i, j])


@kernel
def axisymmetric_tensor(state: Array, parameters: Array, jacobian: Array, tangents: Array) -> None:
    """From log S0, D∥, D⊥ and the axis to the seven numbers, with their derivatives.

    ``jacobian[k]`` is by log S0, D∥, D⊥ and two rotations, towards the two ``tangents``.
    """
    for lane in range(LANES):
        x, y, z = state[3, lane], state[4, lane], state[5, lane]
        sign = math.copysign(1.0, z)
        shrink = 1 / (1 + sign * z)
        tangents[0, 0, lane] = 1 - x * x * shrink
        tangents[0, 1, lane] = tangents[1, 0, lane] = -x * y * shrink
        tangents[1, 1, lane] = 1 - y * y * shrink
        tangents[0, 2, lane], tangents[1, 2, lane] = -sign * x, -sign * y
        parameters[0, lane] = state[0, lane]
    for element in range(6):
        i, j = (0, 1, 2, 0, 0, 1)[element], (0, 1, 2, 1, 2, 2)[element]
        diagonal = 1.0 if i == j else 0.0
        for lane in range(LANES):
            outer = state[3 + i, lane] * state[3 + j, lane]
            parameters[element + 1, lane] = (
                state[2, lane] * (diagonal - outer) + state[1, lane] * outer
            )
            jacobian[1, element + 1, lane] = outer
            jacobian[2, element + 1, lane] = diagonal - outer
        for turn in range(2):
            for lane in range(LANES):
                jacobian[3 + turn, element + 1, lane] = (state[1, lane] - state[2, lane]) * (
                    tangents[turn, i, lane] * state[3 + j, lane]
                    + tangents[turn, j, lane] * state[3 + i, lane]
                )


@kernel
def to_axisymmetric(
    state: Array, jacobian: Array, tangents: Array, gradient: Array, hessian: Array, scratch: Array
) -> None:
    """Replace derivatives by the seven numbers with exact ones by the five parameters."""
    for i in range(7):
        for j in range(i):
            for lane in range(LANES):
                hessian[j, i, lane] = hessian[i, j, lane]
    for k in range(5):  # scratch[k] = (H J_k, g·J_k)
        for i in range(8):
            for lane in range(LANES):
                total = 0.0
                for j in range(7):
                    total += (hessian[i, j, lane] if i < 7 else gradient[j, lane]) * jacobian[
                        k, j, lane
                    ]
                scratch[k, i, lane] = total
    for k in range(5):
        for m in range(k + 1):
            for lane in range(LANES):
                total = 0.0
                for i in range(7):
                    total += scratch[k, i, lane] * jacobian[m, i, lane]
                hessian[k, m, lane] = total
    # The tensor is curved in the rotations: d²D = (D∥ - D⊥)(t t' + t' t - 2δ f f).
    for a in range(2):
        for b in range(a + 1):
            for lane in range(LANES):
                ax, ay, az = tangents[a, 0, lane], tangents[a, 1, lane], tangents[a, 2, lane]
                bx, by, bz = tangents[b, 0, lane], tangents[b, 1, lane], tangents[b, 2, lane]
                bend = (
                    2
                    * (
                        gradient[1, lane] * ax * bx
                        + gradient[2, lane] * ay * by
                        + gradient[3, lane] * az * bz
                    )
                    + gradient[4, lane] * (ax * by + ay * bx)
                    + gradient[5, lane] * (ax * bz + az * bx)
                    + gradient[6, lane] * (ay * bz + az * by)
                    - (2 * scratch[1, 7, lane] if a == b else 0.0)
                )
                hessian[3 + a, 3 + b, lane] += (state[1, lane] - state[2, lane]) * bend
        for lane in range(LANES):
            gap = state[1, lane] - state[2, lane]
            mixed = scratch[3 + a, 7, lane] * gap / (gap * gap + 1e-30)
            hessian[3 + a, 1, lane] += mixed
            hessian[3 + a, 2, lane] -= mixed
    for k in range(5):
        for lane in range(LANES):
            gradient[k, lane] = scratch[k, 7, lane]


@kernel
def newton_step(
    first: int,
    size: int,
    gradient: Array,
    hessian: Array,
    damping: Array,
    factor: Array,
    step: Array,
    gain: Array,
) -> None:
    """Solve (H + damping |diag H|) step = gradient for parameters ``first`` to ``size``.

    ``gain`` is gradient · step, or NaN where the matrix is not positive definite.
    """
    for lane in range(LANES):
        gain[lane] = step[0, lane] = 0.0
    for i in range(first, size):  # Cholesky, with reciprocals on the diagonal
        for j in range(first, i + 1):
            for lane in range(LANES):
                factor[i, j, lane] = hessian[i, j, lane]
            for k in range(first, j):
                for lane in range(LANES):
                    factor[i, j, lane] -= factor[i, k, lane] * factor[j, k, lane]
            if j < i:
                for lane in range(LANES):
                    factor[i, j, lane] *= factor[j, j, lane]
        for lane in range(LANES):
            size_of = abs(hessian[i, i, lane])
            pivot = factor[i, i, lane] + damping[lane] * (size_of + 1e-3)
            factor[i, i, lane] = 1 / math.sqrt(pivot) if pivot > 1e-12 * size_of else math.nan
            step[i, lane] = gradient[i, lane]
        for k in range(first, i):
            for lane in range(LANES):
                step[i, lane] -= factor[i, k, lane] * step[k, lane]
        for lane in range(LANES):
            step[i, lane] *= factor[i, i, lane]
            gain[lane] += step[i, lane] * step[i, lane]
    for i in range(size - 1, first - 1, -1):
        for k in range(i + 1, size):
            for lane in range(LANES):
                step[i, lane] -= factor[k, i, lane] * step[k, lane]
        for lane in range(LANES):
            step[i, lane] *= factor[i, i, lane]
