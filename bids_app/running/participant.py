"""The participant level: find each subject's work, run it, and say how it went."""

import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...pipeline.core.errors import NothingMatched
from ...pipeline.core.files import PARTIAL_SUFFIX, require_file, write_json, write_record
from ...pipeline.core.version import VERSION
from ..derivatives.publish import describe_dataset
from ..derivatives.results import read_results
from ..reading.dataset import Dataset, subjects_in
from ..reading.jobs import Job, plan_job
from ..reading.names import STATUS, log_folder
from ..reading.validator import Validation
from ..reports.pages import write_subject_report
from ..reports.summary import subject_lines
from .environment import place_kernels, scratch_folder
from .execution import TOP_WORKFLOW, Plugin, choose_plugin, run_graph
from .options import Options

_STEPS = {
    "motion": "estimating motion and eddy currents",
    "fit": "fitting tensors",
    "design": "optimising the table",
    "bootstrap": "bootstrapping",
    "tracking": "tracking fibres",
}


def say(line: str) -> None:
    print(line, flush=True)


def select_subjects(root: Path, present: list[str], labels: tuple[str, ...]) -> list[str]:
    unknown = [f"sub-{label}" for label in labels if label not in present]
    if unknown or not present:
        listed = ", ".join(present[:8]) + (", …" if len(present) > 8 else "")
        missing = f"no {', '.join(unknown)}" if unknown else "no subject"
        remedy = f"--participant-label can be {listed}" if present else "check the path"
        raise NothingMatched(f"{root}: it holds {missing}; {remedy}")
    return list(labels) or present


def _find_jobs(options: Options, scratch: Path) -> list[Job]:
    roots = (options.bids_dir, *options.derivatives)
    subjects = select_subjects(options.bids_dir, subjects_in(options.bids_dir), options.subjects)
    with ExitStack() as stack:
        validation = (
            Validation(options.bids_dir, subjects, scratch) if options.validate_bids else None
        )
        stack.callback(validation.stop if validation else lambda: None)
        names = ["raw", *(f"derivatives{number}" for number in range(1, len(roots)))]
        raw = Dataset.open("raw", roots[0], subjects, options.database_dir)
        derivatives = [
            Dataset.open(name, root, subjects)
            for name, root in zip(names[1:], roots[1:], strict=True)
        ]
        jobs = [plan_job(subject, raw, derivatives, options) for subject in subjects]
        verdict = validation.verdict() if validation else None
    for job in jobs:
        if verdict and job.subject in verdict.refusals:
            job.visits, job.failures = (
                [],
                [(str(verdict.refusals[job.subject]), verdict.refusals[job.subject].exit_code)],
            )
        elif verdict and job.subject in verdict.notes:
            job.notes.append(verdict.notes[job.subject])
    # Unless they were asked for by name, subjects without diffusion data are no failure.
    empty = [
        job for job in jobs if [code for _, code in job.failures] == [NothingMatched.exit_code]
    ]
    if len(empty) == len(jobs):
        raise NothingMatched(empty[0].failures[0][0])
    if not options.subjects:
        for job in empty:
            say(f"sub-{job.subject}: skipped, as it has no matching diffusion scan")
            jobs.remove(job)
    describe_dataset(options.output_dir, dict(zip(names, roots, strict=True)))
    return jobs


@contextmanager
def _owning(job: Job, options: Options) -> Iterator[None]:
    """Jobs may share folders, but a subject is worked on by one at a time."""
    from filelock import FileLock, Timeout

    lock = FileLock(options.work_dir / f"sub-{job.subject}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        say(f"sub-{job.subject}: waiting for another job that is working on this subject")
        lock.acquire()
    try:
        for partial in (options.output_dir / f"sub-{job.subject}").rglob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)  # from a job that was killed
        yield
    finally:
        lock.release()


def _write_status(job: Job, options: Options) -> None:
    status = {
        "Failures": [message for message, _ in job.failures],
        "Notes": list(dict.fromkeys(job.notes)),
    }
    write_record(log_folder(options.output_dir, job.subject) / STATUS, status)


