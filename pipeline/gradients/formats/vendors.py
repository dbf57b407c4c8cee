"""Which scanner files a scan calls for, and what each holds."""

from typing import Any

from ...core.errors import BadData
from ...core.settings import ScannerSettings
from ..scheme import Scheme
from . import FORMATS
from .frames import Rendered, ScannerFrame

_NAMES = {"siemens": "siemens", "philips": "philips", "ge": "ge", "general electric": "ge"}


def vendor_of(sidecar: dict[str, Any]) -> str | None:
    stated = str(sidecar.get("Manufacturer", "")).strip().lower()
    return next((vendor for name, vendor in _NAMES.items() if stated.startswith(name)), None)


def render_for_scanner(
    scheme: Scheme, frame: ScannerFrame, sidecar: dict[str, Any], settings: ScannerSettings
) -> tuple[dict[str, Rendered], list[str]]:
    """Files by vendor, and warnings. A vendor that was asked for by name is never dropped."""
    frame = frame.overridden(settings)
    if settings.vendors:
        return {vendor: FORMATS[vendor].render(scheme, frame) for vendor in settings.vendors}, []
    vendor = vendor_of(sidecar)
    if vendor is None:
        return {}, [
            "No scanner file is written, as the sidecar names no known Manufacturer; give "
            "--scanner."
        ]
    try:
        return {vendor: FORMATS[vendor].render(scheme, frame)}, []
    except BadData as error:
        return {}, [f"No scanner file is written: {error}."]
