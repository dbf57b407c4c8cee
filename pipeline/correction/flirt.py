"""Transforms from FSL's FLIRT. Its matrix convention exists only here."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ..core.errors import DwiplanError
from ..core.geometry import Array
from ..core.parallel import Progress, thread_map
from ..scans.images import write_image
from ..scans.scan import Scan
from .motion import BETWEEN_RUNS, WITHIN_RUN, Motion, centred, reject_implausible


def _flirt(
    moving: Array, affine: Array, target: Array, target_affine: Array, options: tuple[str, ...]
) -> Array:
    """The world map from the target to the moving image. We resample once, ourselves."""
    from fsl.data.image import Image
    from fsl.transform.flirt import fromFlirt, readFlirt

    with tempfile.TemporaryDirectory(prefix="dwiplan-flirt-") as folder:
        source = write_image(Path(folder, "moving.nii"), np.nan_to_num(moving), affine)
        reference = write_image(Path(folder, "target.nii"), np.nan_to_num(target), target_affine)
        matrix = Path(folder, "moving.mat")
        done = subprocess.run(
            ["flirt", "-in", source, "-ref", reference, "-omat", matrix, *options],
            env={**os.environ, "FSLOUTPUTTYPE": "NIFTI"},
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode or not matrix.exists():
            said = " ".join(done.stderr.split())[:200]
            raise DwiplanError(f"flirt failed ({said}); check the FSL installation, or use auto")
        images = (Image(str(path)) for path in (source, reference))
        forward = fromFlirt(readFlirt(str(matrix)), *images, "world", "world")
    # A singular matrix becomes one that the plausibility check rejects.
    usable = np.isfinite(forward).all() and abs(np.linalg.det(forward)) > 1e-9
    return np.linalg.inv(forward) if usable else np.zeros((4, 4))


def flirt_within_run(
    scan: Scan, region: Array, anatomy: str, threads: int | None, progress: Progress | None = None
) -> Motion:
    """As eddy_correct does it: 12 degrees of freedom, no search, each volume to the first b=0."""
    first = int(np.argmin(scan.scheme.weighted))
    reference, options = scan.data[..., first], ("-dof", "12", "-nosearch", "-paddingsize", "1")

    def register(volume: int) -> Array:
        if volume == first:
            return np.eye(4)
        return _flirt(scan.data[..., volume], scan.affine, reference, scan.affine, options)

    affines = np.array(thread_map(register, range(len(scan.scheme)), threads, progress))
    motion = Motion.of_affines(affines, scan.shape[2], "FLIRT")
    checked = reject_implausible(motion, scan.affine, region, WITHIN_RUN[anatomy])
    return centred(checked, scan.scheme.weighted)


def flirt_between_runs(
    template: Array, affine: Array, target: Array, reference: Scan, region: Array, anatomy: str
) -> Motion:
    """Rigid, starting from where the headers put the two images."""
    options = "-dof", "6", "-nosearch", "-usesqform"
    matrix = _flirt(template, affine, target, reference.affine, options)
    motion = Motion.of_affines(matrix[None], reference.shape[2], "FLIRT")
    return reject_implausible(motion, reference.affine, region, BETWEEN_RUNS[anatomy])
