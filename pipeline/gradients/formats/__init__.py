"""Gradient files. A new format is one file and one line in ``FORMATS``."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.errors import BadData, UsageError, naming
from ...core.files import content_lines, parse_matrix, read_text, write_atomic
from ...core.settings import VENDORS
from ..frame import ScannerFrame
from ..scheme import Scheme
from . import camino, fsl, ge, mrtrix, philips, siemens
from .common import Rendered, require_b_last

__all__: list[str] = []


@dataclass(frozen=True)
class Format:
    """``extensions`` starts with the one that we write."""

    extensions: tuple[str, ...]
    read: Callable[[Path, ScannerFrame], Scheme]
    render: Callable[[Scheme, ScannerFrame], Rendered]


FORMATS = {
    "mrtrix": Format((".b", ".grad"), mrtrix.read, mrtrix.render),
    "fsl": Format((".bvec", ".bval", ".bvecs", ".bvals"), fsl.read, fsl.render),
    "siemens": Format((".dvs",), siemens.read, siemens.render),
    "ge": Format((".dat",), ge.read, ge.render),
    "philips": Format((".txt",), philips.read, philips.render),
    "camino": Format((".scheme", ".camino"), camino.read, camino.render),
}


def format_by_name(path: Path, flag: str = "--format") -> str:
    if path.name.lower() == "diffusionvectors.txt":
        return "siemens"
    if path.name.lower() in ("bvec", "bvecs", "bval", "bvals"):
        return "fsl"
    for name, entry in FORMATS.items():
        if path.suffix.lower() in entry.extensions:
            return name
    raise UsageError(f"{path}: the extension names no format; give {flag} {{{','.join(FORMATS)}}}")


def _format_by_content(path: Path) -> str:
    """Philips and MRtrix rows look alike but mirror each other, so a bare .txt is never guessed."""
    lines = [line for _, line in content_lines(read_text(path))]
    if any(re.match(r"\[\s*directions", line, re.IGNORECASE) for line in lines):
        return "siemens"
    if lines and lines[0].upper().startswith("VERSION:"):
        return "camino"
    name = format_by_name(path, "--input-format")
    titled = bool(lines) and not re.match(r"[-+.\d]", lines[0])
    if name == "philips" and not titled and "dti_vectors_input" not in path.name.lower():
        if lines and all(len(re.split(r"[\s,;]+", line)) == 3 for line in lines):
            return "mrtrix"
        require_b_last(parse_matrix(content_lines(read_text(path))))
        raise UsageError(
            f"{path}: untitled rows could be Philips (LPS) or MRtrix (RAS); "
            "say which with --input-format"
        )
    return name


def read_file(path: Path, frame: ScannerFrame | None = None, name: str | None = None) -> Scheme:
    with naming(path):
        return FORMATS[name or _format_by_content(path)].read(path, frame or ScannerFrame.of())


def render(scheme: Scheme, frame: ScannerFrame | None, name: str) -> Rendered:
    """Every table passes here, so this is where a frame in doubt stops a console file."""
    frame = frame or scheme.frame or ScannerFrame.of()
    if name not in VENDORS:
        return FORMATS[name].render(scheme, frame)
    if frame.doubts:
        raise BadData(f"the scan's frame is in doubt: {frame.doubts[0]}")
    rendered = FORMATS[name].render(scheme, frame)
    return replace(rendered, assumptions=(*rendered.assumptions, *frame.assumptions))


def table_files(path: Path, name: str) -> dict[str, Path]:
    """Where each part of a table in this format goes, by its key in ``Rendered.texts``."""
    if name != "fsl":
        return {"": path}
    stem = path.with_suffix("") if path.suffix.lower() in FORMATS["fsl"].extensions else path
    return {suffix: stem.with_name(stem.name + suffix) for suffix in (".bvec", ".bval")}


def write_file(
    scheme: Scheme, path: Path, frame: ScannerFrame | None = None, name: str | None = None
) -> Rendered:
    """Returns the rendering, with the written files' names in place of suffixes."""
    name = name or format_by_name(path)
    rendered = render(scheme, frame, name)
    paths = table_files(path, name)
    texts = {str(write_atomic(paths[part], text)): text for part, text in rendered.texts.items()}
    return replace(rendered, texts=texts)
