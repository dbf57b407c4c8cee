"""What a study will get from a table in its own fit, on noise that no search has seen."""

from dataclasses import replace

import msgspec
import numpy as np

from ..core.geometry import Array
from ..core.records import ByQuantity
from ..core.wording import FIT_NAMES, NAMES, listed, percent
from ..fitting.reported import REPORTED, fit_by_dipy
from ..gradients.scheme import Scheme
from ..simulation.scan_time import BATCH, Performance, Scanned, perform, ratio_error
from ..simulation.tissue import Tissue
from .bound.gain import uniform_twin
from .figures import Figures, Gain, LastCheck
from .goal import LAST_CHECK, Goal, can_be_fitted

_FULL_BATCHES, _QUICK_BATCHES, _SIDE_BATCHES, _DIPY_BATCHES = 70, 16, 8, 2
_GREY_MATTER = Tissue(1.6e-3, 0.55e-3)
LARGE_SHIFT = 0.05


def _by_real_dipy(goal: Goal, tables: list[Scanned], ours: list[Performance]) -> list[Performance]:
    """DIPY fits the first batches; whatever it does differently there corrects all of them.

    It is twenty times slower than our copy of its fit, so this has the same mean as DIPY alone,
    and the precision of all the batches.
    """
    seed = goal.settings.seed, LAST_CHECK
    real = perform(
        tables, goal.tissue, goal.prior.cones, fit_by_dipy, _DIPY_BATCHES, seed, goal.threads
    )

    def corrected(all_batches: Array, theirs: Array) -> Array:
        return np.asarray(
            all_batches * theirs.mean(axis=0) / all_batches[: len(theirs)].mean(axis=0)
        )

    return [
        Performance(
            own.volumes,
            corrected(own.means, theirs.means),
            corrected(own.spreads, theirs.spreads),
            corrected(own.responses, theirs.responses),
        )
        for own, theirs in zip(ours, real, strict=True)
    ]


def _elsewhere(goal: Goal, tables: list[Scanned], present: Performance) -> dict[str, Array]:
    """In other tissues, and with uniform directions."""
    tissue = goal.tissue
    others = {
        "non_gaussian": replace(tissue, sticks=min(0.5, 1 - tissue.radial / tissue.axial)),
        "grey_matter": _GREY_MATTER,
        "lesion": replace(
            tissue, radial=min(2 * tissue.radial, 0.5 * (tissue.axial + tissue.radial))
        ),
    }
    found = {}
    for name, other in others.items():
        ours, theirs = goal.perform(tables, _SIDE_BATCHES, LAST_CHECK, other)
        found[f"{name}_scan_time_ratio"] = ours.time / theirs.time
        if other.sticks:
            found["non_gaussian_shift"] = ours.mean / theirs.mean - 1
    twin = goal.scanned(uniform_twin(tables[0].scheme, goal.prior))
    (uniform,) = goal.perform([twin], 2 * _SIDE_BATCHES, LAST_CHECK)
    return {**found, "uniform_scan_time_ratio": uniform.time / present.time}


def _broken_guards(goal: Goal, ours: Performance, present: Performance) -> tuple[str, ...]:
    lowest = ours.time / present.time * np.exp(-2 * ratio_error(ours, present))
    slow = (lowest > goal.time_limits) & ~goal.named
    skewed = np.abs(goal.bias(ours)) > goal.bias_limits(present) + 0.002
    return (
        *(f"the scan time for {NAMES[REPORTED[k]]}" for k in np.flatnonzero(slow)),
        *(f"the noise bias of {NAMES[REPORTED[k]]}" for k in np.flatnonzero(skewed)),
    )


def _warnings(goal: Goal, scheme: Scheme, gains: ByQuantity[Gain], check: LastCheck) -> list[str]:
    fit, warnings = FIT_NAMES[check.fit_with], []
    slow = [
        f"{NAMES[name]} {percent(gain.scan_time_ratio)}"
        for name, gain in gains.items()
        if name != "angle" and gain.scan_time_ratio > goal.settings.max_loss
    ]
    shifts = [
        (name, max(gain.shift or 0, gain.non_gaussian_shift or 0, key=abs))
        for name, gain in gains.items()
    ]
    shifted = [
        f"{NAMES[name]} {100 * shift:+.0f} %" for name, shift in shifts if abs(shift) > LARGE_SHIFT
    ]
    if check.broken_guards:
        warnings.append(f"This table breaks the limit on {listed(check.broken_guards)}.")
    if slow and not goal.settings.improve:
        warnings.append(
            f"Fitted by {fit}, this table needs more scan time than your protocol: {listed(slow)}. "
            "--improve designs for that fit."
        )
    if shifted:
        remedy = (
            "Scan every subject of a study with the same table shape (--study-table)."
            if goal.settings.improve
            else "--improve limits the noise bias."
        )
        warnings.append(
            f"Values may shift from your protocol's by as much as: {listed(shifted)}. {remedy}"
        )
    if len(goal.present.scheme) < len(goal.prior.protocol or ()):
        warnings.append(
            "Only your volumes up to --max-fit-b are compared, at your present echo time: part of "
            "any gain comes from dropping the higher b-values."
        )
    elif len(scheme.shells()) < len(goal.present.scheme.shells()):
        warnings.append(
            "This table has fewer b-values than your protocol. It serves the tensor alone: keep "
            "yours if you also measure perfusion or kurtosis."
        )
    return warnings


def with_last_check(figures: Figures, scheme: Scheme, goal: Goal) -> Figures:
    """A table designed for the study's fit gets the full check, and any other a quick one."""
    if not (can_be_fitted(scheme) and can_be_fitted(goal.present.scheme)):
        return figures
    full, tables = bool(goal.settings.improve), [goal.scanned(scheme), goal.present]
    if scheme == goal.present.scheme:
        tables[0] = goal.present
    batches, program = _FULL_BATCHES if full else _QUICK_BATCHES, None
    ours, present = goal.perform(tables, batches, LAST_CHECK)
    if full and goal.settings.fit_with == "dipy":
        from dipy import __version__ as version

        ours, present = _by_real_dipy(goal, tables, [ours, present])
        program = f"DIPY {version}"
    ratios, errors = ours.time / present.time, ratio_error(ours, present)
    columns = {
        "shift": ours.mean / present.mean - 1,
        "bias": goal.bias(ours),
        "present_bias": goal.bias(present),
        **(_elsewhere(goal, tables, present) if full else {}),
    }
    gains: ByQuantity[Gain] = ByQuantity(
        **{
            name: Gain(
                scan_time_ratio=round(float(ratios[k]), 4),
                scan_time_ratio_ci=tuple(
                    np.round(ratios[k] * np.exp(errors[k] * np.array([-2, 2])), 4)
                ),
                **{
                    key: round(float(values[k]), 4)
                    for key, values in columns.items()
                    if k < len(values)
                },
            )
            for k, name in enumerate(REPORTED)
        }
    )
    check = LastCheck(
        fit_with=goal.settings.fit_with,
        program=program,
        voxels=batches * BATCH,
        present=goal.present.scheme.describe(),
        present_assumed=goal.prior.protocol is None,
        cone_angle=goal.prior.cone_angle,
        broken_guards=_broken_guards(goal, ours, present) if full else (),
    )
    figures = msgspec.structs.replace(figures, improvement=gains, last_check=check)
    return figures.warned(*_warnings(goal, scheme, gains, check))
