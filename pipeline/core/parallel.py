"""Threads, processes and progress. Results never depend on any of them."""

import os
import signal
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
# Called with the steps done and the total.
Progress = Callable[[int, int], None]


def available_cores() -> int:
    """The cores that this process may use, not those of the whole node."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    try:  # docker run --cpus sets a quota, not an affinity
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, round(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores


def thread_map(
    work: Callable[[T], R],
    items: Sequence[T],
    threads: int | None,
    progress: Progress | None = None,
) -> list[R]:
    """``work`` on each item, in order. It should release the GIL."""

    def collect(results: Iterable[R]) -> list[R]:
        done = []
        for result in results:
            done.append(result)
            if progress:
                progress(len(done), len(items))
        return done

    workers = min(threads or available_cores(), len(items))
    if workers <= 1:
        return collect(map(work, items))
    pool = ThreadPoolExecutor(workers)
    try:
        return collect(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


_inherited: list[Callable[[Any], Any]] = []  # in a forked process, its work


def _inherit(work: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its children
    _inherited.append(work)


def _do_inherited(item: object) -> Any:
    return _inherited[-1](item)


def can_fork() -> bool:
    """Forking is safe on Linux alone, and a daemon process may have no children."""
    import multiprocessing

    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def process_map(
    work: Callable[[T], R],
    items: Sequence[T],
    workers: int | None,
    progress: Progress | None = None,
) -> list[R]:
    """``thread_map`` for work that holds the GIL. It may be a closure, as the processes fork."""
    import multiprocessing

    workers = min(workers or available_cores(), len(items))
    if workers <= 1 or not can_fork():
        return thread_map(work, items, 1, progress)
    with multiprocessing.get_context("fork").Pool(workers, _inherit, (work,)) as pool:
        results = pool.imap(_do_inherited, items)
        return thread_map(lambda _: next(results), items, 1, progress)


def one_blas_thread() -> AbstractContextManager[object]:
    """Our own threads use the budget, and sums must not depend on how many there are."""
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[object] = threadpool_limits(1)
    return limits


def side_by_side(
    first: Callable[[], T], second: Callable[[], R], threads: int | None
) -> tuple[T, R]:
    if (threads or available_cores()) == 1:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        started, other = pool.submit(first), second()
        return started.result(), other
