"""Interfaces that take the workflows' results into the output folder, and write the report."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits
from scipy import ndimage

from ...pipeline.anatomy.measure import Measurement
from ...pipeline.anatomy.region import read_mask
from ...pipeline.anatomy.tract import Maps, fit_maps
from ...pipeline.api.planning import read_run
from ...pipeline.core.analyses import ALIGNED, ANALYSES
from ...pipeline.core.files import read_tsv, update_file
from ...pipeline.core.forking import in_child
from ...pipeline.core.parallel import side_by_side
from ...pipeline.core.records import read_record, write_record
from ...pipeline.core.settings import Settings
from ...pipeline.correction.storage import read_corrected
from ...pipeline.fitting.registry import ChosenFit
from ...pipeline.plans.plan import read_plan
from ...pipeline.scans.runs import RunFiles
from ...pipeline.scans.tissue import foreground
from ...pipeline.validation.records import RegionRow, ValidationRecord, VoxelRow
from ...workflows.base import Files, Step, StepOutputs
from ...workflows.files import write_mean
from ...workflows.maps import MAPPED_MODELS, write_analysis_maps, write_tensor_maps
from ..derivatives import names
from ..derivatives.plans import publish_plan, retire_orphans
from ..derivatives.publish import with_provenance
from ..derivatives.results import plan_paths, read_results
from .publisher import Publisher, SubjectInputs, VisitInputs


class _PublishTableInputs(VisitInputs):
    plan_file = File(exists=True, mandatory=True, desc="the plan")
    prior_file = File(exists=True, mandatory=True, desc="what was measured")
    tract_mask = File(exists=True, mandatory=True, desc="the voxels that the prior came from")
    scanned = traits.List(desc="the tables that the subject was scanned with")
    bids_dir = traits.Instance(Path, mandatory=True, desc="the data set")


class PublishTable(Publisher):
    """The console file, before anything that can wait."""

    input_spec = _PublishTableInputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        inputs = self.inputs
        plan = read_plan(inputs.plan_file)
        plan = replace(plan, figures=with_provenance(plan.figures, inputs.provenance))
        measured = with_provenance(
            read_record(Path(inputs.prior_file), Measurement), inputs.provenance
        )

        def write_prior() -> None:
            write_record(self._named(names.PRIOR), measured)
            self._copy(self._paths("tract_mask"))

        update_file(self._folder / names.UNFINISHED, "")
        path = publish_plan(plan, self._folder, inputs.prefix, inputs.scanned, write_prior)
        retire_orphans(plan_paths(inputs.output_dir, inputs.subject)[0], inputs.bids_dir)
        return {"out_file": path}


class _PublishScanInputs(_PublishTableInputs):
    run = traits.Instance(RunFiles, mandatory=True, desc="the scan as it was acquired")
    corrected_file = File(exists=True, mandatory=True, desc="the corrected scan")
    correction_file = File(exists=True, mandatory=True, desc="its record")
    confounds_file = File(exists=True, mandatory=True, desc="its motion")
    region_mask = File(exists=True, mandatory=True, desc="the structure")
    structure_mask = File(exists=True, mandatory=True, desc="its voxels that passed the thresholds")
    fitted_maps = traits.List(traits.Str, desc="maps that the fit stage writes under this prefix")


class PublishScan(Publisher):
    """The corrected scan, its maps, and the plan's figures."""

    input_spec = _PublishScanInputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        inputs = self.inputs
        image = Path(inputs.corrected_file)
        run, _ = read_corrected(image, Path(inputs.correction_file))
        region, structure = (
            read_mask(Path(mask), run.scan).mask
            for mask in (inputs.region_mask, inputs.structure_mask)
        )

        def publish_maps() -> Maps:
            tissue = ndimage.binary_dilation(
                region | foreground(run.scan), np.ones((3, 3, 1)), iterations=2
            )
            maps = fit_maps([run], tissue, inputs.num_threads)
            tables = [image.with_suffix(ending) for ending in (".bval", ".bvec")]
            files = [image, *tables, *self._paths("confounds_file"), *self._paths("region_mask")]
            files.append(write_mean(image, folder))
            if (analysis := read_plan(inputs.plan_file).settings.analysis) not in MAPPED_MODELS:
                chosen = ChosenFit.of(settings.design, settings.region.anatomy)
                chosen = chosen._replace(analysis=analysis)
                files += write_analysis_maps([run], region, tissue, chosen, folder)
            files += write_tensor_maps(run, maps, folder)
            self._copy([file for file in files if file.name not in inputs.fitted_maps])
            return maps

        loading = partial(import_module, "matplotlib.figure")
        maps, _ = side_by_side(publish_maps, loading, inputs.num_threads)
        from ..reports import design_figures, scan_figures

        def draw_design() -> dict[str, bytes]:
            return design_figures.draw_design(read_plan(inputs.plan_file).figures)

        def draw_correction() -> dict[str, bytes]:
            return scan_figures.draw_correction(read_run(inputs.run, settings), [run], region)

        forking = inputs.num_threads > 1
        with in_child(draw_design, forking) as design, in_child(draw_correction, forking) as motion:
            measured = read_record(Path(inputs.prior_file), Measurement)
            figures = scan_figures.draw_tissue(run.scan, region, structure, maps, measured)
            self._figures(figures | design() | motion(), "plan")
        (self._folder / names.UNFINISHED).unlink(missing_ok=True)
        return {"out_file": self._named(names.PLAN)}


