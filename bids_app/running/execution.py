"""Hand the graph to a Nipype plugin, within the budget of cores and memory."""

import logging
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from ...pipeline.core.errors import BadData, UsageError
from ...pipeline.core.files import read_text
from ..environment import TOP_WORKFLOW
from ..options import Options

OnStatus = Callable[[Any, str], None]

_MOST_THREADS = 8  # per node, by default; beyond it, more nodes at once do better
_SLURM_REQUESTS = {
    "--mem": r"\s--mem(-per-[cg]pu)?[=\s]",
    "--cpus-per-task": r"\s(-c\s*\d|--cpus-per-task)",
}
_SUBJECTS_PER_GRAPH = 100  # each holds a lock file open


@dataclass(frozen=True)
class Plugin:
    """``threads`` is the most that one node uses."""

    name: str
    arguments: dict[str, Any]  # Nipype's own, as the user's file gives them
    threads: int

    @property
    def only_submits(self) -> bool:
        return self.name.endswith("Graph") or self.name == "CondorDAGMan"

    @property
    def batch_size(self) -> int:
        return 1 if self.name == "Linear" else _SUBJECTS_PER_GRAPH


def _read_plugin_file(path: Path) -> tuple[str, dict[str, Any]]:
    from nipype.pipeline import plugins

    try:
        content = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise BadData(
            f"{path}: invalid YAML ({' '.join(str(error).split())[:120]}); correct it"
        ) from None
    name = content.get("plugin") if isinstance(content, dict) else None
    if not hasattr(plugins, f"{name}Plugin") or not isinstance(
        content.get("plugin_args") or {}, dict
    ):
        raise UsageError(
            f"{path}: it needs the key plugin (such as MultiProc, SLURM or SLURMGraph), and may "
            "map plugin_args"
        )
    return str(name), dict(content.get("plugin_args") or {})


def choose_plugin(options: Options, subjects: int) -> Plugin:
    """One subject gets every core as threads; many subjects get a process each."""
    name, arguments = _read_plugin_file(options.plugin_file) if options.plugin_file else (None, {})
    cores = int(arguments.get("n_procs") or options.nprocs)
    threads = options.omp_nthreads or min(max(cores // subjects, 1), _MOST_THREADS)
    name = name or ("MultiProc" if cores // threads > 1 and subjects > 1 else "Linear")
    if name == "MultiProc":
        # Forked workers share the loaded libraries, and start at once.
        context = "fork" if sys.platform == "linux" else "spawn"
        memory = {"memory_gb": options.memory_gb} if options.memory_gb else {}
        arguments = {
            "n_procs": cores,
            "raise_insufficient": False,
            "mp_context": context,
            **memory,
            **arguments,
        }
    local = name in ("Linear", "MultiProc")
    return Plugin(name, arguments, min(threads, cores) if local else options.omp_nthreads or 1)


@cache
def _end_workers_with_parent() -> None:
    """A killed job's workers would otherwise wait for ever, and hold its locks."""
    parent = os.getpid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    def start() -> None:
        if os.getppid() == parent:
            threading.Thread(target=watch, daemon=True).start()

    os.register_at_fork(after_in_child=start)


def _plugin_class(name: str) -> Any:
    from nipype.pipeline import plugins

    if name != "MultiProc":
        return getattr(plugins, f"{name}Plugin")

    class MultiProcPlugin(plugins.MultiProcPlugin):  # type: ignore[misc]
        """Nipype's own waits for ever when a worker is killed, as for want of memory."""

        def _get_result(self, taskid: int) -> Any:
            if (task := self._task_obj[taskid]).done() and task.exception():
                raise task.exception()
            return super()._get_result(taskid)

    _end_workers_with_parent()
    return MultiProcPlugin


def _yield_to_user(workflow: Any, plugin: Plugin) -> None:
    """Slurm takes the last of two requests, and refuses two kinds of memory request at once."""
    template = str(plugin.arguments.get("template", ""))
    template = (
        read_text(Path(template)) if "\n" not in template and Path(template).is_file() else template
    )
    theirs = f" {plugin.arguments.get('sbatch_args', '')} {template}"
    for name in workflow.list_node_names():
        arguments = workflow.get_node(name).plugin_args
        for ours, pattern in _SLURM_REQUESTS.items():
            if "sbatch_args" in arguments and re.search(pattern, theirs):
                arguments["sbatch_args"] = re.sub(rf" {ours}=\S+", "", arguments["sbatch_args"])


@contextmanager
def _interruptible(on_status: OnStatus) -> Iterator[OnStatus]:
    """Nipype takes Ctrl-C within a step for that step's crash, and would go on."""
    pressed, before = [], signal.getsignal(signal.SIGINT)
    ours = (
        before is signal.default_int_handler
        and threading.current_thread() is threading.main_thread()
    )

    def interrupt(*_: object) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    def unless_interrupted(node: Any, status: str) -> None:
        if pressed:
            raise KeyboardInterrupt
        on_status(node, status)

    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield unless_interrupted
    finally:
        if ours:
            signal.signal(signal.SIGINT, before)
    if pressed:
        raise KeyboardInterrupt


def run_graph(
    subject_workflows: list[Any], plugin: Plugin, options: Options, on_status: OnStatus
) -> None:
    """Nipype raises if any node failed; ``on_status`` hears of each."""
    from nipype.pipeline.engine import Workflow

    level = (logging.CRITICAL, logging.CRITICAL, logging.INFO, logging.DEBUG)[
        min(options.verbosity, 3)
    ]
    for name in ("workflow", "interface", "utils"):
        logging.getLogger(f"nipype.{name}").setLevel(level)
    workflow = Workflow(TOP_WORKFLOW, base_dir=str(options.work_dir))
    workflow.add_nodes(subject_workflows)
    _yield_to_user(workflow, plugin)
    workflow.config["execution"] = {
        "create_report": False,  # one file for the whole graph, which jobs would race for
        "crashfile_format": "txt",
        "poll_sleep_duration": 0.05 if plugin.name == "MultiProc" else 1,
        "stop_on_first_crash": options.stop_on_first_crash,
    }
    with _interruptible(on_status) as callback:
        runner = _plugin_class(plugin.name)(
            plugin_args={**plugin.arguments, "status_callback": callback}
        )
        del runner.plugin_args["status_callback"]  # these travel with some nodes, and it cannot
        try:
            workflow.run(runner)
        finally:
            if plugin.name == "MultiProc":
                runner.pool.shutdown(cancel_futures=True)
