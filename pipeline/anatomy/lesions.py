"""A mask of lesions, which splits every region into lesion and normal-appearing tissue."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.notices import Notice
from ..scans.scan import Scan
from .labels import Regions
from .region import onto_scan, read_volume


def with_lesions(regions: Regions, path: Path, scan: Scan) -> Regions:
    """The regions, with the share of each voxel that lies in a lesion.

    The mask may lie on any grid. An empty one says that this person has no lesion.
    """
    image, values = read_volume(path)
    is_numbered = np.allclose(values, np.rint(values), atol=1e-3)
    inside = values >= 0.5 if is_numbered or values.max() <= 1 else values >= values.max() / 2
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
