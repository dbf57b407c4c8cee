"""Stages that write results as files, in their node's folder."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ..pipeline.anatomy.measure import MeasuredPrior
from ..pipeline.anatomy.region import Region
from ..pipeline.anatomy.tract import Maps
from ..pipeline.core.files import tsv_text, write_atomic, write_json, write_record
from ..pipeline.core.geometry import Array
from ..pipeline.core.settings import ScannerSettings
from ..pipeline.correction.corrected import CONFOUND_COLUMNS, Corrected
from ..pipeline.gradients.formats import write_table
from ..pipeline.gradients.formats.vendors import render_for_scanner
from ..pipeline.gradients.scheme import Scheme
from ..pipeline.scans.scan import Scan
from ..pipeline.validation.comparison import Validation
from ..pipeline.validation.study import Study
from ..pipeline.validation.tracking import Tracts

_VENDOR_ENDINGS = {"siemens": ".dvs", "ge": "_tensor.dat", "philips": "_dti_vectors_input.txt"}
_MODELS = {"tensor": "Diffusion tensor", "adti": "Axisymmetric diffusion tensor"}
_PARAMETERS = {
    "fa": ("fa", "Fractional anisotropy", None),
    "md": ("md", "Mean diffusivity", "mm^2/s"),
    "ad": ("axial", "Axial diffusivity", "mm^2/s"),
    "rd": ("radial", "Radial diffusivity", "mm^2/s"),
    "s0": ("s0", "Signal without diffusion weighting", "arbitrary"),
    "direction": ("axis", "Fibre axis: x, y and z in world RAS", None),
}


def _here(name: str) -> Path:
    return Path(name).absolute()


def _written() -> list[Path]:
    """Everything in the node's folder that is not Nipype's own."""
    files = (path for path in Path.cwd().iterdir() if path.is_file())
    return sorted(path for path in files if not path.name.startswith(("_", "result_")))


def _write_image(scan: Scan, stem: str, values: Array, sidecar: dict[str, Any]) -> Path:
    write_json(_here(f"{stem}.json"), sidecar)
    return scan.storage.write(_here(f"{stem}.nii.gz"), values)


def _write_mask(scan: Scan, label: str, mask: Array, description: str) -> Path:
    return _write_image(
        scan, f"desc-{label}_mask", mask, {"Type": "ROI", "Description": description}
    )


def _write_confounds(stem: str, runs: list[Corrected]) -> Path:
    rows = [
        {"run": run.scan.name, **dict(zip(run.confounds, values, strict=True))}
        for run in runs
        for values in zip(*run.confounds.values(), strict=True)
    ]
    write_json(_here(f"{stem}.json"), CONFOUND_COLUMNS)
    return write_atomic(_here(f"{stem}.tsv"), tsv_text(rows))


def export_maps(run: Corrected, maps: Maps) -> dict[str, Any]:
    scan = run.scan
    note = (
        "Corrected for motion and eddy currents. NaN marks outlier slices and what was out of view."
    )
    _write_image(
        scan, "desc-corrected_dwi", scan.data, {"Description": note, "SkullStripped": False}
    )
    write_table(scan.scheme, _here("desc-corrected_dwi.bvec"), scan.frame)
    for (model, title), fit in zip(_MODELS.items(), (maps.tensor, maps.axisymmetric), strict=True):
        about = {"Description": title, "Parameters": {"FitMethod": "Rician maximum likelihood"}}
        for label, (attribute, description, units) in _PARAMETERS.items():
            values = maps.volume(getattr(fit, attribute))
            values[maps.volume(fit.failed)] = 0
            sidecar = {
                "Description": description,
                "Model": about,
                **({"Units": units} if units else {}),
            }
            if values.ndim == 4:
                sidecar["OrientationEncoding"] = {
                    "EncodingAxis": 3,
                    "Reference": "xyz",
                    "Type": "unit3vector",
                }
            _write_image(scan, f"model-{model}_param-{label}_dwimap", values, sidecar)
    return {
        "confounds_file": _write_confounds("desc-confounds_timeseries", [run]),
        "files": _written(),
    }


def export_prior(scan: Scan, region: Region, measured: MeasuredPrior) -> dict[str, Any]:
    _write_mask(scan, "region", region.mask, f"Where the thresholds were applied: {region.source}")
    return {
        "tract_mask": _write_mask(
            scan, "tract", measured.tract, "The voxels that the prior came from"
        ),
        "prior_file": write_record(_here("prior.json"), measured.record),
        "files": _written(),
    }


def export_table(scan: Scan, design: dict[str, Any], settings: ScannerSettings) -> dict[str, Any]:
    stem, scheme = "desc-optimized_scheme", Scheme.from_rows(design["TableRAS"])
    rendered, warnings = render_for_scanner(scheme, scan.frame, scan.sidecar, settings)
    scanner = {}
    for vendor, file in rendered.items():
        path = write_atomic(_here(stem + _VENDOR_ENDINGS[vendor]), file.texts[""])
        scanner[vendor] = {
            "File": path.name,
            "Console": file.console,
            "Assumptions": file.assumptions,
        }
    for extension in (".b", ".bvec"):
        write_table(scheme, _here(stem + extension), scan.frame)
    record = {
        **design,
        "Frame": scan.frame.overridden(settings).record(),
        "Scanner": scanner,
        "Warnings": design["Warnings"] + warnings,
    }
    return {
        "scheme_file": _here(f"{stem}.b"),
        "bval_file": _here(f"{stem}.bval"),
        "bvec_file": _here(f"{stem}.bvec"),
        "plan_file": write_record(_here(f"{stem}.json"), record),
        "scanner_files": [_here(entry["File"]) for entry in scanner.values()],  # type: ignore[arg-type]
        "files": _written(),
    }


def _write_tractogram(name: str, tracts: Tracts) -> Path:
    from nibabel.streamlines.tck import TckFile
    from nibabel.streamlines.tractogram import Tractogram

    stream = io.BytesIO()
    TckFile(Tractogram(tracts.streamlines, affine_to_rasmm=np.eye(4))).save(stream)
    return write_atomic(_here(name), stream.getvalue())


def export_validation(
    study: Study, validation: Validation, tracts: dict[str, list[Tracts]]
) -> dict[str, Any]:
    runs = [run for group in study.groups.values() for run in group.runs]
    scan = runs[0].scan

    def write_map(stem: str, values: Array, description: str) -> None:
        grid = np.zeros(scan.shape)
        grid[validation.mask] = values
        _write_image(scan, stem, grid, {"Description": description})

    for name, values in validation.hypervolumes.items():
        write_map(
            f"acq-{name}_desc-validation_hypervolume",
            values,
            "Measured, for one pass through the table",
        )
    if validation.ratios is not None:
        write_map("desc-validation_ratio", validation.ratios, "Hypervolume, optimised / reference")
    _write_confounds("desc-validation_timeseries", runs)
    return {
        "tractograms": [
            _write_tractogram(f"acq-{name}_run-{number}_desc-validation_tractography.tck", found)
            for name, passes in tracts.items()
            for number, found in enumerate(passes, start=1)
        ],
        "voxel_mask": _write_mask(
            scan, "validation", validation.mask, "The voxels that were scored"
        ),
        "validation_file": write_record(_here("validation.json"), validation.record),
        "files": _written(),
    }
