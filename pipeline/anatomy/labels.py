"""Named regions and vertebral levels, from a segmentation or a Spinal Cord Toolbox label folder."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np

from ..core.errors import BadData, MissingInput, UsageError, require
from ..core.files import encoding_note, read_text, read_tsv, split_cells
from ..core.geometry import Array, closest_world_axes
from ..scans.runs import dataset_root, inherited
from ..scans.scan import Scan
from .region import onto_scan, read_volume

WHOLE, ALL_LEVELS = "whole", "all"
LABEL_LIST = "info_label.txt"
_MOST_LABELS = 300
_CORD_LABELS = range(36)  # the toolbox's white and grey matter; 36 is the fluid around them


@dataclass(frozen=True, eq=False)
class Regions:
    """Each region's weights at the voxels of ``mask``, and each level's slices."""

    mask: Array
    weights: dict[str, Array]
    levels: dict[str, Array]
    notes: tuple[str, ...] = ()


class _LabelName(msgspec.Struct):
    index: int
    name: str = ""


def level_name(level: int) -> str:
    """1 is C1, 8 is T1, and 20 is L1."""
    letter, before = next(p for p in (("S", 24), ("L", 19), ("T", 7), ("C", 0)) if level > p[1])
    return f"{letter}{level - before}"


def atlas_folder(folder: Path) -> Path:
    """The toolbox's ``label`` folder may be given, or the one above or below it."""
    for atlas in (folder / "atlas", folder / "label" / "atlas", folder):
        if (atlas / LABEL_LIST).exists():
            return atlas
    raise MissingInput(
        f"{folder}: it holds no atlas/{LABEL_LIST}; give the label folder of sct_warp_template"
    )


def _members(text: str) -> list[int]:
    """Such as 0:3,7."""
    spans = [
        [int(end) for end in part.split(":")] for part in re.split(r"[,;]", text) if part.strip()
    ]
    return [label for span in spans for label in range(span[0], span[-1] + 1)]


