"""Progress for whoever waits for a design."""

from contextlib import AbstractContextManager, nullcontext
from typing import TextIO

from ..core.design_settings import DesignSettings
from ..core.parallel import Progress
from ..core.progress import progress_bar
from ..core.quantities import KURTOSIS
from ..models.prior import Prior


def design_progress(
    prior: Prior, settings: DesignSettings, stream: TextIO | None = None
) -> AbstractContextManager[Progress | None]:
    """A progress bar, for a search that takes more than a few seconds."""
    slow = settings.analysis == KURTOSIS or bool(settings.improve and prior.tracts)
    return progress_bar("designing", stream, log_seconds=3) if slow else nullcontext()
