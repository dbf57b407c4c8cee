"""Fitted maps of a preliminary scan, named as in BEP016."""

from pathlib import Path

from ...pipeline.anatomy.tract import Maps
from ...pipeline.scans.scan import Scan
from ...workflows.files import write_map

MAPPED_MODELS = {"tensor": "Diffusion tensor", "adti": "Axisymmetric diffusion tensor"}
_PARAMETERS = {
    "fa": ("fa", "Fractional anisotropy", None),
    "md": ("md", "Mean diffusivity", "mm^2/s"),
    "ad": ("axial", "Axial diffusivity", "mm^2/s"),
    "rd": ("radial", "Radial diffusivity", "mm^2/s"),
    "s0": ("s0", "Signal without diffusion weighting", "arbitrary"),
    "direction": ("axis", "Fibre axis: x, y and z in world RAS", None),
}
_VECTORS = {"EncodingAxis": 3, "Reference": "xyz", "Type": "unit3vector"}


def write_maps(scan: Scan, maps: Maps, folder: Path, real_valued: bool = False) -> list[Path]:
    written = []
    for (model, title), fit in zip(
        MAPPED_MODELS.items(), (maps.tensor, maps.axisymmetric), strict=True
    ):
        method = "Nonlinear least squares" if real_valued else "Rician maximum likelihood"
        about = {"Description": title, "Parameters": {"FitMethod": method}}
        for label, (attribute, description, units) in _PARAMETERS.items():
            values = maps.volume(getattr(fit, attribute))
            values[maps.volume(fit.failed)] = 0
            sidecar: dict[str, object] = {"Description": description, "Model": about}
            sidecar |= {"Units": units} if units else {}
            sidecar |= {"OrientationEncoding": _VECTORS} if values.ndim == 4 else {}
            path = folder / f"model-{model}_param-{label}_dwimap.nii.gz"
            written.append(write_map(scan, path, values, sidecar))
    return written
