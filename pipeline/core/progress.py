"""Show how far a long step has come."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from .parallel import Progress

_LAYOUT = "{desc} {percentage:3.0f} % |{bar:20}| {remaining} left"


@contextmanager
def progress_bar(
    label: str, stream: TextIO | None = None, log_seconds: float = 30.0
) -> Iterator[Progress]:
    """A bar in a terminal; in a log, a line every ``log_seconds``."""
    from tqdm import tqdm

    stream = stream or sys.stdout
    live = stream.isatty()
    pause = 0.2 if live else log_seconds
    with tqdm(
        desc=label,
        total=1,
        file=stream,
        delay=pause,
        mininterval=pause,
        leave=not live,
        bar_format=_LAYOUT if live else _LAYOUT + "\n",
    ) as bar:

        def show(done: int, total: int) -> None:
            bar.update(min(done / total, 1) - bar.n)

        yield show
