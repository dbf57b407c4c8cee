"""The participant level: find each subject's work, run it, and say how it went."""

import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ...pipeline.core.errors import DwiplanError, NothingMatched
from ...pipeline.core.files import PARTIAL_SUFFIX, write_json
from ...pipeline.core.forking import in_child
from ...pipeline.core.records import write_record
from ...pipeline.core.version import VERSION
from ..derivatives.names import STATUS, log_folder
from ..derivatives.plans import publish_plan
from ..derivatives.publish import describe_dataset
from ..derivatives.results import Status, read_fits, read_results, read_status
from ..environment import TOP_WORKFLOW, say
from ..options import Options
from ..reading.dataset import Dataset, select_subjects
from ..reading.freshness import are_from
from ..reading.jobs import Job, plan_job
from ..reading.masks import require_shared_space
from ..reading.validator import BidsCheck
from ..reports.pages import write_subject_report
from ..reports.terminal import closing_lines, detail_lines
from .execution import Plugin, choose_plugin, run_graph

# Called with the subject's label once the console file is in place, before maps and figures.
OnTable = Callable[[str], None]
_STEPS = {
    "eddy_correct": "estimating motion and eddy currents",
    "register": "estimating motion and aligning the runs",
    "fit": "fitting",
    "optimize": "optimising the table",
    "bootstrap": "measuring precision",
}


def _roots(options: Options) -> dict[str, Path]:
    numbered = enumerate(options.derivatives, start=1)
    return {"raw": options.bids_dir, **{f"derivatives{n}": root for n, root in numbered}}


def _index_jobs(options: Options, subjects: list[str]) -> list[Job]:
    raw, *derivatives = (
        Dataset.open(name, root, subjects, options.database_dir if name == "raw" else None)
        for name, root in _roots(options).items()
    )
    return [plan_job(subject, raw, derivatives, options) for subject in subjects]


def _find_jobs(options: Options, subjects: list[str], bids_check: BidsCheck | None) -> list[Job]:
    cold = options.nprocs > 1 and "nipype" not in sys.modules
    with in_child(lambda: _index_jobs(options, subjects), cold) as indexed:
        if cold:  # these load while pybids and the validator work
            import scipy.optimize  # noqa: F401

            from . import subject_workflow  # noqa: F401
        jobs = indexed()
    if bids_check:
        findings = bids_check.findings([path for job in jobs for path in job.read])
        for job in jobs:
            if refusal := findings.refusals.get(job.subject):
                job.visits = []
                job.failures = [(str(refusal), refusal.exit_code)]
            job.notes += filter(None, [findings.notes.get(job.subject)])
    # Unless they were asked for by name, subjects without diffusion data are no failure.
    empty = [job for job in jobs if [c for _, c in job.failures] == [NothingMatched.exit_code]]
    if len(empty) == len(jobs):
        raise NothingMatched(empty[0].failures[0][0])
    for job in [] if options.subjects else empty:
        say(f"sub-{job.subject}: skipped, as it has no matching diffusion scan")
        jobs.remove(job)
    runs = {
        job.subject: run
        for job in jobs
        for v in job.visits
        for run in (*v.repeats, v.prelim)
        if run
    }
    for flag, mask in (("--roi-mask", options.roi_mask), ("--regions", options.regions)):
        if mask and len(runs) > 1:
            require_shared_space(flag, mask, runs)
    describe_dataset(options.output_dir, _roots(options))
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
            if partial.is_file():
                partial.unlink(missing_ok=True)  # from a job that was killed
        yield
    finally:
        lock.release()


def _failed_fits(job: Job, options: Options) -> dict[str, str]:
    """Why each session has no current fit. What this run did not try stays as it was."""
    failed: dict[str, str] = {}
    with suppress(DwiplanError):
        failed = read_status(options.output_dir, job.subject).failed_fits
    fits = read_fits(options.output_dir, job.subject, strict=False) if job.failures else []
    visits = {visit.session: visit for visit in job.visits}
    for session in job.to_fit:
        failed.pop(session or "", None)
        visit = visits.get(session)
        own = [fit for fit in fits if fit.session == session]
        is_done = visit and visit.wanted and (not visit.fits or are_from(own, visit.digests))
        if job.failures and not is_done:
            messages = [message for message, _ in job.failures]
            named = [message for message in messages if f"_ses-{session}_" in message]
            failed[session or ""] = "; ".join(named or messages)
    return failed


def _write_status(job: Job, options: Options) -> None:
    status = Status(
        failures=tuple(message for message, _ in job.failures),
        notes=tuple(dict.fromkeys([*options.notes, *job.notes])),
        failed_fits=_failed_fits(job, options),
    )
    write_record(log_folder(options.output_dir, job.subject) / STATUS, status)


def _renew_consoles(job: Job, options: Options) -> None:
    """A plan that stays keeps its table, and gets the console files that are asked for now."""
    scanner = options.settings.scanner
    if not options.given & {"vendors", "patient_position", "frequency_axis"}:
        return
    for kept in filter(None, (visit.kept for visit in job.visits)):
        with job.attempting():
            vendors = tuple(dict.fromkeys([*kept.plan.consoles, *scanner.vendors]))
            asked = replace(scanner, vendors=vendors)
            plan = kept.plan.for_scanner(asked)
            if plan.figures.settings:
                used = plan.figures.settings.replace(scanner=asked)
                plan = replace(plan, figures=plan.figures.replace(settings=used))
            publish_plan(plan, kept.path.parent, kept.prefix)


