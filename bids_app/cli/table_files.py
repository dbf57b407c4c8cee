"""Gradient files named on the command line, each in the frame of its scan."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from ...pipeline.api import table_files as tables
from ...pipeline.core.design_settings import B0_THRESHOLD
from ...pipeline.core.errors import require
from ...pipeline.core.files import read_json
from ...pipeline.core.notices import as_notices
from ...pipeline.core.settings import ScannerSettings
from ...pipeline.gradients.formats import FORMATS, format_by_name, render, table_files
from ...pipeline.gradients.formats.common import Rendered
from ...pipeline.gradients.frame import ScannerFrame
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan, plan_beside, read_plan
from ...pipeline.scans.runs import beside, is_nifti
from .parsing import from_flags, needs

_INPUTS = ("table", "present", "reference", "image", "output_image", "acquired")


def frame_for(
    arguments: argparse.Namespace, source: Path | None, image: Path | None = None
) -> ScannerFrame:
    """A doubt about the source's frame holds whatever other slices are named."""
    image, flags = image or arguments.image, vars(arguments)
    own = tables.frame_beside(source) if source else ScannerFrame.of()
    frame = tables.frame_of_scan(image) if image else own
    if image and frame.patient_position is None:
        frame = frame.replace(patient_position=own.patient_position)
    threshold = flags.get("b0_threshold")
    return frame.overridden(from_flags(ScannerSettings, arguments)).replace(
        doubts=() if arguments.trust_frame else (*frame.doubts, *own.doubts),
        b_value=flags.get("table_b"),
        count=flags.get("table_rows"),
        b0_threshold=B0_THRESHOLD if threshold is None else threshold,
    )


def load_inputs(arguments: argparse.Namespace, *paths: Path | None) -> list[Scheme | None]:
    """A flag for reading must have applied to one of them."""

    def load(path: Path) -> Scheme:
        frame = frame_for(arguments, path)
        return replace(tables.load_table(path, frame, arguments.input_format), frame=frame)

    loaded = [load(path) if path else None for path in paths]
    found = [table for table in loaded if table]
    stated = arguments.table_b
    needs(
        arguments, found, "a table to read", "input_format", "table_b", "table_rows", "b0_threshold"
    )
    notes = as_notices("table-reading", (note for table in found for note in table.notes))
    relative = any(note.code == "short-vectors" for note in notes)
    fitting = relative or any(stated and abs(table.b_max / stated - 1) < 0.03 for table in found)
    without_b = "a file without b-values of its own; this one's are not rescaled"
    needs(arguments, fitting, without_b, "table_b")
    counted = any(len(table) == arguments.table_rows for table in found)
    needs(arguments, counted, "a file that holds a table of that length", "table_rows")
    return loaded


def output_format(arguments: argparse.Namespace) -> str:
    name: str = arguments.format or (
        format_by_name(arguments.output) if arguments.output else "mrtrix"
    )
    return name


def check_outputs(arguments: argparse.Namespace) -> None:
    """Before any work: the format is known, and no input and no other output would be replaced."""
    flags = vars(arguments)
    outputs = [flags[name] for name in ("report", "json") if flags.get(name)]
    if flags.get("output") and "format" in flags:
        name = output_format(arguments)
        tables.require_no_scan_table(arguments.output, name)
        outputs += table_files(arguments.output, name).values()
    elif flags.get("output"):
        outputs.append(arguments.output)
    require(len({path.resolve() for path in outputs}) == len(outputs), "two outputs have one name")
    for output in outputs:
        require_kept(arguments, output)


def require_kept(arguments: argparse.Namespace, output: Path) -> None:
    flags = vars(arguments)
    inputs = [flags[name] for name in _INPUTS if flags.get(name)] + (flags.get("prior") or [])
    pairs = [path for path in inputs if is_nifti(path) or path.suffix in FORMATS["fsl"].extensions]
    inputs += [plan_beside(path) for path in inputs]
    inputs += [
        beside(path, end)
        for path in pairs
        for end in (".bvec", ".bval", ".json", ".nii", ".nii.gz")
    ]
    replaced = output.exists() and any(path.exists() and output.samefile(path) for path in inputs)
    require(not replaced, f"{output}: this would replace an input; choose another name")


def save_table(
    scheme: Scheme, path: Path | None, frame: ScannerFrame, name: str | None
) -> Rendered:
    """Without a path, the table is printed."""
    if path:
        return tables.save_table(scheme, path, frame, name)
    rendered = render(scheme, frame, name or "mrtrix")
    sys.stdout.write("".join(rendered.texts.values()))
    return replace(rendered, texts={})


def plan_of(table: Path) -> Plan | None:
    """The plan that a table file belongs to."""
    path = plan_beside(table)
    return read_plan(path) if path.suffix == ".json" and "TableRAS" in read_json(path) else None
