"""Interfaces that correct one run, and that align several."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, traits

from ..pipeline.anatomy.region import Region
from ..pipeline.api.planning import correct_scan, register_scans
from ..pipeline.core.defaults import only
from ..pipeline.core.errors import require
from ..pipeline.core.files import write_json
from ..pipeline.core.settings import Settings
from ..pipeline.correction.confounds import Confounds
from ..pipeline.correction.corrected import Corrected
from ..pipeline.correction.storage import write_confounds, write_corrected
from ..pipeline.scans.runs import RunFiles, dataset_root, inherited, run_files
from ..pipeline.scans.sidecar import Sidecar
from .base import Files, Nodes, Step, StepInputs, StepOutputs, file_or_folder, setting_input
from .files import folder_files, write_mask
from .progress import progress_bar

RUN_INPUTS = (
    "dwi_files",
    "bval_files",
    "bvec_files",
    "metadata",
    "part_files",
    "mask_file",
    "lesion_file",
)
# RegisterRuns' outputs, and their names as a workflow's.
CORRECTED = {
    "dwi_files": "corrected_files",
    "correction_files": "correction_files",
    "mask_file": "region_mask",
}
CORRECTED_SIDECAR = {
    "Description": "Corrected for motion and eddy currents. NaN marks dropped slices and what was "
    "out of view.",
    "SkullStripped": False,
}


def _files_of(
    image: str,
    bval: str | None,
    bvec: str | None,
    metadata: dict[str, object] | None,
    parts: list[str],
) -> RunFiles:
    """What is not given is found beside the image, or inherited."""
    found = run_files(Path(image).absolute())
    return found.replace(
        bval=Path(bval) if bval else found.bval,
        bvec=Path(bvec) if bvec else found.bvec,
        sidecar=found.sidecar if metadata is None else Sidecar.of(metadata),
        parts=tuple(run_files(Path(part).absolute()) for part in parts),
    )


def _write_region(run: Corrected, region: Region, folder: Path) -> Path:
    description = f"Where the thresholds were applied: {region.source}"
    return write_mask(run.scan, folder, "region", region.mask, description)


def _beside(images: list[str]) -> list[Path]:
    paths = [Path(image).absolute() for image in images]
    endings = (".bval", ".bvec", ".b", ".json")
    return [file for p in paths for end in endings for file in inherited(p, dataset_root(p), end)]


class _RawInputs(StepInputs):
    mask_file = file_or_folder(
        "the structure on any grid, or a Spinal Cord Toolbox label folder; without, a cord is found"
    )
    anatomy = setting_input("region", "anatomy")
    eddy_correction = setting_input("correction", "eddy_correction")


class _EddyCorrectInputs(_RawInputs):
    dwi_file = File(exists=True, mandatory=True, desc="a run, as the scanner acquired it")
    bval_file = File(exists=True, desc="its b-values in s/mm²; default: beside the image")
    bvec_file = File(exists=True, desc="its directions in FSL's frame; default: beside the image")
    metadata = traits.Dict(desc="its BIDS sidecar; default: beside the image")
    part_files = InputMultiObject(File(exists=True), desc="further images of the same protocol")
    frame_doubts = traits.List(traits.Str, desc="reasons why no console file may come from it")

    def also_read(self) -> list[Path]:
        return _beside([self.dwi_file, *(self.part_files or [])]) + folder_files(self.mask_file)


class _EddyCorrectOutputs(StepOutputs):
    dwi_file = File(exists=True, desc="the corrected run; dropped slices are NaN")
    bval_file = File(exists=True, desc="the b-values of its volumes")
    bvec_file = File(exists=True, desc="its directions, turned with the tissue, in FSL's frame")
    correction_file = File(exists=True, desc="JSON: noise, dropped slices, frame and bvec check")
    confounds_file = File(exists=True, desc="TSV: motion and dropped slices of each volume")
    mask_file = File(exists=True, desc="the structure, on the run's grid")


class EddyCorrect(Step):
    """Correct one run for motion and eddy currents, find its dimmed slices and measure its noise.

    Examples
    --------
    >>> corrected = EddyCorrect(dwi_file="sub-01_dwi.nii.gz").run().outputs
    >>> Path(corrected.dwi_file).name
    'desc-corrected_dwi.nii'
    """

    input_spec = _EddyCorrectInputs
    output_spec = _EddyCorrectOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        only(settings.correction, "eddy_correction").require_programs()
        given = map(self._given, ("dwi_file", "bval_file", "bvec_file", "metadata"))
        files = _files_of(*given, self._given("part_files") or [])  # type: ignore[call-arg]
        files = files.replace(doubts=tuple(self._given("frame_doubts") or ()))
        with progress_bar("correcting") as progress:
            run, region = correct_scan(
                files, self._path("mask_file"), settings, self.inputs.num_threads, progress
            )
        image, record = folder / "desc-corrected_dwi.nii", folder / "correction.json"
        write_corrected(run, region.source, image, record)
        write_json(image.with_suffix(".json"), CORRECTED_SIDECAR)
        return {
            "dwi_file": image,
            "bval_file": image.with_suffix(".bval"),
            "bvec_file": image.with_suffix(".bvec"),
            "correction_file": record,
            "confounds_file": write_confounds(
                folder / "desc-confounds_timeseries.tsv", list(run.confounds)
            ),
            "mask_file": _write_region(run, region, folder),
        }


class _RegisterRunsInputs(_RawInputs):
    dwi_files = InputMultiObject(
        File(exists=True), mandatory=True, desc="runs as acquired; the first is the reference"
    )
    bval_files = InputMultiObject(File(exists=True), desc="default: beside each image")
    bvec_files = InputMultiObject(File(exists=True), desc="default: beside each image")
    metadata = traits.Dict(desc="sidecars by image file name; default: beside each image")
    part_files = traits.Dict(desc="further images of a run's protocol, by its file name")
    lesion_file = File(exists=True, desc="a mask of lesions, which join an automatic outline")
    registration = setting_input("correction", "registration")

    def also_read(self) -> list[Path]:
        parts = [part for own in (self.part_files or {}).values() for part in own]
        return _beside([*self.dwi_files, *parts]) + folder_files(self.mask_file)


class _RegisterRunsOutputs(StepOutputs):
    dwi_files = traits.List(
        File(exists=True), desc="the runs on one grid, with bval and bvec beside"
    )
    correction_files = traits.List(File(exists=True), desc="JSON: each run's noise and motion")
    confounds_file = File(exists=True, desc="TSV: motion and dropped slices of all volumes")
    mask_file = File(exists=True, desc="the structure, on that grid")


class RegisterRuns(Step):
    """Correct each run as ``EddyCorrect`` does, and align it to the first.

    Both are one step so that data are resampled once: twice would smooth the noise.

    Examples
    --------
    >>> runs = ["sub-01_run-1_dwi.nii.gz", "sub-01_run-2_dwi.nii.gz"]
    >>> len(RegisterRuns(dwi_files=runs).run().outputs.dwi_files)
    2
    """

    input_spec = _RegisterRunsInputs
    output_spec = _RegisterRunsOutputs

    def _run_files(self) -> list[RunFiles]:
        images = self.inputs.dwi_files
        bvals, bvecs = (
            self._given(name) or [None] * len(images) for name in ("bval_files", "bvec_files")
        )
        require(
            len(images) == len(bvals) == len(bvecs),
            f"{len(images)} runs need as many bvals and bvecs",
        )
        metadata = self._given("metadata") or {}
        parts = self._given("part_files") or {}
        return [
            _files_of(
                image, bval, bvec, metadata.get(Path(image).name), parts.get(Path(image).name, [])
            )
            for image, bval, bvec in zip(images, bvals, bvecs, strict=True)
        ]

    def _work(self, folder: Path, settings: Settings) -> Files:
        settings.correction.require_programs()
        files, threads = self._run_files(), self.inputs.num_threads
        runs, region = register_scans(
            files, self._path("mask_file"), settings, threads, self._path("lesion_file")
        )
        images = [folder / f"run-{k + 1}_desc-registered_dwi.nii" for k in range(len(files))]
        records = [folder / f"run-{k + 1}_correction.json" for k in range(len(files))]
        confounds: list[Confounds] = []
        for run, image, record in zip(runs, images, records, strict=True):
            write_corrected(run, region.source, image, record)
            confounds += run.confounds
        return {
            "dwi_files": images,
            "correction_files": records,
            "confounds_file": write_confounds(folder / "desc-validation_timeseries.tsv", confounds),
            "mask_file": _write_region(run, region, folder),
        }


def register_node(settings: Settings, node: Nodes) -> Any:
    """The first node of a workflow on a session's runs. Its programs are looked for at once."""
    settings.correction.require_programs()
    for_scans = only(settings, "read", "region", "correction", "sigma")
    return node(RegisterRuns(settings=for_scans), "register", 12)
