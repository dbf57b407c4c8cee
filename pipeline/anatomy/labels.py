"""Named regions and vertebral levels, from a segmentation or a Spinal Cord Toolbox label folder."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ..core.errors import BadData, UsageError, require
from ..core.files import encoding_note, read_text, read_tsv
from ..core.geometry import Array
from ..core.notices import Notice, as_notices
from ..core.wording import listed
from ..scans.runs import beside, dataset_root, inherited
from ..scans.scan import Scan
from .atlas import (
    LABEL_LIST,
    atlas_entries,
    atlas_folder,
    atlas_weights,
    cord_from,
    span_levels,
    span_name,
    vertebral_levels,
)
from .region import blended_labels, holds_blended_labels, onto_scan, read_volume

WHOLE, ALL_LEVELS = "whole", "all"
ALL_TISSUE, LESION, NORMAL_APPEARING = "all", "lesion", "normal-appearing"
LEAST_WEIGHT = 0.5  # voxels; a region with less has no mean
_MOST_LABELS = 300  # with more values and no names, an image is no segmentation


@dataclass(frozen=True, eq=False)
class Regions:
    """Each region's weights at the voxels of ``mask``, and each level's slices.

    ``lesion`` is the share of each of those voxels that lies in a lesion, if there is a mask.
    ``span`` holds the names of the vertebral levels that were asked for as one, and ``tracts``
    those of the regions that are single labels.
    """

    mask: Array
    weights: dict[str, Array]
    levels: dict[str, Array]
    notes: tuple[Notice, ...] = ()
    # Where the source says that the structure is, and the source's name.
    outline: tuple[Array, str] | None = None
    lesion: Array | None = None
    span: tuple[str, ...] = ()
    tracts: tuple[str, ...] = ()
    # On the grid: the cord, without any layers by which its mask is too wide; and its voxels that
    # count in the means, which are those inside its rim. Without them, all voxels count.
    cord: Array | None = None
    counted: Array | None = None
    mask_offset: float | None = None  # mm between a given mask and the cord

    def on_grid(self, name: str) -> Array:
        grid = np.zeros(self.mask.shape, dtype=np.float32)
        grid[self.mask] = self.weights[name]
        return grid

    def by_tissue(self) -> dict[tuple[str, str], Array]:
        """The weights of each region and tissue. The whole structure comes first."""
        counts = np.ones(1, np.float32) if self.counted is None else self.counted[self.mask]
        shares = {ALL_TISSUE: counts}
        if self.lesion is not None:
            shares |= {LESION: counts * self.lesion, NORMAL_APPEARING: counts * (1 - self.lesion)}
        return {
            (name, tissue): weights * share
            for name, weights in self.weights.items()
            for tissue, share in shares.items()
        }

    def only_in_rim(self) -> list[str]:
        """The regions, and the lesion, that would have a mean if the cord's rim counted."""
        if self.counted is None:
            return []
        parts = self.weights | ({} if self.lesion is None else {f"the {LESION}": self.lesion})
        counts = self.counted[self.mask]
        return [name for name, own in parts.items() if own @ counts < LEAST_WEIGHT <= own.sum()]

    def share_in_view(self, level: str) -> float:
        """The share of a span's vertebral levels that the scan reaches; 1 for any other level."""
        if not self.span or level != span_name(self.span):
            return 1.0
        return sum(name in self.levels for name in self.span) / len(self.span)


class _LabelName(msgspec.Struct):
    index: int
    name: str = ""


def _combinations(
    groups: Sequence[tuple[int, ...]], labels: dict[int, tuple[str, Array]]
) -> Iterator[tuple[str, Array]]:
    """The regions of --combine-labels, from each label's name and weights."""
    for group in groups:
        absent = sorted(set(group) - set(labels))
        require(not absent, f"--combine-labels: the regions have no single label {absent}")
        names, weights = zip(*(labels[label] for label in dict.fromkeys(group)), strict=True)
        yield " + ".join(names), np.sum(weights, axis=0)


class _AtlasRegions(NamedTuple):
    named: Iterator[tuple[str, Array]]
    cord: Array
    tracts: tuple[str, ...]


def _atlas_regions(atlas: Path, scan: Scan, groups: Sequence[tuple[int, ...]]) -> _AtlasRegions:
    """The atlas' regions, and its cord. As in the toolbox, a combined label sums its members."""
    single, combined = atlas_entries(atlas)
    weights = {label: atlas_weights(path, scan) for label, (_, path) in single.items()}
    labels = {label: (name, weights[label]) for label, (name, _) in single.items()}
    sums = ((name, np.sum([weights[k] for k in own], axis=0)) for name, own in combined.items())
    named = chain(labels.values(), sums, _combinations(groups, labels))
    tracts = tuple(name for name, _ in single.values())
    return _AtlasRegions(named, cord_from(weights, atlas, scan), tracts)


def label_table(segmentation: Path) -> Path | None:
    """The names of a segmentation's labels: a BIDS table, or the list that QSIRecon writes."""
    tables = inherited(segmentation, dataset_root(segmentation), ".tsv")
    plain = beside(segmentation, ".txt")
    return tables[-1] if tables else plain if plain.exists() else None


def _label_names(table: Path) -> dict[int, str]:
    if table.suffix.lower() == ".tsv":
        rows = [(row.index, row.name) for row in read_tsv(table, _LabelName)]
    else:
        lines = enumerate((line.strip() for line in read_text(table).split("\n")), start=1)
        rows = [_listed_name(table, *each) for each in lines if each[1][:2] not in ("", "#", "# ")]
    if len(dict(rows)) < len(set(rows)):
        raise BadData(f"{table}: one index has two names; keep one")
    return dict(rows)


