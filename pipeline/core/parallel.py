"""Threads and progress. Results never depend on any of them."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeVar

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
