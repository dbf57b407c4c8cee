"""What a higher b costs on the user's scanner: in echo time, in signal, and in repetition time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..core.defaults import is_given
from ..core.design_settings import DesignSettings, Hardware
from .prior import Prior, ScanFacts
from .timing import DEFAULT_B_VALUE, GYROMAGNETIC_RATIO, Timing, best_timing, reference_b

CONSOLE, SIDECAR, MODEL = "console", "sidecar", "model"
# In mT/m. They give the shortest and the longest echo times of spine-generic's scanners.
_USUAL_STRENGTHS = (80.0, 22.0)
_LONGEST_TAIL = 70.0  # ms from one echo to the next excitation, at the shortest TR

# The echo time in ms, at any b.
Curve = Callable[[float], float]


def _bisected(excess: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising function is zero, or the nearer end. Loading SciPy would take longer."""
    for _ in range(24):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    return high


@lru_cache(maxsize=256)
def _matching(b_value: float, echo_time: float, hardware: Hardware) -> tuple[Hardware, Hardware]:
    """Two scanners with this echo time at this b: by a long read-out, and by their gradients."""

    def with_readout(time: float) -> Hardware:
        return replace(hardware, readout_range=(time, time))

    def excess(scanner: Hardware) -> float:
        return best_timing(b_value, scanner).echo_time - echo_time

    readout = best_timing(b_value, hardware).readout
    usual = with_readout(readout)
    strength = _bisected(lambda own: -excess(replace(usual, gradient_strength=own)), 5, 300)
    by_gradients = replace(usual, gradient_strength=strength)
    if excess(usual) >= 0:  # only stronger gradients explain a short echo time
        return by_gradients, by_gradients
    by_readout = with_readout(_bisected(lambda own: excess(with_readout(own)), readout + 1e-3, 300))
    return by_readout, by_gradients


def _monopolar(hardware: Hardware) -> Curve:
    return lambda b_value: best_timing(b_value, hardware).echo_time


def _bipolar_pulses(b_value: float, strength: float) -> float:
    """The time T in ms that twice-refocused gradients take, from b = γ²G²T³/12."""
    return float(1e3 * (12e6 * b_value / (1e-3 * GYROMAGNETIC_RATIO * strength) ** 2) ** (1 / 3))


def _bipolar(facts: ScanFacts, hardware: Hardware) -> list[Curve]:
    """With the stated gradients, and with ones so weak that they fill the whole echo time."""
    fixed = hardware.excitation / 2 + 2 * hardware.refocusing + hardware.readout_range[0]
    b_value = facts.b_value or DEFAULT_B_VALUE
    stated = _bipolar_pulses(b_value, hardware.gradient_strength)
    longest = max(facts.echo_time - fixed, 1.0) if facts.echo_time else stated
    pulses = [min(stated, longest)] + ([] if is_given(hardware, "gradient_strength") else [longest])

    def curve(time: float) -> Curve:
        return lambda b: fixed + time * float(np.cbrt(b / b_value))

    return [curve(time) for time in pulses]


def _through(readings: tuple[tuple[float, float], ...]) -> Curve:
    """Straight lines in the cube root of b, with which the gradient pulses grow."""
    roots = np.cbrt([b for b, _ in readings])
    times = np.array([time for _, time in readings])
    slope = (times[-1] - times[0]) / (roots[-1] - roots[0])

    def curve(b_value: float) -> float:
        root = np.cbrt(b_value)
        beyond = root - np.clip(root, roots[0], roots[-1])
        return float(max(np.interp(root, roots, times) + slope * beyond, times[0] / 4))

    return curve


def _anchored(curve: Curve, b_value: float, echo_time: float) -> Curve:
    offset = echo_time - curve(b_value)
    return lambda b: curve(b) + offset