def _listed_name(table: Path, number: int, line: str) -> tuple[int, str]:
    if not (row := re.fullmatch(r"(\d+)\s+(\S[^\t]*)(\t.*)?", line)):
        raise BadData(f"{table}: line {number} is not an index and a name; correct it")
    return int(row[1]), row[2].strip()


def _segmented_regions(
    path: Path,
    image: Any,
    values: Array,
    scan: Scan,
    wanted: tuple[int, ...],
    groups: Sequence[tuple[int, ...]] = (),
) -> Iterator[tuple[str, Array]]:
    """A plain or a soft mask has no labels, and is the whole structure already."""
    table = label_table(path)
    present = np.unique(values[values > 0])
    if holds_blended_labels(values):
        raise BadData(blended_labels(path))
    is_few = table is not None or len(present) <= _MOST_LABELS
    whole = is_few and np.allclose(present, np.rint(present), atol=1e-3)
    if not whole or (len(present) < 2 and table is None):
        require(not groups, f"{path}: it holds no labels; leave out --combine-labels")
        return
    names = _label_names(table) if table else {}
    labels = np.rint(onto_scan(values, image, scan, nearest=True))
    names = {k: names.get(k) or f"label-{k}" for k in np.rint(present).astype(int).tolist()}
    yield from ((name, labels == k) for k, name in names.items() if not wanted or k in wanted)
    members = {k: (names[k], labels == k) for group in groups for k in group if k in names}
    yield from _combinations(groups, members)


def tract_masks(source: Path | None, scan: Scan, labels: tuple[int, ...]) -> dict[str, Array]:
    """The voxels of each label, by its name. Of an atlas' tract, those above half its peak."""
    if source is None:
        raise UsageError(f"--each-label needs a mask with labels for {scan.name}; give --roi-mask")
    if source.is_dir():
        single = atlas_entries(atlas_folder(source))[0]
        known = labels and set(labels) <= set(single)
        require(known, f"{source}: pick some of its single labels as tracts, with --roi-label")
        weights = ((single[label][0], atlas_weights(single[label][1], scan)) for label in labels)
        return {name: each > each.max() / 2 for name, each in weights}
    image, values = read_volume(source)
    found = dict(_segmented_regions(source, image, values, scan, labels))
    require(found, f"{source}: it holds no labels; give a segmentation, or leave out --each-label")
    absent = sorted(set(labels) - set(np.unique(np.rint(values)).tolist()))
    require(
        not absent,
        f"{source}: it has no label {listed(list(map(str, absent)))}; change --roi-label",
    )
    require(len(found) >= len(set(labels)), f"{source}: two labels share a name; rename one")
    return found


def _packed(scan: Scan, named: Iterable[tuple[str, Array]]) -> tuple[Array, dict[str, Array]]:
    """The voxels of any region, and each region's weights there. Empty regions are left out."""
    sparse, mask = {}, np.zeros(scan.shape, dtype=bool)
    for name, weights in named:
        voxels = np.flatnonzero(weights)
        if len(voxels):
            sparse[f"{name}'" if name in sparse else name] = voxels, weights.ravel()[voxels]
            mask |= weights > 0
    order, dense = np.flatnonzero(mask), {}
    for name, (voxels, values) in sparse.items():
        dense[name] = np.zeros(len(order), dtype=np.float32)
        dense[name][np.searchsorted(order, voxels)] = values
    return mask, dense


def read_regions(
    scan: Scan,
    whole: Array,
    source: Path | None,
    labels: tuple[int, ...] = (),
    span: tuple[int, ...] | None = None,
    groups: Sequence[tuple[int, ...]] = (),
) -> Regions:
    """The whole structure, and the regions of ``source`` that lie in the scan.

    Each of the ``groups`` of labels is a further region.
    """
    levels = {ALL_LEVELS: np.ones(scan.shape[2], dtype=bool)}
    if source is None:
        require(not groups, "--combine-labels needs labels; give --regions")
        return Regions(*_packed(scan, [(WHOLE, whole)]), levels)
    if source.is_dir():
        atlas = atlas_folder(source)
        named, outline, tracts = _atlas_regions(atlas, scan, groups)
        vertebral, note = vertebral_levels(atlas, scan, span)
        names = atlas / LABEL_LIST
        mask, weights = _packed(scan, chain([(WHOLE, whole)], named))
        if len(weights) == 1 and not outline.any():
            raise BadData(f"{source}: its atlas lies outside {scan.name}; warp it onto that scan")
        texts = note, encoding_note(names) if names.exists() else ""
        notes = as_notices("label-reading", filter(None, texts))
        return Regions(
            mask,
            weights,
            levels | vertebral,
            notes,
            (outline, f"The atlas in {source.name}/"),
            span=span_levels(span),
            tracts=tuple(name for name in tracts if name in weights),
        )
    image, values = read_volume(source)
    if not (labels or groups) and holds_blended_labels(values):
        blended = Notice("blended-labels", f"{blended_labels(source)}. Only the whole is stated.")
        return Regions(*_packed(scan, [(WHOLE, whole)]), levels, (blended,))
    named = _segmented_regions(source, image, values, scan, labels, groups)
    table = label_table(source)
    mask, weights = _packed(scan, chain([(WHOLE, whole)], named))
    outline = np.zeros_like(mask)
    outline[mask] = sum(each for name, each in weights.items() if name != WHOLE) > 0
    note = encoding_note(table) if table else ""
    return Regions(
        mask,
        weights,
        levels,
        (Notice("label-reading", note),) if note else (),
        (outline, source.name),
        tracts=tuple(weights)[1 : len(weights) - len(groups)],
    )
