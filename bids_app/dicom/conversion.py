"""Convert one series with dcm2niix, and leave out whatever could identify the person."""

import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ...pipeline.core.errors import BadData, DwiplanError, MissingInput
from ...pipeline.core.files import read_json
from ...pipeline.core.settings import ReadSettings
from ...pipeline.scans.images import compressed
from ...pipeline.scans.reader import Unusable, read_fittable
from ...pipeline.scans.runs import run_files

# Numbers are kept. Of text, only what no operator types.
_KEPT_TEXT = {
    "Modality", "Manufacturer", "ManufacturersModelName", "SoftwareVersions", "PatientPosition",
    "MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "ImageType",
    "ImageTypeText",
    "ReceiveCoilName", "DiffusionScheme", "PhaseEncodingDirection", "PhaseEncodingAxis",
    "InPlanePhaseEncodingDirectionDICOM", "ConversionSoftware", "ConversionSoftwareVersion",
}  # fmt: skip
_HEADER_TEXT = (slice(4, 32), slice(148, 252), slice(328, 344))  # of a NIfTI-1 file
_WROTE_IMAGES = (0, 8, 10)  # dcm2niix's exit codes: all, some, and with partial volumes left out
_PATIENCE = 600  # seconds


@dataclass(frozen=True)
class Converted:
    """A run's files by their endings, its sidecar, and what to say of its conversion."""

    files: dict[str, bytes]
    sidecar: dict[str, object]
    remark: str = ""


def converter() -> str:
    import dcm2niix

    program = shutil.which(dcm2niix.bin) or shutil.which("dcm2niix")
    if program is None:
        raise MissingInput("dcm2niix is missing; install dwiplan again")
    return str(program)


def _is_kept(key: str, value: object) -> bool:
    values = value if isinstance(value, list) else [value]
    numeric = all(isinstance(each, int | float) for each in values)
    return key in _KEPT_TEXT or (numeric and not key.startswith("Patient"))


def _anonymous_image(path: Path) -> bytes:
    content = bytearray(path.read_bytes())
    for text in _HEADER_TEXT:
        content[text] = bytes(text.stop - text.start)
    return compressed(bytes(content))


def _run_converter(files: list[Path], folder: Path) -> list[Path]:
    """Run dcm2niix, and return the images with a gradient table: magnitudes, else real parts.

    What it prints may name the person, so it is dropped.
    """
    source, target = folder / "in", folder / "out"
    source.mkdir()
    target.mkdir()
    for number, path in enumerate(files):
        (source / f"{number}.dcm").symlink_to(path)
    options = ["-g", "i", "-ba", "y", "-z", "n", "-f", "scan", "-o", str(target)]
    try:
        done = subprocess.run(
            [converter(), *options, str(source)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PATIENCE,
        )
    except subprocess.TimeoutExpired:
        raise BadData("dcm2niix did not finish; export the series again") from None
    if done.returncode not in _WROTE_IMAGES:
        raise BadData(f"dcm2niix failed (exit code {done.returncode}); export the series again")
    images = (path.with_suffix(".nii") for path in sorted(target.glob("*.bvec")))
    usable = [path for path in images if not path.stem.endswith(("_ph", "_imaginary"))]
    return [path for path in usable if not path.stem.endswith("_real")] or usable


def convert(files: list[Path], settings: ReadSettings) -> Converted:
    """Convert a series' files. One from which no tensor can be fitted raises ``Unusable``."""
    with tempfile.TemporaryDirectory(prefix="dwiplan-") as name:
        images = _run_converter(files, Path(name))
        if not images:
            raise Unusable("dcm2niix finds no gradient directions in it")
        image = max(images, key=lambda path: path.stat().st_size)
        split = (
            f"dcm2niix splits it into {len(images)} scans, and the first of the largest is used."
        )
        try:
            read_fittable(run_files(image), settings)
        except DwiplanError as error:
            raise type(error)(str(error).split(": ", 1)[-1]) from None
        tables = {end: image.with_suffix(end).read_bytes() for end in (".bval", ".bvec")}
        sidecar = read_json(image.with_suffix(".json"))
        return Converted(
            {**tables, ".nii.gz": _anonymous_image(image)},
            {key: value for key, value in sidecar.items() if _is_kept(key, value)},
            split if len(images) > 1 else "",
        )
