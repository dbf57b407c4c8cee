"""Pure Python work on a second core, which threads cannot give."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from ...pipeline.core.forking import can_fork

T = TypeVar("T")


@contextmanager
def in_child(work: Callable[[], T], wanted: bool) -> Iterator[Callable[[], T]]:
    """Yields a function that waits for the result. If the child fails, the work is done here."""
    if not (wanted and can_fork()):
        yield work
        return
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def send() -> None:
        receiver.close()  # or it would wait for ever, were its parent killed
        with suppress(Exception, KeyboardInterrupt):
            sender.send(work())

    def result() -> T:
        try:
            value: T = receiver.recv()
        except EOFError:
            return work()
        return value

    child = context.Process(target=send, daemon=True)
    child.start()
    sender.close()
    try:
        yield result
    finally:
        child.kill()
        child.join()
        child.close()
        receiver.close()
