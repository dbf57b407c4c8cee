"""One subject's graph: the three workflows, with the derivatives and the report around them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from ...pipeline.api.table_files import write_table
from ...pipeline.core.analyses import DEFAULT_ANALYSIS, measures_of
from ...pipeline.core.defaults import is_given
from ...pipeline.core.design_settings import DesignSettings
from ...pipeline.core.records import Stored, UsedSettings
from ...pipeline.core.settings import Settings
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import write_plan
from ...pipeline.scans.runs import stem_of
from ...workflows import init_fit_wf, init_plan_wf, init_validate_wf
from ...workflows.base import Nodes, Step
from ...workflows.correction import CORRECTED
from ...workflows.fit import FIT_RESULTS
from ...workflows.maps import map_name
from ..derivatives.names import log_folder, visit_prefix
from ..derivatives.results import read_fits
from ..environment import TOP_WORKFLOW
from ..options import Options
from ..reading.corrected_scans import as_realigned, run_prefix
from ..reading.inheritance import Planning
from ..reading.jobs import Job, Visit
from ..reading.reuse import mask_digest
from ..reading.runs import Run
from .publishing import PublishScan, PublishTable, PublishValidation, StoredPlans, WriteReport
from .publishing_fit import PublishFit

_SHOWN_METADATA = (
    "Manufacturer",
    "ManufacturersModelName",
    "MagneticFieldStrength",
    "ProtocolName",
    "SeriesDescription",
    "PatientPosition",
    "EchoTime",
)
_TABLE = ("plan_file", "prior_file", "tract_mask")
_SCAN = ("corrected_file", "correction_file", "confounds_file", "region_mask", "structure_mask")
_VALIDATION = (
    "validation_file", "voxel_mask", "voxels_file", "confounds_file", "notes_file",
    "precision_file", "map_files", "tractograms", "corrected_files",
)  # fmt: skip


def workflow_name(subject: str) -> str:
    return "sub_" + re.sub(r"\W", "_", subject) + "_wf"


def _metadata(run: Run) -> dict[str, object]:
    metadata: dict[str, object] = msgspec.to_builtins(run.files.sidecar)
    return metadata


def _provenance(
    runs: list[Run], masks: tuple[str, ...], settings: Settings, **parts: Any
) -> Stored:
    metadata = _metadata(runs[0])
    return Stored(
        sources=(*(uri for run in runs for uri in run.uris), *masks),
        source_metadata={key: str(metadata[key]) for key in _SHOWN_METADATA if key in metadata},
        settings=UsedSettings(
            read=settings.read,
            region=settings.region,
            correction=settings.correction,
            thresholds=settings.tract_thresholds,
            sigma=settings.sigma,
            **parts,
        ),
    )


def _from_outputs(*names: str) -> list[tuple[str, str]]:
    return [(f"outputnode.{name}", name) for name in names]


def _set_paths(inputs: Any, **paths: Path | None) -> None:
    inputs.trait_set(**{name: str(path) for name, path in paths.items() if path})


def _settings_of(visit: Visit) -> Settings:
    """Preprocessed runs are corrected and aligned again only if a flag asks for it."""
    if not visit.preprocessed:
        return visit.settings
    asked = visit.settings.correction
    correction = replace(
        asked,
        eddy_correction=asked.eddy_correction.replace("auto", "none"),
        registration=asked.registration.replace("auto", "none"),
    )
    return replace(visit.settings, correction=correction)


def _set_runs(inputs: Any, visit: Visit) -> None:
    runs = visit.repeats
    inputs.trait_set(
        dwi_files=[str(run.image) for run in runs],
        bval_files=[str(run.files.bval) for run in runs],
        bvec_files=[str(run.files.bvec) for run in runs],
        metadata={run.image.name: _metadata(run) for run in runs},
        part_files={run.image.name: [str(part.image) for part in run.files.parts] for run in runs},
    )
    _set_paths(inputs, mask_file=visit.repeats_mask)


class _Builder:
    def __init__(self, job: Job, options: Options, threads: int) -> None:
        self.job, self.options, self.threads = job, options, threads
        self.workflow = Workflow(workflow_name(job.subject))
        self.place = {"output_dir": options.output_dir, "subject": job.subject}
        self.tables: list[Any] = []
        self.results: list[Any] = []

    def _name(self, visit: Visit, part: str) -> str:
        return re.sub(r"\W", "_", f"ses_{visit.session}_{part}" if visit.session else part)

    def _node(self, step: Step, visit: Visit, name: str, image_gb: float = 0) -> Any:
        """A step on one thread, which runs even if its inputs are unchanged."""
        return Nodes(1, image_gb)(step, self._name(visit, name), 1, always=True)

    def _wait(self, node: Any, earlier: list[Any]) -> None:
        if earlier:
            gather = Node(Merge(len(earlier)), f"before_{node.name}", run_without_submitting=True)
            for index, each in enumerate(earlier, start=1):
                self.workflow.connect(each, "out_file", gather, f"in{index}")
            self.workflow.connect(gather, "out", node, "after")

    def _present_file(self, visit: Visit, present: Scheme | Path | None) -> Path | None:
        """An inherited protocol has no file of its own."""
        if not isinstance(present, Scheme):
            return present
        path = self.options.work_dir / f"{visit_prefix(self.job.subject, visit.session)}_present.b"
        write_table(present, path)
        return path

    def _plan_file(self, visit: Visit) -> Path | None:
        """A copy of the plan that was acquired, whose own file this run may replace.

        For runs that another program has realigned, the plan is turned as they were.
        """
        plan = visit.plan
        if plan and visit.preprocessed:
            turned = (as_realigned(plan, run.protocol) for run in visit.repeats)
            plan = next(filter(None, turned), plan if plan.is_kit else None)
        if plan is None:
            return None
        folder = self.options.work_dir / TOP_WORKFLOW / self.workflow.name
        return write_plan(plan, folder / f"{self._name(visit, 'acquired_plan')}.json")

    def _sizes(self, visit: Visit) -> dict[str, Any]:
        size = max(run.gigabytes for run in visit.repeats)
        return {"omp_nthreads": self.threads, "image_gb": size, "run_count": len(visit.repeats)}

    def _published(self, visit: Visit, **settings: Any) -> dict[str, Any]:
        """The inputs that say where a session's results go, and what they came from."""
        provenance = _provenance(
            visit.repeats, visit.mask_uris, _settings_of(visit), **settings
        ).replace(source_digest=visit.digests.source_digest, mask_digest=visit.digests.mask_digest)
        prefix = visit_prefix(self.job.subject, visit.session)
        return {**self.place, "session": visit.session, "prefix": prefix, "provenance": provenance}

    def _fitted_maps(self, visit: Visit, prefix: str) -> list[str]:
        """The maps of a planned scan that are the fit stage's, so that they match its tables."""
        if prefix != visit_prefix(self.job.subject, visit.session):
            return []
        if "fit" in visit.wanted:
            wanted = visit.settings.validation
            analyses = [wanted.analysis if is_given(wanted, "analysis") else DEFAULT_ANALYSIS]
        else:
            fits = read_fits(self.options.output_dir, self.job.subject, strict=False)
            analyses = [fit.record.analysis for fit in fits if fit.prefix == prefix]
        return [map_name(each, quantity) for each in analyses for quantity in measures_of(each)]

    def plan(self, visit: Visit, run: Run, planning: Planning) -> None:
        settings = planning.settings
        files = run.files
        node = Nodes(self.threads, run.gigabytes)
        plan = init_plan_wf(
            settings=settings,
            omp_nthreads=self.threads,
            image_gb=run.gigabytes,
            name=self._name(visit, "plan_wf"),
        )
        plan.inputs.inputnode.trait_set(metadata=_metadata(run), frame_doubts=list(files.doubts))
        if files.parts:
            plan.inputs.inputnode.part_files = [str(part.image) for part in files.parts]
        _set_paths(
            plan.inputs.inputnode,
            dwi_file=files.image,
            bval_file=files.bval,
            bvec_file=files.bvec,
            mask_file=visit.prelim_mask,
            present_file=self._present_file(visit, planning.present),
            study_file=planning.study,
        )
        provenance = _provenance(
            [run],
            visit.prelim_mask_uris,
            settings,
            design=settings.design,
            scanner=settings.scanner,
        ).replace(source_digest=run.digest, mask_digest=mask_digest(visit.prelim_mask))
        prefix = stem_of(run.image).removesuffix("_dwi")
        common = {
            **self.place,
            "session": visit.session,
            "prefix": prefix,
            "provenance": provenance,
            "scanned": self.job.scanned,
            "bids_dir": self.options.bids_dir,
        }
        table = self._node(PublishTable(**common), visit, "publish_table")
        publisher = PublishScan(
            **common, run=files, settings=settings, fitted_maps=self._fitted_maps(visit, prefix)
        )
        scan = node(publisher, self._name(visit, "publish_scan"), 9, always=True)
        self.workflow.connect([
            (plan, table, _from_outputs(*_TABLE)),
            (plan, scan, _from_outputs(*_TABLE, *_SCAN)),
            (table, scan, [("out_file", "after")]),
        ])  # fmt: skip
        self.tables.append(table)
        self.results.append(scan)

    def validate(self, visit: Visit) -> Workflow:
        settings, runs = _settings_of(visit), visit.repeats
        validate = init_validate_wf(
            settings=settings, **self._sizes(visit), name=self._name(visit, "validate_wf")
        )
        _set_runs(validate.inputs.inputnode, visit)
        _set_paths(validate.inputs.inputnode, regions=visit.regions, lesion_file=visit.lesions)
        if visit.preprocessed:  # realigned directions cannot show a scanner's wrong sign
            if visit.kit and (plan := self._plan_file(visit)):
                validate.inputs.inputnode.plan_file = [str(plan)]
        else:
            step = StoredPlans(**self.place, session=visit.session)
            _set_paths(step.inputs, kit_file=visit.kit)
            plans = self._node(step, visit, "stored_plans")
            self._wait(plans, self.tables)
            self.workflow.connect(plans, "plan_files", validate, "inputnode.plan_file")
        publisher = PublishValidation(
            **self._published(visit, validation=settings.validation),
            run_prefixes=[run_prefix(run.image) for run in runs],
        )
        _set_paths(publisher.inputs, kit_file=visit.kit)
        size = max(run.gigabytes for run in runs)
        publish = self._node(publisher, visit, "publish_validation", size)
        self.workflow.connect([(validate, publish, _from_outputs(*_VALIDATION))])
        self.results.append(publish)
        return validate

    def fit(self, visit: Visit, validate: Workflow | None) -> None:
        """Beside a validation, the fit takes that workflow's corrected runs."""
        # The analysis is the scanned plan's or a flag's, not that of a table to be designed.
        settings = replace(_settings_of(visit), design=DesignSettings())
        fit = init_fit_wf(
            settings=settings,
            **self._sizes(visit),
            corrected=validate is not None,
            name=self._name(visit, "fit_wf"),
        )
        if validate:
            shared = [(f"outputnode.{name}", f"inputnode.{name}") for name in CORRECTED.values()]
            self.workflow.connect([(validate, fit, shared)])
        else:
            _set_runs(fit.inputs.inputnode, visit)
        _set_paths(
            fit.inputs.inputnode,
            regions=visit.regions,
            lesion_file=visit.lesions,
            plan_file=self._plan_file(visit),
        )
        runs = [run.files for run in visit.repeats]
        publisher = PublishFit(**self._published(visit), runs=runs, settings=settings)
        _set_paths(publisher.inputs, kit_file=visit.kit)
        size = (len(runs) + 3) * max(run.gigabytes for run in visit.repeats)
        publish = self._node(publisher, visit, "publish_fit", size)
        self.workflow.connect([(fit, publish, _from_outputs(*FIT_RESULTS, *CORRECTED.values()))])
        self.results.append(publish)

    def report(self) -> None:
        page = Nodes(1, 0)(WriteReport(**self.place), "report", 0, always=True)
        self.workflow.add_nodes([page])
        self._wait(page, self.results)


def init_subject_wf(job: Job, options: Options, threads: int, run_id: str) -> Workflow:
    """All plans come first: a session may have been scanned with the plan of any other."""
    builder = _Builder(job, options, threads)
    for visit in job.visits:
        if visit.prelim and visit.planning:
            builder.plan(visit, visit.prelim, visit.planning)
    for visit in job.visits:
        validate = builder.validate(visit) if visit.validates else None
        if visit.fits:
            builder.fit(visit, validate)
    builder.report()
    workflow = builder.workflow
    crashes = str(log_folder(options.output_dir, job.subject) / run_id)
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        node.config = {
            "execution": {**(node.config or {}).get("execution", {}), "crashdump_dir": crashes}
        }
    return workflow
