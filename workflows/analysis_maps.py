"""Maps of the study's own fit, named as in BEP016."""

from collections.abc import Sequence
from pathlib import Path

from ..pipeline.anatomy.analysis_maps import analysis_maps
from ..pipeline.core.geometry import Array
from ..pipeline.core.registries import NamesAnalysis, analysis_for
from ..pipeline.correction.corrected import Corrected
from .files import write_map

_LABELS = {"axial": "ad", "radial": "rd"}


def write_analysis_maps(
    runs: Sequence[Corrected],
    structure: Array,
    mask: Array,
    settings: NamesAnalysis,
    folder: Path,
    description: str = "",
) -> list[Path]:
    """Write the ``analysis_maps`` of these runs, if there are any."""
    analysis = analysis_for(settings, runs[0].noise.real_valued)
    title, method = analysis.map_sidecar
    model = {"Description": title, "Parameters": {"FitMethod": method}}
    maps = analysis_maps(runs, structure, mask, analysis)
    written = []
    for quantity in analysis.measures if maps else ():
        sidecar: dict[str, object] = {"Description": quantity.label, "Model": model}
        sidecar |= {"Units": "mm^2/s"} if quantity.unit else {}
        label = _LABELS.get(quantity.name, quantity.name)
        path = folder / f"model-{settings.analysis}_param-{label}_{description}dwimap.nii.gz"
        written.append(write_map(runs[0].scan, path, maps[quantity.name], sidecar))
    return written
