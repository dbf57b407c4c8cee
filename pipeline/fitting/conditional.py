"""Conditional least squares: a fit of the expected magnitude (Veraart et al. 2013, MRM 70:972).

The model is any whose log signal is linear in its parameters. Signals are in units of the noise
level. Arrays are (volumes, voxels) or (parameters, voxels).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.compiled import kernel
from ..core.geometry import Array
from ..models.magnitude import NoiseDistribution
from .fastmath import expected_magnitude, fast_log
from .lanes import LANES, newton_step

_MOST_ITERATIONS = 16
_TOLERANCE = 1e-2  # the square of the last step, in standard deviations of the parameters
_LONGEST_STEP = 1.0  # of any volume's log signal
_FAINTEST_START = 0.15  # of a squared signal, as a share of what the noise adds to it
_RIDGE = 1e-9  # keeps a voxel with too few measurements from failing its lane


@kernel
def _combine(columns: Array, parameters: Array, total: Array) -> None:
    """total = the design times the parameters."""
    total[:] = 0.0
    for k in range(len(columns)):
        for volume in range(len(total)):
            for lane in range(LANES):
                total[volume, lane] += columns[k, volume, lane] * parameters[k, lane]


@kernel
def _project(column: Array, values: Array, total: Array) -> None:
    """total = Σ column x values over the volumes."""
    total[:] = 0.0
    for volume in range(len(values)):
        for lane in range(LANES):
            total[lane] += column[volume, lane] * values[volume, lane]


@kernel
def _leverages(rows: Array, factor: Array, scratch: Array, leverages: Array) -> None:
    """Each row's xᵀ H⁻¹ x, from the Cholesky ``factor`` that ``newton_step`` leaves."""
    leverages[:] = 0.0
    for volume in range(len(leverages)):
        for i in range(len(rows)):
            for lane in range(LANES):
                scratch[i, lane] = rows[i, volume, lane]
            for k in range(i):
                for lane in range(LANES):
                    scratch[i, lane] -= factor[i, k, lane] * scratch[k, lane]
            for lane in range(LANES):
                scratch[i, lane] *= factor[i, i, lane]
                leverages[volume, lane] += scratch[i, lane] * scratch[i, lane]


@kernel
def _fit_lanes(
    columns: Array,
    signals: Array,
    used: Array,
    noise: tuple[float, ...],
    parameters: Array,
    slopes: Array,
    hessian: Array,
) -> None:
    """Gauss-Newton from a log-linear start. A lane that has converged takes no further step."""
    size, volumes = len(columns), len(signals)
    rows, factor = np.zeros_like(columns), np.zeros_like(hessian)
    gradient, step, scratch = np.zeros((3, size, LANES))
    logs, residuals, bends, leverages = np.zeros((4, volumes, LANES))
    gain, last_gain, pace, longest = np.zeros((4, LANES))
    damping = np.full(LANES, _RIDGE)
    first = np.int64(0)  # as a plain literal, it would compile a second kernel
    parameters[:] = 0.0
    pace[:] = 1.0
    last_gain[:] = np.inf
    for iteration in range(_MOST_ITERATIONS):
        _combine(columns, parameters, logs)
        for volume in range(volumes):
            if iteration == 0:
                faintest = _FAINTEST_START * max(noise[0], 2.0)
                for lane in range(LANES):
                    measured = max(signals[volume, lane], 0.0)
                    square = max(measured * measured - noise[0], faintest)
                    slopes[volume, lane] = used[volume, lane] * np.sqrt(square)
                    residuals[volume, lane] = slopes[volume, lane] * fast_log(square) / 2
                continue
            for lane in range(LANES):
                mean, slope, variance = expected_magnitude(logs[volume, lane], noise)
                slopes[volume, lane] = used[volume, lane] * slope
                residuals[volume, lane] = signals[volume, lane] - mean
                # The variance times the mean's second derivative, over its slope squared.
                bends[volume, lane] = variance * (2 - slope / mean) / (slope + 1e-12)
        for i in range(size):
            for volume in range(volumes):
                for lane in range(LANES):
                    rows[i, volume, lane] = columns[i, volume, lane] * slopes[volume, lane]
            for j in range(i + 1):
                _project(rows[i], rows[j], hessian[i, j])
        if iteration:
            # Firth's (1993) adjustment removes the bias of a curved model. It also keeps a signal
            # that has sunk into the floor from running away to zero.
            newton_step(first, size, gradient, hessian, damping, factor, step, gain)  # type: ignore[arg-type]
            _leverages(rows, factor, scratch, leverages)
            for volume in range(volumes):
                for lane in range(LANES):
                    residuals[volume, lane] += 0.5 * bends[volume, lane] * leverages[volume, lane]
        for i in range(size):
            _project(rows[i], residuals, gradient[i])
        newton_step(first, size, gradient, hessian, damping, factor, step, gain)  # type: ignore[arg-type]

        longest[:] = _LONGEST_STEP
        if iteration:
            _combine(columns, step, logs)
            for volume in range(volumes):
                for lane in range(LANES):
                    longest[lane] = max(longest[lane], abs(logs[volume, lane]))
        for lane in range(LANES):
            if gain[lane] > last_gain[lane]:  # the last step went too far
                pace[lane] *= 0.6
            if pace[lane] > 0:
                for k in range(size):
                    parameters[k, lane] += (
                        pace[lane] * step[k, lane] * _LONGEST_STEP / longest[lane]
                    )
            if iteration:
                last_gain[lane] = gain[lane]
                pace[lane] *= gain[lane] > _TOLERANCE
        if not pace.any():
            return


