"""The stages that both workflows share: read a run, find the region, and correct."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..pipeline.anatomy.region import Region, locate_region
from ..pipeline.core.geometry import Array
from ..pipeline.core.parallel import Progress
from ..pipeline.core.settings import CorrectionSettings, ReadSettings, RegionSettings
from ..pipeline.correction.corrected import Corrected, correct
from ..pipeline.correction.flirt import flirt_between_runs, flirt_within_run
from ..pipeline.correction.motion import Motion, compose
from ..pipeline.correction.registration import (
    align_run,
    aligned_mean,
    build_warp,
    carry_region,
    estimate_motion,
)
from ..pipeline.scans.scan import RunFiles, Scan, read_scan


@dataclass(frozen=True, eq=False)
class Aligned:
    """A run's own motion, and its mean weighted image once that is undone."""

    motion: Motion
    template: Array


def read_run(
    dwi_file: str,
    bval_file: str,
    bvec_file: str,
    settings: ReadSettings,
    metadata: dict[str, Any] | None = None,
) -> Scan:
    files = RunFiles(Path(dwi_file), Path(bval_file), Path(bvec_file), metadata or {})
    return read_scan(files, settings)


def find_region(scan: Scan, settings: RegionSettings, mask_file: str | None = None) -> Region:
    return locate_region(scan, Path(mask_file) if mask_file else None, settings)


def _between_runs(
    template: Array,
    scan: Scan,
    target: Array,
    reference: Scan,
    region: Array,
    anatomy: str,
    method: str,
) -> Motion:
    if method == "none":
        return Motion.still(1, reference.shape[2])
    if method == "flirt":
        return flirt_between_runs(template, scan.affine, target, reference, region, anatomy)
    warp = build_warp(reference, region, anatomy, slicewise=anatomy == "cord")
    return align_run(template, scan.affine, target, warp, region, anatomy)


def align_volumes(
    scan: Scan,
    region: Region,
    anatomy: str,
    settings: CorrectionSettings,
    threads: int,
    progress: Progress,
    reference: Scan | None = None,
) -> Aligned:
    """With a ``reference``, the region lies on that run, and is first carried to this one."""
    method, mask = settings.within_run(anatomy), region.mask
    if method != "none" and reference is not None:
        template, target = (run.mean(run.main_shell) for run in (scan, reference))
        rough = _between_runs(template, scan, target, reference, mask, anatomy, "builtin")
        mask = carry_region(mask, reference, scan, rough)
    if method == "none":
        motion = Motion.still(len(scan.scheme), scan.shape[2])
    elif method == "fsl":
        motion = flirt_within_run(scan, mask, anatomy, threads, progress)
    else:
        motion = estimate_motion(
            scan, mask, anatomy, method == "slicewise", settings.phase_axis, threads
        )
    return Aligned(motion, aligned_mean(scan, scan.main_shell, motion.matrices[scan.main_shell]))


def correct_run(
    scan: Scan,
    aligned: Aligned,
    region: Region,
    settings: CorrectionSettings,
    sigma: float | None,
    threads: int,
) -> Corrected:
    return correct(
        scan, aligned.motion, scan, region.mask, sigma, settings.reject_outliers, threads
    )


def correct_onto_reference(
    scan: Scan,
    aligned: Aligned,
    reference: Scan,
    target: Aligned,
    region: Region,
    anatomy: str,
    settings: CorrectionSettings,
    sigma: float | None,
    threads: int,
) -> Corrected:
    """Movement within and between runs is composed, so that data are resampled once."""
    between = _between_runs(
        aligned.template,
        scan,
        target.template,
        reference,
        region.mask,
        anatomy,
        settings.registration,
    )
    if between.rejected.any():
        note = (
            f"{scan.name}: its alignment to {reference.name} was implausible, and is not applied."
        )
        scan = replace(scan, notes=(*scan.notes, note))
    motion = compose(aligned.motion, between, scan, reference)
    return correct(scan, motion, reference, region.mask, sigma, settings.reject_outliers, threads)
