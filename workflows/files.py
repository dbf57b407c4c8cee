"""The images that interfaces hand to one another."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from ..pipeline.anatomy.atlas import atlas_files
from ..pipeline.anatomy.labels import label_table
from ..pipeline.anatomy.region import Region, read_mask
from ..pipeline.api.planning import find_region, read_run
from ..pipeline.core.design_settings import B0_THRESHOLD
from ..pipeline.core.errors import require
from ..pipeline.core.files import write_json
from ..pipeline.core.geometry import Array, same_grid
from ..pipeline.core.settings import Settings
from ..pipeline.correction.corrected import Corrected, correct
from ..pipeline.correction.motion import Motion
from ..pipeline.correction.storage import read_corrected
from ..pipeline.gradients.formats.fsl import read_bvals
from ..pipeline.scans.images import open_image, write_image
from ..pipeline.scans.runs import beside, run_files
from ..pipeline.scans.scan import Scan
from .base import Step, StepInputs, setting_input


def folder_files(path: object) -> list[Path]:
    """Nipype hashes a folder by its name alone."""
    return atlas_files(Path(path)) if isinstance(path, str) and Path(path).is_dir() else []


def label_files(path: object) -> list[Path]:
    """What a segmentation or a label folder brings with it: its names, or its images."""
    names = label_table(Path(path).absolute()) if isinstance(path, str) else None
    return folder_files(path) + ([names] if names else [])


def write_map(scan: Scan, path: Path, values: Array, sidecar: dict[str, object]) -> Path:
    write_json(beside(path, ".json"), sidecar)
    return scan.storage.write(path, values)


def write_mask(scan: Scan, folder: Path, label: str, mask: Array, description: str) -> Path:
    sidecar: dict[str, object] = {"Type": "ROI", "Description": description}
    return write_map(scan, folder / f"desc-{label}_mask.nii.gz", mask, sidecar)


class CorrectedInputs(StepInputs):
    dwi_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="one or more corrected runs on one grid, each with its bval and bvec beside it",
    )
    correction_files = InputMultiObject(
        File(exists=True),
        desc="their records from EddyCorrect or RegisterRuns; without, the noise is estimated here",
    )
    mask_file = File(exists=True, desc="where to work, on any grid; without, a cord is found")
    anatomy = setting_input("region", "anatomy")

    def also_read(self) -> list[Path]:
        if self.correction_files:
            return []
        return [
            path for name in self.dwi_files for path in run_files(Path(name).absolute()).paths()[1:]
        ]


class RepeatsInputs(CorrectedInputs):
    labels = traits.List(
        traits.Either(traits.Str, None), desc="each run's scheme; default: its acq- label"
    )
    fit_with = setting_input("validation", "fit_with")
    analysis = setting_input("validation", "analysis")


class CorrectedStep(Step):
    """An interface that starts from corrected runs, ours or another program's."""

    def _runs(self, settings: Settings) -> tuple[list[Corrected], Region]:
        images = self._paths("dwi_files")
        records = self._paths("correction_files")
        mask = self._path("mask_file")
        if not records:
            return _foreign_runs(images, mask, settings)
        require(len(records) == len(images), f"{len(images)} runs need as many correction_files")
        runs, sources = zip(*map(read_corrected, images, records), strict=True)
        _require_one_grid([run.scan for run in runs])
        found = read_mask(mask, runs[0].scan) if mask else find_region(runs[0].scan, None, settings)
        return list(runs), Region(found.mask, sources[0])


def _require_one_grid(scans: Sequence[Scan]) -> None:
    for scan in scans[1:]:
        require(
            scan.shape == scans[0].shape and same_grid(scan.affine, scans[0].affine),
            f"{scan.name}: it is not on the grid of {scans[0].name}; align them with RegisterRuns",
        )


def _foreign_runs(
    images: list[Path], mask: Path | None, settings: Settings
) -> tuple[list[Corrected], Region]:
    scans = [read_run(run_files(image), settings) for image in images]
    _require_one_grid(scans)
    region = find_region(scans[0], mask, settings)
    reject = settings.correction.reject_outliers
    stills = (Motion.still(len(scan.all_shells.scheme), scan.shape[2]) for scan in scans)
    return [
        correct(scan, still, scan, region.mask, settings.sigma, reject)
        for scan, still in zip(scans, stills, strict=True)
    ], region


def write_mean(image: Path, folder: Path) -> Path:
    """The mean of a corrected run's weighted volumes, for tools that cannot take its NaN."""
    run = open_image(image)
    total, count = np.zeros((2, *run.shape[:3]), dtype=np.float32)
    for volume in np.flatnonzero(read_bvals(beside(image, ".bval")) > B0_THRESHOLD):
        values = np.asarray(run.dataobj[..., volume])
        total += np.nan_to_num(values)
        count += np.isfinite(values)
    path = folder / "desc-mean_dwiref.nii.gz"
    description = "The mean of the corrected weighted volumes, without the slices that were dropped"
    write_json(beside(path, ".json"), {"Description": description})
    return write_image(path, total / np.maximum(count, 1), run.affine, run.header)
