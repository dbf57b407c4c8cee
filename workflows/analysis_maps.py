"""Maps of the study's own fit, named as in BEP016."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..pipeline.anatomy.tract import b0_levels
from ..pipeline.core.geometry import Array
from ..pipeline.core.registries import NamesAnalysis, analysis_for
from ..pipeline.correction.corrected import Corrected
from ..pipeline.gradients.scheme import concatenate
from .files import write_map

_LABELS = {"axial": "ad", "radial": "rd"}
_CHUNK = 4000  # voxels


def write_analysis_maps(
    runs: Sequence[Corrected],
    mask: Array,
    settings: NamesAnalysis,
    folder: Path,
    description: str = "",
) -> list[Path]:
    """Fit the runs together, and write the maps. None, if the runs lack the shells for the fit."""
    analysis = analysis_for(settings, runs[0].noise.real_valued)
    if analysis.map_sidecar is None:
        return []
    title, method = analysis.map_sidecar
    model = {"Description": title, "Parameters": {"FitMethod": method}}
    scans = [(run.all_shells if analysis.fits_high_b else run).scan for run in runs]
    scheme, levels = concatenate([scan.scheme for scan in scans]), b0_levels(runs, mask)
    if not analysis.can_fit(scheme):
        return []
    signals = np.hstack(
        [scan.data[mask] / level for scan, level in zip(scans, levels, strict=True)]
    )
    fits = []
    for part in np.array_split(signals.T, 1 + len(signals) // _CHUNK, axis=1):
        present = np.nan_to_num(part) > 0
        found = analysis.fit(
            np.where(present, part, 1), scheme, np.zeros((3, part.shape[1])), present
        )
        sound = present.mean(axis=0) > 0.6
        fits.append({name: np.nan_to_num(values) * sound for name, values in found.items()})
    written = []
    for quantity in analysis.measures:
        grid = np.zeros(mask.shape, dtype=np.float32)
        grid[mask] = np.concatenate([fit[quantity.name] for fit in fits])
        sidecar: dict[str, object] = {"Description": quantity.label, "Model": model}
        sidecar |= {"Units": "mm^2/s"} if quantity.unit else {}
        label = _LABELS.get(quantity.name, quantity.name)
        path = folder / f"model-{settings.analysis}_param-{label}_{description}dwimap.nii.gz"
        written.append(write_map(scans[0], path, grid, sidecar))
    return written
