"""Interfaces that threshold the region, and measure the cone of what is left."""

from pathlib import Path

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from ..pipeline.anatomy.labels import tract_masks
from ..pipeline.anatomy.measure import measure_prior, measure_tracts
from ..pipeline.anatomy.tract import Counts, fit_maps, threshold_structure
from ..pipeline.core.errors import naming, require
from ..pipeline.core.records import read_record, write_record
from .base import setting_input
from .files import CorrectedInputs, CorrectedStep, label_files, write_mask


class _ThresholdRegionInputs(CorrectedInputs):
    fa_threshold = setting_input("thresholds", "fa")
    md_threshold = setting_input("thresholds", "md")


class _ThresholdRegionOutputs(TraitedSpec):  # type: ignore[misc]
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

    def _work(self, folder: Path) -> dict[str, Path | list[Path]]:
        settings = self._settings()
        thresholds = settings.tract_thresholds
        runs, region = self._runs(settings)
        with naming(runs[0].scan.name):
            maps = fit_maps(runs, region.mask, self.inputs.num_threads)
            structure, counts = threshold_structure(maps, thresholds)
        return {
            "mask_file": write_mask(
                runs[0].scan, folder, "structure", structure, "Passed the FA and MD thresholds"
            ),
            "counts_file": write_record(folder / "counts.json", counts),
        }


class _MeasureConeInputs(CorrectedInputs):
    counts_file = File(exists=True, desc="from ThresholdRegion, to be kept with the prior")
    labels_file = traits.Either(
        File(exists=True),
        Directory(exists=True),
        desc="with each_label in the settings: the tracts",
    )
    cone_percentile = setting_input("thresholds", "cone_percentile")
    tract_fa_threshold = setting_input("thresholds", "tract_fa")

    def also_read(self) -> list[Path]:
        return super().also_read() + label_files(self.labels_file)


class _MeasureConeOutputs(TraitedSpec):  # type: ignore[misc]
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

    def _work(self, folder: Path) -> dict[str, Path | list[Path]]:
        settings = self._settings()
        thresholds = settings.tract_thresholds
        runs, structure = self._runs(settings)
        require(len(runs) == 1, "MeasureCone takes one run: the preliminary scan")
        counts = read_record(path, Counts) if (path := self._path("counts_file")) else None
        maps = fit_maps(runs, structure.mask, self.inputs.num_threads)
        measured = measure_prior(
            runs[0], maps, thresholds, settings.design.seed, counts, structure.source
        )
        if settings.region.each_label:
            masks = tract_masks(self._path("labels_file"), runs[0].scan, settings.region.labels)
            measured = measure_tracts(
                runs[0], maps, masks, thresholds, measured, settings.design.seed
            )
        description = "The voxels that the prior came from"
        return {
            "prior_file": write_record(folder / "prior.json", measured.record),
            "tract_mask": write_mask(runs[0].scan, folder, "tract", measured.tract, description),
        }