class _StoredPlansOutputs(StepOutputs):
    plan_files = traits.List(File(exists=True), desc="this session's current plan first")


class _StoredPlansInputs(SubjectInputs):
    kit_file = File(exists=True, desc="a kit's plan, which then stands alone")
    session = traits.Either(traits.Str, None, usedefault=True, desc="the session's label")


class StoredPlans(Step):
    """Every plan of the subject, in any session, once this run's own have been published."""

    input_spec = _StoredPlansInputs
    output_spec = _StoredPlansOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        if kit := self._paths("kit_file"):
            return {"plan_files": kit}
        results = read_results(self.inputs.output_dir, self.inputs.subject, strict=False)
        current = sorted(results.plans, key=lambda plan: plan.session != self.inputs.session)
        return {"plan_files": [*(plan.path for plan in current), *results.earlier]}


class _PublishValidationInputs(VisitInputs):
    validation_file = File(exists=True, mandatory=True, desc="the precision of the voxels")
    voxel_mask = File(exists=True, mandatory=True, desc="the voxels that were scored")
    voxels_file = File(exists=True, mandatory=True, desc="each voxel's precision")
    confounds_file = File(exists=True, mandatory=True, desc="the motion of all runs")
    notes_file = File(exists=True, mandatory=True, desc="the method for the regions")
    precision_file = File(exists=True, desc="the precision of the regions")
    map_files = InputMultiObject(File(exists=True), desc="maps of the hypervolume")
    tractograms = InputMultiObject(File(exists=True), desc="the fibres of each pass")
    corrected_files = InputMultiObject(File(exists=True), desc="the runs, corrected and aligned")
    run_prefixes = traits.List(traits.Str, desc="the start of each run's name")
    kit_file = File(exists=True, desc="the plan of the kit that the runs were checked against")


class PublishValidation(Publisher):
    input_spec = _PublishValidationInputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        from ..reports.validation_figures import draw_validation

        record = read_record(Path(self.inputs.validation_file), ValidationRecord)
        table = self._path("precision_file")
        voxels = read_tsv(Path(self.inputs.voxels_file), VoxelRow)
        regions = read_tsv(table, RegionRow) if table else []
        self._figures(
            draw_validation(record, voxels, regions, self._paths("tractograms")), "validation"
        )
        kinds = ("voxel_mask", "voxels_file", "confounds_file", "map_files", "tractograms")
        files = [path for kind in kinds for path in self._paths(kind)]
        written = self._copy([*files, table or Path(self.inputs.notes_file)])
        for stale in {
            *self._folder.glob("*_desc-validation_*"),
            *self._folder.glob("*_precision.*"),
        } - written:
            stale.unlink(missing_ok=True)
        if kit := self._path("kit_file"):
            self._keep_kit(kit, bool(record.kit and record.kit.played))
        if record.kit or ANALYSES[record.analysis] is ALIGNED:
            # The maps are then a study's results, and it needs the images behind them too.
            for run in zip(self._paths("corrected_files"), self.inputs.run_prefixes, strict=True):
                self._publish_run(*run, folder, self.inputs.provenance)
        path = write_record(
            self._named(names.VALIDATION), with_provenance(record, self.inputs.provenance)
        )
        return {"out_file": path}


class WriteReport(Publisher):
    input_spec = SubjectInputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        from ..reports.pages import write_subject_report

        return {"out_file": write_subject_report(self.inputs.output_dir, self.inputs.subject)}