def _describe_graph(workflow: Any, options: Options) -> None:
    """Warn of a step that needs more memory than allowed, and draw the graph if asked."""
    need = max(workflow.get_node(name).mem_gb for name in workflow.list_node_names())
    if options.memory_gb and need > options.memory_gb:
        say(f"Warning: one step may need {need:.1f} GB, more than --mem allows.")
    if options.write_graph:
        kind = "svg" if shutil.which("dot") else "dot"
        target = options.work_dir / TOP_WORKFLOW / workflow.name / "graph.dot"
        say(f"Graph: {workflow.write_graph(str(target), 'colored', kind)}")


def _run_jobs(
    jobs: list[Job], options: Options, plugin: Plugin, run_id: str, on_table: OnTable | None
) -> None:
    from ...workflows.base import refusal_of
    from .subject_workflow import init_subject_wf, workflow_name

    by_folder = {workflow_name(job.subject): job for job in jobs}
    top, failed = options.work_dir / TOP_WORKFLOW, []

    def on_status(node: Any, status: str) -> None:
        subject_folder, part = Path(node.output_dir()).relative_to(top).parts[:2]
        job = by_folder[subject_folder]
        if status == "start" and node.name in _STEPS:
            session = f"_ses-{part.split('_')[1]}" if part.startswith("ses_") else ""
            say(f"sub-{job.subject}{session}: {_STEPS[node.name]}")
        elif status == "end" and node.name.endswith("publish_table") and on_table:
            on_table(job.subject)
        elif status == "end" and node.name == "report":
            job.finished = True
        elif status == "exception":
            crashes = log_folder(options.output_dir, job.subject) / run_id
            crash = f"the step {node.name} crashed; see the crash file in {crashes}", 1
            failure = (r.message, r.exit_code) if (r := refusal_of(node)) else crash
            job.failures += [] if failure in job.failures else [failure]
            failed.append(job)

    workflows = [init_subject_wf(job, options, plugin.threads, run_id) for job in jobs]
    for workflow in workflows:
        _describe_graph(workflow, options)
    try:
        run_graph(workflows, plugin, options, on_status)
    except Exception:
        if not failed:
            raise
    finished = [folder for folder, job in by_folder.items() if job.finished]
    for folder in [] if options.keep_work else finished:
        shutil.rmtree(top / folder, ignore_errors=True)


def _conclude(job: Job, options: Options, plugin: Plugin, quiet: bool) -> None:
    report = options.output_dir / f"sub-{job.subject}.html"
    if job.failures:
        _write_status(job, options)
        with suppress(DwiplanError):  # the failure may be a damaged result
            write_subject_report(options.output_dir, job.subject)
        for message, _ in job.failures:
            print(f"dwiplan: error: sub-{job.subject}: {message}", file=sys.stderr, flush=True)
    elif not job.finished:
        state = (
            f"submitted; the last job writes {report}" if plugin.only_submits else "stopped early"
        )
        say(f"sub-{job.subject}: {state}")
    if job.finished and not quiet:
        stored = read_results(options.output_dir, job.subject)
        planned = {visit.session for visit in job.visits if visit.prelim or visit.kept}
        validated = {visit.session for visit in job.visits if "validate" in visit.wanted}
        fitted = {visit.session for visit in job.visits if "fit" in visit.wanted}
        results = replace(
            stored,
            plans=[each for each in stored.plans if each.session in planned],
            validations=[each for each in stored.validations if each.session in validated],
            fits=[each for each in stored.fits if each.session in fitted],
        )
        details = detail_lines(results) if options.verbosity else []
        kept = not any(visit.prelim for visit in job.visits)
        unchanged = {visit.session for visit in job.visits if not visit.fits}
        lines = closing_lines(results, report, kept, unchanged, options.verbosity)
        say("\n".join([*details, "", *lines]))


def _run_batch(
    jobs: list[Job], options: Options, plugin: Plugin, run_id: str, on_table: OnTable | None
) -> None:
    called = {"Version": VERSION, "Command": options.command, **asdict(options)}
    called |= {"given": sorted(options.given), "Plugin": plugin}
    del called["command"]
    with ExitStack() as stack:
        for job in sorted(jobs, key=lambda job: job.subject):
            stack.enter_context(_owning(job, options))
            write_json(
                log_folder(options.output_dir, job.subject) / run_id / "settings.json", called
            )
            _renew_consoles(job, options)
            _write_status(job, options)
        runnable = [job for job in jobs if job.visits]
        if runnable and not (options.stop_on_first_crash and any(job.failures for job in jobs)):
            _run_jobs(runnable, options, plugin, run_id, on_table)
        for job in jobs:
            _conclude(job, options, plugin, quiet=on_table is not None)


def run_participants(
    options: Options, bids_check: BidsCheck | None = None, on_table: OnTable | None = None
) -> int:
    """Returns the first failure's exit code. With ``on_table``, the caller gives the verdict."""
    run_id = f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:8]}"
    jobs = _find_jobs(options, select_subjects(options.bids_dir, options.subjects), bids_check)
    plugin = choose_plugin(options, len(jobs))
    for start in range(0, len(jobs), plugin.batch_size):
        batch = jobs[start : start + plugin.batch_size]
        _run_batch(batch, options, plugin, run_id, on_table)
        if options.stop_on_first_crash and any(job.failures for job in batch):
            break
    return next((code for job in jobs for _, code in job.failures), 0)


def rebuild_reports(options: Options) -> int:
    for subject in select_subjects(options.output_dir, options.subjects):
        say(f"Report: {write_subject_report(options.output_dir, subject)}")
    return 0
