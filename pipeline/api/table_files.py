"""Gradient tables as files, each in the frame of the scan that it belongs to."""

from dataclasses import replace
from pathlib import Path

from ..core.defaults import with_defaults
from ..core.design_settings import DesignSettings
from ..core.errors import DwiplanError, require
from ..core.files import read_json
from ..core.kit_settings import KitSettings
from ..core.records import Stored, read_record
from ..core.settings import ReadSettings, ScannerSettings
from ..gradients.formats import format_by_name, read_file, table_files, write_file
from ..gradients.formats.common import Rendered
from ..gradients.frame import ScannerFrame
from ..gradients.ordering import arrange
from ..gradients.scheme import Scheme
from ..gradients.uniform import minimum_energy
from ..plans.plan import Plan, plan_beside, read_plan
from ..scans.runs import dataset_root, image_beside, is_nifti, run_files, sidecar_of

_FLAGS_OF_CONVERT = ("--input-format", "--table-b", "--table-rows")


class _Framed(Stored, frozen=True, kw_only=True):
    frame: ScannerFrame | None = None


def frame_of_scan(image: Path) -> ScannerFrame:
    from ..scans.images import open_image
    from ..scans.placement import frame_of_image

    image = image.absolute()
    return frame_of_image(open_image(image).header, sidecar_of(image, dataset_root(image)))


def frame_beside(path: Path) -> ScannerFrame:
    """From the image that a file belongs to, or from the plan or prior that it is part of."""
    if image := image_beside(path):
        return frame_of_scan(image)
    of_prior = path.with_name(path.name.removesuffix("prior.json") + "desc-optimized_scheme.json")
    for record in (of_prior, plan_beside(path)):
        if record.suffix == ".json" and record.is_file() and "Frame" in read_json(record):
            return read_record(record, _Framed).frame or ScannerFrame.of()
    return ScannerFrame.of()


def timed_like(kit: KitSettings, path: Path, volumes: int) -> KitSettings:
    """A kit's settings, by default with the duration of the scan that a table file belongs to."""
    image = image_beside(path.absolute())
    minutes = sidecar_of(image, dataset_root(image)).minutes(volumes) if image else None
    return with_defaults(kit, scan_minutes=minutes)


def load_table(path: Path, frame: ScannerFrame, name: str | None = None) -> Scheme:
    """An image stands for the table that it was acquired with, and a plan's JSON for its table."""
    if path.suffix == ".json":
        require("TableRAS" in read_json(path), f"{path}: it holds no table; give the .b file")
        return replace(read_plan(path).scheme, b0_threshold=frame.b0_threshold)
    if not is_nifti(path):
        return read_file(path, frame, name)
    from ..scans.reader import read_protocol

    settings = ReadSettings(b0_threshold=frame.b0_threshold, max_b=float("inf"))
    return read_protocol(run_files(path.absolute()), settings)[0]


def require_no_scan_table(path: Path, name: str) -> None:
    """A scan's own bval and bvec say what the scanner did, and cannot be had again."""
    for target in table_files(path, name).values():
        acquired = target.suffix in (".bvec", ".bval") and target.exists() and image_beside(target)
        require(
            not acquired, f"{target}: this would replace an input scan's table; choose another name"
        )


def save_table(
    scheme: Scheme, path: Path, frame: ScannerFrame, name: str | None = None
) -> Rendered:
    require_no_scan_table(path, name or format_by_name(path))
    return write_file(scheme, path, frame, name)


def read_table(
    path: str | Path,
    *,
    format: str | None = None,
    image: str | Path | None = None,
    b_value: float | None = None,
    scanner: ScannerSettings | None = None,
) -> Scheme:
    """Read a gradient file into world RAS and s/mm². What was assumed is in its ``notes``.

    Parameters
    ----------
    path
        A gradient file, a plan's JSON, or a NIfTI image with its bval and bvec.
    format
        "mrtrix", "fsl", "siemens", "ge", "philips" or "camino". Default: by content and extension.
    image
        The scan whose slices an FSL, Camino or GE file refers to. Default: the one beside it.
    b_value
        The console's b-value, for a file that holds none.
    scanner
        The patient position and the frequency direction, where the file does not state them.

    Examples
    --------
    >>> written = write_table(uniform_table(), "table.dvs")
    >>> read_table("table.dvs").describe()
    '30 directions at b = 1000 + 5 b=0'
    """
    frame = frame_of_scan(Path(image)) if image else frame_beside(Path(path))
    frame = frame.overridden(scanner or ScannerSettings())
    try:
        scheme = load_table(Path(path), frame.replace(b_value=b_value), format)
    except DwiplanError as error:
        if not any(flag in str(error) for flag in _FLAGS_OF_CONVERT):
            raise
        advice = "That flag belongs to dwiplan-scheme convert, which can write the table as a .b"
        raise type(error)(f"{error}. {advice} file") from None
    return replace(scheme, frame=frame)


def write_table(
    scheme: Scheme | Plan,
    path: str | Path,
    *,
    format: str | None = None,
    image: str | Path | None = None,
    scanner: ScannerSettings | None = None,
) -> tuple[str, ...]:
    """Write a table in a scanner's or a program's own frame. Returns what the operator must know.

    A console file is refused while the frame of the table's scan is in doubt.

    Parameters
    ----------
    scheme
        In world RAS. A planned table knows its scan's slices and the patient's position.
    path, format
        The extension picks the format: .b, .bvec, .dvs, .dat (GE), .txt (Philips) or .scheme.
    image, scanner
        Another scan's geometry, or facts that override it.

    Examples
    --------
    >>> write_table(uniform_table(), "table.dvs")[0]
    'Diffusion mode Free, number of directions 35, one b-value of 1000 s/mm².'
    """
    table = scheme.scheme if isinstance(scheme, Plan) else scheme
    frame = frame_of_scan(Path(image)) if image else table.frame or ScannerFrame.of()
    frame = frame.replace(doubts=frame.doubts + (table.frame or frame).doubts)
    saved = save_table(table, Path(path), frame.overridden(scanner or ScannerSettings()), format)
    return (*saved.console, *saved.assumptions)


def uniform_table(directions: int = 30, b_value: float = 1000.0, b0_volumes: int = 5) -> Scheme:
    """A standard table of minimum electrostatic energy, in the order of acquisition.

    Parameters
    ----------
    directions, b0_volumes
        The counts.
    b_value
        In s/mm².

    Examples
    --------
    >>> uniform_table(12, 800, 2).describe()
    '12 directions at b = 800 + 2 b=0'
    """
    DesignSettings(directions=directions, b_value=b_value, b0_volumes=b0_volumes, known_s0=True)
    return arrange(minimum_energy(directions), b_value, b0_volumes)
