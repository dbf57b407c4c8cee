"""Interfaces that threshold the region, and measure the cone of what is left."""

from pathlib import Path

from nipype.interfaces.base import File

from ..pipeline.anatomy.tract import Counts
from ..pipeline.api.planning import measure_scan, threshold_scans
from ..pipeline.core.errors import require
from ..pipeline.core.records import read_record, write_record
from ..pipeline.core.settings import Settings
from .base import Files, StepOutputs, file_or_folder, setting_input
from .files import CorrectedInputs, CorrectedStep, label_files, write_mask


class _ThresholdRegionInputs(CorrectedInputs):
    fa_threshold = setting_input("thresholds", "fa")
    md_threshold = setting_input("thresholds", "md")


class _ThresholdRegionOutputs(StepOutputs):
    mask_file = File(exists=True, desc="the voxels of the region that pass")
    counts_file = File(exists=True, desc="JSON: how many were left after each threshold")


class ThresholdRegion(CorrectedStep):
    """Fit tensors by Rician maximum likelihood, and keep the voxels of high FA and low MD.

    Several runs are fitted together.

    Examples
    --------
    >>> kept = ThresholdRegion(dwi_files="sub-01_dwi.nii.gz", fa_threshold=0.4).run().outputs
    >>> Path(kept.mask_file).name
    'desc-structure_mask.nii.gz'
    """

    input_spec = _ThresholdRegionInputs
    output_spec = _ThresholdRegionOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        runs, region = self._runs(settings)
        structure, counts = threshold_scans(runs, region.mask, settings, self.inputs.num_threads)
        return {
            "mask_file": write_mask(
                runs[0].scan, folder, "structure", structure, "Passed the FA and MD thresholds"
            ),
            "counts_file": write_record(folder / "counts.json", counts),
        }


class _MeasureConeInputs(CorrectedInputs):
    counts_file = File(exists=True, desc="from ThresholdRegion, to be kept with the prior")
    labels_file = file_or_folder("with each_label in the settings: the tracts")
    cone_percentile = setting_input("thresholds", "cone_percentile")
    tract_fa_threshold = setting_input("thresholds", "tract_fa")

    def also_read(self) -> list[Path]:
        return super().also_read() + label_files(self.labels_file)


class _MeasureConeOutputs(StepOutputs):
    prior_file = File(exists=True, desc="JSON: axis in world RAS, cone, diffusivities and noise")
    tract_mask = File(exists=True, desc="the voxels that gave the diffusivities")


class MeasureCone(CorrectedStep):
    """Measure the fibres' axis, cone and diffusivities in every voxel of a mask.

    Examples
    --------
    >>> from dwiplan.pipeline import read_prior
    >>> measured = MeasureCone(dwi_files="sub-01_dwi.nii.gz").run().outputs
    >>> read_prior(measured.prior_file).cone_angle < 20
    True
    """

    input_spec = _MeasureConeInputs
    output_spec = _MeasureConeOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        runs, structure = self._runs(settings)
        require(len(runs) == 1, "MeasureCone takes one run: the preliminary scan")
        counts = read_record(path, Counts) if (path := self._path("counts_file")) else None
        labels = self._path("labels_file")
        threads = self.inputs.num_threads
        measured = measure_scan(runs[0], structure, counts, labels, settings, threads)
        description = "The voxels that the prior came from"
        return {
            "prior_file": write_record(folder / "prior.json", measured.record),
            "tract_mask": write_mask(runs[0].scan, folder, "tract", measured.tract, description),
        }
