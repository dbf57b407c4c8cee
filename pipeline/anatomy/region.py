"""Where the structure is: from a mask, a box, or the scan alone."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..core.errors import BadData, require
from ..core.geometry import Array
from ..core.notices import Notice
from ..core.settings import RegionSettings
from ..scans.images import open_image, read_values
from ..scans.scan import Scan
from ..scans.tissue import foreground
from .cord import Cord, find_cord, outline_cord

FOUND, _FOUND_IN_BOX = "found automatically", "found in the box"


class Search(NamedTuple):
    """The axis of the grid along which a cord was found, and the box that it had to lie in."""

    axis: int
    box: Array | None


@dataclass(frozen=True, eq=False)
class Region:
    """``mask`` is on the scan's working grid. A cord that was found has its ``search`` too."""

    mask: Array
    source: str
    notes: tuple[Notice, ...] = ()
    search: Search | None = None

    @property
    def was_found(self) -> bool:
        """Whether it is the automatic outline of a cord."""
        return self.source in (FOUND, _FOUND_IN_BOX)


def read_volume(path: Path) -> tuple[Any, Array]:
    """A mask's image, and its values."""
    image = open_image(path)
    values = np.nan_to_num(read_values(image))
    if values.shape[3] != 1:
        raise BadData(
            f"{path}: a mask has one volume, not {values.shape[3]}; extract the right one"
        )
    return image, values[..., 0]


def onto_scan(values: Array, image: Any, scan: Scan, nearest: bool = False) -> Array:
    """Averaged over each of the scan's voxels, which may be far larger than the image's."""
    to_image = scan.storage.voxels_in(image)
    values = values.astype(np.float32)
    if np.allclose(to_image, np.rint(to_image), atol=2e-3):
        to_image = np.rint(to_image)
    widths = np.maximum(np.rint(np.abs(to_image[:3, :3]).max(axis=1)).astype(int), 1)
    if not nearest and widths.max() > 1:
        values = ndimage.uniform_filter(values, widths - 1 + widths % 2, mode="nearest")
    return np.asarray(
        ndimage.affine_transform(
            values, to_image, output_shape=scan.shape, order=int(not nearest), mode="grid-constant"
        )
    )


def holds_blended_labels(values: Array) -> bool:
    """Whether values pile up at several whole numbers, with others between them."""
    inside = values[values > 1e-3]
    is_whole = np.abs(inside - np.rint(inside)) < 1e-3
    counts = np.unique(np.rint(inside[is_whole]), return_counts=True)[1]
    return bool(not is_whole.all() and (counts > 0.02 * len(inside)).sum() > 1)


def blended_labels(path: Path) -> str:
    return (
        f"{path}: its labels were interpolated linearly, so they blend at their borders; resample "
        "them by nearest neighbour"
    )


def read_mask(path: Path, scan: Scan, labels: tuple[int, ...] = ()) -> Region:
    (image, values), notes = read_volume(path), []
    present = np.unique(values[values > 0])
    if not len(present):
        raise BadData(f"{path}: the mask is empty; draw the region again, or leave the mask out")
    whole = np.allclose(present, np.rint(present), atol=1e-3)
    if holds_blended_labels(values):
        if labels:
            raise BadData(blended_labels(path))
        inside = values >= 0.5
        notes.append(Notice("blended-labels", f"{blended_labels(path)}. All from 0.5 up is used."))
    elif labels:
        inside = np.isin(np.rint(values), labels)
        if not inside.any():
            listed = ", ".join(f"{label:g}" for label in present[:12])
            raise BadData(
                f"{path}: the region is empty, as the mask has labels {listed}; change --roi-label"
            )
    elif whole and (len(present) <= 100 or "_dseg." in path.name):
        inside = values > 0
        if len(present) > 1:
            text = f"The mask has {len(present)} labels and all are used; --roi-label picks some."
            notes.append(Notice("label-reading", text))
    else:
        inside = values >= present[-1] / 2
        text = f"The mask is soft; it is thresholded at {present[-1] / 2:.3g}."
        notes.append(Notice("label-reading", text))
    mask = onto_scan(inside, image, scan) >= 0.499
    if not mask.any():
        raise BadData(
            f"{path}: the region is empty, as the mask lies outside {scan.name}; check its affine"
        )
    return Region(mask, f"mask {path.name}", tuple(notes))


def _box_mask(scan: Scan, box: tuple[int, ...]) -> Array:
    stored = np.zeros(scan.storage.shape, dtype=bool)
    stored[*(slice(*ends) for ends in np.reshape(box, (3, 2)).clip(0))] = True
    if not stored.any():
        raise BadData(
            f"{scan.name}: the region is empty; --roi-box takes I0 I1 J0 J1 K0 K1, each pair "
            f"rising, within {' x '.join(map(str, stored.shape))} voxels"
        )
    return scan.storage.to_working(stored)


def _found(scan: Scan, box: Array | None, source: str) -> Region:
    cord = find_cord(scan, box)
    return Region(cord.mask, source, search=Search(cord.axis, box))


def retraced(region: Region, scan: Scan, floor: float) -> Region:
    """A cord that was found, outlined again once its motion is undone and its noise is known."""
    if region.search is None:
        return region
    axis, box = region.search
    # Only the cross-sections of the first outline were aligned, and searched for dropped shots.
    was_corrected = region.mask.any(axis=tuple(np.delete(range(3), axis)), keepdims=True)
    mask = outline_cord(scan, Cord(region.mask, axis), floor).mask & was_corrected
    mask |= region.mask & ~scan.mean(scan.scheme.weighted).any(axis=(0, 1))  # slices left out
    return replace(region, mask=mask if box is None else mask & box)


def locate_region(scan: Scan, mask_file: Path | None, settings: RegionSettings) -> Region:
    require(mask_file or not settings.labels, "--roi-label picks labels of a mask; give --roi-mask")
    box = _box_mask(scan, settings.box) if settings.box else None
    if mask_file is not None:
        region = read_mask(mask_file, scan, settings.labels)
        region = replace(region, notes=()) if settings.each_label else region
        if box is None:
            return region
        if not (region.mask & box).any():
            raise BadData(f"{mask_file}: the region is empty, as the mask lies outside --roi-box")
        return Region(region.mask & box, f"{region.source}, in a box", region.notes)
    if settings.anatomy != "cord":
        if box is not None:
            return Region(box, "box")
        require(
            settings.anatomy != "nerve",
            f"{scan.name}: a nerve is not found automatically; give its mask with --roi-mask or "
            "--derivatives",
        )
        note = Notice(
            "no-region",
            "No region was given, so all tissue is used; to plan for one tract, give --roi-mask.",
        )
        return Region(foreground(scan), "all tissue", (note,))
    if box is None:
        return _found(scan, None, FOUND)
    try:
        return _found(scan, box, _FOUND_IN_BOX)
    except BadData:
        note = Notice(
            "no-region",
            "No cord stood out in the box, so everything in it that holds signal is used.",
        )
        return Region(foreground(scan, box), "box", (note,))
