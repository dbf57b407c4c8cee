"""Which of a header's transforms is the scanner's. This is decided here, and nowhere else."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.geometry import Array, closest_world_axes, grid_turn, image_axes, unit, voxel_sizes
from ..gradients.formats.vendors import vendor_of
from ..gradients.frame import ScannerFrame
from .sidecar import Sidecar

SCANNER, ALIGNED = 1, 2  # NIfTI's codes; higher ones are templates
SAME_TILT = 1.0  # degrees
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code
_REMEDY = "plan from the image as dcm2niix wrote it, or give --trust-frame"


@dataclass(frozen=True, eq=False)
class Placement:
    """``affine`` is in millimetres."""

    affine: Array
    doubts: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()


def in_millimetres(affine: Array, header: Any) -> Array:
    scale = _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)
    # Some programs state a unit but write millimetres; no MRI voxel is a metre or a micron wide.
    if not 0.005 < scale * voxel_sizes(affine).min() < 50:
        scale = 1.0
    return np.diag([scale, scale, scale, 1]) @ affine


def _turn_from_dicom(affine: Array, sidecar: Sidecar) -> float | None:
    """Degrees between the image's axes and the rows and columns that the scanner recorded."""
    if sidecar.dicom_axes is None or len(sidecar.dicom_axes) != 6:
        return None
    recorded = unit(np.reshape(sidecar.dicom_axes, (2, 3))) * [-1, -1, 1]
    cosine = np.abs(recorded @ image_axes(affine)).max(axis=1).min()
    return float(np.degrees(np.arccos(min(cosine, 1.0)))) if cosine > 0 else None


def place(header: Any, sidecar: Sidecar) -> Placement:
    forms = [
        (in_millimetres(affine, header), int(code))
        for affine, code in (header.get_sform(coded=True), header.get_qform(coded=True))
        if code and np.isfinite(affine).all() and np.linalg.det(affine)
    ]
    forms.sort(key=lambda form: form[1] != SCANNER)
    affine, code = forms[0]
    turns = [_turn_from_dicom(form, sidecar) for form, _ in forms]
    for (form, _), turn in zip(forms, turns, strict=True):
        if turn is not None and turn <= SAME_TILT and not _mirrored(form, forms):
            return Placement(form)
    other, other_code = forms[-1]
    if turns[0] is not None and turns[0] > SAME_TILT:
        doubt = f"its header lies {turns[0]:.0f}° from the slices that its sidecar records"
    elif code == other_code == SCANNER and (
        grid_turn(affine, other) > SAME_TILT or _mirrored(affine, forms)
    ):
        doubt = "its qform and sform both claim to be the scanner's, but they differ"
    elif code == SCANNER:
        return Placement(affine)
    elif len(forms) > 1 or code > ALIGNED or header["qform_code"]:
        doubt = "its header says that it was aligned to another image"
    else:  # nibabel's default, which says nothing either way
        return Placement(affine, (), ("The header's transform is assumed to be the scanner's.",))
    return Placement(affine, (f"{doubt}; {_REMEDY}",))


def _mirrored(affine: Array, forms: list[tuple[Array, int]]) -> bool:
    """Whether another scanner transform lies along the same lines, but runs the other way."""
    rivals = (form for form, code in forms if code == SCANNER and grid_turn(affine, form) < 1)
    return any(np.diag(image_axes(affine).T @ image_axes(form)).min() < 0.5 for form in rivals)


def slice_axis_of(affine: Array, header: Any, sidecar: Sidecar) -> int:
    """From the sidecar, else the clearly thickest axis, else the header, else the third."""
    if sidecar.slice_axis is not None:
        return sidecar.slice_axis
    sizes = voxel_sizes(affine)
    if sizes.max() > 1.2 * np.median(sizes):
        return int(sizes.argmax())
    in_header = header.get_dim_info()[2]
    return 2 if in_header is None else int(in_header)


def frame_of_image(header: Any, sidecar: Sidecar) -> ScannerFrame:
    placement = place(header, sidecar)
    frequency = {"COL": "RL", "ROW": "AP"}.get(sidecar.dicom_phase or "")
    if sidecar.phase_axis is not None:
        frequency = {1: "RL", 0: "AP"}.get(closest_world_axes(placement.affine)[sidecar.phase_axis])
    frame = ScannerFrame.of(
        placement.affine,
        slice_axis_of(placement.affine, header, sidecar),
        (sidecar.patient_position or "").strip().upper() or None,
        frequency,
    )
    return frame.replace(
        vendor=vendor_of(sidecar.manufacturer),
        doubts=placement.doubts,
        assumptions=placement.assumptions,
    )
