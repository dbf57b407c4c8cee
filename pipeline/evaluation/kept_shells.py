"""The volumes of a protocol that serve another purpose than the study's fit, and so must stay."""

import numpy as np

from ..core.analyses import OWN_FIT
from ..core.geometry import Array
from ..fitting.analysis import Analysis
from ..gradients.scheme import Scheme

PERFUSION_B = 200.0  # up to here, flowing blood adds to the signal
_REFERENCE_JITTER = 5.0


def kept_volumes(protocol: Scheme, analysis: Analysis, max_b: float) -> Array:
    """Mark the shells above ``max_b``, and the low b-values of a perfusion protocol."""
    high = ~analysis.usable_volumes(protocol, max_b)
    if analysis.kind is OWN_FIT:  # it may be a fit of perfusion
        return high
    lowest = protocol.bvals.min() + _REFERENCE_JITTER
    low = (protocol.bvals > lowest) & protocol.up_to(PERFUSION_B)
    rest = ~(high | low)
    # One shell at the limit is an ordinary one, such as a designed table may have.
    shows_perfusion = (low & protocol.weighted & protocol.up_to(0.9 * PERFUSION_B - 10)).any()
    if shows_perfusion and (rest & protocol.weighted).any() and analysis.can_fit(protocol[rest]):
        return np.asarray(high | low)
    return high


def with_kept_volumes(designed: Scheme, protocol: Scheme, kept: Array) -> Scheme:
    """Put the protocol's ``kept`` volumes back: in their own places, if the length is the same."""
    if not kept.any():
        return designed
    places = np.arange(len(protocol))
    others = np.interp(
        np.linspace(0, 1, len(designed)), np.linspace(0, 1, (~kept).sum()), places[~kept]
    )
    order = np.argsort(np.concatenate([others, places[kept]]), kind="stable")
    rows = np.vstack([designed.rows(), protocol[kept].rows()])
    return Scheme.from_rows(rows[order], protocol.b0_threshold)
