"""``dwiplan-scheme verify``: did the scanner acquire this table?"""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ...pipeline.api.table_files import load_table
from ...pipeline.core.design_settings import B0_THRESHOLD
from ...pipeline.core.errors import BadData
from ...pipeline.core.geometry import Z_AXIS, angle_between, image_axes
from ...pipeline.core.wording import listed
from ...pipeline.gradients.formats.common import NoBValue
from ...pipeline.gradients.formats.siemens import OPEN_SIGNS
from ...pipeline.gradients.frame import ScannerFrame
from ...pipeline.gradients.matching import TOLERANCE, closest_turn, in_plane_turns, match_tables
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan
from ...pipeline.scans.runs import is_nifti, run_files
from .table_files import frame_for, plan_of


def _as_planned_from(plan: Plan | None, image: Path, b0_threshold: float | None) -> Scheme | None:
    """A scan's table, read as the plan's own scan was. None if no such scan is known.

    If that scan needed --fix-bvec or --b0-threshold, so does any other from its scanner.
    """
    from ...pipeline.scans.reader import read_protocol

    used = plan.figures.settings if plan and is_nifti(image) else None
    if not (used and used.read):
        return None
    inherited = [f"--fix-bvec {used.read.fix_bvec}"] if used.read.fix_bvec else []
    if b0_threshold is None:
        b0_threshold = used.read.b0_threshold
        if b0_threshold != B0_THRESHOLD:
            inherited.append(f"--b0-threshold {b0_threshold:g}")
    read = replace(used.read, b0_threshold=b0_threshold, max_b=math.inf)
    scheme = read_protocol(run_files(image.absolute()), read)[0]
    notes = [f"Read with {listed(inherited)}, as the plan's scan was."] if inherited else []
    return replace(scheme, notes=(*scheme.notes, *notes))


def _planned(arguments: Namespace, acquired: Scheme, frame: ScannerFrame) -> Scheme:
    """The table that a scan in this frame should have acquired."""
    own = frame_for(arguments, arguments.table)
    name = arguments.input_format
    # A vendor's file means what it did on the scanner; a planned bvec belongs to its own image.
    plan_frame = frame if own.affine is None or arguments.image else own
    try:
        planned = load_table(arguments.table, plan_frame, name)
    except NoBValue:
        plan_frame = plan_frame.replace(b_value=acquired.b_max)
        planned = load_table(arguments.table, plan_frame, name)
        note = (
            f"The file holds no b-value, so the acquired {acquired.b_max:g} is taken as right; "
            "--table-b checks it."
        )
        planned = replace(planned, notes=(*planned.notes, note))
    if OPEN_SIGNS in planned.notes:
        notes = [note for note in planned.notes if note != OPEN_SIGNS]
        if angle_between(frame.slice_axes[2], Z_AXIS) < 2 * TOLERANCE:
            notes.append(
                "These slices are hardly tilted, so they cannot show that the table turns."
            )
        turn = closest_turn(planned, in_plane_turns(frame.slice_axes), acquired)
        return replace(planned.rotated(turn), notes=tuple(notes))
    plan = plan_of(arguments.table)
    is_in_world = arguments.table.suffix in (".b", ".json")
    return (
        plan.as_acquired(acquired, frame).scheme
        if plan and plan.is_kit and is_in_world
        else planned
    )


def verify(arguments: Namespace) -> int:
    scan = arguments.acquired
    frame = frame_for(arguments, scan, scan if is_nifti(scan) else None)
    acquired = _as_planned_from(plan_of(arguments.table), scan, arguments.b0_threshold)
    acquired = acquired or load_table(scan, frame)
    planned = _planned(arguments, acquired, frame)
    axes = None if frame.affine is None else image_axes(frame.affine)
    match = match_tables(planned, acquired, axes)
    notes = [*planned.notes, *acquired.notes]
    print("\n".join([match.message, *(f"Warning: {note}" for note in dict.fromkeys(notes))]))
    return 0 if match.ok else BadData.exit_code
