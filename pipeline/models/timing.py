"""Pulsed-gradient spin-echo timing, and what a b-value costs in signal (Gao et al. 2009)."""

from functools import lru_cache

import msgspec
import numpy as np

from ..core.design_settings import DesignSettings, Hardware
from ..core.geometry import Array
from ..core.records import Record, always_stored
from .prior import Prior

GYROMAGNETIC_RATIO = 2.675222e8  # rad/s/T
DEFAULT_B_VALUE = 1000.0


class Timing(Record, frozen=True, kw_only=True):
    """Times in ms. ``signal`` is proportional to the SNR of a b=0 volume."""

    duration: float = msgspec.field(name="PulseDuration")
    separation: float = msgspec.field(name="PulseSeparation")
    readout: float = msgspec.field(name="ReadoutBeforeEcho")
    echo_time: float
    signal: float = always_stored(0.0)


@lru_cache(maxsize=1024)
def best_timing(b_value: float, hardware: Hardware) -> Timing:
    """The pulses and read-out that give this b with the most signal.

    The refocusing pulse sits at TE/2, and the gradient pulses fill the shorter half.
    """
    after_90, before_180, after_180, before_readout = hardware.dead_times
    lead = hardware.excitation / 2 + after_90
    balanced = np.clip(lead + before_180 - after_180 - before_readout, *hardware.readout_range)
    readout = np.append(
        np.linspace(hardware.readout_range[0], hardware.readout_range[1], 200), balanced
    )
    tail = before_readout + readout
    idle = hardware.refocusing / 2 + np.maximum(lead + before_180, after_180 + tail)
    gap = 2 * idle - lead - tail  # Δ - δ
    wanted = b_value * 1e6 / (GYROMAGNETIC_RATIO * hardware.gradient_strength * 1e-3) ** 2 * 1e9
    # Newton's method on δ²(Δ - δ/3), which is convex, from above.
    duration: Array = np.full_like(readout, (1.5 * wanted) ** (1 / 3))
    for _ in range(25):
        excess = duration**2 * (2 * duration / 3 + gap) - wanted
        duration = duration - excess / (2 * duration * (duration + gap))
    echo_time = 2 * (duration + idle)
    signal = np.exp(-echo_time / hardware.t2) * np.sqrt(readout + hardware.readout_after_echo)
    best = signal.argmax()
    return Timing(
        duration=float(duration[best]),
        separation=float((duration + gap)[best]),
        readout=float(readout[best]),
        echo_time=float(echo_time[best]),
        signal=float(signal[best]),
    )


def reference_b(prior: Prior, settings: DesignSettings) -> float:
    """The b-value at whose echo time the prior's sigma holds."""
    return float(prior.b_value or settings.fixed_b or DEFAULT_B_VALUE)


def usual_b(prior: Prior, settings: DesignSettings) -> float:
    """The b-value that the user fits today."""
    return prior.fitted_b or reference_b(prior, settings)
