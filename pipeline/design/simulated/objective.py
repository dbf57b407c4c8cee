"""Noisy but unbiased gradients of a table's performance in simulated fits.

Each call meets other voxels, so a search cannot fit the table to its own noise.
"""

import numpy as np

from ...core.geometry import Array
from ...fitting.log_linear import fit_logs
from ...fitting.reported import report
from ...gradients.scheme import quadratic_terms
from ...models.tensor import to_matrix
from ...simulation.tissue import CHANGES, draw_frames, draw_noise
from ..goal import Goal

_PLAIN, _FEW = 640, 64  # voxels of each call: unchanged, and for each of four changes
_POOL = 16 * _PLAIN
# Each quantity's response, from the radial and the axial step. MD's is their sum, to first order.
_FROM_STEPS = np.array([[1, 0], [0.5, 1], [0, 1], [1, 0]])
_MEMORY = 0.9  # of the running moments


class FitObjective:
    """Its nine figures are five log scan times and four relative biases.

    The b=0 volumes come last.
    """

    def __init__(self, goal: Goal, volumes: int, rng: np.random.Generator) -> None:
        self.fit, self.truth, self.volumes, self.rng = (
            goal.settings.fit_with,
            goal.tissue.truth,
            volumes,
            rng,
        )
        frames, tissue = draw_frames(goal.prior.cones, _POOL, rng), goal.tissue
        steps = (CHANGES["radial"], CHANGES["axial"])
        variants = [tissue, *(tissue.changed(s * a, s * r) for a, r in steps for s in (1, -1))]
        self.tensors = np.array([v.tensors(frames) for v in variants], dtype=np.float32)
        self.fibres = frames[:, 2].T.copy()
        self.noise = draw_noise(1, 2 * _POOL * 8, rng).ravel()
        self.windows = np.lib.stride_tricks.sliding_window_view(self.noise, _PLAIN)
        self.moments: Array | None = None

    def _draw(self) -> tuple[Array, Array, Array]:
        """True parameters, fibres and noise. Windows on one long row of noise serve as new."""
        start = self.rng.integers(_POOL - _PLAIN)
        plain, few = slice(start, start + _PLAIN), slice(start, start + _FEW)
        truth = np.empty((7, _PLAIN + 4 * _FEW), dtype=np.float32)
        truth[1:] = np.hstack([self.tensors[0, :, plain], *self.tensors[1:, :, few]])
        noise = self.windows[self.rng.choice(len(self.windows), (2, self.volumes), replace=False)]
        noise = np.concatenate([noise, *[noise[..., :_FEW]] * 4], axis=2)
        return truth, np.hstack([self.fibres[:, plain], *[self.fibres[:, few]] * 4]), noise

    def _figures(self, values: Array, prices: Array) -> tuple[Array, Array]:
        """And the gradient of prices · figures by the fitted values. Failed fits count as none."""
        sound = np.isfinite(values[0])
        values, kept = np.where(sound, values, 0), sound[:_PLAIN]
        size = max(int(kept.sum()), 2)
        means = values[:, :_PLAIN].sum(axis=1) / size
        deviations = (values[:4, :_PLAIN] - means[:4, None]) * kept
        pairs = sound[_PLAIN:].reshape(2, 2, -1).all(axis=1, keepdims=True)
        signs = pairs / np.maximum(pairs.sum(axis=2, keepdims=True), 1) * [[1], [-1]]
        steps = (values[:4, _PLAIN:].reshape(4, 2, 2, -1) * signs).sum(axis=(2, 3))
        moments = np.array(
            [
                np.append((deviations**2).sum(axis=1) / (size - 1), means[4]),
                np.append((steps * _FROM_STEPS).sum(axis=1), 1),
            ]
        )
        # Dividing by this call's own moments would bias the gradient and the figures.
        spreads, responses = known = moments if self.moments is None else self.moments
        self.moments = _MEMORY * known + (1 - _MEMORY) * moments
        times = np.log(self.volumes * spreads / responses**2) + [1, -2] @ (moments / known - 1)

        by_values, by_spread = np.zeros_like(values), prices[:5] / (spreads * size)
        by_mean = prices[5:] / (self.truth * size)
        by_values[:4, :_PLAIN] = 2 * by_spread[:4, None] * deviations + by_mean[:, None]
        by_values[4, :_PLAIN] = by_spread[4]
        by_steps = (-2 * prices[:4] / responses[:4])[:, None] * _FROM_STEPS
        by_values[:4, _PLAIN:] = (by_steps[..., None, None] * signs).reshape(4, -1)
        return np.append(times, means[:4] / self.truth - 1), by_values

    def __call__(
        self, directions: Array, bvals: Array, sigma: float, prices: Array
    ) -> tuple[Array, Array, Array, float]:
        """The figures, and the gradients of prices · figures by directions, log b and log σ."""
        weighted, (truth, fibres, noise) = len(bvals), self._draw()
        design = np.zeros((self.volumes, 7), dtype=np.float32)
        design[:, 0], truth[0] = 1, -np.log(sigma)
        design[:weighted, 1:] = -1e-3 * bvals[:, None] * quadratic_terms(directions)
        clean = np.exp(design @ truth)
        real = clean + noise[0]
        squares = real * real + noise[1] * noise[1] + np.float32(1e-12)
        parameters, through_fit = fit_logs(design, 0.5 * np.log(squares), self.fit)
        values, through_report = report(parameters, fibres, self.fit)
        figures, by_values = self._figures(values, prices)

        by_logs, by_design = through_fit(through_report(by_values))
        by_logs *= clean * real / squares
        by_terms = (by_design + by_logs @ truth.T)[:weighted, 1:].astype(float)
        by_directions = (
            -2e-3 * bvals[:, None] * (to_matrix(by_terms) @ directions[..., None])[..., 0]
        )
        by_log_b = (by_terms * design[:weighted, 1:]).sum(axis=1)
        return figures, by_directions, by_log_b, -float(by_logs.sum(dtype=float))
