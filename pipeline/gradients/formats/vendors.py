"""Which console files a scan calls for, and what the operator must enter."""

from ...core.errors import BadData
from ...core.records import Record
from ..frame import ScannerFrame
from ..scheme import Scheme
from . import render

ENDINGS = {"siemens": ".dvs", "ge": "_tensor.dat", "philips": "_dti_vectors_input.txt"}
_NAMES = {"siemens": "siemens", "philips": "philips", "ge": "ge", "general electric": "ge"}


class Console(Record, frozen=True, kw_only=True):
    """A vendor's file, the settings to enter with it, and what it assumes."""

    file: str
    console: tuple[str, ...]
    assumptions: tuple[str, ...]


def vendor_of(manufacturer: str | None) -> str | None:
    stated = (manufacturer or "").strip().lower()
    return next((vendor for name, vendor in _NAMES.items() if stated.startswith(name)), None)


def consoles_for(
    scheme: Scheme, frame: ScannerFrame, vendors: tuple[str, ...]
) -> tuple[dict[str, Console], str | None]:
    """By vendor, or why there is none. A vendor that was named is refused, never dropped."""
    if frame.doubts:
        return {}, frame.doubts[0]
    if not vendors and frame.vendor is None:
        return {}, "the sidecar names no known Manufacturer; give --scanner"
    try:
        files = {
            vendor: render(scheme, frame, vendor) for vendor in vendors or (str(frame.vendor),)
        }
    except BadData as error:
        if vendors:
            raise
        return {}, str(error)
    return {
        vendor: Console(file=ENDINGS[vendor], console=file.console, assumptions=file.assumptions)
        for vendor, file in files.items()
    }, None
