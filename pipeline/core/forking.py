"""Work in a forked process, for Python code that holds the GIL. It may be a closure."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TypeVar

from .parallel import Progress, available_cores, thread_map

T = TypeVar("T")
R = TypeVar("R")


def can_fork() -> bool:
    """Forking is safe on Linux alone, and a daemon process may have no children."""
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@contextmanager
def _forked(jobs: Sequence[Callable[[], T]]) -> Iterator[Iterator[T]]:
    """Start these jobs in one child process, and yield their results as they arrive.

    If the child fails, the remaining jobs are done here, so that an error is raised here too.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def send() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its child
        receiver.close()  # or it would wait for ever, were its parent killed
        with suppress(Exception):
            for job in jobs:
                sender.send(job())

    def receive(job: Callable[[], T]) -> T:
        try:
            result: T = receiver.recv()
        except EOFError:
            return job()
        return result

    child = context.Process(target=send, daemon=True)
    child.start()
    sender.close()
    try:
        yield map(receive, jobs)
    finally:
        child.kill()
        child.join()
        child.close()
        receiver.close()


@contextmanager
def in_child(work: Callable[[], T], wanted: bool) -> Iterator[Callable[[], T]]:
    """Start the work on a second core, if ``wanted``. Yields a function that waits for it."""
    if not (wanted and can_fork()):
        yield work
        return
    with _forked([work]) as results:
        yield partial(next, results)


def process_map(
    work: Callable[[T], R],
    items: Sequence[T],
    workers: int | None,
    progress: Progress | None = None,
) -> list[R]:
    """``thread_map`` in processes, which take the items in turn."""
    count = min(workers or available_cores(), len(items))
    if count <= 1 or not can_fork():
        return thread_map(work, items, 1, progress)
    jobs = [partial(work, item) for item in items]
    with ExitStack() as stack:
        children = [stack.enter_context(_forked(jobs[first::count])) for first in range(count)]
        return thread_map(lambda k: next(children[k % count]), range(len(jobs)), 1, progress)
