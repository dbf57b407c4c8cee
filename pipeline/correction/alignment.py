"""Align one image to a target given at a warp's points, under a Gaussian prior."""

import numpy as np
from scipy import fft

from ..core.geometry import Array
from .interpolation import sample_linear
from .warps import Warp

_ITERATIONS = 10
_COARSE_POINTS = 12_000
_TIE_BREAK = 0.003  # of the match, for each step
_SETTLED = 0.01  # voxels
_SPACE = (1, 2, 3)  # the axes of a box; the first one numbers the groups


def _less_mean(values: Array, weights: Array) -> Array:
    """Per group. ``values`` is (G, P) or (G, P, T)."""
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    if values.ndim == 2:
        return np.asarray(values - (shares * values).sum(axis=1, keepdims=True))
    return np.asarray(values - shares[:, None] @ values)


def coil_ramp(warp: Warp, image: Array) -> Array:
    """The coil's sensitivity about the tract, as an exponential ramp across each slice.

    Its slope is the median one of the log intensity, which the edges of tissues hardly move.
    """
    smooth = warp.blurred(image)
    logs = np.log(np.maximum(smooth, 1e-3 * smooth.max() + 1e-30))
    near = warp.points[warp.weights > 0]
    slopes = np.gradient(logs, *warp.sizes[:2], axis=(0, 1))
    slope = np.array([np.median(sample_linear(each, near)) for each in slopes])
    voxels = np.moveaxis(np.indices(image.shape[:2]), 0, -1) - warp.centres[:, :2].mean(axis=0)
    return np.asarray(np.exp(np.clip(voxels * warp.sizes[:2] @ slope, -2, 2))[..., None])


def coarse_shift(warp: Warp, moving: Array, target: Array, reach: float) -> Array:
    """Parameters of the whole-voxel shift, up to ``reach`` mm, that correlates best."""
    skip = 1 if warp.slicewise else int(np.ceil((target.size / _COARSE_POINTS) ** (1 / 3)))
    stride = skip * warp.stride
    pattern, weights = (
        values.reshape(-1, *warp.box)[:, ::skip, ::skip, ::skip]
        for values in (warp.weights * _less_mean(target, warp.weights), warp.weights)
    )
    pattern = pattern - weights * pattern.sum() / max(weights.sum(), 1e-12)
    box = np.array(pattern.shape[1:])
    steps = np.minimum(np.ceil(reach / (warp.sizes * stride)).astype(int), box // 2 * (box > 2))
    around = (np.moveaxis(np.indices(tuple(box + 2 * steps)), 0, -1) - steps) * stride
    values = sample_linear(moving, warp.points[:, 0, None, None, None] + around)

    size = [fft.next_fast_len(side, True) for side in values.shape[1:]]
    of_values, of_squares, of_weights, of_pattern = (
        fft.rfftn(image, size, _SPACE) for image in (values, values**2, weights, pattern)
    )

    def correlate(image: Array, mask: Array) -> Array:
        """From two spectra. Only the shifts that do not wrap around are kept."""
        whole = fft.irfftn(image * mask.conj(), size, _SPACE)
        return np.asarray(whole[:, *map(slice, 2 * steps + 1)])

    total = np.maximum(weights.sum(axis=_SPACE, keepdims=True), 1e-12)
    squares = correlate(of_squares, of_weights) - correlate(of_values, of_weights) ** 2 / total
    variance = squares.sum(axis=0)
    spread = np.sqrt(np.maximum(variance, 1e-9 * variance.max() + 1e-30))
    match = correlate(of_values, of_pattern).sum(axis=0) / spread
    if not match.max() > 0:
        return warp.shifted(np.zeros(3))
    # Along a uniform tract, every shift matches equally well.
    lengths = np.linalg.norm(np.moveaxis(np.indices(match.shape), 0, -1) - steps, axis=-1)
    match *= 1 - _TIE_BREAK * lengths
    best = np.array(np.unravel_index(match.argmax(), match.shape))
    return warp.shifted((best - steps) * stride)


def align_alike(
    warp: Warp,
    moving: Array,
    target: Array,
    start: Array,
    variances: Array,
    trust: Array | float = 1.0,
) -> tuple[Array, Array]:
    """Gauss-Newton for images whose intensities differ by a gain and an offset in each group.

    Slopes come from the target, whose noise is low and independent of the moving image's.
    ``trust`` reweights the points. Returns the parameters and their posterior variances.
    """
    weights = warp.weights * trust
    pattern = _less_mean(target, weights)
    energy = np.maximum((weights * pattern**2).sum(axis=1, keepdims=True), 1e-30)
    slopes = _less_mean(warp.slopes(target), weights)
    slopes -= pattern[..., None] * ((weights * pattern / energy)[:, None] @ slopes)
    normal = (slopes * weights[..., None]).mT @ slopes
    flat_mixing = warp.mixing.reshape(-1, len(start))
    parameters = start
    previous = np.zeros(len(start))
    pace = 1.0
    for _ in range(_ITERATIONS):
        values = _less_mean(sample_linear(moving, warp.moved(parameters)), weights)
        gain = np.maximum((weights * pattern * values).sum(axis=1, keepdims=True) / energy, 0)
        residual = values - gain * pattern
        scatter = (weights * residual**2).sum() / max(weights.sum(), 1e-12) + 1e-30
        # Soft rejection of what no transform explains: pulsating fluid, a dropped slice.
        robust = weights / np.sqrt(1 + residual**2 / (9 * scatter))
        noise = scatter * warp.redundancy
        pull = warp.gather(((robust * gain * residual)[:, None] @ slopes)[:, 0]) / noise
        local = (gain[..., None] ** 2 * normal / noise) @ warp.mixing
        information = flat_mixing.T @ local.reshape(flat_mixing.shape) + np.diag(1 / variances)
        step = -np.linalg.solve(information, pull + parameters / variances)
        pace *= 0.6 if step @ information @ previous < 0 else 1.0
        parameters, previous = parameters + pace * step, step
        if pace * warp.largest_move(step) < _SETTLED:
            break
    return parameters, np.diag(np.linalg.inv(information))
