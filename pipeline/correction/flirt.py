"""Transforms from FSL's FLIRT. Its matrix convention exists only here."""

from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import DwiplanError
from ..core.geometry import Array
from ..core.parallel import Progress, thread_map
from ..scans.images import write_image
from ..scans.scan import Scan
from .motion import (
    BETWEEN_RUNS,
    WITHIN_RUN,
    Motion,
    centred,
    reject_implausible,
)


def _image(name: str, values: Array, affine: Array) -> Path:
    return write_image(Path(f"{name}.nii").absolute(), np.nan_to_num(values), affine)


def _flirt(moving: Path, reference: Path, **options: Any) -> Array:
    """The world map from the reference to the moving image."""
    from fsl.data.image import Image
    from fsl.transform.flirt import fromFlirt, readFlirt
    from nipype.interfaces.fsl import FLIRT

    matrix, resampled = moving.with_suffix(".mat"), moving.with_suffix(".out.nii")
    command = FLIRT(
        in_file=moving,
        reference=reference,
        out_matrix_file=matrix,
        out_file=resampled,
        output_type="NIFTI",
        terminal_output="allatonce",
        **options,
    )
    runtime = command.run(ignore_exception=True).runtime
    if runtime.returncode or not matrix.exists():
        said = " ".join(str(getattr(runtime, "stderr", "")).split())[:200]
        raise DwiplanError(f"flirt failed ({said}); check the FSL installation, or use auto")
    images = (Image(str(path)) for path in (moving, reference))
    forward = fromFlirt(readFlirt(str(matrix)), *images, "world", "world")
    moving.unlink()
    resampled.unlink(missing_ok=True)  # we resample once, ourselves
    # A singular matrix becomes one that the plausibility check rejects.
    usable = np.isfinite(forward).all() and abs(np.linalg.det(forward)) > 1e-9
    return np.linalg.inv(forward) if usable else np.zeros((4, 4))


def flirt_within_run(
    scan: Scan, region: Array, anatomy: str, threads: int, progress: Progress | None = None
) -> Motion:
    """As eddy_correct does it: 12 degrees of freedom, no search, each volume to the first b=0."""
    first = int(np.argmin(scan.scheme.weighted))
    reference = _image("reference", scan.data[..., first], scan.affine)

    def register(volume: int) -> Array:
        if volume == first:
            return np.eye(4)
        moving = _image(f"volume{volume}", scan.data[..., volume], scan.affine)
        return _flirt(moving, reference, dof=12, no_search=True, padding_size=1)

    affines = np.array(thread_map(register, range(len(scan.scheme)), threads, progress))
    motion = Motion.of_affines(affines, scan.shape[2], "FLIRT")
    checked = reject_implausible(motion, scan.affine, region, WITHIN_RUN[anatomy])
    return centred(checked, scan.scheme.weighted)


def flirt_between_runs(
    template: Array, affine: Array, target: Array, reference: Scan, region: Array, anatomy: str
) -> Motion:
    """Rigid, starting from where the headers put the two images."""
    images = _image("run", template, affine), _image("reference", target, reference.affine)
    matrix = _flirt(*images, dof=6, no_search=True, uses_qform=True)
    motion = Motion.of_affines(matrix[None], reference.shape[2], "FLIRT")
    return reject_implausible(motion, reference.affine, region, BETWEEN_RUNS[anatomy])