@kernel
def _fit_voxels(
    design: Array,
    last_column: Array,
    signals: Array,
    present: Array,
    noise: tuple[float, ...],
    parameters: Array,
    slopes: Array,
    information: Array,
) -> None:
    size, (volumes, count) = len(parameters), signals.shape
    columns = np.zeros((size, volumes, LANES))
    measured, used, own_slopes = np.zeros((3, volumes, LANES))
    found, hessian = np.zeros((size, LANES)), np.zeros((size, size, LANES))
    for k in range(design.shape[1]):
        for volume in range(volumes):
            columns[k, volume] = design[volume, k]
    for start in range(0, count, LANES):
        for volume in range(volumes):
            for lane in range(LANES):
                voxel = min(start + lane, count - 1)
                used[volume, lane] = present[volume, voxel]
                measured[volume, lane] = signals[volume, voxel] if present[volume, voxel] else 0.0
                if size > design.shape[1]:
                    columns[size - 1, volume, lane] = last_column[volume, voxel]
        _fit_lanes(columns, measured, used, noise, found, own_slopes, hessian)
        for lane in range(min(LANES, count - start)):
            for volume in range(volumes):
                slopes[volume, start + lane] = own_slopes[volume, lane]
            for i in range(size):
                parameters[i, start + lane] = found[i, lane]
                for j in range(size):
                    information[start + lane, i, j] = hessian[max(i, j), min(i, j), lane]


@dataclass(frozen=True, eq=False)
class ConditionalFit:
    """Fitted ``parameters``, and what is needed to say how they follow the signals."""

    parameters: Array
    design: Array
    last_column: Array | None
    signals: Array
    slopes: Array
    information: Array

    @cached_property
    def _covariances(self) -> Array:
        information = np.nan_to_num(self.information)
        ridge = (_RIDGE * information[:, :1, :1] + 1e-12) * np.eye(len(self.parameters))
        return np.linalg.inv(information + ridge)

    def by_logs(self, by_parameters: Array) -> Array:
        """From a gradient by the parameters to one by the measured log signals, to first order."""
        adjoint = np.einsum("nij,jn->in", self._covariances, np.nan_to_num(by_parameters))
        along = self.design @ adjoint[: self.design.shape[1]]
        if self.last_column is not None:
            along += self.last_column * adjoint[-1]
        return np.asarray(along * self.slopes * self.signals)


def fit_conditional(
    design: Array,
    signals: Array,
    noise: NoiseDistribution,
    present: Array | None = None,
    last_column: Array | None = None,
) -> ConditionalFit:
    """Fit each voxel's expected magnitudes to its measured ones.

    Parameters
    ----------
    design : (volumes, parameters)
        Its product with the parameters is the log signal.
    signals, present : (volumes, voxels)
        The measurements in units of the noise level, and which of them to use.
    noise
        Their distribution.
    last_column : (volumes, voxels)
        A further column of the design, which differs from voxel to voxel.

    Returns
    -------
    ConditionalFit
        Its ``parameters`` are (parameters, voxels).
    """
    size, count = design.shape[1] + (last_column is not None), signals.shape[1]
    parameters, information = np.empty((size, count)), np.empty((count, size, size))
    slopes = np.empty(signals.shape)
    used = np.ones(signals.shape, dtype=bool) if present is None else present
    own = np.empty((0, 0)) if last_column is None else last_column
    _fit_voxels(
        np.ascontiguousarray(design, dtype=float),
        np.ascontiguousarray(own, dtype=float),
        np.ascontiguousarray(signals, dtype=float),
        np.ascontiguousarray(used, dtype=bool),
        noise.for_kernels(),
        parameters,
        slopes,
        information,
    )
    return ConditionalFit(parameters, design, last_column, signals, slopes, information)
