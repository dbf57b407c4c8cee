"""The interface that turns a prior into a table."""

from pathlib import Path

from nipype.interfaces.base import File, traits

from ..pipeline.api.planning import plan_for
from ..pipeline.api.table_files import read_table
from ..pipeline.core.files import write_atomic
from ..pipeline.core.settings import Settings
from ..pipeline.models.prior import read_prior
from ..pipeline.plans.plan import plan_beside, plan_files, read_plan
from ..pipeline.scans.runs import beside
from .base import Files, Step, StepInputs, StepOutputs, setting_input
from .progress import design_progress

_TABLES = {"scheme_file": ".b", "bval_file": ".bval", "bvec_file": ".bvec", "plan_file": ".json"}


class _OptimizeGradientsInputs(StepInputs):
    prior_file = File(exists=True, mandatory=True, desc="a prior, as MeasureCone writes it")
    improve = setting_input("design", "improve")
    fit_with = setting_input("design", "fit_with")
    detect = setting_input("design", "detect")
    analysis = setting_input("design", "analysis")
    max_shift = setting_input("design", "max_shift")
    shells = setting_input("design", "shells")
    target = setting_input("design", "target")
    present_file = File(exists=True, desc="the table to beat; default: the preliminary scan's")
    study_file = File(
        exists=True, desc="a study's plan to turn onto the axis, in place of a design"
    )
    vendors = setting_input("scanner", "vendors")

    def also_read(self) -> list[Path]:
        tables = [Path(name) for name in (self.present_file, self.study_file) if name]
        near = [beside(table, end) for table in tables for end in (".bval", ".bvec")]
        return [path for path in (*near, *map(plan_beside, tables)) if path.exists()]


class _OptimizeGradientsOutputs(StepOutputs):
    plan_file = File(exists=True, desc="JSON: the plan, with its PlanID, gain and console settings")
    scheme_file = File(exists=True, desc="the table in MRtrix format: world RAS and s/mm²")
    bval_file = File(desc="its b-values, if the prior came from a scan")
    bvec_file = File(desc="its directions on that scan's grid, in FSL's frame")
    scanner_files = traits.List(File(exists=True), desc="a file for each vendor's console")


class OptimizeGradients(Step):
    """Design the gradient table for a prior, and write it as scanners and programs read it.

    Examples
    --------
    >>> from dwiplan.pipeline import Prior, write_prior
    >>> prior = write_prior(Prior.of([0, 0, 1], 15, 1.7e-3, 0.3e-3, 0.1), "prior.json")
    >>> planned = OptimizeGradients(prior_file=prior, target="fa", vendors=["siemens"]).run()
    >>> Path(planned.outputs.scanner_files[0]).suffix
    '.dvs'
    """

    input_spec = _OptimizeGradientsInputs
    output_spec = _OptimizeGradientsOutputs

    def _work(self, folder: Path, settings: Settings) -> Files:
        present, study = self._path("present_file"), self._path("study_file")
        prior = read_prior(self.inputs.prior_file)
        with design_progress(prior, settings.design) as progress:
            plan = plan_for(
                prior,
                settings,
                read_table(present) if present else None,
                read_plan(study) if study else None,
                self.inputs.num_threads,
                progress,
            )
        stem = folder / "desc-optimized_scheme"
        written = [write_atomic(path, text) for path, text in plan_files(plan, stem).items()]
        tables = {name: stem.with_suffix(ending) for name, ending in _TABLES.items()}
        return {
            **{name: path for name, path in tables.items() if path in written},
            "scanner_files": written[: len(plan.consoles)],
        }
