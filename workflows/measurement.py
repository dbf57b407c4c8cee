"""The interface that fits each scan of a session, and measures its regions and its quality."""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from ..pipeline.anatomy.labels import Regions
from ..pipeline.anatomy.lesions import with_lesions_in_outline
from ..pipeline.api.measuring import MeasuredScan, measure_session, session_regions
from ..pipeline.core.files import tsv_text, write_atomic, write_json
from ..pipeline.core.geometry import Array
from ..pipeline.core.records import write_record
from ..pipeline.core.settings import Settings
from ..pipeline.fitting.registry import ChosenFit
from ..pipeline.measurement.records import SliceValue
from ..pipeline.messages.columns import REGION_COLUMNS
from ..pipeline.plans.plan import read_plan
from ..pipeline.scans.scan import Scan
from .base import Files, StepOutputs, file_or_folder
from .files import CorrectedStep, RepeatsInputs, label_files, write_map
from .maps import write_fitted_maps


class _FitScansInputs(RepeatsInputs):
    regions = file_or_folder(
        "a segmentation with its BIDS TSV, or a Spinal Cord Toolbox label folder"
    )
    lesion_file = File(exists=True, desc="a mask of lesions, on any grid")
    plan_files = InputMultiObject(
        File(exists=True), desc="kits or plans; the one that was acquired gives the analysis"
    )

    def also_read(self) -> list[Path]:
        return super().also_read() + label_files(self.regions)


class _FitScansOutputs(StepOutputs):
    quality_files = traits.List(File(exists=True), desc="JSON: each scan's quality and warnings")
    regions_files = traits.List(
        File(exists=True), desc="TSV: its means by region, level and tissue"
    )
    slices_files = traits.List(File(exists=True), desc="TSV: the structure's mean in each slice")
    map_files = traits.List(File(exists=True), desc="the maps that those means are taken from")
    lesion_mask = File(desc="each voxel's share of lesion, on the scan's grid")
    tract_labels = File(desc="the main label of each voxel, numbered as a scan's Tracts from 1")


def _write_scan(
    found: MeasuredScan, scan: Scan, folder: Path, prefix: str
) -> dict[str, list[Path]]:
    table = folder / f"{prefix}regions.tsv"
    write_json(table.with_suffix(".json"), REGION_COLUMNS)
    slices = tsv_text(found.slices, SliceValue.__struct_fields__)
    maps = found.fit.maps if found.fit else {}
    chosen = ChosenFit(found.record.analysis, found.record.fit_with, found.record.anatomy)
    return {
        "quality_files": [write_record(folder / f"{prefix}quality.json", found.record)],
        "regions_files": [write_atomic(table, tsv_text(found.values, REGION_COLUMNS))],
        "slices_files": [write_atomic(folder / f"{prefix}slices.tsv", slices)],
        "map_files": write_fitted_maps(scan, maps, chosen, folder, prefix),
    }


def _write_labels(regions: Regions, scan: Scan, folder: Path) -> Files:
    def write(name: str, values: Array, description: str) -> Path:
        grid = np.zeros(scan.shape, np.float32)
        grid[regions.mask] = values
        return write_map(scan, folder / name, grid, {"Type": "ROI", "Description": description})

    written: Files = {}
    if regions.lesion is not None:
        description = "The share of each voxel of the regions that was counted as lesion"
        written["lesion_mask"] = write("desc-lesion_probseg.nii.gz", regions.lesion, description)
    if regions.tracts:
        weights = np.array([regions.weights[name] for name in regions.tracts])
        numbers = np.where(weights.any(axis=0), 1 + weights.argmax(axis=0), 0)
        written["tract_labels"] = write("dseg.nii.gz", numbers, "The label of highest weight")
    return written


class FitScans(CorrectedStep):
    """Fit each scan of a session once, for its maps, its regions' means and its quality.

    A scan is all runs that repeat one table. Several scans' files start with their acq- labels.

    Examples
    --------
    >>> fitted = FitScans(dwi_files="sub-01_dwi.nii.gz", analysis="aligned").run().outputs
    >>> Path(fitted.regions_files[0]).read_text().splitlines()[1].split()[:4]
    ['whole', 'all', 'all', 'fa']
    """

    input_spec = _FitScansInputs
    output_spec = _FitScansOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        runs, region = self._runs(settings)
        scan, lesions = runs[0].scan, self._path("lesion_file")
        region = with_lesions_in_outline(region, lesions, scan)
        regions = session_regions(runs[0], region, self._path("regions"), lesions, settings)
        plans = [read_plan(path) for path in self._paths("plan_files")]
        scans = measure_session(
            runs, region, regions, settings, plans, self._given("labels"), self.inputs.num_threads
        )
        lists: dict[str, list[Path]] = {}
        for found in scans:
            prefix = f"acq-{found.record.scheme}_" if len(scans) > 1 else ""
            for name, paths in _write_scan(found, scan, folder, prefix).items():
                lists.setdefault(name, []).extend(paths)
        return {**lists, **_write_labels(regions, scan, folder)}
