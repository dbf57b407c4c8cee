"""Gradient files named on the command line, each in the frame of its scan."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from ...pipeline.core.errors import require
from ...pipeline.core.files import read_json, read_record
from ...pipeline.core.settings import B0_THRESHOLD, ReadSettings, ScannerSettings
from ...pipeline.gradients.formats import (
    FORMATS,
    format_by_name,
    read_table,
    table_files,
    write_table,
)
from ...pipeline.gradients.formats.frames import Rendered, ScannerFrame, frame_from_scan
from ...pipeline.gradients.scheme import Scheme
from ..reading.names import PLAN, is_nifti, stem_of
from .parsing import from_flags


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(stem_of(path) + ending)


def _frame_of_image(path: Path) -> ScannerFrame:
    from ...pipeline.scans.images import open_image, slice_axis_of

    image, sidecar_file = open_image(path), _beside(path, ".json")
    sidecar = read_json(sidecar_file) if sidecar_file.exists() else {}
    return frame_from_scan(image.affine, slice_axis_of(image, sidecar), sidecar)


def _frame_beside(path: Path) -> ScannerFrame:
    """From the image that a file belongs to, or from the plan that it is part of."""
    for image in (_beside(path, ".nii.gz"), _beside(path, ".nii")):
        if image.exists():
            return _frame_of_image(image)
    for plan in (
        _beside(path, ".json"),
        path.with_name(path.name.removesuffix("prior.json") + PLAN),
    ):
        if plan.name.endswith(PLAN) and plan.exists() and (frame := read_record(plan).get("Frame")):
            return ScannerFrame.from_record(frame)
    return ScannerFrame()


def frame_for(
    arguments: argparse.Namespace, source: Path | None, image: Path | None = None
) -> ScannerFrame:
    image = image or arguments.image
    frame = _frame_of_image(image) if image else _frame_beside(source) if source else ScannerFrame()
    flags = vars(arguments)
    threshold = flags.get("b0_threshold")
    return replace(
        frame.overridden(from_flags(ScannerSettings, arguments)),
        b_value=flags.get("table_b"),
        count=flags.get("table_rows"),
        b0_threshold=B0_THRESHOLD if threshold is None else threshold,
    )


def load_table(path: Path, frame: ScannerFrame, name: str | None = None) -> Scheme:
    """An image stands for the table that it was acquired with, and a plan's JSON for its table."""
    if path.suffix == ".json":
        record = read_record(path)
        require("TableRAS" in record, f"{path}: it holds no table; give the .b file")
        return Scheme.from_rows(record["TableRAS"], frame.b0_threshold)
    if not is_nifti(path):
        return read_table(path, frame, name)
    from ...pipeline.scans.scan import read_protocol
    from ..reading.dataset import run_files

    roots = [
        folder
        for folder in path.absolute().parents
        if (folder / "dataset_description.json").exists()
    ]
    files = run_files(path.absolute(), roots[0] if roots else path.absolute().parent)
    return read_protocol(files, ReadSettings(b0_threshold=frame.b0_threshold, max_b=float("inf")))[
        0
    ]


def check_outputs(arguments: argparse.Namespace) -> None:
    """Before any work: the format is known, and no input would be replaced."""
    flags = vars(arguments)
    outputs = [flags[name] for name in ("output", "report", "json") if flags.get(name)]
    inputs = [
        flags[name]
        for name in ("table", "prior", "present", "reference", "image")
        if flags.get(name)
    ]
    if (
        flags.get("output")
        and "format" in flags
        and (arguments.format or format_by_name(arguments.output)) == "fsl"
    ):
        outputs += table_files(arguments.output, Rendered({".bvec": "", ".bval": ""}))
    pairs = [path for path in inputs if is_nifti(path) or path.suffix in FORMATS["fsl"].extensions]
    inputs += [_beside(path, ending) for path in pairs for ending in (".bvec", ".bval", ".json")]
    for output in outputs:
        replaced = output.exists() and any(
            path.exists() and output.samefile(path) for path in inputs
        )
        require(not replaced, f"{output}: this would replace an input; choose another name")


def save_table(
    scheme: Scheme, path: Path | None, frame: ScannerFrame, name: str | None
) -> Rendered:
    """Without a path, the table is printed."""
    if path:
        return write_table(scheme, path, frame, name)
    rendered = FORMATS[name or "mrtrix"].render(scheme, frame)
    sys.stdout.write("".join(rendered.texts.values()))
    return replace(rendered, texts={})
