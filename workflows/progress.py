"""Show how far a long step has come."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TextIO

from tqdm import tqdm

from ..pipeline.api.design import takes_long
from ..pipeline.core.design_settings import DesignSettings
from ..pipeline.core.parallel import Progress
from ..pipeline.models.prior import Prior

_LAYOUT = "{desc} {percentage:3.0f} % |{bar:20}| {remaining} left"


@contextmanager
def progress_bar(
    label: str, stream: TextIO | None = None, log_seconds: float = 30.0
) -> Iterator[Progress]:
    """A bar in a terminal; in a log, a line every ``log_seconds``."""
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


def design_progress(
    prior: Prior, settings: DesignSettings, stream: TextIO | None = None
) -> AbstractContextManager[Progress | None]:
    """A progress bar, if the search takes long."""
    if takes_long(prior, settings):
        return progress_bar("designing", stream, log_seconds=3)
    return nullcontext()
