"""Interfaces that measure precision: of each voxel, and of a region's mean."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from ..pipeline.anatomy.region import read_mask
from ..pipeline.api.measuring import session_regions
from ..pipeline.api.validating import Validation, validate_runs
from ..pipeline.core.defaults import overridden
from ..pipeline.core.files import tsv_text, write_atomic
from ..pipeline.core.geometry import Array
from ..pipeline.core.records import read_record, write_record
from ..pipeline.core.settings import Settings
from ..pipeline.fitting.registry import ChosenFit
from ..pipeline.measurement.maps import surroundings
from ..pipeline.measurement.repeats import find_repeats
from ..pipeline.plans.plan import read_plan
from ..pipeline.scans.scan import Scan
from ..pipeline.validation.records import ValidationRecord
from ..pipeline.validation.regions import measure_regions
from ..pipeline.validation.tracking import Tracts
from .base import Files, StepOutputs, file_or_folder, setting_input
from .files import CorrectedStep, RepeatsInputs, label_files, write_map, write_mask
from .maps import write_analysis_maps
from .progress import progress_bar


class _BootstrapFitInputs(RepeatsInputs):
    structure_file = File(exists=True, desc="from ThresholdRegion; without, that is done here")
    plan_files = InputMultiObject(File(exists=True), desc="plans that may have been scanned")
    n_boot = setting_input("validation", "n_boot")
    estimator = setting_input("validation", "estimator")
    target = setting_input("validation", "target")


class _BootstrapFitOutputs(StepOutputs):
    validation_file = File(exists=True, desc="JSON: each scheme's precision, and their comparison")
    voxel_mask = File(exists=True, desc="the voxels that were scored")
    voxels_file = File(exists=True, desc="TSV: each of those voxels under each scheme")
    map_files = traits.List(File(exists=True), desc="each scheme's hypervolume, and their ratio")
    tractograms = traits.List(File(exists=True), desc="a .tck file for each pass through a table")


def _write_tractogram(path: Path, tracts: Tracts) -> Path:
    from nibabel.streamlines.tck import TckFile
    from nibabel.streamlines.tractogram import Tractogram

    stream = io.BytesIO()
    TckFile(Tractogram(tracts.streamlines, affine_to_rasmm=np.eye(4))).save(stream)
    return write_atomic(path, stream.getvalue())


def _write_maps(scan: Scan, folder: Path, validation: Validation) -> list[Path]:
    def write(stem: str, values: Array | list[float], description: str) -> Path:
        grid = np.zeros(scan.shape)
        grid[validation.mask] = values
        return write_map(scan, folder / f"{stem}.nii.gz", grid, {"Description": description})

    maps = [
        write(
            f"acq-{name}_desc-validation_hypervolume",
            [row.hypervolume for row in validation.voxels if row.scheme == name],
            "Measured, for one pass through the table",
        )
        for name in validation.record.schemes
        if validation.voxels
    ]
    if validation.ratios is not None:
        maps.append(
            write("desc-validation_ratio", validation.ratios, "Hypervolume, optimised / reference")
        )
    return maps


class BootstrapFit(CorrectedStep):
    """Group aligned runs into repeats, bootstrap each scheme's precision, and compare the schemes.

    Of the plans, the one whose table was scanned gives the target and the fit.

    Examples
    --------
    >>> from dwiplan.workflows import RegisterRuns
    >>> runs = RegisterRuns(dwi_files=["sub-01_run-1_dwi.nii.gz", "sub-01_run-2_dwi.nii.gz"]).run()
    >>> fitted = BootstrapFit(dwi_files=runs.outputs.dwi_files, n_boot=50).run().outputs
    >>> '"Repeats": 2' in Path(fitted.validation_file).read_text()
    True
    """

    input_spec = _BootstrapFitInputs
    output_spec = _BootstrapFitOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        runs, region = self._runs(settings)
        scan = runs[0].scan
        structure = self._path("structure_file")
        with progress_bar("bootstrapping") as progress:
            validation = validate_runs(
                runs,
                region,
                settings,
                [read_plan(path) for path in self._paths("plan_files")],
                read_mask(structure, scan).mask if structure else None,
                self._given("labels"),
                self.inputs.num_threads,
                progress,
            )
        maps = _write_maps(scan, folder, validation)
        chosen = ChosenFit.of(validation.settings, settings.region.anatomy)
        around = surroundings(region.mask, chosen.built())
        fitted = [run for run in runs if run.scan.name in validation.mapped_runs]
        maps += write_analysis_maps(fitted, region.mask, around, chosen, folder, "desc-validation_")
        return {
            "validation_file": write_record(folder / "validation.json", validation.record),
            "voxel_mask": write_mask(
                scan, folder, "validation", validation.mask, "The voxels that were scored"
            ),
            "voxels_file": write_atomic(
                folder / "desc-validation_voxels.tsv", tsv_text(validation.voxels)
            ),
            "map_files": maps,
            "tractograms": [
                _write_tractogram(
                    folder / f"acq-{name}_run-{k}_desc-validation_tractography.tck", found
                )
                for name, passes in validation.tracts.items()
                for k, found in enumerate(passes, start=1)
            ],
        }


class _MeasureRegionsInputs(RepeatsInputs):
    regions = file_or_folder(
        "a segmentation with its BIDS TSV, or a Spinal Cord Toolbox label folder"
    )
    validation_file = File(exists=True, desc="from BootstrapFit, whose fit is then the default")

    def also_read(self) -> list[Path]:
        return super().also_read() + label_files(self.regions)


class _MeasureRegionsOutputs(StepOutputs):
    precision_file = File(
        desc="TSV: mean, deviation and detectable change of each region and level"
    )
    notes_file = File(exists=True, desc="JSON: the method, or why there is no table")


class MeasureRegions(CorrectedStep):
    """How precisely one pass measures each region's mean FA, MD and diffusivities, in mm²/s.

    Examples
    --------
    >>> measured = MeasureRegions(dwi_files="sub-01_dwi.nii.gz").run().outputs
    >>> Path(measured.precision_file).read_text().splitlines()[1].split()[1:4]
    ['whole', 'all', 'fa']
    """

    input_spec = _MeasureRegionsInputs
    output_spec = _MeasureRegionsOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        wanted = settings.validation
        earlier = self._path("validation_file")
        used = read_record(earlier, ValidationRecord).settings if earlier else None
        if used and used.validation:
            wanted = overridden(used.validation, wanted)
        runs, region = self._runs(settings)
        regions = session_regions(
            runs[0], region, self._path("regions"), None, replace(settings, validation=wanted)
        )
        repeat_sets = find_repeats(runs, region.mask, self._given("labels"))[0]
        rows, notes = measure_regions(
            repeat_sets, regions, wanted, self.inputs.num_threads, settings.region.anatomy
        )
        table = folder / "desc-regions_precision.tsv"
        outputs: Files = {"notes_file": write_record(table.with_suffix(".json"), notes)}
        return outputs | ({"precision_file": write_atomic(table, tsv_text(rows))} if rows else {})
