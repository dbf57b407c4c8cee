"""What makes runs repeats of each other, as far as their names and sidecars tell."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from ..core.geometry import Array, closest_world_axes, voxel_sizes
from ..core.wording import UNLABELLED
from ..gradients.formats.vendors import vendor_of
from ..gradients.repeats import same_table
from ..gradients.scheme import Scheme
from .runs import entities_of
from .sidecar import Sidecar

OPTIMISED_LABEL = "opt"
ECHO_TIME = "EchoTime"
_FREE_ENTITIES = ("sub", "ses", "acq", "run", "part", "desc")
# How far, relatively, repeats may differ in each number. Gating lets the repetition time wander.
_TOLERANCES = {
    "echo_time": 0.015,
    "repetition_time": 0.15,
    "flip_angle": 0.02,
    "magnetic_field_strength": 0.05,
    "number_of_averages": 0.01,
    "partial_fourier": 0.02,
    "parallel_reduction_factor_in_plane": 0.01,
    "multiband_acceleration_factor": 0.01,
}
_WORDS = ("manufacturers_model_name", "receive_coil_name", "image_type")
_KEYS = {field.name: field.encode_name for field in msgspec.structs.fields(Sidecar)}
_ENDS = (("right", "left"), ("front", "back"), ("head", "feet"))


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A run as the scanner made it. ``phase`` is its world axis, and its sense or 0."""

    name: str
    table: Scheme
    sidecar: Sidecar
    sizes: Array
    phase: tuple[int, int] | None

    @classmethod
    def of(cls, name: str, table: Scheme, sidecar: Sidecar, affine: Array) -> Self:
        phase = None
        if (axis := sidecar.phase_axis) is not None:
            world = closest_world_axes(affine)[axis]
            stated = sidecar.phase_encoding_direction
            sense = (-1 if stated.endswith("-") else 1) if stated else 0
            phase = world, sense * int(np.sign(affine[world, axis]))
        return cls(name, table, sidecar, np.sort(voxel_sizes(affine)), phase)

    @property
    def entities(self) -> dict[str, str]:
        return entities_of(Path(self.name))


def _phase_words(phase: tuple[int, int]) -> str:
    ends = _ENDS[phase[0]]
    return f"to the {ends[phase[1] < 0]}" if phase[1] else "-".join(ends)


def _sidecar_differences(first: Sidecar, second: Sidecar) -> dict[str, str]:
    found = {}
    for name in (*_TOLERANCES, *_WORDS):
        a, b = getattr(first, name), getattr(second, name)
        if isinstance(a, tuple) and isinstance(b, tuple):  # a mosaic is only a way of storing
            a, b = (tuple(word for word in kind if word != "MOSAIC") for kind in (a, b))
        if a is None or b is None or a == b:
            continue
        if name in _WORDS or abs(a - b) > _TOLERANCES[name] * max(a, b):
            shown = ["/".join(value) if isinstance(value, tuple) else value for value in (a, b)]
            found[_KEYS[name]] = f"{_KEYS[name]} ({shown[0]} and {shown[1]})"
    if ECHO_TIME in found:
        found[ECHO_TIME] = f"the echo time, {found[ECHO_TIME].removesuffix(')')} s)"
    return found


def differences(first: Acquisition, second: Acquisition) -> dict[str, str]:
    """What differs besides the table, by name and in words. What only one states is no evidence."""
    found = {}
    for key in {**first.entities, **second.entities}:
        pair = first.entities.get(key, "none"), second.entities.get(key, "none")
        if key not in _FREE_ENTITIES and pair[0] != pair[1]:
            found[key] = f"the {key}- label ({pair[0]} and {pair[1]})"
    found |= _sidecar_differences(first.sidecar, second.sidecar)
    if first.phase and second.phase:
        (axis, sense), (other_axis, other_sense) = first.phase, second.phase
        if axis != other_axis or sense * other_sense < 0:
            ways = " and ".join(map(_phase_words, (first.phase, second.phase)))
            found["phase"] = f"PhaseEncodingDirection ({ways})"
    makers = [vendor_of(run.sidecar.manufacturer) for run in (first, second)]
    if all(makers) and makers[0] != makers[1]:
        found["maker"] = f"the maker ({makers[0]} and {makers[1]})"
    if not np.allclose(first.sizes, second.sizes, rtol=0.02):
        sizes = (" x ".join(f"{size:.3g}" for size in run.sizes) for run in (first, second))
        found["voxels"] = f"the voxel size ({' and '.join(sizes)} mm)"
    return found


def group_runs(runs: list[Acquisition], labels: list[str | None]) -> dict[str, list[int]]:
    """Runs that repeat one another, named by label. Runs labelled opt never join others."""
    groups: list[list[int]] = []
    for index, run in enumerate(runs):
        for group in groups:
            alike = (labels[index] == OPTIMISED_LABEL) == (labels[group[0]] == OPTIMISED_LABEL)
            same = alike and same_table(runs[group[0]].table, run.table)
            if same and not any(differences(runs[member], run) for member in group):
                group.append(index)
                break
        else:
            groups.append([index])
    named: dict[str, list[int]] = {}
    for group in groups:
        base = "+".join(dict.fromkeys(labels[run] or UNLABELLED for run in group))
        candidates = (base, *(f"{base}{n}" for n in range(2, len(groups) + 1)))
        named[next(name for name in candidates if name not in named)] = group
    return named
