"""One subject's graph: the two workflows, with figures, derivatives and the report around them."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from ...pipeline.core.settings import Settings
from ...pipeline.gradients.repeats import OPTIMISED_LABEL
from ...workflows import init_plan_wf, init_validate_wf
from ...workflows.stage import Nodes
from ..derivatives.publish import publish_plan, publish_validation, stored_plan
from ..reading.jobs import Job, Run, Visit
from ..reading.names import figure_folder, log_folder, stem_of, visit_folder, visit_prefix
from ..reports.design_figures import draw_design
from ..reports.drawing import save_figures
from ..reports.pages import write_subject_report
from ..reports.scan_figures import draw_scan
from ..reports.validation_figures import draw_validation
from .options import Options

_SHOWN_METADATA = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "ProtocolName",
    "SeriesDescription",
    "PatientPosition",
    "EchoTime",
)


def workflow_name(subject: str) -> str:
    return "sub_" + re.sub(r"\W", "_", subject) + "_wf"


def scan_pictures(scan: Any, run: Any, region: Any, maps: Any, measured: Any) -> dict[str, Any]:
    return {"files": save_figures(draw_scan(scan, run, region, maps, measured), "plan")}


def table_pictures(design: dict[str, Any]) -> dict[str, Any]:
    return {"files": save_figures(draw_design(design), "plan")}


def validation_pictures(validation: Any, tracts: Any) -> dict[str, Any]:
    return {"files": save_figures(draw_validation(validation, tracts), "validation")}


def report(output_dir: Path, subject: str, results: list[str]) -> dict[str, Any]:
    """``results`` only make this node wait for them."""
    return {"report": write_subject_report(output_dir, subject)}


def _provenance(runs: list[Run], settings: Settings, unused: tuple[str, ...]) -> dict[str, Any]:
    sidecar = runs[0].files.sidecar
    used = asdict(replace(settings, thresholds=settings.tract_thresholds))
    return {
        "Sources": [run.uri for run in runs],
        "SourceMetadata": {key: str(sidecar[key]) for key in _SHOWN_METADATA if key in sidecar},
        "Settings": {name: value for name, value in used.items() if name not in unused},
    }


class _Builder:
    def __init__(self, job: Job, options: Options, threads: int) -> None:
        self.job, self.options, self.threads = job, options, threads
        self.workflow = Workflow(workflow_name(job.subject))
        self.figures = figure_folder(options.output_dir, job.subject)
        self.planned: tuple[Any, str] | None = None
        self.results: list[tuple[Any, str]] = []

    def _folder(self, visit: Visit) -> Path:
        return visit_folder(self.options.output_dir, self.job.subject, visit.session)

    def _name(self, visit: Visit, part: str) -> str:
        return re.sub(r"\W", "_", f"ses_{visit.session}_{part}" if visit.session else part)

    def plan(self, visit: Visit, run: Run) -> None:
        settings, files, node = self.options.settings, run.files, Nodes(self.threads, run.gigabytes)
        plan = init_plan_wf(
            settings=settings,
            omp_nthreads=self.threads,
            image_gb=run.gigabytes,
            name=self._name(visit, "plan_wf"),
        )
        plan.inputs.inputnode.trait_set(
            dwi_file=str(files.image),
            bval_file=str(files.bval),
            bvec_file=str(files.bvec),
            metadata=files.sidecar,
        )
        if mask := visit.masks[files.image]:
            plan.inputs.inputnode.mask_file = str(mask)
        scan = node(scan_pictures, self._name(visit, "scan_figures"), 5, outputs=["files"])
        table = node(table_pictures, self._name(visit, "table_figures"), 0, outputs=["files"])
        publish = node(
            publish_plan,
            self._name(visit, "publish_plan"),
            2,
            outputs=["plan_file"],
            always=True,
            folder=self._folder(visit),
            figures=self.figures,
            prefix=stem_of(files.image).removesuffix("_dwi"),
            provenance=_provenance([run], settings, ("validation",)),
            acquired=self.job.scanned,
        )
        stages = {
            "read": "scan",
            "correct": "run",
            "region": "region",
            "fit": "maps",
            "prior": "measured",
        }
        self.workflow.connect(
            [
                (plan, scan, [(f"{stage}.value", field) for stage, field in stages.items()]),
                (plan, table, [("design.value", "design")]),
                (
                    plan,
                    publish,
                    [(f"{kind}_files.files", kind) for kind in ("maps", "prior", "table")],
                ),
                (scan, publish, [("files", "scan_figures")]),
                (table, publish, [("files", "table_figures")]),
            ]
        )
        self.planned = publish, "plan_file"
        self.results.append(self.planned)

    def _connect_plan(self, visit: Visit, validate: Any) -> None:
        """This session's plan, else the one of an earlier session, else one that is stored."""
        if self.planned and (
            visit.prelim or any(run.label == OPTIMISED_LABEL for run in visit.repeats)
        ):
            self.workflow.connect(*self.planned, validate, "inputnode.plan_file")
            return
        subject = self.options.output_dir / f"sub-{self.job.subject}"
        folders = [self._folder(visit), *sorted(subject.glob("ses-*/dwi"), reverse=True)]
        if stored := stored_plan(folders, [run.protocol.rows() for run in visit.repeats]):
            validate.inputs.inputnode.plan_file = str(stored)

    def validate(self, visit: Visit) -> None:
        settings, runs = self.options.settings, visit.repeats
        if visit.preprocessed:
            registration = settings.correction.registration
            settings = replace(
                settings,
                correction=replace(
                    settings.correction,
                    eddy_correction="none",
                    registration="none" if registration == "auto" else registration,
                ),
            )
        size = max(run.gigabytes for run in runs)
        node = Nodes(self.threads, size)
        validate = init_validate_wf(
            settings=settings,
            omp_nthreads=self.threads,
            image_gb=size,
            run_count=len(runs),
            name=self._name(visit, "validate_wf"),
        )
        validate.inputs.inputnode.trait_set(
            dwi_files=[str(run.files.image) for run in runs],
            bval_files=[str(run.files.bval) for run in runs],
            bvec_files=[str(run.files.bvec) for run in runs],
            metadata={run.files.image.name: run.files.sidecar for run in runs},
        )
        if mask := visit.masks[runs[0].files.image]:
            validate.inputs.inputnode.mask_file = str(mask)
        if not visit.preprocessed:  # realigned directions say nothing of what the scanner played
            self._connect_plan(visit, validate)
        pictures = node(
            validation_pictures, self._name(visit, "validation_figures"), 1, outputs=["files"]
        )
        publish = node(
            publish_validation,
            self._name(visit, "publish_validation"),
            0,
            outputs=["validation_file"],
            always=True,
            folder=self._folder(visit),
            figures=self.figures,
            prefix=visit_prefix(self.job.subject, visit.session),
            provenance=_provenance(runs, settings, ("design", "scanner")),
        )
        self.workflow.connect(
            [
                (
                    validate,
                    pictures,
                    [("compare.value", "validation"), ("tracking.value", "tracts")],
                ),
                (validate, publish, [("files.files", "files")]),
                (pictures, publish, [("files", "pictures")]),
            ]
        )
        self.results.append((publish, "validation_file"))

    def report(self) -> None:
        gather = Node(Merge(len(self.results)), "results", run_without_submitting=True)
        page = Nodes(1, 0)(
            report,
            "report",
            0,
            outputs=["report"],
            always=True,
            output_dir=self.options.output_dir,
            subject=self.job.subject,
        )
        for index, (node, field) in enumerate(self.results, start=1):
            self.workflow.connect(node, field, gather, f"in{index}")
        self.workflow.connect(gather, "out", page, "results")


def init_subject_wf(job: Job, options: Options, threads: int, run_id: str) -> Workflow:
    builder = _Builder(job, options, threads)
    for visit in job.visits:
        if visit.prelim:
            builder.plan(visit, visit.prelim)
        if visit.repeats:
            builder.validate(visit)
    builder.report()
    workflow, crashes = builder.workflow, str(log_folder(options.output_dir, job.subject) / run_id)
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        node.config = {
            "execution": {**(node.config or {}).get("execution", {}), "crashdump_dir": crashes}
        }
    return workflow
