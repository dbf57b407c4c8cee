"""A scan's quality measures."""

import numpy as np

from ..anatomy.labels import WHOLE, Regions
from ..core.geometry import Array
from ..core.settings import THIN_ANATOMIES
from ..correction.corrected import Corrected
from .extent import fluid_fraction
from .records import Quality
from .regional import RegionalValues
from .repeats import RepeatSet


def signal_to_noise(run: Corrected, structure: Array) -> float:
    """The structure's median signal at b=0 over the noise level, without the noise floor."""
    signals = run.scan.mean(~run.scan.scheme.weighted)[structure]
    ratio = np.median(signals[signals > 0]) / run.noise.sigma
    return float(run.noise.distribution.signal(ratio))


def measure_quality(
    repeat_set: RepeatSet,
    regions: Regions,
    anatomy: str,
    tilts: tuple[float | None, float | None],
    found: RegionalValues | None,
) -> Quality:
    """The quality of all runs of a scan together. ``tilts`` are the mean and the largest one."""
    runs, noise = repeat_set.runs, repeat_set.noise
    structure = regions.on_grid(WHOLE) > 0
    cord = structure if regions.cord is None else regions.cord
    shot_noise = found.precision.shot_noise if found and found.precision else None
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
        coverage=found.coverage if found else 0,
        mask_offset=regions.mask_offset,
        fluid_fraction=fluid_fraction(runs[0], cord) if anatomy in THIN_ANATOMIES else None,
        noise_sigma=float(f"{repeat_set.sigma:.4g}"),
        noise_floor=None if noise.real_valued else round(float(noise.mean(np.zeros(()))), 2),
    )
