"""A mask of lesions, which splits every region into lesion and normal-appearing tissue."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.notices import Notice
from ..scans.scan import Scan
from .labels import Regions
from .region import Region, onto_scan, read_volume

_REACH = 10.0  # mm, about the width of a cord


def _read_lesions(path: Path) -> tuple[Any, Array]:
    """A lesion mask's image, and its voxels that lie in a lesion."""
    image, values = read_volume(path)
    is_numbered = np.allclose(values, np.rint(values), atol=1e-3)
    inside = values >= 0.5 if is_numbered or values.max() <= 1 else values >= values.max() / 2
    return image, inside


def with_lesions_in_outline(region: Region, path: Path | None, scan: Scan) -> Region:
    """A cord that was found, joined by the lesions beside it. A given mask stays as it is."""
    if path is None or not region.was_found:
        return region
    is_near = ndimage.distance_transform_edt(~region.mask, scan.sizes) <= _REACH
    image, inside = _read_lesions(path)
    joined = region.mask | (is_near & (onto_scan(inside, image, scan) >= 0.5))
    return replace(region, mask=ndimage.binary_fill_holes(joined, np.ones((3, 3, 1))))


def with_lesions(regions: Regions, path: Path, scan: Scan) -> Regions:
    """The regions, with the share of each voxel that lies in a lesion.

    The mask may lie on any grid. An empty one says that this person has no lesion.
    """
    image, inside = _read_lesions(path)
    lesion = np.clip(onto_scan(inside, image, scan), 0, 1)[regions.mask]
    to_image = scan.storage.voxels_in(image)
    text = None
    if inside.any() and not lesion.any():
        text = f"No lesion of {path.name} lies in the structure that {scan.name} shows."
    elif inside.any() and not np.allclose(to_image, np.rint(to_image), atol=0.01):
        text = (
            f"{path.name} lies on another grid than {scan.name}, and is placed by its header "
            "alone. Check its outline in the report, or register it to the scan first."
        )
    notes = (Notice("lesion-mask", text),) if text else ()
    return replace(regions, lesion=lesion, notes=(*regions.notes, *notes))
