"""What each maker's headers promise of a whole series."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydicom import dcmread
from pydicom.dataset import Dataset

from .headers import number_in

_PHILIPS_SLICES, _PHILIPS_VOLUMES, _PHILIPS_DIRECTIONS = 0x20011018, 0x20051599, 0x20051415
_GE_SLICES, _GE_DIRECTIONS = 0x0021104F, 0x001910E0
_LONGEST_HEADER = 2**20


@dataclass(frozen=True)
class Counts:
    """The least that a series will hold; 0 where its headers say nothing.

    If they are ``exact``, no more will come. ``volume_seconds`` is how long one volume takes.
    """

    slices: int = 0
    volumes: int = 0
    images: int = 0
    exact: bool = False
    volume_seconds: float = 0.0


def _siemens_counts(start: bytes) -> Counts | None:
    """The counts in the protocol, which Siemens stores as text in each file."""
    protocol = start.partition(b"### ASCCONV BEGIN")[2].partition(b"### ASCCONV END")[0]

    def stated(name: str, default: int) -> int:
        found = re.search(rb"\n%s\s*=\s*(\d+)" % re.escape(name).encode(), protocol)
        return int(found[1]) if found else default

    directions = stated("sDiffusion.lDiffDirections", 0)
    if directions < 6:
        return None
    volumes = sum(
        stated(f"sDiffusion.alAverages[{k}]", stated("lAverages", 1))
        * (directions if stated(f"sDiffusion.alBValue[{k}]", 0) else 1)
        for k in range(min(stated("sDiffusion.lDiffWeightings", 1), 64))
    )
    slices = stated("sSliceArray.lSize", 1)
    return Counts(slices, volumes, slices * volumes, exact=True)


def _tag_counts(header: Dataset) -> Counts:
    """From Philips' and GE's private tags, and from the standard ones."""
    maker = str(header.get("Manufacturer", "")).upper()
    volumes = number_in(header, "NumberOfTemporalPositions")
    slices = int(number_in(header, _PHILIPS_SLICES, "<i"))
    if slices and (stated := int(number_in(header, _PHILIPS_VOLUMES, "<i"))):
        return Counts(slices, stated, slices * stated, exact=True)
    if slices:  # one of these directions may be a computed image that is not exported
        volumes = max(volumes, number_in(header, _PHILIPS_DIRECTIONS, "<i") - 1)
    if maker.startswith("GE"):
        slices = int(number_in(header, _GE_SLICES, "<h"))
        volumes = max(volumes, number_in(header, _GE_DIRECTIONS) + 1)
    return Counts(slices, int(volumes), int(number_in(header, "ImagesInAcquisition")))


def _volume_seconds(header: Dataset) -> float:
    shared: Any = header.get("SharedFunctionalGroupsSequence") or []
    timings = [
        part for each in shared for part in each.get("MRTimingAndRelatedParametersSequence") or []
    ]
    repetition = max(number_in(part, "RepetitionTime") for part in (header, *timings))
    return 1e-3 * repetition * max(number_in(header, "NumberOfAverages"), 1)


def read_counts(path: Path) -> Counts:
    """What one of its files says of a whole series."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        siemens = _siemens_counts(stream.read(_LONGEST_HEADER))
        stream.seek(0)
        header = dcmread(stream, stop_before_pixels=True, force=True)
        return replace(siemens or _tag_counts(header), volume_seconds=_volume_seconds(header))
    return Counts()
