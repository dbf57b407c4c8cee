"""What one DICOM file says of its series. Who was scanned stays in memory."""

import re
import struct
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from pydicom import dcmread
from pydicom.dataset import Dataset
from pydicom.uid import (
    EnhancedMRImageStorage,
    LegacyConvertedEnhancedMRImageStorage,
    MRImageStorage,
)

# Standard, Siemens, Philips, GE and United Imaging.
_B_VALUES = (0x00189087, 0x0019100C, 0x20011003, 0x00431039, 0x00651009)
_MOSAIC_SLICES, _PHILIPS_SLICES, _PHILIPS_VOLUMES = 0x0019100A, 0x20011018, 0x20051599
_COMPUTED = {"DERIVED", "ADC", "FA", "TRACEW", "COLFA", "TENSOR", "P", "PHASE"}
_PIXELS, _END_OF_PIXELS = b"\xe0\x7f\x10\x00", b"\xfe\xff\xdd\xe0\0\0\0\0"
_IDENTITY = ("PatientName", "PatientID", "PatientBirthDate")
_MR_IMAGES = (MRImageStorage, EnhancedMRImageStorage, LegacyConvertedEnhancedMRImageStorage)
_LONGEST_HEADER = 2**20


@dataclass(frozen=True, slots=True)
class Exam:
    """One person, registered once. Volunteers often share a name, so the study counts too."""

    identity: tuple[str, ...] = field(repr=False)
    study: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Heading:
    """The identity of a series, which all its files share."""

    exam: Exam
    uid: str = field(repr=False)
    number: int | None


@dataclass(frozen=True, slots=True)
class Instance:
    """One DICOM file. ``slices`` is its number of images; ``whole`` is false if it is cut short.

    ``title`` holds nothing of the person's identity.
    """

    heading: Heading
    uid: str = field(repr=False)
    title: str
    moment: str
    number: int | None
    position: tuple[float, ...]
    slices: int
    diffusion: bool
    whole: bool


@dataclass(frozen=True)
class Counts:
    """The images that a series will hold. A standard tag is less ``sure`` than the vendor's own."""

    images: int = 0
    volumes: int = 0
    sure: bool = False


def _number(header: Dataset, tag: int | str, packed: str = "") -> float:
    """A tag's first value as a number, or 0 if it is absent.

    In a file without value types a private tag is bare bytes, in the struct format ``packed``.
    """
    with suppress(Exception):  # vendors' private tags hold anything
        value = header[tag].value
        if isinstance(value, bytes):
            text = value.partition(b"\\")[0].strip(b"\0 ")
            return float(struct.unpack(packed, value)[0] if packed else text)
        return float(value if isinstance(value, str | int | float) else value[0])
    return 0.0


def _text(header: Dataset, *keywords: str) -> str:
    """The value of the first of these tags that has one."""
    return next((str(value).strip() for key in keywords if (value := header.get(key))), "")


def _shows_diffusion(header: Dataset, kinds: set[str]) -> bool:
    if "DIFFUSION" in kinds or re.search(r"ep_b[1-9]", _text(header, "SequenceName")):
        return True
    frames: Any = header.get("PerFrameFunctionalGroupsSequence") or []
    parts = [header, *(part for frame in frames for part in frame.get("MRDiffusionSequence") or [])]
    # GE adds multiples of 10⁹ to b.
    return any(
        _number(part, tag, "<f" if tag == 0x20011003 else "") % 1e9 > 1
        for part in parts
        for tag in _B_VALUES
        if tag in part
    )


def _without_identity(text: str, identity: tuple[str, ...]) -> str:
    """A title without the person's name or any long number, which operators may type into it."""
    words = {word for value in identity for word in re.split(r"[\W_]+", value) if len(word) > 1}
    secrets = [*map(re.escape, sorted(words, key=len, reverse=True)), r"\d[\d./-]{4,}"]
    shown = re.sub("|".join(secrets), "…", text, flags=re.IGNORECASE)
    return "".join(filter(str.isprintable, shown))


def _holds_its_pixels(stream: BinaryIO, size: int) -> bool:
    """Whether the file reaches the end of its pixel data, at whose start the stream stands."""
    start, element = stream.tell(), stream.read(12)
    if len(element) < 12 or not element.startswith(_PIXELS):
        return False
    offset = 8 if element[4:6] in (b"OB", b"OW", b"UN") else 4
    (length,) = struct.unpack_from("<I", element, offset)
    if length != 0xFFFFFFFF:
        return bool(start + offset + 4 + length <= size)
    stream.seek(max(size - 4096, start))
    return _END_OF_PIXELS in stream.read()


def _instance(header: Dataset, whole: bool) -> Instance | None:
    # Philips files its reports and raw data under the same series.
    kind = _text(header, "SOPClassUID") or _MR_IMAGES[0]
    if not header.get("SeriesInstanceUID") or not (whole or kind in _MR_IMAGES):
        return None
    identity = tuple(_text(header, key) for key in _IDENTITY)
    exam = Exam(identity, _text(header, "StudyInstanceUID"))
    kinds = set(re.findall(r"\w+", _text(header, "ImageType").upper()))
    position = header.get("ImagePositionPatient") or ()
    slices = _number(header, _MOSAIC_SLICES, "<H") if "MOSAIC" in kinds else 0
    series, number = (int(_number(header, key)) for key in ("SeriesNumber", "InstanceNumber"))
    day = _text(header, "SeriesDate", "AcquisitionDate", "StudyDate")
    time = _text(header, "SeriesTime", "AcquisitionTime", "StudyTime")
    return Instance(
        heading=Heading(exam, _text(header, "SeriesInstanceUID"), series or None),
        uid=_text(header, "SOPInstanceUID"),
        title=_without_identity(_text(header, "SeriesDescription", "ProtocolName"), identity),
        moment=f"{day:0>8}{time[:6]}",
        number=number if "InstanceNumber" in header else None,
        position=() if slices else tuple(round(float(value), 1) for value in position),
        slices=int(slices or _number(header, "NumberOfFrames") or 1),
        diffusion=not kinds & _COMPUTED and _shows_diffusion(header, kinds),
        whole=whole,
    )


def read_instance(path: Path, size: int) -> Instance | None:
    """Read a file's header; None if it is no DICOM image, or too short to name its series."""
    # pydicom's warnings and errors quote the values that they dislike.
    with suppress(Exception), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        start = stream.read(132)
        if start[128:] == b"DICM" or start[:2] in (b"\x02\0", b"\x08\0"):
            stream.seek(0)
            header = dcmread(stream, stop_before_pixels=True, force=True)
            return _instance(header, _holds_its_pixels(stream, size))
    return None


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
    return Counts(volumes * stated("sSliceArray.lSize", 1), volumes, sure=True)


def read_counts(path: Path) -> Counts:
    """What one of its files says of a whole series; zero where it says nothing."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        if siemens := _siemens_counts(stream.read(_LONGEST_HEADER)):
            return siemens
        stream.seek(0)
        header = dcmread(stream, stop_before_pixels=True, force=True)
        volumes = int(_number(header, _PHILIPS_VOLUMES, "<i"))
        if images := volumes * int(_number(header, _PHILIPS_SLICES, "<i")):
            return Counts(images, volumes, sure=True)
        volumes = int(_number(header, "NumberOfTemporalPositions"))
        return Counts(int(_number(header, "ImagesInAcquisition")), volumes)
    return Counts()