def _atlas_entries(atlas: Path) -> tuple[dict[int, tuple[str, Path]], dict[str, list[int]]]:
    """Single labels with their files, and combined ones with their members."""
    path, section = atlas / LABEL_LIST, "indivlabels"
    single, combined = {}, {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if keyword := re.match(r"[\s\"]*#.*Keyword\s*=\s*(\w+)", line, re.IGNORECASE):
            section = keyword[1].lower()
        if not line.strip(',;" \t') or re.match(r'[\s"]*#|sep=', line) or section == "maplabels":
            continue
        try:
            label, name, *cells = split_cells([line])[0]
            rest = ",".join(filter(None, cells))
            if section == "combinedlabels":
                combined[name] = _members(rest)
            else:
                single[int(label)] = name, atlas / cells[0]
        except (ValueError, IndexError):
            raise BadData(f"{path}: line {number} is not ID, name, file; correct it") from None
    if not single or not {label for group in combined.values() for label in group} <= set(single):
        raise BadData(f"{path}: it lists no labels, or combines some that it lacks; copy it again")
    return single, combined


def atlas_files(folder: Path) -> list[Path]:
    atlas = atlas_folder(folder)
    files = [atlas / LABEL_LIST, *(path for _, path in _atlas_entries(atlas)[0].values())]
    return files + sorted(atlas.parent.glob("template/*_levels.nii*"))


def _weights(path: Path, scan: Scan) -> Array:
    image, values = read_volume(path)
    return onto_scan(np.maximum(values, 0), image, scan)


def atlas_cord(folder: Path, scan: Scan) -> Array:
    single = _atlas_entries(atlas_folder(folder))[0]
    weights = [_weights(path, scan) for label, (_, path) in single.items() if label in _CORD_LABELS]
    return np.asarray(np.sum(weights, axis=0) >= 0.5)


def _atlas_regions(atlas: Path, scan: Scan) -> Iterator[tuple[str, Array]]:
    """A combined label's weight is the sum of its members', as in the toolbox."""
    single, combined = _atlas_entries(atlas)
    weights = {label: _weights(path, scan) for label, (_, path) in single.items()}
    yield from ((name, weights[label]) for label, (name, _) in single.items())
    for name, members in combined.items():
        yield name, np.sum([weights[label] for label in members], axis=0)


def _levels(atlas: Path, scan: Scan, span: tuple[int, ...] | None) -> tuple[dict[str, Array], str]:
    """A whole slice belongs to the rounded mean of its labels, as in the toolbox."""
    path = next(iter(sorted(atlas.parent.glob("template/*_levels.nii*"))), None)
    if path is None:
        return {}, f"{atlas.parent.name} holds no template/PAM50_levels, so no level is reported."
    if closest_world_axes(scan.affine)[2] != 2:
        return {}, "The slices are not axial, so no level is reported."
    image, values = read_volume(path)
    labels = onto_scan(values, image, scan, nearest=True)
    by_slice = np.rint(labels.sum(axis=(0, 1)) / np.maximum((labels > 0).sum(axis=(0, 1)), 1))
    levels = {level_name(int(level)): by_slice == level for level in np.unique(by_slice) if level}
    if span and span[0] < span[1]:
        name = "-".join(map(level_name, span))
        levels[name] = (by_slice >= span[0]) & (by_slice <= span[1])
        if absent := [level_name(k) for k in range(span[0], span[1] + 1) if k not in by_slice]:
            return levels, f"The scan does not cover {', '.join(absent)} of {name}."
    return levels, ""


def label_table(segmentation: Path) -> Path | None:
    return next(reversed(inherited(segmentation, dataset_root(segmentation), ".tsv")), None)


def _segmented_regions(
    path: Path, scan: Scan, wanted: tuple[int, ...]
) -> Iterator[tuple[str, Array]]:
    """A plain or a soft mask has no labels, and is the whole structure already."""
    (image, values), table = read_volume(path), label_table(path)
    present = np.unique(values[values > 0])
    whole = np.allclose(present, np.rint(present), atol=1e-3) and len(present) <= _MOST_LABELS
    if not whole or (len(present) < 2 and table is None):
        return
    names = {row.index: row.name for row in read_tsv(table, _LabelName)} if table else {}
    labels = np.rint(onto_scan(values, image, scan, nearest=True))
    for label in np.rint(present).astype(int):
        if not wanted or label in wanted:
            yield names.get(label) or f"label-{label}", labels == label


def tract_masks(source: Path | None, scan: Scan, labels: tuple[int, ...]) -> dict[str, Array]:
    """The voxels of each label, by its name. Of an atlas' tract, those above half its peak."""
    if source is None:
        raise UsageError(f"--each-label needs a mask with labels for {scan.name}; give --roi-mask")
    if source.is_dir():
        single = _atlas_entries(atlas_folder(source))[0]
        known = labels and set(labels) <= set(single)
        require(known, f"{source}: pick some of its single labels as tracts, with --roi-label")
        weights = ((single[label][0], _weights(single[label][1], scan)) for label in labels)
        return {name: each > each.max() / 2 for name, each in weights}
    found = dict(_segmented_regions(source, scan, labels))
    require(found, f"{source}: it holds no labels; give a segmentation, or leave out --each-label")
    require(
        len(found) >= len(set(labels)),
        f"{source}: it lacks one of the labels, or two share a name; change --roi-label",
    )
    return found


def read_regions(
    scan: Scan,
    whole: Array,
    source: Path | None,
    labels: tuple[int, ...] = (),
    span: tuple[int, ...] | None = None,
) -> Regions:
    """The whole structure, and the regions of ``source`` that lie in the scan."""
    levels, note = {ALL_LEVELS: np.ones(scan.shape[2], dtype=bool)}, ""
    named: Iterator[tuple[str, Array]] = iter([])
    names = None
    if source is not None and source.is_dir():
        vertebral, note = _levels(atlas_folder(source), scan, span)
        levels, named = levels | vertebral, _atlas_regions(atlas_folder(source), scan)
        names = atlas_folder(source) / LABEL_LIST
    elif source is not None:
        named, names = _segmented_regions(source, scan, labels), label_table(source)
    sparse, mask = {}, np.zeros(scan.shape, dtype=bool)
    for name, weights in chain([(WHOLE, whole)], named):
        voxels = np.flatnonzero(weights)
        if len(voxels):
            sparse[name + "'" * (name in sparse)] = voxels, weights.ravel()[voxels]
            mask |= weights > 0
    order, dense = np.flatnonzero(mask), {}
    for name, (voxels, values) in sparse.items():
        dense[name] = np.zeros(len(order), dtype=np.float32)
        dense[name][np.searchsorted(order, voxels)] = values
    if source is not None and source.is_dir() and len(dense) == 1:
        raise BadData(f"{source}: its atlas lies outside {scan.name}; warp it onto that scan")
    notes = note, encoding_note(names) if names else ""
    return Regions(mask, dense, levels, tuple(filter(None, notes)))
