"""From a scan to the maps of the study's fit."""

from pathlib import Path

from ..core.design_settings import DesignSettings
from ..core.errors import BadData
from ..core.geometry import Array
from ..core.parallel import one_blas_thread
from ..core.settings import Settings
from ..fitting.analysis import SharesAxis
from ..fitting.registry import ChosenFit
from ..measurement.maps import analysis_maps
from ..scans.runs import run_files
from .planning import correct_scan, whole_settings


def map_scan(
    image: str | Path,
    settings: Settings | DesignSettings | None = None,
    *,
    mask: str | Path | None = None,
    threads: int | None = None,
) -> dict[str, Array]:
    """Correct a scan, and fit its structure by the settings' analysis. Nothing is written.

    Returns each quantity's map by name, on the image's own grid, with 0 outside the structure.

    Parameters
    ----------
    image, settings, mask, threads
        As for ``plan_scan``.

    Examples
    --------
    >>> maps = map_scan("sub-01_dwi.nii.gz", DesignSettings(analysis="aligned"))
    >>> sorted(maps), bool(0.6 < maps["fa"][maps["md"] > 0].mean() < 0.8)
    (['axial', 'fa', 'md', 'radial'], True)
    """
    settings = whole_settings(settings)
    files = run_files(Path(image).absolute())
    with one_blas_thread():
        run, region = correct_scan(files, Path(mask) if mask else None, settings, threads)
        chosen = ChosenFit.of(settings.design, settings.region.anatomy)
        analysis = chosen.for_table(run.acquired, settings.design).built()
        maps = analysis_maps([run], region.mask, region.mask, analysis)
    if not maps:
        cause = (
            "its fibres share no axis" if isinstance(analysis, SharesAxis) else analysis.kind.needs
        )
        raise BadData(run.noise.level_doubt or f"{image}: {cause}; give another mask or analysis")
    return {name: run.scan.storage.to_stored(values) for name, values in maps.items()}