@dataclass(frozen=True, eq=False)
class EchoModel:
    """The shortest echo time at each b, and what it costs beside a scan at ``reference_b``.

    ``source`` says where the times come from. The mean of ``curves`` is stated; ``extremes`` are
    the scanners that would explain what is known just as well.
    """

    source: str
    curves: tuple[Curve, ...]
    extremes: tuple[Curve, ...]
    reference_b: float
    hardware: Hardware
    facts: ScanFacts
    gated: bool

    @property
    def gating_assumed(self) -> bool:
        return not (self.hardware.gating or self.facts.gated)

    def echo_time(self, b_value: float) -> float:
        return sum(curve(b_value) for curve in self.curves) / len(self.curves)

    def alternatives(self) -> list["EchoModel"]:
        return [replace(self, curves=(curve,)) for curve in self.extremes]

    def extra_time(self, b_value: float) -> float:
        return self.echo_time(b_value) - self.echo_time(self.reference_b)

    def noise_factor(self, b_value: float) -> float:
        if self.source == MODEL and self.curves[0] not in self.extremes and not self.facts.bipolar:
            # Here the read-out is chosen anew for each b.
            usual, own = (best_timing(b, self.hardware) for b in (self.reference_b, b_value))
            return usual.signal / own.signal
        return math.exp(self.extra_time(b_value) / self.hardware.t2)

    def pace(self, b_value: float) -> float:
        """The time of one volume over the reference's. A shorter TR is never credited.

        Each slice takes the extra echo time, unless a long TR has it to spare.
        """
        if self.gated:
            return 1.0
        echo_time = self.echo_time(self.reference_b)
        facts = self.facts
        per_shot = echo_time + self.hardware.readout_after_echo
        if facts.repetition_time and facts.shots:
            per_shot = facts.repetition_time / facts.shots
        needed = min(per_shot, echo_time + _LONGEST_TAIL) + self.extra_time(b_value)
        return max(needed / per_shot, 1.0)

    def timing(self, b_value: float) -> Timing:
        """The echo time, with the pulses of a monopolar sequence that would give it."""
        if self.source == MODEL and not self.facts.bipolar:
            return best_timing(b_value, self.hardware)
        echo_time = self.echo_time(b_value)
        timing = best_timing(b_value, _matching(b_value, echo_time, self.hardware)[1])
        return timing.replace(echo_time=round(echo_time, 3))


def _curves(facts: ScanFacts, hardware: Hardware) -> tuple[str, list[Curve], list[Curve]]:
    if hardware.echo_times:
        return CONSOLE, [_through(hardware.echo_times)], []
    if facts.echo_time and facts.b_value:
        scanners = list(dict.fromkeys(_matching(facts.b_value, facts.echo_time, hardware)))
        scanners = scanners[:1] if is_given(hardware, "gradient_strength") else scanners
        curves = _bipolar(facts, hardware) if facts.bipolar else list(map(_monopolar, scanners))
        curves = [_anchored(curve, facts.b_value, facts.echo_time) for curve in curves]
        return SIDECAR, curves, curves if len(curves) > 1 else []
    others = () if is_given(hardware, "gradient_strength") else _USUAL_STRENGTHS
    stated, *extremes = (
        _bipolar(facts, each)[0] if facts.bipolar else _monopolar(each)
        for each in (hardware, *(replace(hardware, gradient_strength=own) for own in others))
    )
    return MODEL, [stated], extremes


def echo_model_of(
    facts: ScanFacts | None, hardware: Hardware, b_value: float, anatomy: str | None = None
) -> EchoModel:
    """From the console's readings, else the sidecar's echo time, else the hardware alone."""
    facts = facts or ScanFacts()
    source, curves, extremes = _curves(facts, hardware)
    gated = facts.gated or not (facts.repetition_time or anatomy not in (None, "cord"))
    gated = hardware.gating == "gated" if hardware.gating else gated
    return EchoModel(source, tuple(curves), tuple(extremes), b_value, hardware, facts, gated)


def echo_model(prior: Prior, settings: DesignSettings) -> EchoModel:
    return echo_model_of(prior.scan, settings.hardware, reference_b(prior, settings), prior.anatomy)


def sigma_at(b_value: float, prior: Prior, settings: DesignSettings) -> float:
    """Noise relative to S0 in a scan whose highest b-value is this one."""
    return prior.sigma * (
        echo_model(prior, settings).noise_factor(b_value) if settings.te_cost else 1
    )


def pace_at(b_value: float, prior: Prior, settings: DesignSettings) -> float:
    """The time that one volume of such a scan takes, over one of the prior's scan."""
    return echo_model(prior, settings).pace(b_value) if settings.te_cost else 1.0
