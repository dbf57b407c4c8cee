"""Fitted maps, named as in BEP016."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..pipeline.anatomy.tract import Maps
from ..pipeline.core.analyses import CLS
from ..pipeline.core.design_settings import TENSOR_FITS
from ..pipeline.core.geometry import Array
from ..pipeline.correction.corrected import Corrected
from ..pipeline.fitting.registry import ChosenFit
from ..pipeline.measurement.maps import analysis_maps
from ..pipeline.scans.scan import Scan
from .files import write_map

MAPPED_MODELS = {"tensor": "Diffusion tensor", "adti": "Axisymmetric diffusion tensor"}
_LABELS = {"axial": "ad", "radial": "rd", "axis": "direction"}
_PARAMETERS = {
    "fa": ("Fractional anisotropy", ""),
    "md": ("Mean diffusivity", "mm^2/s"),
    "axial": ("Axial diffusivity", "mm^2/s"),
    "radial": ("Radial diffusivity", "mm^2/s"),
    "s0": ("Signal without diffusion weighting", "arbitrary"),
    "axis": ("Fibre axis: x, y and z in world RAS", ""),
}
# BEP016's values. It has none for a likelihood, which is maximised as nonlinear least squares are.
_FIT_METHODS = {
    "ols": "ols",
    "wls": "wls",
    "iwls": "iwls",
    **dict.fromkeys(("nls", "cls", "ml"), "nlls"),
}
_VECTORS = {"EncodingAxis": 3, "Reference": "xyz", "Type": "unit3vector"}


def map_name(model: str, parameter: str, description: str = "") -> str:
    return f"model-{model}_param-{_LABELS.get(parameter, parameter)}_{description}dwimap.nii.gz"


def _sidecar(description: str, units: str, model: str, estimator: str) -> dict[str, object]:
    about = {"Description": model, "Parameters": {"FitMethod": _FIT_METHODS[estimator]}}
    if estimator == "ml":
        about["Description"] = f"{model}, under Rician noise by maximum likelihood"
    elif estimator == "cls":
        about["Description"] = f"{model}, fitted to the expected magnitude"
    return {"Description": description, "Model": about, **({"Units": units} if units else {})}


def write_tensor_maps(run: Corrected, maps: Maps, folder: Path) -> list[Path]:
    method = run.noise.distribution.estimator
    written = []
    for model, fit in [("tensor", maps.tensor), ("adti", maps.axisymmetric)]:
        for name, about in _PARAMETERS.items():
            values = maps.volume(getattr(fit, name))
            values[maps.volume(fit.failed)] = 0
            sidecar = _sidecar(*about, MAPPED_MODELS[model], method)
            sidecar |= {"OrientationEncoding": _VECTORS} if values.ndim == 4 else {}
            written.append(write_map(run.scan, folder / map_name(model, name), values, sidecar))
    return written


def write_analysis_maps(
    runs: Sequence[Corrected],
    structure: Array,
    mask: Array,
    chosen: ChosenFit,
    folder: Path,
    description: str = "",
) -> list[Path]:
    """Write the ``analysis_maps`` of these runs, if there are any."""
    maps = analysis_maps(runs, structure, mask, chosen.built())
    return write_fitted_maps(runs[0].scan, maps, chosen, folder, description=description)


def write_fitted_maps(
    scan: Scan,
    maps: Mapping[str, Array],
    chosen: ChosenFit,
    folder: Path,
    prefix: str = "",
    description: str = "",
) -> list[Path]:
    """Write each quantity's map with its sidecar. A voxel without a value holds 0."""
    analysis = chosen.built()
    model, estimator = analysis.kind.map_sidecar
    if chosen.fit_with == CLS or not estimator:
        estimator = TENSOR_FITS[chosen.fit_with]
    if chosen.shares_shape:
        model = "Tensor with the shape of its neighbours' anisotropy, whose amount has a sign"
    written = []
    for quantity in analysis.measures if maps else ():
        sidecar = _sidecar(quantity.label, "mm^2/s" if quantity.unit else "", model, estimator)
        path = folder / (prefix + map_name(chosen.analysis, quantity.name, description))
        written.append(write_map(scan, path, np.nan_to_num(maps[quantity.name]), sidecar))
    return written
