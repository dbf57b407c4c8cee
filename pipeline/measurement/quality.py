"""A scan's quality measures."""

import numpy as np

from ..anatomy.course import Course
from ..core.geometry import Array
from ..core.settings import THIN_ANATOMIES
from ..correction.corrected import Corrected
from .extent import fluid_fraction
from .records import Quality
from .repeats import RepeatSet

_LOW_FA = 0.45  # healthy grey matter lies above it


def signal_to_noise(run: Corrected, structure: Array) -> float:
    """The structure's median signal at b=0 over the noise level, without the noise floor."""
    signals = run.scan.mean(~run.scan.scheme.weighted)[structure]
    ratio = np.median(signals[signals > 0]) / run.noise.sigma
    # The squared mean of a magnitude exceeds the signal's by about σ² (Gudbjartsson and Patz 1995).
    floor = 0 if run.noise.real_valued else 1
    return float(np.sqrt(max(ratio**2 - floor, 0)))


def measure_quality(
    repeat_set: RepeatSet,
    structure: Array,
    anatomy: str,
    tilts: tuple[float | None, float | None],
    coverage: float,
    shot_noise: float | None,
    mask_offset: float | None,
) -> Quality:
    """The quality of all runs of a scan together. ``tilts`` are the mean and the largest one."""
    runs = repeat_set.runs
    volumes = [row for run in runs for row in run.confounds]
    steps = [row.framewise_displacement for row in volumes]
    shots = np.hstack([run.outliers[structure.any(axis=(0, 1))] for run in runs])
    return Quality(
        snr=round(float(np.mean([signal_to_noise(run, structure) for run in runs])), 1),
        motion=round(float(np.mean([step for step in steps if step is not None])), 2),
        largest_displacement=round(max(row.displacement for row in volumes), 2),
        uncorrected_fraction=round(float(np.mean([r.transform_rejected for r in volumes])), 3),
        dropped_slices=int(shots.sum()),
        dropped_fraction=round(float(shots.mean()), 3),
        shot_noise=None if shot_noise is None else round(shot_noise, 3),
        clipped_fraction=max(run.noise.clipped for run in runs),
        tilt=tilts[0],
        largest_tilt=tilts[1],
        coverage=coverage,
        mask_offset=mask_offset,
        fluid_fraction=fluid_fraction(runs[0], structure) if anatomy in THIN_ANATOMIES else None,
    )


def fa_from_noise(course: Course) -> float:
    """What noise adds to a structure's mean FA by a tensor fit, in tissue of low anisotropy.

    The mean tensor of nine neighbouring voxels has far less noise, and shows the difference.
    """

    def fa(tensors: Array) -> Array:
        values = np.linalg.eigvalsh(tensors).clip(1e-9)
        return np.asarray(np.sqrt(1.5 * values.var(axis=1) / (values**2).mean(axis=1)))

    own, smooth = fa(course.tensors), fa(course.smooth_tensors)
    return float(np.mean((own - smooth) * (smooth < _LOW_FA)))
