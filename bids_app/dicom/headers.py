"""What one DICOM file says of its series. Who was scanned stays in memory."""

import re
import struct
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from pydicom import dcmread
from pydicom.dataset import Dataset
from pydicom.uid import (
    DeflatedExplicitVRLittleEndian,
    EnhancedMRImageStorage,
    LegacyConvertedEnhancedMRImageStorage,
    MRImageStorage,
)

# Standard, Siemens, Philips, GE and United Imaging.
_B_VALUES = (0x00189087, 0x0019100C, 0x20011003, 0x00431039, 0x00651009)
_MOSAIC_SLICES = 0x0019100A
_COMPUTED = {"DERIVED", "ADC", "FA", "TRACEW", "COLFA", "TENSOR", "P", "PHASE"}
_BYTE_ORDERS = {b"\xe0\x7f\x10\x00": "<", b"\x7f\xe0\x00\x10": ">"}  # of the pixels' tag
_END_OF_PIXELS = b"\xfe\xff\xdd\xe0\0\0\0\0"
_IDENTITY = ("PatientName", "PatientID", "PatientBirthDate")
_MR_IMAGES = (MRImageStorage, EnhancedMRImageStorage, LegacyConvertedEnhancedMRImageStorage)
_DIFFUSION_TITLE = re.compile("dti|dwi|dki|diff|tensor", re.IGNORECASE)
_XA_STEP = 1000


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
    """One DICOM file, with ``images`` in so many ``slices``; ``whole`` is false if it is cut short.

    ``place`` is a single slice's position, and ``depth`` its number in the stack. A ``computed``
    image is a map that the scanner made from a diffusion scan. ``obstacle`` says why a converter
    may fail. ``title`` may name the person.
    """

    heading: Heading
    uid: str = field(repr=False)
    series_uid: str = field(repr=False)
    title: str = field(repr=False)
    moment: str
    number: int | None
    place: tuple[float, ...]
    depth: int
    images: int
    slices: int
    enhanced: bool
    diffusion: bool
    computed: bool
    whole: bool
    obstacle: str | None


def number_in(header: Dataset, tag: int | str, packed: str = "") -> float:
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
        number_in(part, tag, "<f" if tag == 0x20011003 else "") % 1e9 > 1
        for part in parts
        for tag in _B_VALUES
        if tag in part
    )


def _holds_its_pixels(stream: BinaryIO, size: int) -> bool:
    """Whether the file reaches the end of its pixel data, at whose start the stream stands."""
    start, element = stream.tell(), stream.read(12)
    if len(element) < 12 or element[:4] not in _BYTE_ORDERS:
        return False
    offset = 8 if element[4:6] in (b"OB", b"OW", b"UN") else 4
    (length,) = struct.unpack_from(f"{_BYTE_ORDERS[element[:4]]}I", element, offset)
    if length != 0xFFFFFFFF:
        return bool(start + offset + 4 + length <= size)
    stream.seek(max(size - 4096, start))
    return _END_OF_PIXELS in stream.read()


def _is_deflated(header: Dataset) -> bool:
    return bool(header.file_meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian)


def _is_stripped(header: Dataset) -> bool:
    """Scanners keep the gradients in private tags, unless the file has the standard ones."""
    private = {tag.group for tag in header.keys() if tag.is_private}  # noqa: SIM118
    standard = "DiffusionBValue" in header or "PerFrameFunctionalGroupsSequence" in header
    return not (standard or private & {0x19, 0x21, 0x29, 0x43, 0x65, 0x2001})


def _obstacle(header: Dataset) -> str | None:
    if _is_deflated(header):
        return "its files are deflated, which dcm2niix cannot read; export them uncompressed"
    if _is_stripped(header):
        return (
            "its private tags are gone, and with them its b-values and directions; export it "
            "without the anonymiser, or have that keep them"
        )
    return None


def _heading(header: Dataset, exam: Exam) -> Heading:
    """Siemens XA may give each volume a series UID and number of its own. dcm2niix joins those."""
    number = int(number_in(header, "SeriesNumber"))
    siemens = "SIEMENS" in _text(header, "Manufacturer").upper()
    if not (siemens and number and re.search(r"XA\d", _text(header, "SoftwareVersions"))):
        return Heading(exam, _text(header, "SeriesInstanceUID"), number or None)
    number = number // _XA_STEP * _XA_STEP + 1 if number > _XA_STEP else number
    return Heading(exam, f"XA {number} {_text(header, 'ProtocolName')}", number)


def _places(header: Dataset) -> list[tuple[float, ...]]:
    """The position of each frame, or of the one image."""
    frames: Any = header.get("PerFrameFunctionalGroupsSequence") or []
    parts = [part for frame in frames for part in frame.get("PlanePositionSequence") or []]
    positions = (part.get("ImagePositionPatient") or () for part in parts or [header])
    return [tuple(round(float(value), 1) for value in position) for position in positions]


def _instance(header: Dataset, whole: bool) -> Instance | None:
    # Philips files its reports and raw data under the same series.
    kind = _text(header, "SOPClassUID") or _MR_IMAGES[0]
    if not header.get("SeriesInstanceUID") or not (whole or kind in _MR_IMAGES):
        return None
    exam = Exam(tuple(_text(header, key) for key in _IDENTITY), _text(header, "StudyInstanceUID"))
    kinds = set(re.findall(r"\w+", _text(header, "ImageType").upper()))
    places = _places(header)
    tiles = number_in(header, _MOSAIC_SLICES, "<H") if "MOSAIC" in kinds else 0
    images = int(tiles or number_in(header, "NumberOfFrames") or 1)
    slices = len(set(places)) if len(places) > 1 else images
    day = _text(header, "SeriesDate", "AcquisitionDate", "StudyDate")
    time = _text(header, "SeriesTime", "AcquisitionTime", "StudyTime")
    title = _text(header, "SeriesDescription", "ProtocolName")
    diffusion = _shows_diffusion(header, kinds)
    diffusion |= bool(_DIFFUSION_TITLE.search(title)) and _is_stripped(header)
    return Instance(
        heading=_heading(header, exam),
        uid=_text(header, "SOPInstanceUID"),
        series_uid=sys.intern(_text(header, "SeriesInstanceUID")),
        title=sys.intern(title),
        moment=sys.intern(f"{day:0>8}{time[:6]}"),
        number=int(number_in(header, "InstanceNumber")) if "InstanceNumber" in header else None,
        place=places[0] if slices == 1 else (),
        depth=int(number_in(header, "InStackPositionNumber")) if slices == 1 else 0,
        images=images,
        slices=slices,
        enhanced=kind != MRImageStorage,
        diffusion=diffusion and not kinds & _COMPUTED,
        computed=diffusion and bool(kinds & _COMPUTED),
        whole=whole,
        obstacle=_obstacle(header),
    )


def read_instance(path: Path, size: int) -> Instance | None:
    """Read a file's header; None if it is no DICOM image, or too short to name its series."""
    # pydicom's warnings and errors quote the values that they dislike.
    with suppress(Exception), warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
        start = stream.read(132)
        if start[128:] == b"DICM" or start[:2] in (b"\x02\0", b"\x08\0"):
            stream.seek(0)
            header = dcmread(stream, stop_before_pixels=True, force=True)
            # A deflated file has been unpacked to its end by now, or has failed.
            return _instance(header, _is_deflated(header) or _holds_its_pixels(stream, size))
    return None