def _run_jobs(jobs: list[Job], options: Options, plugin: Plugin, run_id: str) -> None:
    from ...workflows.stage import refusal_of
    from .subject_workflow import init_subject_wf, workflow_name

    by_folder = {workflow_name(job.subject): job for job in jobs}
    top, failed = options.work_dir / TOP_WORKFLOW, []

    def on_status(node: Any, status: str) -> None:
        job = by_folder[Path(node.output_dir()).relative_to(top).parts[0]]
        if status == "start" and node.name in _STEPS:
            say(f"sub-{job.subject}: {_STEPS[node.name]}")
        elif status == "end" and node.name == "report":
            job.finished = True
        elif status == "exception":
            crashes = log_folder(options.output_dir, job.subject) / run_id
            failure = refusal_of(node) or (
                f"the step {node.name} crashed; see the crash file in {crashes}",
                1,
            )
            job.failures += [] if failure in job.failures else [failure]
            failed.append(job)

    workflows = [init_subject_wf(job, options, plugin.threads, run_id) for job in jobs]
    for workflow in workflows:
        need = max(workflow.get_node(name).mem_gb for name in workflow.list_node_names())
        if options.memory_gb and need > options.memory_gb:
            say(f"Warning: one step may need {need:.1f} GB, more than --mem allows.")
        if options.write_graph:
            kind = "svg" if shutil.which("dot") else "dot"
            say(
                "Graph: "
                f"{workflow.write_graph(str(top / workflow.name / 'graph.dot'), 'colored', kind)}"
            )
    try:
        run_graph(workflows, plugin, options, on_status)
    except Exception:
        if not failed:
            raise
    for folder, job in by_folder.items():
        if job.finished and not options.keep_work:
            shutil.rmtree(top / folder, ignore_errors=True)


def _conclude(job: Job, options: Options, plugin: Plugin) -> None:
    report = options.output_dir / f"sub-{job.subject}.html"
    if job.failures:
        _write_status(job, options)
        write_subject_report(options.output_dir, job.subject)
        for message, _ in job.failures:
            print(f"dwiplan: error: sub-{job.subject}: {message}", file=sys.stderr, flush=True)
    elif not job.finished:
        state = (
            f"submitted; the last job writes {report}" if plugin.only_submits else "stopped early"
        )
        say(f"sub-{job.subject}: {state}")
    if job.finished:
        say(
            "\n".join(
                [*subject_lines(read_results(options.output_dir, job.subject)), f"Report: {report}"]
            )
        )


def _run_batch(jobs: list[Job], options: Options, plugin: Plugin, run_id: str) -> None:
    with ExitStack() as stack:
        for job in sorted(jobs, key=lambda job: job.subject):
            stack.enter_context(_owning(job, options))
            called = {
                "Version": VERSION,
                "Command": sys.argv,
                **asdict(options),
                "Plugin": asdict(plugin),
            }
            write_json(
                log_folder(options.output_dir, job.subject) / run_id / "settings.json", called
            )
            _write_status(job, options)
        runnable = [job for job in jobs if job.visits]
        if runnable and not (options.stop_on_first_crash and any(job.failures for job in jobs)):
            _run_jobs(runnable, options, plugin, run_id)
        for job in jobs:
            _conclude(job, options, plugin)


def _tidy(work_dir: Path) -> None:
    """Remove the default work folder, unless it holds work to resume or another job is in it."""
    if any(work_dir.glob("scratch-*")) or any(work_dir.glob(f"{TOP_WORKFLOW}/sub_*")):
        return
    if os.environ.get("DWIPLAN_KERNELS"):  # only a copy
        shutil.rmtree(work_dir / "kernels", ignore_errors=True)
    for lock in work_dir.glob("sub-*.lock"):
        lock.unlink(missing_ok=True)
    for folder in (work_dir / TOP_WORKFLOW, work_dir):
        with suppress(OSError):
            folder.rmdir()


def run_participants(options: Options) -> int:
    """The exit code is that of the first failure."""
    if options.roi_mask:
        require_file(options.roi_mask)
    run_id = f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:8]}"
    try:
        with scratch_folder(options.work_dir) as scratch:
            place_kernels(options.work_dir, scratch)
            jobs = _find_jobs(options, scratch)
            plugin = choose_plugin(options, len(jobs))
            for start in range(0, len(jobs), plugin.batch_size):
                batch = jobs[start : start + plugin.batch_size]
                _run_batch(batch, options, plugin, run_id)
                if options.stop_on_first_crash and any(job.failures for job in batch):
                    break
    finally:
        if not options.keep_work:
            _tidy(options.work_dir)
    return next((code for job in jobs for _, code in job.failures), 0)


def rebuild_reports(options: Options) -> int:
    for subject in select_subjects(
        options.output_dir, subjects_in(options.output_dir), options.subjects
    ):
        say(f"Report: {write_subject_report(options.output_dir, subject)}")
    return 0
